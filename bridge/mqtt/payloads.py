"""What is said of a device's points, and which rounds are worth saying. No I/O."""

import json
import math
from collections.abc import Iterable

import attrs

from bridge.mqtt.plan import Policy
from bridge.observe.wording import utc_stamp
from bridge.points.reading import Reading
from bridge.values.points import Point, Value

_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


@attrs.define
class Sample:
    """A round, as the two fields of its message."""

    values: dict[str, Value] = attrs.Factory(dict)
    bad: dict[str, str] = attrs.Factory(dict)  # The quality of each point that has no value.

    def add(self, reading: Reading) -> None:
        if reading.value is None:
            self.bad[reading.point.name] = reading.quality.value
        else:
            self.values[reading.point.name] = reading.value


@attrs.frozen
class SpoolEntry:
    """A message that has no `seq` yet."""

    device: str
    time: float
    body: bytes

    @classmethod
    def of(cls, device: str, time: float, sample: Sample) -> "SpoolEntry":
        return cls(device, time, _encode({"values": sample.values, "bad": sample.bad}).encode())

    def payload(self, seq: int) -> bytes:
        return b'{"time":"%s","seq":%d,%s' % (utc_stamp(self.time).encode(), seq, self.body[1:])


def meta(points: Iterable[Point]) -> bytes:
    told = {each.name: {"type": each.travels_as, "unit": each.unit, "comment": each.comment} for each in points}
    return _encode(told).encode()


def _differs(old: Value, new: Value, deadband: float) -> bool:
    if old == new or not deadband or isinstance(old, bool | str) or isinstance(new, bool | str):
        return old != new
    step = abs(new - old)
    return step > deadband and not math.isclose(step, deadband)  # 0.4 - 0.3 is a hair more than 0.1


class DeadbandFilter:
    """It compares with what was last published, so that a slow drift is told too."""

    def __init__(self, policy: Policy, every: float) -> None:
        self._deadband = policy.deadband
        self._refresh = policy.refresh - every / 2  # rounds jitter
        self._last, self._due = Sample(), -math.inf

    def passes(self, sample: Sample, now: float) -> bool:
        old = self._last.values
        if (
            now < self._due
            and sample.bad == self._last.bad
            and not any(_differs(old[name], value, self._deadband) for name, value in sample.values.items())
        ):
            return False
        self._last, self._due = sample, now + self._refresh
        return True
