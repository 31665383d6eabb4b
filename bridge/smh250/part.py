"""What [smh250] adds to a bridge."""

from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager
from typing import Self

import attrs

from bridge.console.syntax import ConsoleCommand
from bridge.daemon.reload import Reloader
from bridge.daemon.runtime import Bridge
from bridge.devices.base import Host
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, value_at
from bridge.routing.route import Route
from bridge.routing.router import Router
from bridge.settings.part import Draft, Part
from bridge.smh250.commands import ModuleCommands
from bridge.smh250.network import profile_of, switched_to
from bridge.smh250.ports import NAME, AnalogPorts
from bridge.smh250.router import ModuleRouter
from bridge.smh250.settings import Smh250
from bridge.smh250.table import read_smh250


@attrs.frozen
class Smh250Part(Part):
    module: Smh250

    @classmethod
    def read(cls, draft: Draft) -> Self | None:
        if not (section := draft.file.single(NAME)):
            return None
        draft.device_tables[NAME] = section
        if not (module := read_smh250(section, draft.servers, draft.devices, draft.folder)):
            return None
        draft.closed_servers.update(module.closed_servers)
        draft.unrouted[module.selected] = "the SMH250 module answers, from its first port"
        if module.network and module.network.pass_:
            draft.secrets.append("the WiFi passphrase")
        return cls(module)

    @classmethod
    def locked_changes(cls, old: Values, new: Values) -> Iterator[tuple[Keys, str]]:
        """With [smh250.network], these keys make the bridge run nmcli, which can take the box off the network."""
        if any(value_at(each, ("smh250", "network")) for each in (old, new)):
            for keys in (("smh250", "network"), ("smh250", "mode")):
                if value_at(old, keys) != value_at(new, keys):
                    yield keys, "the page cannot change this"

    def router(self, server: str, routes: list[Route], host: Host) -> Router | None:
        if server == self.module.selected and isinstance(ports := host.device(NAME), AnalogPorts):
            return ModuleRouter(routes, self.module, ports)
        return None

    def switch(self, old: Self | None) -> AbstractAsyncContextManager[None]:
        profile = profile_of(self.module)
        is_unchanged = old is not None and profile == profile_of(old.module)
        return switched_to(None if is_unchanged else profile)

    def commands(self, bridge: Bridge, changes: Reloader) -> dict[str, ConsoleCommand]:
        return ModuleCommands(self.module, changes).commands()

    def display(self, bridge: Bridge) -> str | None:
        if not isinstance(ports := bridge.devices.get(NAME), AnalogPorts):
            return None
        values = ((port, ports.values[port]) for port in self.module.active)
        return "  ".join(f"#{port}={value if isinstance(value, int) else 'failed'}" for port, value in values)
