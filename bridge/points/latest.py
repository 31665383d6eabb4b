"""The last that a poll has heard of one point."""

import math

from bridge.values.points import Point, Value
from protocols.model import Fault, Result


class LatestValue:
    """It keeps the bytes, and decodes them only for someone who looks."""

    __slots__ = ("_data", "device", "every", "fault", "given", "point")

    def __init__(self, device: str, point: Point, every: float) -> None:
        self.device, self.point, self.every = device, point, every
        self.given = -math.inf  # when the device last gave data, by Trio's clock
        self.fault: Fault | None = None  # of the last read
        self._data: bytes | None = None

    def note(self, result: Result, given: float) -> None:
        if isinstance(result, Fault):
            self.fault = result
        else:
            self.fault, self._data, self.given = None, result, given

    def look(self, now: float) -> tuple[Value | None, str]:
        """The last value, and its quality: good, waiting, stale, invalid, or the cause of the read that failed."""
        decoded = None if self._data is None else self.point.decode(self._data)
        value = None if isinstance(decoded, Fault) else decoded
        if self.fault:
            return value, self.fault.cause.value
        if value is None:
            return None, "waiting" if decoded is None else "invalid"
        return value, "good" if now - self.given <= 3 * self.every + 1 else "stale"
