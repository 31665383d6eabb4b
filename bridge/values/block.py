"""Decoding many points together. Each value is exactly the one that `Point.decode` gives."""

import math
from array import array
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import cast

from bridge.values.kinds import TYPES
from bridge.values.layout import NO_READING, NOT_A_NUMBER, Layout, Number, shortest
from bridge.values.points import Point, Value
from protocols.model import Fault, Result

_F32 = Layout("f32")
# From 0.0001 to a million, an f32 times the power of ten that leaves 6 to 9 digits before the point is exact as an
# f64: the f32 has 24 bits, and 10 ** 12 adds 28. So arithmetic rounds it as printing does, in a third of the time.
_DECADES = tuple(float(f"1e{power}") for power in range(-4, 7))
_SHIFTS = ((), *(tuple(float(10 ** (digits - 1 - power)) for digits in range(6, 10)) for power in range(-4, 6)), ())
_ROUNDER = 1.5 * 2**52  # An f64 of this size has no fraction, so adding it rounds a number, with halves to even.


def shortest_f32s(values: Iterable[float]) -> list[float]:
    """`shortest` for each of these f32s."""
    found, narrow = [], array("f", (0,))
    for value in values:
        for shift in _SHIFTS[bisect(_DECADES, abs(value))]:
            narrow[0] = shorter = (value * shift + _ROUNDER - _ROUNDER) / shift
            if narrow[0] == value:
                break
        else:
            shorter = shortest(value, _F32) if value else value
        found.append(shorter)
    return found


def _is_plain(point: Point) -> bool:
    """Whether `struct` can read it, and it is not scaled, or is an integer with a fixed scale."""
    layout = point.layout
    if layout.kind not in TYPES or layout.width or point.scale_from:
        return False
    return not (layout.is_float and point.is_scaled)


class _Group:
    """The plain points of a block that have one layout. One call of `struct` reads them all."""

    def __init__(self, positions: Sequence[int], points: Sequence[Point]) -> None:
        self.positions = positions
        self._layout = points[0].layout
        self._marked = [(at, point.invalid) for at, point in enumerate(points) if point.invalid]
        self._scaled: list[tuple[int, int, int, int]] = []  # Each value is (raw * times + plus) / over.
        for at, point in enumerate(points):
            if point.is_scaled:
                (times, over), (plus, under) = point.scale.as_integer_ratio(), point.offset.as_integer_ratio()
                self._scaled.append((at, times * under, plus * over, over * under))

    def decode(self, data: Sequence[bytes]) -> list[Value | Fault]:
        layout = self._layout
        raws = layout.unpack(b"".join(data))
        numbers: Sequence[Number] = shortest_f32s(raws) if layout.kind == "f32" else raws
        values: list[Value | Fault] = list(numbers)
        if layout.is_float and not math.isfinite(sum(numbers)):  # One NaN or infinity spoils the sum.
            values = [each if math.isfinite(each) else NOT_A_NUMBER for each in numbers]
        for at, times, plus, over in self._scaled:
            top = raws[at] * times + plus
            try:
                values[at] = top if over == 1 else top / over
            except OverflowError:
                values[at] = NOT_A_NUMBER
        for at, marks in self._marked:
            if marks.match(data[at]):
                values[at] = NO_READING
        return values


class Block:
    """Some points, sorted once by how they are decoded."""

    def __init__(self, points: Sequence[Point]) -> None:
        self.points = points
        self.names = [point.name for point in points]
        self._others: list[int] = []
        by_layout: dict[Layout, list[int]] = defaultdict(list)
        for at, point in enumerate(points):
            (by_layout[point.layout] if _is_plain(point) else self._others).append(at)
        self._groups = [_Group(positions, [points[at] for at in positions]) for positions in by_layout.values()]

    def decode(self, results: Sequence[Result]) -> list[Value | Fault]:
        """A value or a fault for each point. A result that is a fault stays that fault."""
        if set(map(type, results)) != {bytes}:
            pairs = zip(self.points, results, strict=True)
            return [result if isinstance(result, Fault) else point.decode(result) for point, result in pairs]
        data = cast(Sequence[bytes], results)
        if len(self._groups) == 1 and not self._others:
            return self._groups[0].decode(data)
        values: list[Value | Fault] = [NO_READING] * len(data)
        for group in self._groups:
            for at, value in zip(group.positions, group.decode([data[at] for at in group.positions]), strict=True):
                values[at] = value
        for at in self._others:
            values[at] = self.points[at].decode(data[at])
        return values
