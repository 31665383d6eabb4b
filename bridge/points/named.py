"""Reading and writing points by hand, for the console and the one-off commands."""

import math
from collections.abc import Sequence
from fractions import Fraction

import attrs
import trio

from bridge.devices.base import Device
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.devices.writes import WritePart, block_writer
from bridge.points.scaled import gather
from bridge.steps import Caller, Done, Trip, perform
from bridge.values.kinds import is_kind
from bridge.values.points import Point, Value, show
from protocols.model import Cause, Fault, Result, Write

Reading = Value | Fault
OWN_TYPE = "a point brings its own type, order and count; leave them out, or give an address"
_AT_ONCE = 500  # points planned without letting the bridge's clients in
_MOST_SILENCES = 2
_SILENT = (Cause.TIMEOUT, Cause.OFFLINE)


def find_points(spec: DeviceSpec | BuiltinSpec, words: Sequence[str]) -> list[Point] | None:
    """The points of one name with spaces, or of several patterns; None for an address. Raises ValueError."""
    if not any(words):
        if not spec.points:
            raise ValueError("the device has no points; give an address")
        return list(spec.points)
    if not spec.points:
        return None
    whole = " ".join(words)
    if point := spec.points.get(whole) or spec.points.get(whole.strip("\"'")):
        return [point]
    if not spec.points.get(words[0]):
        try:
            spec.notation.parse(words[0])
            return None
        except ValueError as error:
            if words[0][:1].isdigit() and not {"*", "?"} & set(whole):
                raise ValueError(f"no point is called {whole!r}, and {error}") from None
    elif any(word.isdigit() or (is_kind(word) and not spec.points.get(word)) for word in words[1:]):
        raise ValueError(OWN_TYPE)
    return spec.points.select([word for word in words if word])


def writable_point(spec: DeviceSpec | BuiltinSpec, words: Sequence[str], value: str) -> Point | None:
    """None for an address. Raises ValueError, also for a value that cannot fit."""
    if not any(words):
        raise ValueError("give the address or the point to write")
    if words[1:] and spec.points.get(words[0]) and not spec.points.get(" ".join(words)):
        raise ValueError(f"{words[0]} takes one value, and no type; put text with spaces in quotes")
    if not (points := find_points(spec, words)):
        return None
    point = points[0]
    if point is not spec.points.get(name := " ".join(words)) and point is not spec.points.get(name.strip("\"'")):
        raise ValueError(f"a write takes one point, by its full name, like {point.name}")
    if not point.writable:
        raise ValueError(f"{point.name} is not writable; if the device takes it, set writable in the points file")
    if not point.scale_from:
        point.encode(value)
    return point


def _caller(name: str, patience: float) -> Caller:
    return Caller(name, deadline=trio.current_time() + patience)


async def _take(trip: Trip, caller: Caller) -> list[tuple[int, Result]]:
    found: list[tuple[int, Result]] = []

    def step(caller: Caller, done: Done) -> None:
        def deliver(results: list[tuple[int, Result]]) -> None:
            found.extend(results)
            done(b"")

        trip(caller, deliver)

    await perform(step, caller)
    return found


async def read_points(
    device: Device, unit: int | None, points: Sequence[Point], who: str, patience: float = math.inf
) -> list[Reading]:
    """One transaction at a time, so that a long list fills no queue and others keep their turns."""
    readings: dict[int, Reading] = {}
    rising = sorted(range(len(points)), key=lambda at: (points[at].address.area.name, points[at].address.start))
    silences, heard = 0, False
    for first in range(0, len(rising), _AT_ONCE):
        batch = rising[first : first + _AT_ONCE]
        for trip in gather(device, unit, [points[at].reads for at in batch])():
            results = await _take(trip, _caller(who, patience))
            for number, result in results:
                readings[batch[number]] = result if isinstance(result, Fault) else points[batch[number]].decode(result)
            lost = [each for _, each in results if isinstance(each, Fault) and each.cause in _SILENT]
            heard |= len(lost) < len(results)
            silences += bool(lost)
            if lost and not heard and silences >= _MOST_SILENCES:  # or a dead unit costs a timeout for every range
                return [readings.get(at, lost[0]) for at in range(len(points))]
    return [readings[at] for at in range(len(points))]


async def write_point(
    device: Device, unit: int | None, point: Point, value: str, who: str, patience: float = math.inf
) -> Reading:
    """The value that was written, which is the device's nearest step."""
    written: list[Reading] = []

    def make(factor: Fraction) -> Write | Fault:
        try:
            write = point.encode(value, factor)
        except ValueError as error:
            return Fault(Cause.VALUE, str(error))
        written.append(
            attrs.evolve(point, scale=point.scale * factor, scale_from=None, invalid=None).decode(write.data)
        )
        return write

    result = await perform(block_writer([WritePart(device, unit, make, point, value=value)]), _caller(who, patience))
    is_broadcast = isinstance(result, Fault) and result.cause is Cause.UNANSWERED and written
    return result if isinstance(result, Fault) and not is_broadcast else written[0]


def with_unit(point: Point, value: Value) -> str:
    return f"{show(value)} {point.unit}" if point.unit else show(value)


def row(name: str, point: Point, reading: Reading) -> tuple[str, str, str]:
    return (name, "-", reading.detail) if isinstance(reading, Fault) else (name, show(reading), point.unit)


def brief(name: str, point: Point, reading: Reading) -> str:
    """For a watch, which has one line a round."""
    return f"{name}=({reading.detail})" if isinstance(reading, Fault) else f"{name}={with_unit(point, reading)}"


def shortfall(readings: Sequence[Reading]) -> str | None:
    bad = sum(isinstance(each, Fault) for each in readings)
    return f"{bad} of {len(readings)} points gave no value" if bad else None


def common_fault(readings: Sequence[Reading]) -> Fault | None:
    """What all failed with, if so; it is said once."""
    first = readings[0]
    return first if isinstance(first, Fault) and all(each == first for each in readings) else None
