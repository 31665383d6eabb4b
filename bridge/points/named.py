"""Points as a person types and sees them, for the console and the one-off commands."""

import re
from collections.abc import Sequence

from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.points.reading import Reading
from bridge.points.writes import WriteResult
from bridge.values.kinds import is_kind
from bridge.values.points import Point, Value
from protocols.model import Cause, Fault

OWN_TYPE = "a point brings its own type, order and count; leave them out, or give an address"
_LIKE_AN_ADDRESS = re.compile(r"%?[A-Za-z]{1,4}\d[\dA-Za-z.]*")


def _unquoted(spec: DeviceSpec | BuiltinSpec, name: str) -> Point | None:
    """The point of this name, which may stand in quotes."""
    return spec.points.get(name) or spec.points.get(name.strip("\"'"))


def find_points(spec: DeviceSpec | BuiltinSpec, words: Sequence[str]) -> list[Point] | None:
    """The points that the words mean, or None if they are an address. Raises ValueError.

    The words may be one name that has spaces in it, or several names and patterns. No word at all means every point.
    """
    if not any(words):
        if not spec.points:
            raise ValueError("the device has no points; give an address")
        return list(spec.points)
    if not spec.points:
        return None
    whole = " ".join(words)
    if point := _unquoted(spec, whole):
        return [point]
    if not spec.points.get(words[0]):
        try:
            spec.notation.parse(words[0])
            return None
        except ValueError as error:
            is_pattern = "*" in whole or "?" in whole
            if words[0][:1].isdigit() and not is_pattern:  # It was probably meant as an address.
                raise ValueError(f"no point is called {whole!r}, and {error}") from None
            if _LIKE_AN_ADDRESS.fullmatch(words[0]) and not is_pattern:  # It may have been meant as either.
                advice = spec.points.advice(words[0])
                raise ValueError(f"no point is called {words[0]!r}; {advice} ({error})") from None
    elif any(word.isdigit() or (is_kind(word) and not spec.points.get(word)) for word in words[1:]):
        raise ValueError(OWN_TYPE)
    return spec.points.select([word for word in words if word])


def point_to_write(spec: DeviceSpec | BuiltinSpec, words: Sequence[str]) -> Point | None:
    """The one point that the words name in full, or None if they are an address. Raises ValueError."""
    if not any(words):
        raise ValueError("give the address or the point to write")
    name = " ".join(words)
    if words[1:] and spec.points.get(words[0]) and not spec.points.get(name):
        raise ValueError(f"{words[0]} takes one value, and no type; put text with spaces in quotes")
    points = find_points(spec, words)
    if not points:
        return None
    if points[0] is not _unquoted(spec, name):
        raise ValueError(f"a write takes one point, by its full name, like {points[0].name}")
    return points[0]


def written_value(result: WriteResult) -> Value | Fault:
    """What a write of one point has set it to. A broadcast gets no reply, and a person is told that it was written."""
    if result.fault and result.fault.cause is not Cause.UNANSWERED:
        return result.fault
    (sent,) = [*result.confirmed, *result.unconfirmed]
    return sent.value


def with_unit(point: Point, value: Value) -> str:
    shown, unit = point.for_people(value)
    return f"{shown} {unit}" if unit else shown


def _why(reading: Reading) -> str:
    return reading.fault.detail if reading.fault else reading.quality.value


def row(name: str, reading: Reading) -> tuple[str, str, str]:
    if reading.value is None:
        return name, "-", _why(reading)
    return name, *reading.point.for_people(reading.value)


def brief(name: str, reading: Reading) -> str:
    """The short form for `watch`, which prints each round on one line."""
    if reading.value is None:
        return f"{name}=({_why(reading)})"
    return f"{name}={with_unit(reading.point, reading.value)}"


def shortfall(readings: Sequence[Reading]) -> str | None:
    bad = sum(each.value is None for each in readings)
    return f"{bad} of {len(readings)} points gave no value" if bad else None


def common_fault(readings: Sequence[Reading]) -> Fault | None:
    """The fault that all the readings have, if there is one. It is then shown once, and not for each point."""
    first = readings[0].fault
    return first if all(each.fault == first for each in readings) else None
