"""The one model of a point's value: what it is, how far it can be trusted, and when the device gave it."""

import enum
import time
from collections.abc import Iterator, Sequence
from itertools import compress, count, repeat
from operator import ne
from typing import NamedTuple, Protocol

import attrs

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
    if isinstance(result, Fault):
        return Reading(point, None, Quality.of_failure(result), None, result)
    value = point.decode(result)
    if isinstance(value, Fault):
        return Reading(point, None, Quality.INVALID, source_time, value)
    # This is `Reading(...)` without its handling of arguments, which costs more than making the tuple does.
    return tuple.__new__(Reading, (point, value, _GOOD, source_time, None))


@attrs.frozen
class Round:
    """One reading for each point of a subscription, in the subscription's order.

    A round is made inside a link's traffic, where time is short. So it holds bytes, and decodes them as it is iterated.
    Two rounds are equal if their device gave the same bytes.
    """

    device: str
    # When the device gave the oldest of the data. If it gave none, when the round ended.
    source_time: float = attrs.field(eq=False)
    _points: Sequence[Point] = attrs.field(eq=False)
    _results: Sequence[Result]

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[Reading]:
        return map(decode, self._points, self._results, repeat(self.source_time))

    def changes_since(self, earlier: "Round | None") -> Iterator[tuple[int, Reading]]:
        """The readings whose bytes or fault differ from an earlier round's, by position. No other is decoded."""
        if earlier is None or earlier._points is not self._points:
            return enumerate(self)
        positions = compress(count(), map(ne, self._results, earlier._results))
        return ((at, decode(self._points[at], self._results[at], self.source_time)) for at in positions)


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
