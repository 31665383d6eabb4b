"""The messages about a device's points, and the filter that chooses which rounds to publish. No I/O."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import attrs

from bridge.mqtt.message import time_field
from bridge.mqtt.plan import Feed, Policy
from bridge.mqtt.topics import Outlet
from bridge.mqtt.value_type import published_type
from bridge.points.reading import Quality
from bridge.values.points import Point, Value

_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


@attrs.define
class Sample:
    """A round, as the two fields of its message."""

    values: dict[str, Value] = attrs.Factory(dict)
    bad: dict[str, str] = attrs.Factory(dict)  # The quality of each point that has no value.
    points: Sequence[Point] = attrs.field(default=(), eq=False)  # Those of the round, if it is a whole one.

    def add(self, values: Mapping[str, Value], bad: Mapping[str, Quality]) -> None:
        """Take one block of `Round.by_name`."""
        self.values.update(values)
        for name, quality in bad.items():
            self.bad[name] = quality.value

    def only(self, name: str) -> "Sample":
        return Sample({name: self.values[name]}) if name in self.values else Sample({}, {name: self.bad[name]})


def _body(device: str, sample: Sample) -> bytes:
    return _encode({"values": sample.values, "bad": sample.bad, "device": device}).encode()


class _Template:
    """The body of a round that holds only good f32s. It gives the bytes of `_body`, in a third of the time.

    An f32 has been cut to at most nine digits, so `%.9g` prints those with no search for the shortest.
    """

    def __init__(self, device: str, points: Sequence[Point]) -> None:
        self.points = points
        self._text = b""
        if all(point.layout.kind == "f32" and not point.is_scaled for point in points):
            name, *names = (_encode(each).replace("%", "%%") for each in (device, *(point.name for point in points)))
            fields = ",".join(f"{each}:%.9g" for each in names)
            self._text = f'{{"values":{{{fields}}},"bad":{{}},"device":{name}}}'.encode()

    def body(self, sample: Sample) -> bytes | None:
        if not self._text or len(sample.values) != len(self.points):
            return None
        values = cast(tuple[float, ...], tuple(sample.values.values()))
        return None if any(map(float.is_integer, values)) else self._text % values  # `%g` would drop their ".0".


@attrs.frozen
class SpoolEntry:
    """A message that has no `seq` yet."""

    device: str
    time: float
    body: bytes
    stored_topic: str = ""
    retain: bool = False
    is_bare: bool = False  # The body is the whole payload, with no `time` and no `seq`.
    uptime: float | None = None  # If the clock was not set, `time` is not true, and this is when it was made.

    @classmethod
    def of(cls, device: str, time: float, sample: Sample) -> "SpoolEntry":
        return cls(device, time, _body(device, sample))

    @property
    def counter(self) -> str:
        """The name of its topic's `seq`, or nothing if it takes no number. No device has a + in its name."""
        if self.is_bare:
            return ""
        return f"+{self.stored_topic}" if self.stored_topic else self.device

    def payload(self, seq: int) -> bytes:
        """The body is a JSON object already, so `time` and `seq` are spliced in after its opening brace."""
        if self.is_bare:
            return self.body
        return b'%s,"seq":%d,%s' % (time_field(self.time if self.uptime is None else None), seq, self.body[1:])


def _about(point: Point) -> dict[str, object]:
    fields: dict[str, object] = {"type": published_type(point), "unit": point.unit, "comment": point.comment}
    return fields | {"states": point.states.listed} if point.states else fields


def meta(points: Iterable[Point]) -> bytes:
    return _encode({each.name: _about(each) for each in points}).encode()


def _differs(old: Value, new: Value, deadband: float) -> bool:
    if old == new or not deadband or isinstance(old, bool | str) or isinstance(new, bool | str):
        return old != new
    step = abs(new - old)
    return step > deadband and not math.isclose(step, deadband)  # In floats, 0.4 - 0.3 is slightly more than 0.1.


class DeadbandFilter:
    """Passes a round if a value has moved by more than the deadband, a quality has changed, or a refresh is due.

    Invariant: `_last` is the last round that passed. Comparing with that one lets a slow drift be published too.
    """

    def __init__(self, policy: Policy, every: float) -> None:
        self._deadband = policy.deadband
        # Half a period early, so that a round which comes a little too soon does not put the refresh off by a period.
        self._refresh = policy.refresh - every / 2
        self._last, self._due = Sample(), -math.inf

    def passes(self, sample: Sample, now: float) -> bool:
        if now < self._due and not self._has_changed(sample):
            return False
        self._last, self._due = sample, now + self._refresh
        return True

    def _has_changed(self, sample: Sample) -> bool:
        if sample.bad != self._last.bad:
            return True
        old = self._last.values
        return any(_differs(old[name], value, self._deadband) for name, value in sample.values.items())


class Composer:
    """Makes the messages of one feed. Each of its topics has a filter of its own, so only what has changed goes."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._template: _Template | None = None
        every = feed.subscription.every
        self._filters = [DeadbandFilter(feed.policy, every) if feed.policy.on_change else None for _ in feed.outlets]

    def parts(self, sample: Sample, now: float) -> Iterator[tuple[Outlet, Sample | None]]:
        """Each topic with its share of a round, or with None if it is not to be published."""
        for outlet, deadband in zip(self.feed.outlets, self._filters, strict=True):
            part = sample if outlet.point is None else sample.only(outlet.point)
            yield outlet, part if not deadband or deadband.passes(part, now) else None

    def entry(self, outlet: Outlet, part: Sample, time: float, uptime: float | None) -> SpoolEntry:
        """A bare value is JSON too. So a point that has none can be `null`, which no text or number is taken for."""
        feed = self.feed
        body = _encode(next(iter(part.values.values()), None)).encode() if feed.is_bare else self._body(outlet, part)
        return SpoolEntry(outlet.device, time, body, outlet.stored, feed.retain, feed.is_bare, uptime)

    def _body(self, outlet: Outlet, part: Sample) -> bytes:
        if not part.points:
            return _body(outlet.device, part)
        if not self._template or self._template.points is not part.points:  # A reload may have changed them.
            self._template = _Template(outlet.device, part.points)
        return self._template.body(part) or _body(outlet.device, part)
