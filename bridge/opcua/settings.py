"""The keys of [opcua] and [[expose]], and the server's settings that follow from them."""

from pathlib import Path
from typing import ClassVar

import attrs

from bridge.files.state import state_path
from bridge.links.files import file_name, read_file
from bridge.links.spec import Endpoint, endpoint
from bridge.opcua.messages import Start
from bridge.settings.editing import KeyKind, kinds
from protocols.options import OptionError, choice, key, listed, period, text

_PORT = 4840


def _listen(value: object) -> Endpoint:
    where = endpoint(text(value).removeprefix("opc.tcp://").removesuffix("/"))
    if where.udp:
        raise ValueError("OPC UA is served over TCP; remove udp://")
    return attrs.evolve(where, port=where.port or _PORT)


def _security(value: object) -> tuple[str, ...]:
    if not (modes := listed(choice("encrypt", "sign", "none"))(value)):
        raise ValueError('the list is empty; write ["encrypt"], and add "sign" or "none" for clients that need them')
    return tuple(sorted(set(modes)))


@attrs.frozen
class OpcUaKeys:
    listen: Endpoint = key(_listen, Endpoint("127.0.0.1", _PORT))
    security: tuple[str, ...] = key(_security, ("encrypt",))
    anonymous: str = key(choice("none", "read", "write"), "none")
    users_file: str | None = key(file_name, None)
    trusted: str | None = key(file_name, None)
    tls_cert: str | None = key(file_name, None)
    tls_key: str | None = key(file_name, None)

    editable: ClassVar[dict[str, KeyKind]] = kinds(
        "listen", tls_cert=KeyKind.OWN_CERTIFICATE, tls_key=KeyKind.OWN_CERTIFICATE
    )

    def __attrs_post_init__(self) -> None:
        if self.tls_cert and not self.tls_key:
            raise OptionError("tls_cert", "add tls_key too, or remove both to have them kept in the state folder")
        if self.tls_key and not self.tls_cert:
            raise OptionError("tls_key", "add tls_cert too, or remove both to have them kept in the state folder")


@attrs.frozen
class ExposeKeys:
    from_: str = key(text, hint='a device or a group, like from = "meter"')
    points: tuple[str, ...] | None = key(listed(text), None)
    every: float = key(period, 1.0)
    writable: tuple[str, ...] = key(listed(text), ())

    editable: ClassVar[dict[str, KeyKind]] = kinds("from points writable")

    def __attrs_post_init__(self) -> None:
        if self.points == () and not self.writable:
            raise OptionError("points", "the list is empty; name some points, or remove the key to expose them all")


@attrs.frozen(kw_only=True)
class ServerSettings:
    """A reload that changes any of these starts the server again."""

    listen: Endpoint
    security: tuple[str, ...]
    anonymous: str
    users_file: Path | None
    trusted: Path
    rejected: Path
    cert: Path
    key: Path

    @classmethod
    def of(cls, keys: OpcUaKeys, config: Path) -> "ServerSettings":
        folder, state = config.parent.absolute(), state_path(config, "opcua").absolute()
        return cls(
            listen=keys.listen,
            security=keys.security,
            anonymous=keys.anonymous,
            users_file=folder / keys.users_file if keys.users_file else None,
            trusted=folder / keys.trusted if keys.trusted else state / "trusted",
            rejected=state / "rejected",
            cert=folder / keys.tls_cert if keys.tls_cert else state / "cert.pem",
            key=folder / keys.tls_key if keys.tls_key else state / "key.pem",
        )

    @property
    def url(self) -> str:
        return f"opc.tcp://{self.listen}"

    @property
    def access(self) -> str:
        anonymous = "no anonymous access" if self.anonymous == "none" else f"anonymous clients {self.anonymous}"
        return f"security {' or '.join(self.security)}, {anonymous}"

    def read_certificate(self) -> bytes | None:
        try:
            return read_file(self.cert, 1)
        except ValueError:
            return None

    def start_message(self) -> Start:
        assert self.listen.port
        return Start(
            host=self.listen.host,
            port=self.listen.port,
            security=self.security,
            anonymous=self.anonymous,
            users_file=str(self.users_file) if self.users_file else None,
            trusted=str(self.trusted),
            rejected=str(self.rejected),
            cert=str(self.cert),
            key=str(self.key),
        )
