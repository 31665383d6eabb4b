"""The simulated devices of a configuration at work."""

import math
import tempfile
from collections import defaultdict
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager
from pathlib import Path

import attrs
import trio

from bridge.cli.simulate import lines
from bridge.cli.simulate.desk import Desk, on_loopback
from bridge.cli.simulate.machine import Machine
from bridge.cli.simulate.moves import Line, Moves
from bridge.cli.simulate.terminals import TerminalLink
from bridge.cli.simulate.values import Values
from bridge.devices.base import Device
from bridge.devices.spec import DeviceSpec
from bridge.files import text
from bridge.files.toml import Document
from bridge.links.link import LinkError
from bridge.links.spec import LinkSpec
from bridge.servers.server import Server
from bridge.settings.config import Config

_TICK = 0.1  # Values change at this period, so that two reads in a row usually see the two halves of one value.


@attrs.frozen
class _Port:
    server: Server
    scope: trio.CancelScope


class _DeviceServer(Server):
    def link_down(self, why: str) -> None:
        """A device that dials in waits quietly for its bridge."""


class Simulator:
    """`play` moves from one configuration to the next, and keeps the memories and connections that both have.

    Invariant: every port is on loopback or a pseudo-terminal of the desk's.
    """

    def __init__(self, desk: Desk, nursery: trio.Nursery) -> None:
        self.machines: dict[str, Machine] = {}  # These are by the devices' names.
        self._desk, self._nursery = desk, nursery
        self._began = trio.current_time()
        self._memories: dict[Hashable, Machine] = {}
        self._ports: dict[Hashable, _Port] = {}

    def seconds(self) -> float:
        return math.floor((trio.current_time() - self._began) / _TICK) * _TICK

    async def play(self, config: Config) -> Moves:
        """Raises LinkError, and then goes on as it was."""
        tables = Document(text.decode(config.source, config.path).content, config.path).values
        moves = Moves(config, tables, self._desk)
        wanted = {end.identity: (line, end) for line in moves.lines for end in line.ends}
        specs = {key: lines.server_spec(line.devices[0], end) for key, (line, end) in wanted.items()}
        await self._open({key: each for key, each in wanted.items() if key not in self._ports})
        for key in self._ports.keys() - wanted.keys():
            self._close(self._ports.pop(key))
        routed = _units_routed(config)
        values, self.machines = Values(config), {}
        for line in moves.lines:
            units = self._units(line, values, routed)
            for end in line.ends:
                server = self._ports[end.identity].server
                server.router = lines.router(units)
                # The name is only that of the link's first device, and a new one must not end any connection.
                server.adopt(attrs.evolve(specs[end.identity], name=server.spec.name))
        return moves

    async def _open(self, wanted: dict[tuple[str, str], tuple[Line, LinkSpec]]) -> None:
        servers = {key: _server(line, end) for key, (line, end) in wanted.items()}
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
            self._ports[key] = _Port(server, trio.CancelScope())
            self._nursery.start_soon(_serve, self._ports[key])

    def _close(self, port: _Port) -> None:
        port.server.link.release()
        port.scope.cancel()

    def _units(self, line: Line, values: Values, routed: dict[str, set[int | None]]) -> dict[int | None, Device]:
        first = line.devices[0]
        sharing: dict[int | None, list[DeviceSpec]] = defaultdict(list)
        for spec in line.devices:
            own = spec.unit_for(None)
            # A device without `unit` is a whole bus: its routes say which units there are.
            others = routed[spec.name] - {None, own} if spec.options.unit is None and spec.adapter.has_units else set()
            for unit in (own, *others):
                sharing[unit].append(spec)
        units: dict[int | None, Device] = {}
        for unit, specs in sharing.items():
            key = first.link.identity, first.dialect, unit
            units[unit] = machine = self._memories.setdefault(key, Machine(self.seconds))
            named = [spec for spec in specs if spec.unit_for(None) == unit]
            machine.play(values.of(specs, named[0].name if named else f"{specs[0].name}{unit}"))
            self.machines.update({spec.name: machine for spec in named})
        for spec in line.devices:
            is_one_machine = not spec.adapter.has_units or spec.adapter.numbered or None in routed[spec.name]
            if spec.options.unit is None and is_one_machine:
                units[None] = units[spec.unit_for(None)]
        if not (line.terminal or first.adapter.numbered):
            units.setdefault(None, lines.Nobody(first.dialect))
        return units


def _units_routed(config: Config) -> dict[str, set[int | None]]:
    """The unit ids that clients can pass on to each device. None stands for any."""
    found: dict[str, set[int | None]] = defaultdict(set)
    for route in config.routes:
        found[route.source.name].update(route.keys.unit or [None])
    return found


def _server(line: Line, end: LinkSpec) -> Server:
    server = _DeviceServer(lines.server_spec(line.devices[0], end), [])
    if line.terminal:
        server.link = TerminalLink(end, server.spec.name, line.terminal)
    elif end.serial or on_loopback(end.endpoint) != end.endpoint:
        raise LinkError(f"{server.spec.name}: {end} is not on loopback, and is not simulated; please report it")
    return server


async def _serve(port: _Port) -> None:
    with port.scope:
        async with trio.open_nursery() as nursery:
            port.server.start(nursery)


@asynccontextmanager
async def open_simulator(file: Path) -> AsyncIterator[Simulator]:
    """A simulator with no devices yet. Its ports and temporary files go when the block ends."""
    with tempfile.TemporaryDirectory(prefix="fieldbridge-simulate-") as folder:
        async with trio.open_nursery() as nursery:
            desk = Desk(file, Path(folder), nursery)
            try:
                yield Simulator(desk, nursery)
            finally:
                nursery.cancel_scope.cancel()
                desk.close()
