"""read, write and watch. They go through the bridge's own queues."""

import itertools
import math
import time
from functools import partial

import trio

from bridge.console.syntax import Call, Command, CommandError, invalid, parsed
from bridge.console.traffic import BOUNDED, clock
from bridge.daemon.runtime import Bridge
from bridge.devices.spec import DeviceSpec
from bridge.points import named
from bridge.settings.places import Directory
from bridge.steps import PATIENCE, Caller, Step, next_tick, perform
from bridge.values import kinds
from bridge.values.points import Point, fold
from bridge.values.typed import MAX_COUNT, TypedAddress, is_value, wrote
from protocols.model import Cause, Fault
from protocols.options import Parser, integer, period

_TYPED: dict[str, Parser[object]] = {"type": kinds.kind, "swap": kinds.order, "unit": integer(0, 255)}
_MOST_WORDS = 4096
_MOST_COMPLETIONS = 200


class Failed(CommandError):
    def __init__(self, detail: str) -> None:
        super().__init__(f"Failed: {detail}")


class Values:
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def commands(self) -> dict[str, Command]:
        watching = _TYPED | BOUNDED | {"every": period}
        if any(spec.points for spec in self._bridge.config.devices.values()):
            what, where = "DEVICE[:POINT|:ADDRESS] ...", "DEVICE:POINT|:ADDRESS VALUE..."
            reads, writes = "reads points, or COUNT values of a TYPE", "writes a point, or values of a TYPE"
        else:
            what, where = "DEVICE:ADDRESS [COUNT] [TYPE]", "DEVICE:ADDRESS VALUE... [TYPE]"
            reads, writes = "reads values", "writes values"
        return {
            "read": Command(f"read {what}", reads, self._read, 1, _MOST_WORDS, _TYPED),
            "write": Command(f"write {where}", writes, self._write, 2, _MOST_WORDS, _TYPED),
            "watch": Command(f"watch {what}", "reads until Ctrl-C", self._watch, 1, _MOST_WORDS, watching),
        }

    def _devices(self, written: str) -> tuple[list[str], bool]:
        """A group's members or one device, and whether it is a group."""
        directory = Directory("device", self._bridge.config.devices)
        members = directory.members(name := parsed(partial(directory.name, ""), written))
        return list(members) or [name], bool(members)

    def complete(self, typed: str) -> list[str]:
        """What a place that begins so could be."""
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
        # With the last, the few that are offered share no more of a beginning than all do.
        return [f"{written}:{name}" for name in found[: _MOST_COMPLETIONS - 1] + found[_MOST_COMPLETIONS - 1 :][-1:]]

    def _typed(self, call: Call, name: str) -> tuple[TypedAddress, list[str]]:
        place, *rest = call.words
        kind = call.options.get("type")
        is_text = kind and kinds.string_length(kind)
        if rest and not is_value(rest[-1]) and not is_text and (rest[1:] or kinds.is_kind(rest[-1])):
            kind = parsed(kinds.kind, rest.pop())
        notation, swap = self._bridge.config.devices[name].notation, call.options.get("swap", "none")
        return parsed(partial(TypedAddress.parse, notation, kind=kind, swap=swap), place.partition(":")[2]), rest

    async def _perform(self, step: Step) -> bytes:
        result = await perform(step, Caller("console", deadline=trio.current_time() + PATIENCE))
        if isinstance(result, Fault) and result.cause is not Cause.UNANSWERED:
            raise Failed(result.detail)
        return result if isinstance(result, bytes) else b""

    async def _warn(self, call: Call, typed: TypedAddress, count: int) -> None:
        if warning := typed.warning(count):
            await call.out.text(f"warning: {warning}")

    def _points(self, call: Call) -> list[Point] | None:
        written, _, first = call.words[0].partition(":")
        spec = self._bridge.config.devices[self._devices(written)[0][0]]
        points = parsed(partial(named.find_points, spec), [first, *call.words[1:]])
        if points and call.options.keys() & {"type", "swap"}:
            raise invalid(named.OWN_TYPE)
        return points

    async def _by_address(self, call: Call, *, warn: bool = True) -> list[list[str]]:
        name = self._one_device(call, "an address is read from")
        typed, rest = self._typed(call, name)
        count = parsed(integer(1, MAX_COUNT), " ".join(rest) or 1)
        if warn:
            await self._warn(call, typed, count)
        step = self._bridge.device(name).reader(call.options.get("unit"), parsed(typed.read, count))
        return typed.rows(await self._perform(step), count)

    async def _by_name(self, call: Call, points: list[Point]) -> list[tuple[str, Point, named.Reading]]:
        names, is_group = self._devices(call.words[0].partition(":")[0])
        found: list[tuple[str, Point, named.Reading]] = []
        # All at once, since a reload may take a name away while another member is read.
        for name, device in [(name, self._bridge.device(name)) for name in names]:
            readings = await named.read_points(device, call.options.get("unit"), points, "console", PATIENCE)
            if not is_group and (fault := named.common_fault(readings)):
                raise Failed(fault.detail)
            before = f"{name}:" * is_group
            found += [(before + point.name, point, each) for point, each in zip(points, readings, strict=True)]
        return found

    def _one_device(self, call: Call, what: str) -> str:
        names, is_group = self._devices(written := call.words[0].partition(":")[0])
        if is_group:
            raise invalid(f"{written} is a group, and {what} one device, like {names[0]}")
        return names[0]

    async def _read(self, call: Call) -> None:
        if not (points := self._points(call)):
            await call.out.table([], await self._by_address(call))
            return
        found = await self._by_name(call, points)
        await call.out.table([], [named.row(*each) for each in found])
        if missing := named.shortfall([reading for _, _, reading in found]):
            raise Failed(missing)

    async def _write(self, call: Call) -> None:
        name, unit = self._one_device(call, "a write goes to"), call.options.get("unit")
        spec, (place, *more, value) = self._bridge.config.devices[name], call.words
        if point := parsed(partial(named.writable_point, spec, value=value), [place.partition(":")[2], *more]):
            if call.options.keys() & {"type", "swap"}:
                raise invalid(named.OWN_TYPE)
            written = await named.write_point(self._bridge.device(name), unit, point, value, "console", PATIENCE)
            if isinstance(written, Fault):
                raise Failed(written.detail)
            await call.out.text(wrote([named.with_unit(point, written)], " ".join([place, *more])))
            return
        typed, values = self._typed(call, name)
        typed = parsed(typed.for_writing, values)
        step = self._bridge.device(name).writer(unit, parsed(typed.write, values))
        await self._warn(call, typed, len(values))
        await self._perform(step)
        await call.out.text(wrote(typed.written(values), place + typed.settled()))

    async def _line(self, call: Call, *, warn: bool) -> str:
        if points := self._points(call):  # anew each round, to follow a reload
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
