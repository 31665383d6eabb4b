"""The plan of a change: what a configuration needs, and which running things can serve it."""

from collections.abc import Iterable
from typing import TypeVar

import attrs

from bridge.devices.spec import DeviceSpec
from bridge.links.link import Link
from bridge.observe.trace import Tap
from bridge.servers.server import Server
from bridge.settings.config import Config
from bridge.settings.part import Service, Services
from bridge.traffic.channel import Channel
from bridge.transfers.target import Machine

T = TypeVar("T")


def only_in(these: Iterable[T], those: Iterable[T]) -> list[T]:
    others = set(those)
    return [each for each in these if each not in others]


@attrs.define
class Setup:
    """The servers, channels and services that one configuration needs."""

    servers: dict[str, Server] = attrs.Factory(dict)
    lines: dict[tuple[object, ...], list[DeviceSpec]] = attrs.Factory(dict)
    channels: dict[object, Channel] = attrs.Factory(dict)
    services: dict[object, Service] = attrs.Factory(dict)
    machines: dict[str, Machine] = attrs.Factory(dict)

    @property
    def links(self) -> list[Link]:
        return [*(each.link for each in self.servers.values()), *(each.link for each in self.channels.values())]

    @property
    def port_owners(self) -> list[Link | Service]:
        return [*self.links, *self.services.values()]

    def successor(self, config: Config, services: Services, former: list[Channel], taps: list[Tap]) -> "Setup":
        """Work out what a configuration needs, reusing whatever can take the new settings. Nothing is changed yet.

        `former` are the channels that have left but have not ended, and may be taken back.
        """
        setup = Setup()
        for name, spec in config.open_servers.items():
            old = self.servers.get(name)
            setup.servers[name] = old if old and old.can_take(spec) else Server(spec, taps)
        for name, device in config.devices.items():
            if isinstance(device, DeviceSpec):
                setup.lines.setdefault(device.line, []).append(device)
            else:
                setup.machines[name] = name, device.protocol
        dialled = [each for each in former if not each.link.spec.listen]
        # The keys are worked out again, because a serial port's symbolic link may point elsewhere by now.
        channels = {each.spec.line: each for each in (*dialled, *self.channels.values())}
        # A channel whose list of addresses has changed goes on, if the address that it uses is still in the list.
        spare = {(each.spec.protocol, each.address): each for line, each in channels.items() if line not in setup.lines}
        for line, specs in setup.lines.items():
            heirs = filter(None, (spare.get((specs[0].protocol, address)) for address in specs[0].link.addresses))
            channel = setup.channels[line] = channels.get(line) or next(heirs, None) or Channel(specs, taps)
            setup.machines |= {each.name: (channel, each.unit_for(None)) for each in specs}
        setup.services = {key: self.services.get(key) or make() for key, make in services.items()}
        return setup

    def listeners_kept_open(self, successor: "Setup") -> list[Link]:
        """The listeners that keep their ports while they retire, because nothing new needs those ports.

        They can then still answer their clients, and send on_exit values to devices that dial in.
        """
        # A new service does not say which TCP port it will claim, so all TCP ports are released.
        if only_in(successor.services.values(), self.services.values()):
            return [link for link in self._uncontested_listeners(successor) if link.spec.endpoint.udp]
        return self._uncontested_listeners(successor)

    def _uncontested_listeners(self, successor: "Setup") -> list[Link]:
        wanted = {(at.port, at.udp) for link in only_in(successor.links, self.links) if (at := link.spec.listen)}
        return [link for link in self.links if (at := link.spec.listen) and (at.port, at.udp) not in wanted]
