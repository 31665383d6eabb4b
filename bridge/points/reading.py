"""The one model of a point's value: what it is, how far it can be trusted, and when the device gave it."""

import enum
import time
from collections.abc import Iterator, Sequence
from itertools import compress, count, repeat
from operator import ne
from typing import NamedTuple, Protocol, cast, get_args

import attrs

from bridge.values.block import Block
from bridge.values.points import Point, Value
from protocols.model import Fault, Result


class Quality(enum.Enum):
    """Each member's value is the word that users see in MQTT's `bad`, on the page and in the console."""

    GOOD = "good"
    WAITING = "waiting"  # No read of the point has ended yet.
    STALE = "stale"  # The last read was good, but the next one is long overdue.
    INVALID = "invalid"  # The device answered with something that is no value, such as NaN.

    # The last read failed. There is one of these for each `protocols.model.Cause`.
    FUNCTION = "function"
    READ_ONLY = "read_only"
    AREA = "area"
    ADDRESS = "address"
    VALUE = "value"
    DEVICE = "device"
    BUSY = "busy"
    EXPIRED = "expired"
    UNIT = "unit"
    TIMEOUT = "timeout"
    OFFLINE = "offline"
    BAD_REPLY = "bad_reply"
    UNANSWERED = "unanswered"

    @classmethod
    def of_failure(cls, fault: Fault) -> "Quality":
        return cls(fault.cause.value)


_BLOCK = 100  # So many points are decoded together, which holds up the traffic for about 0.1 ms.
_VALUE_TYPES = frozenset(get_args(Value))
_GOOD = Quality.GOOD  # Looking a member up in its enum is slow enough to show at 10,000 points a second.


class Reading(NamedTuple):
    """A good reading always has a value. Any other has none, except that `PointStore.latest` keeps the last one.

    It is a tuple because one is made for every published value, and a frozen class takes twice as long to make.
    """

    point: Point
    value: Value | None
    quality: Quality
    source_time: float | None  # When the device gave the data, in seconds since 1970. None if it gave none.
    fault: Fault | None = None  # What went wrong, if the read failed or its data is invalid.

    @property
    def age(self) -> float | None:
        return None if self.source_time is None else max(time.time() - self.source_time, 0.0)


def decode(point: Point, result: Result, source_time: float) -> Reading:
    """Make a reading of the result of a point's reads."""
    return _reading(point, result, result if isinstance(result, Fault) else point.decode(result), source_time)


def _reading(point: Point, result: Result, value: Value | Fault, source_time: float) -> Reading:
    if isinstance(result, Fault):
        return Reading(point, None, Quality.of_failure(result), None, result)
    if isinstance(value, Fault):
        return Reading(point, None, Quality.INVALID, source_time, value)
    # This is `Reading(...)` without its handling of arguments, which costs more than making the tuple does.
    return tuple.__new__(Reading, (point, value, _GOOD, source_time, None))


class Blocks:
    """A subscription's points in blocks. Its rounds share them, and they are made when they are first needed."""

    def __init__(self, points: Sequence[Point]) -> None:
        self._points = points
        self._made: dict[int, Block] = {}

    def starting_at(self, start: int) -> Block:
        if start not in self._made:
            self._made[start] = Block(self._points[start : start + _BLOCK])
        return self._made[start]


@attrs.frozen
class Round:
    """One reading for each point of a subscription, in the subscription's order.

    A round is made inside a link's traffic, where time is short. So it holds bytes, and decodes them as it is iterated.
    Two rounds are equal if their device gave the same bytes.
    """

    device: str
    # When the device gave the oldest of the data. If it gave none, when the round ended.
    source_time: float = attrs.field(eq=False)
    points: Sequence[Point] = attrs.field(eq=False)
    _results: Sequence[Result]
    _blocks: Blocks = attrs.field(eq=False, default=attrs.Factory(lambda self: Blocks(self.points), takes_self=True))

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Reading]:
        for start in range(0, len(self), _BLOCK):
            yield from self._readings(start)

    def _readings(self, start: int) -> list[Reading]:
        block, results = self._blocks.starting_at(start), self._results[start : start + _BLOCK]
        return list(map(_reading, block.points, results, block.decode(results), repeat(self.source_time)))

    def by_name(self) -> Iterator[tuple[dict[str, Value], dict[str, Quality]]]:
        """For one block of points after another: the good values, and the quality of each point that has none."""
        for start in range(0, len(self), _BLOCK):
            block, results = self._blocks.starting_at(start), self._results[start : start + _BLOCK]
            values = block.decode(results)
            good, bad = dict(zip(block.names, values, strict=True)), {}
            if not _VALUE_TYPES.issuperset(map(type, values)):
                for point, result, value in zip(block.points, results, values, strict=True):
                    if isinstance(value, Fault):
                        good.pop(point.name, None)
                        bad[point.name] = _reading(point, result, value, self.source_time).quality
            yield cast(dict[str, Value], good), bad

    def changes_since(self, earlier: "Round | None") -> Iterator[tuple[int, Reading]]:
        """The readings whose bytes or fault differ from an earlier round's, by position."""
        if earlier is None or earlier.points is not self.points:
            yield from enumerate(self)
            return
        for start in range(0, len(self), _BLOCK):
            differs = list(map(ne, self._results[start : start + _BLOCK], earlier._results[start : start + _BLOCK]))
            if 2 * sum(differs) > len(differs):  # A whole block costs about as much as half its points one by one.
                yield from compress(enumerate(self._readings(start), start), differs)
            else:
                for at in compress(count(start), differs):
                    yield at, decode(self.points[at], self._results[at], self.source_time)


class PolledPoint(Protocol):
    """A point that a transfer or a subscription reads. It can still be asked after a reload has removed it."""

    @property
    def device(self) -> str: ...

    @property
    def point(self) -> Point: ...

    @property
    def data(self) -> bytes | None:
        """What the device last gave for the point's reads, undecoded."""

    def reading(self) -> Reading:
        """What `PointStore.latest` gives for it."""
