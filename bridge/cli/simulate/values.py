"""Decides from a configuration which of each device's values move, and which stand still."""

from collections import defaultdict
from collections.abc import Iterator

from bridge.cli.simulate import eztcp, motion
from bridge.cli.simulate.machine import Bits, Moving
from bridge.devices.base import Place
from bridge.devices.mapping import RangeMap
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.settings.config import Config
from bridge.values.layout import BIT, Layout
from bridge.values.points import Point
from protocols.model import Address, Read

_MOST_IN_A_ROW = 10_000  # The rest of a longer range reads 0.


def _unnamed(place: Place, count: int, layout: Layout | None = None) -> Iterator[Point]:
    """Points for a range that the file gives by address."""
    at = place.at
    layout = layout or (BIT if at.is_bit else Layout.of("u16", at.area))
    for number in range(min(count, _MOST_IN_A_ROW)):
        start = at.start + number * layout.size
        yield Point(f"{at.start}+{number}", Address(at.area, start, at.is_bit), layout)


def _ranges_read(config: Config) -> Iterator[tuple[str, Iterator[Point]]]:
    """The ranges that the bridge only reads. One that its clients may write holds set points or commands."""
    rows: list[RangeMap] = list(config.transfers)
    for route in config.routes:
        server, served = config.servers[route.target.name], route.target.address
        if not served or route.is_padding:
            continue
        if route.read_only or not server.options.lets_write or not server.notation.writable(served):
            rows.append(route)
    for row in rows:
        if not row.source.point:
            yield row.source.name, _unnamed(row.source, row.count, row.conversion.source if row.conversion else None)
    for place, count, is_written in _used_by_builtins(config):
        if not is_written:
            yield place.name, _unnamed(place, count)


def _used_by(builtin: BuiltinSpec) -> list[tuple[Place, int, bool]]:
    """Each place that a built-in device uses, with its count and whether the built-in writes it."""
    found: list[tuple[Place, int, bool]] = []
    places = {place.text: place for place in builtin.places.values()}

    def note(key: str, text: str, *, bits: bool, count: int, writes: bool = False) -> Place:
        place = places.get(text) or Place("", None, text)
        if place.address:
            found.append((place, count, writes))
        return place

    builtin.settings.resolve(note)  # The config keeps only the places, so the built-in is asked again.
    return found


def _used_by_builtins(config: Config) -> list[tuple[Place, int, bool]]:
    return [each for spec in config.devices.values() if isinstance(spec, BuiltinSpec) for each in _used_by(spec)]


def _places_written(config: Config) -> Iterator[tuple[str, Read]]:
    for place, size in config.written:
        yield place.name, place.read(size)
    for place, count, is_written in _used_by_builtins(config):
        if is_written:
            yield place.name, place.read(count if place.at.is_bit else count * 16)
    for handshake in config.handshakes:  # `triggers` sets these.
        yield handshake.trigger.name, handshake.trigger.read(1)


class Values:
    """What moves in each machine. Two devices that are the same unit on the same link are one machine."""

    def __init__(self, config: Config) -> None:
        self._written: dict[str, list[Read]] = defaultdict(list)
        self._unnamed: dict[str, list[Point]] = defaultdict(list)
        for name, place in _places_written(config):
            self._written[name].append(place)
        for name, points in _ranges_read(config):
            self._unnamed[name] += points

    def of(self, specs: list[DeviceSpec], name: str) -> list[Moving]:
        """The values of the machine that these devices name."""
        still, found = Bits(), []
        for spec in specs:
            for place in self._written[spec.name]:
                still.add(place)
            for write in spec.login_writes:
                still.add(write)
            if mode := spec.driver.mode_read:  # At 0, it says RUN.
                still.add(mode)
        points = [point for spec in specs for point in spec.points]
        for factor in dict.fromkeys(point.scale_from for point in points if point.scale_from):
            found.append(Moving(factor.read, motion.constant(factor.layout.pack([motion.power_of_ten(factor)]))))
            still.add(factor.read)
        for point in points:
            if point.writable and not still.within(point.read):
                found.append(Moving(point.read, motion.constant(motion.at_rest(point))))
                still.add(point.read)
        # Where points overlap, the narrowest moves, since it says most about its bits. A range by address says least.
        points.sort(key=lambda point: point.layout.size if point.layout.width else 1 << 20)
        unnamed = [point for spec in specs for point in self._unnamed[spec.name]]
        unnamed.sort(key=lambda point: point.layout.kind == "u16")
        if settings := eztcp.settings_of(specs):
            unnamed += eztcp.inputs_of(settings)
        for point in (*points, *unnamed):
            if not still.within(point.read) and not specs[0].notation.is_system(point.address):
                found.append(Moving(point.read, motion.moving(point, name)))
                still.add(point.read)
        return found
