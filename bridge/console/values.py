"""The commands read, write and watch. A name goes to the point store, and an address straight to its device."""

import itertools
import math
import time
from functools import partial

import trio

from bridge.console.addresses import ask, read_address
from bridge.console.syntax import Call, CommandError, ConsoleCommand, few_completions, invalid, parsed
from bridge.console.traffic import BOUNDED, clock
from bridge.daemon.runtime import Bridge
from bridge.devices.spec import DeviceSpec
from bridge.points import named
from bridge.points.reading import Reading
from bridge.points.writes import WriteRefused, any_writable
from bridge.settings.places import Directory
from bridge.steps import next_tick
from bridge.values import kinds, text
from bridge.values.points import Point, fold
from bridge.values.typed import MAX_COUNT, TypedAddress, is_value, wrote
from protocols.model import Fault
from protocols.options import Parser, integer, period

_TYPED: dict[str, Parser[object]] = {
    "type": kinds.kind,
    "swap": kinds.order,
    "unit": integer(0, 255),
    "encoding": text.encoding,
}
_OF_AN_ADDRESS = {"type", "swap", "encoding"}
_MOST_WORDS = 4096


class Failed(CommandError):
    def __init__(self, detail: str) -> None:
        super().__init__(f"Failed: {detail}")


def _succeeded(result: bytes | Fault) -> bytes:
    if isinstance(result, Fault):
        raise Failed(result.detail)
    return result


class Values:
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def commands(self) -> dict[str, ConsoleCommand]:
        watching = _TYPED | BOUNDED | {"every": period}
        if any(spec.points for spec in self._bridge.config.devices.values()):
            what, where = "DEVICE[:POINT|:ADDRESS] ...", "DEVICE:POINT|:ADDRESS VALUE..."
            reads, writes = "reads points, or COUNT values of a TYPE", "writes a point, or values of a TYPE"
        else:
            what, where = "DEVICE:ADDRESS [COUNT] [TYPE]", "DEVICE:ADDRESS VALUE... [TYPE]"
            reads, writes = "reads values", "writes values"
        return {
            "read": ConsoleCommand(f"read {what}", reads, self._read, 1, _MOST_WORDS, _TYPED),
            "write": ConsoleCommand(f"write {where}", writes, self._write, 2, _MOST_WORDS, _TYPED),
            "watch": ConsoleCommand(f"watch {what}", "reads until Ctrl-C", self._watch, 1, _MOST_WORDS, watching),
        }

    def _devices(self, written: str) -> tuple[list[str], bool]:
        """The devices that a name means, and whether it is a group's name."""
        directory = Directory("device", self._bridge.config.devices)
        name = parsed(partial(directory.name, ""), written)
        members = directory.members(name)
        return list(members) or [name], bool(members)

    def complete(self, typed: str) -> list[str]:
        """The devices or points that the typed text could be the beginning of."""
        written, colon, start = typed.partition(":")
        if not colon:
            devices = self._bridge.config.devices
            groups = (each.member.group for each in devices.values() if isinstance(each, DeviceSpec) and each.member)
            names = (*dict.fromkeys(groups), *devices)
            return [f"{name}:" for name in names if fold(name).startswith(fold(written))]
        try:
            found = self._bridge.config.devices[self._devices(written)[0][0]].points.starting(start)
        except CommandError:
            return []
        return [f"{written}:{name}" for name in few_completions(found)]

    def _typed(self, call: Call, name: str) -> tuple[TypedAddress, list[str]]:
        place, *rest = call.words
        kind = call.options.get("type")
        is_text = kind and kinds.string_length(kind)
        may_end_in_type = rest and not is_text and not is_value(rest[-1])
        if may_end_in_type and (len(rest) > 1 or kinds.is_kind(rest[-1])):
            kind = parsed(kinds.kind, rest.pop())
        notation, swap = self._bridge.config.devices[name].notation, call.options.get("swap", "none")
        parse = partial(TypedAddress.parse, notation, kind=kind, swap=swap, encoding=call.options.get("encoding", ""))
        return parsed(parse, place.partition(":")[2]), rest

    async def _warn(self, call: Call, typed: TypedAddress, count: int) -> None:
        if warning := typed.warning(count):
            await call.out.text(f"warning: {warning}")

    def _points(self, call: Call) -> list[Point] | None:
        written, _, first = call.words[0].partition(":")
        spec = self._bridge.config.devices[self._devices(written)[0][0]]
        points = parsed(partial(named.find_points, spec), [first, *call.words[1:]])
        if points and call.options.keys() & _OF_AN_ADDRESS:
            raise invalid(named.OWN_TYPE)
        return points

    async def _by_address(self, call: Call, *, warn: bool = True) -> list[list[str]]:
        name = self._one_device(call, "an address is read from")
        typed, rest = self._typed(call, name)
        count = parsed(integer(1, MAX_COUNT), " ".join(rest) or 1)
        if warn:
            await self._warn(call, typed, count)
        data = await read_address(self._bridge, name, call.options.get("unit"), parsed(typed.read, count), "console")
        return typed.rows(_succeeded(data), count)

    async def _by_name(self, call: Call, points: list[Point]) -> list[tuple[str, Reading]]:
        """Each reading, with the name that it is shown by."""
        devices, is_group = self._devices(call.words[0].partition(":")[0])
        names = [point.name for point in points]
        found = await self._bridge.points.read_each(devices, names, who="console", unit=call.options.get("unit"))
        if is_group:
            return [(f"{device}:{each.point.name}", each) for device, readings in found.items() for each in readings]
        (readings,) = found.values()
        if fault := named.common_fault(readings):
            raise Failed(fault.detail)
        return [(each.point.name, each) for each in readings]

    def _one_device(self, call: Call, what: str) -> str:
        written = call.words[0].partition(":")[0]
        names, is_group = self._devices(written)
        if is_group:
            raise invalid(f"{written} is a group, and {what} one device, like {names[0]}")
        return names[0]

    async def _read(self, call: Call) -> None:
        if not (points := self._points(call)):
            await call.out.table([], await self._by_address(call))
            return
        found = await self._by_name(call, points)
        await call.out.table([], [named.row(*each) for each in found])
        if missing := named.shortfall([reading for _, reading in found]):
            raise Failed(missing)

    async def _write(self, call: Call) -> None:
        name = self._one_device(call, "a write goes to")
        place, *more, _ = call.words
        spec = self._bridge.config.devices[name]
        if point := parsed(partial(named.point_to_write, spec), [place.partition(":")[2], *more]):
            await self._write_by_name(call, name, point)
        else:
            await self._write_by_address(call, name)

    async def _write_by_name(self, call: Call, device: str, point: Point) -> None:
        *place, value = call.words
        store, unit = self._bridge.points, call.options.get("unit")
        check = partial(store.check_write, device, allowed=any_writable, who="console", unit=unit, as_text=True)
        pending = parsed(check, {point.name: value})
        if call.options.keys() & _OF_AN_ADDRESS:
            raise invalid(named.OWN_TYPE)
        try:
            written = named.written_value(await pending.carry_out())
        except WriteRefused as refusal:
            raise Failed(str(refusal)) from None
        if isinstance(written, Fault):
            raise Failed(written.detail)
        await call.out.text(wrote([named.with_unit(point, written)], " ".join(place)))

    async def _write_by_address(self, call: Call, name: str) -> None:
        place, unit = call.words[0], call.options.get("unit")
        typed, values = self._typed(call, name)
        typed = parsed(typed.for_writing, values)
        step = self._bridge.device(name).writer(unit, parsed(typed.write, values))
        await self._warn(call, typed, len(values))
        _succeeded(await ask(step, "console"))
        await call.out.text(wrote(typed.written(values), place + typed.settled()))

    async def _line(self, call: Call, *, warn: bool) -> str:
        if points := self._points(call):  # They are looked up for each round, since a reload may change them.
            return "  ".join(named.brief(*each) for each in await self._by_name(call, points))
        return "  ".join("=".join(row) for row in await self._by_address(call, warn=warn))

    async def _watch(self, call: Call) -> None:
        origin = trio.current_time()
        with trio.move_on_after(call.options.get("for", math.inf)):
            for turn in itertools.count(1):
                try:
                    shown = await self._line(call, warn=turn == 1)
                except Failed as error:
                    shown = str(error)
                await call.out.text(f"{clock(time.time())}  {shown}")
                if turn == call.options.get("count"):
                    return
                await trio.sleep_until(next_tick(origin, call.options.get("every", 1.0)))
