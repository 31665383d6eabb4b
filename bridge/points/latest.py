"""The last result that a poll has given for one point."""

import math
import time

import trio

from bridge.points.reading import Quality, Reading, decode
from bridge.points.spec import staleness
from bridge.values.points import Point
from protocols.model import Fault, Result


class LatestValue:
    """Invariant: it holds the data of the last read that succeeded, and a fault only if a later read has failed.

    Most values are never looked at, so it keeps the bytes and decodes them on demand.
    """

    __slots__ = ("_data", "_fault", "_given", "device", "every", "point")

    def __init__(self, device: str, point: Point, every: float) -> None:
        self.device, self.point, self.every = device, point, every
        self._data: bytes | None = None
        self._given = -math.inf  # When the device gave the data, by Trio's clock.
        self._fault: Fault | None = None

    def check_invariants(self) -> None:
        assert (self._data is None) == (self._given == -math.inf), f"{self.point.name} has data or a time, not both"

    def note(self, result: Result, given: float) -> None:
        if isinstance(result, Fault):
            self._fault = result
        else:
            self._fault, self._data, self._given = None, result, given

    @property
    def data(self) -> bytes | None:
        return self._data

    def reading(self) -> Reading:
        age = trio.current_time() - self._given
        if self._data is None:
            last = Reading(self.point, None, Quality.WAITING, None)
        else:
            last = decode(self.point, self._data, time.time() - age)
        if self._fault:
            return last._replace(quality=Quality.of_failure(self._fault), fault=self._fault)
        if last.quality is Quality.GOOD and age > staleness(self.every):
            return last._replace(quality=Quality.STALE)
        return last
