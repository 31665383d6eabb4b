"""The simulated devices of a configuration at work."""

import math
import resource
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import attrs
import trio

from bridge.builtins.eztcp.settings import EzTcpSettings
from bridge.cli.simulate import eztcp, lines
from bridge.cli.simulate.local_ports import LocalPorts, open_local_ports
from bridge.cli.simulate.machine import Machine
from bridge.cli.simulate.placement import Line, Placement
from bridge.cli.simulate.triggers import Trigger
from bridge.cli.simulate.values import Values
from bridge.devices.base import Device
from bridge.devices.spec import DeviceSpec
from bridge.links.link import LinkError
from bridge.servers.server import Server
from bridge.settings.config import Config

_TICK = 0.1  # Values change at this period, so that two reads in a row usually see the two halves of one value.
_SPARE_DESCRIPTORS = 64


def _check_descriptors(servers: int) -> None:
    """Each server needs one to listen, and one for the bridge. Otherwise some devices would just seem to be dead."""
    needed, limit = 2 * servers + _SPARE_DESCRIPTORS, resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit != resource.RLIM_INFINITY and needed > limit:
        raise LinkError(
            f"these devices need {needed:,} open files, and the limit is {limit:,}; raise it (ulimit -Hn), "
            "or simulate fewer"
        )


class Simulator:
    """`play` moves from one configuration to the next, and keeps the memories and connections that both have.

    Invariant: every server is on loopback or on a pseudo-terminal of its own. Each server and ezTCP has a task,
    which ends when its scope is cancelled.
    """

    def __init__(self, local: LocalPorts, nursery: trio.Nursery) -> None:
        self.machines: dict[str, Machine] = {}  # These are by the devices' names.
        self._local, self._nursery = local, nursery
        self._began = trio.current_time()
        self._memories: dict[Hashable, Machine] = {}
        self._servers: dict[Hashable, Server] = {}
        self._eztcps: dict[tuple[Machine, EzTcpSettings], Device] = {}
        self._scopes: dict[Server | Device, trio.CancelScope] = {}
        self._triggers: list[Trigger] = []
        nursery.start_soon(self._scan_triggers)

    def seconds(self) -> float:
        return math.floor((trio.current_time() - self._began) / _TICK) * _TICK

    async def play(self, config: Config) -> Placement:
        """Raises LinkError, and then goes on as it was."""
        placement = Placement(config, self._local)
        wanted = {end.identity: lines.server(line, end) for line in placement.lines for end in line.ends}
        _check_descriptors(len(wanted))
        await self._open({key: server for key, server in wanted.items() if key not in self._servers})
        for key in self._servers.keys() - wanted.keys():
            self._servers.pop(key).link.release()
        routed, values = lines.units_routed(config), Values(config)
        self.machines = {}
        for line in placement.lines:
            units = self._units(line, routed, values)
            for end in line.ends:
                server = self._servers[end.identity]
                server.router = lines.router(line, units, routed)
                # The name is only that of the link's first device, and a new one must not end any connection.
                server.adopt(attrs.evolve(wanted[end.identity].spec, name=server.spec.name))
        self._end_unused()
        self._set_triggers(config)
        return placement

    def play_values(self, config: Config) -> None:
        """Take only what moves from another file that has the same devices, such as the copy."""
        values, named = Values(config), defaultdict(list)
        for spec in config.devices.values():
            if isinstance(spec, DeviceSpec) and spec.name in self.machines:
                named[self.machines[spec.name]].append(spec)
        for machine, specs in named.items():
            machine.play(values.of(specs, specs[0].name))
        self._set_triggers(config)

    async def _open(self, servers: dict[tuple[str, str], Server]) -> None:
        for server in servers.values():
            await server.link.prepare()
        for server in servers.values():
            try:
                server.link.claim()
                server.link.listen()
            except LinkError as error:
                for each in servers.values():
                    each.link.release()
                raise LinkError(f"{server.spec.name}: {error}") from None
        for key, server in servers.items():
            self._servers[key] = server
            self._start(server, partial(_serve, server))

    def _start(self, owner: Server | Device, work: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            with scope:
                await work()

        scope = self._scopes[owner] = trio.CancelScope()
        self._nursery.start_soon(run)

    def _end_unused(self) -> None:
        servers = self._servers.values()
        used = {*servers, *(device for server in servers for device in server.router.devices)}
        self._eztcps = {key: device for key, device in self._eztcps.items() if device in used}
        for owner in self._scopes.keys() - used:
            self._scopes.pop(owner).cancel()

    def _units(self, line: Line, routed: lines.Routed, values: Values) -> dict[int, Device]:
        first = line.devices[0]
        units: dict[int, Device] = {}
        for unit, specs in lines.devices_by_unit(line, routed).items():
            machine = self._memories.setdefault((first.link.identity, first.dialect, unit), Machine(self.seconds))
            names = [spec.name for spec in specs if spec.unit_for(None) == unit]
            machine.play(values.of(specs, names[0] if names else f"{specs[0].name}{unit}"))
            self.machines.update(dict.fromkeys(names, machine))
            settings = eztcp.settings_of(specs)
            units[unit] = self._eztcp(machine, settings) if settings else machine
        return units

    def _eztcp(self, machine: Machine, settings: EzTcpSettings) -> Device:
        if (machine, settings) not in self._eztcps:
            device = eztcp.SimulatedEzTcp(settings, machine, lambda: list(self._servers.values()), self._nursery)
            self._eztcps[machine, settings] = device
            self._start(device, device.run)
        return self._eztcps[machine, settings]

    def _set_triggers(self, config: Config) -> None:
        # Several rows may share a trigger, which must still rise only once for each record.
        played = {each.trigger: each for each in config.handshakes if each.trigger.name in self.machines}
        self._triggers = [Trigger(each, self.machines, self.seconds()) for each in played.values()]

    async def _scan_triggers(self) -> None:
        while True:
            await trio.sleep(_TICK)
            for trigger in self._triggers:
                trigger.scan(self.seconds())


async def _serve(server: Server) -> None:
    async with trio.open_nursery() as nursery:
        server.start(nursery)


@asynccontextmanager
async def open_simulator(file: Path) -> AsyncIterator[Simulator]:
    """A simulator with no devices yet. Its ports and temporary files go when the block ends."""
    async with open_local_ports(file) as local, trio.open_nursery() as nursery:
        yield Simulator(local, nursery)
        nursery.cancel_scope.cancel()
