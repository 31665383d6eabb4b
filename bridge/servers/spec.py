"""The settings of a server."""

import attrs

from bridge.links.networks import Network, network, within
from bridge.links.spec import LinkSpec
from protocols.adapter import Adapter, Face, Notation
from protocols.options import boolean, choice, duration, integer, key, listed, period, table_of


@attrs.frozen
class ServerOptions:
    allow: tuple[Network, ...] | None = key(listed(network), None)
    allow_write: tuple[Network, ...] | None = key(listed(network), None)
    read_only: bool = key(boolean, False)
    roles: tuple[tuple[str, str], ...] | None = key(table_of(str, choice("read", "write")), None)
    max_clients: int = key(integer(1, 100_000), 1024)
    max_pending: int = key(integer(1, 10_000), 128)
    max_wait: float = key(period, 5.0)
    frame_timeout: float | None = key(period, None)
    idle_timeout: float = key(duration, 0.0)

    @property
    def lets_write(self) -> bool:
        """Whether any client at all may write."""
        has_role = self.roles is None or any(granted == "write" for _, granted in self.roles)
        return has_role and not self.read_only and self.allow_write != ()

    def rights(self, host: str | None, role: str | None) -> str:
        """What a client may do: "write", "read" or "none"."""
        granted = "write" if self.roles is None else dict(self.roles).get(role or "", "none")
        if granted == "write" and (self.read_only or not within(host, self.allow_write)):
            return "read"
        return granted


@attrs.frozen
class ServerSpec:
    name: str
    protocol: str
    adapter: Adapter
    link: LinkSpec
    face: Face
    options: ServerOptions

    @property
    def notation(self) -> Notation:
        return self.face.notation

    @property
    def dialect(self) -> str:
        return self.adapter.dialect

    @property
    def frame_timeout(self) -> float:
        return self.options.frame_timeout or (1.0 if self.link.serial else 5.0)
