"""Writes that belong together: a client's request, an MQTT command, or one point and its scale factor.

A block is written in three stages. Its scale factors are read; every value is encoded, and any that does not fit
refuses the whole; then the writes go one after another, up to the first fault, with the bits that turn off first.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import pairwise

import attrs

from bridge.devices.base import Device
from bridge.steps import Caller, Done, Step, constant, sequence
from bridge.values.points import Point
from protocols import bits
from protocols.model import Cause, Fault, Read, Result, Write
from protocols.switching import Effect, Switching, off_first

_ONE = Fraction(1)
Ordered = list[tuple[int, Write]]  # The writes are in the order of sending, each with the number of its part.


# It is not frozen, because one is made for every write, and a frozen one takes three times as long to make.
@attrs.define(eq=False)
class WritePart:
    """One value of a block."""

    device: Device
    unit: int | None
    write: Write | Callable[[Fraction], Write | Fault]  # A function here makes the write from the point's scale factor.
    point: Point | None = None
    is_bits: bool = False  # Each bit is a switch of its own, and not a digit of a number.
    value: object = None  # This is the point's value as it was given.

    @classmethod
    def of(cls, device: Device, unit: int | None, point: Point, value: object) -> "WritePart":
        def make(factor: Fraction) -> Write | Fault:
            try:
                return point.encode(value, factor)
            except ValueError as error:
                return Fault(Cause.VALUE, str(error))

        return cls(device, unit, make, point, value=value)


def _command(part: WritePart) -> Write:
    """A placeholder for a write that awaits its scale factor, by which the link tells a new command from a repeat."""
    assert part.point
    read = part.point.read
    return Write(read.area, read.start, read.size, repr(part.value).encode())


def prepare(parts: Sequence[WritePart], caller: Caller, done: Callable[[Ordered | Fault], None]) -> None:
    """Read the scale factors, and check every part. Nothing is written."""
    factors: dict[tuple[Device, int | None, Read], bytes] = {}
    wanted = {place: part for part in reversed(parts) if (place := _factor_place(part))}
    for place in wanted:
        if (data := _factor_within(parts, *place)) is not None:
            factors[place] = data

    def reading(place: tuple[Device, int | None, Read]) -> Step:
        def step(caller: Caller, done: Done) -> None:
            def got(result: Result) -> None:
                if isinstance(result, Fault):
                    done(_about_factor(wanted[place], result))
                else:
                    factors[place] = result
                    done(result)

            device, unit, read = place
            commands = [_command(part) for part in parts if _factor_place(part) == place]
            device.reader_before(unit, read, commands)(caller, got)

        return step

    def encode(result: Result) -> None:
        if isinstance(result, Fault):
            done(result)
            return
        writes = []
        for part in parts:
            place = _factor_place(part)
            write = _encoded(part, factors[place] if place else b"")
            if isinstance(write, Fault):
                done(write)
                return
            writes.append(write)
        done(_in_safe_order(parts, writes))

    sequence([reading(place) for place in reversed(wanted) if place not in factors])(caller, encode)


def _factor_place(part: WritePart) -> tuple[Device, int | None, Read] | None:
    return (part.device, part.unit, part.point.scale_from.read) if part.point and part.point.scale_from else None


def _factor_within(parts: Sequence[WritePart], device: Device, unit: int | None, factor: Read) -> bytes | None:
    """The scale factor that the block itself writes, if it does.

    Its values are then scaled by that, not the old one.
    """
    for part in parts:
        write = part.write
        if not isinstance(write, Write) or (part.device, part.unit) != (device, unit):
            continue
        if write.area is factor.area and write.mask is None:
            offset = factor.start - write.start
            if 0 <= offset <= write.size - factor.size:
                return bits.take(write.data, offset, factor.size)
    return None


def _encoded(part: WritePart, factor: bytes) -> Write | Fault:
    if isinstance(part.write, Write):
        return part.write
    if not (part.point and (exponent := part.point.exponent)):
        return part.write(_ONE)
    split = exponent.split(factor)
    return _about_factor(part, split) if isinstance(split, Fault) else part.write(split[1])


def _about_factor(part: WritePart, fault: Fault) -> Fault:
    assert part.point
    if fault.cause is Cause.UNANSWERED:  # This may be GONE, which callers recognise by identity, so it is not copied.
        return fault
    return attrs.evolve(fault, detail=f"the scale factor of {part.point.name}: {fault.detail}")


def _in_safe_order(parts: Sequence[WritePart], writes: Sequence[Write]) -> Ordered:
    """The writes in the sender's order, except that every bit that turns off goes before any that turns on."""
    given = list(enumerate(writes))
    switches: list[Switching[int]] = []
    for number, write in given:
        point = parts[number].point
        if point and point.layout.kind == "bool":
            switches.append(Switching(number, 1, int(any(write.data))))
        elif parts[number].is_bits:
            mask = bits.ones(write.size) if write.mask is None else write.mask
            switches.append(Switching(number, mask, bits.to_int(write.data)))
    first_on = next((each.place for each in switches if each.effect is not Effect.OFF), None)
    if len(switches) < 2 or first_on is None or _overlap(parts, writes):
        return given
    later = {each.place: each for each in switches if each.place >= first_on}
    pieces = off_first(list(later.values()))
    last_mixed = max((each.place for each in pieces if each.effect is Effect.BOTH), default=-1)
    # Each write gets a position. One that turns on stays behind the numbers before it: a run follows its setpoint.
    placed = [(float(number), number, write) for number, write in given if number not in later]
    for each in pieces:
        write = writes[each.place]
        if each.mask != later[each.place].mask:
            write = attrs.evolve(write, mask=each.mask)
        positions = {Effect.OFF: first_on - 0.5, Effect.BOTH: each.place, Effect.ON: max(each.place, last_mixed + 0.5)}
        placed.append((positions[each.effect], each.place, write))
    return [(number, write) for _, number, write in sorted(placed, key=lambda each: each[:2])]


def _overlap(parts: Sequence[WritePart], writes: Sequence[Write]) -> bool:
    """Whether two writes overlap. They must then keep their order, so that the last value wins."""
    spans = sorted(
        ((id(part.device), write.area.name), write.start, write.start + write.size)
        for part, write in zip(parts, writes, strict=True)
        if isinstance(part.write, Write) and write.size
    )
    return any(one[0] == other[0] and other[1] < one[2] for one, other in pairwise(spans))


def block_writer(parts: Sequence[WritePart]) -> Step:
    """A step that prepares the parts and writes them.

    Once the first is sent, the rest follow even if the caller goes.
    """
    if not parts:
        return constant(b"")
    if len(parts) == 1 and isinstance(write := parts[0].write, Write):
        return parts[0].device.writer(parts[0].unit, write)

    def run(caller: Caller, done: Done) -> None:
        def send(ordered: Ordered | Fault) -> None:
            if isinstance(ordered, Fault):
                done(ordered)
                return
            steps = [parts[number].device.writer(parts[number].unit, write) for number, write in ordered]
            sequence(steps, commits=True)(caller, done)

        prepare(parts, caller, send)

    return run


def point_writer(device: Device, unit: int | None, point: Point, value: object) -> Step:
    return block_writer([WritePart.of(device, unit, point, value)])
