"""A subscription at work: it collects its points' results from their polls, and hands on each complete round."""

import logging
import math
import time
from collections.abc import Callable

import attrs

from bridge.points.latest import LatestValue
from bridge.points.spec import SubscriptionSpec
from bridge.points.subscriber import Acquisition
from protocols.model import Fault, Result

log = logging.getLogger(__name__)


@attrs.frozen
class Round:
    spec: SubscriptionSpec
    time: float  # of day, when the device gave the oldest of the data; with none, when the round ended
    results: list[Result]  # for each of the spec's points, as `Point.decode` takes them


Listener = Callable[[Round], None]


class Subscription:
    def __init__(self, spec: SubscriptionSpec, listeners: list[Listener]) -> None:
        self.spec = spec
        self.monitored_points = [MonitoredPoint(self, number) for number in range(len(spec.points))]
        self._listeners = listeners
        self._pace = spec.every
        self._due = -math.inf
        self._results: dict[int, Result] = {}
        self._given = math.inf

    def restart(self, pace: float) -> None:
        """Its points are now polled anew, at this period. What the old polls gave may be another machine's."""
        self._pace, self._results, self._given = pace, {}, math.inf
        self._due = self._due if pace < self.spec.every else -math.inf

    def close(self) -> None:
        self._listeners = []

    def take(self, number: int, result: Result, acquisition: Acquisition, now: float) -> None:
        if acquisition.began < self._due:
            return
        self._results[number] = result
        if not isinstance(result, Fault) and acquisition.given < self._given:
            self._given = acquisition.given
        if len(self._results) < len(self.monitored_points):
            return
        results = [self._results[at] for at in range(len(self.monitored_points))]
        made = Round(self.spec, time.time() - (now - min(self._given, now)), results)
        self._results, self._given, every = {}, math.inf, self.spec.every
        if self._pace < every:
            on_time = acquisition.began < self._due + every
            self._due = self._due + every if on_time else acquisition.began + every - self._pace / 2
        for listener in self._listeners:
            try:
                listener(made)
            except Exception:  # this runs inside the link's traffic
                log.exception("%s: internal error while its values were handed on; please report it", self.spec.device)


class MonitoredPoint:
    """One point's place in a poll."""

    __slots__ = ("_number", "latest", "reads", "skipped", "slack", "subscription")

    def __init__(self, subscription: Subscription, number: int) -> None:
        spec = subscription.spec
        self.subscription, self._number = subscription, number
        self.latest = LatestValue(spec.device, spec.points[number], spec.every)
        self.reads = spec.points[number].reads
        self.slack = 2 * spec.every + 1
        self.skipped = 0

    def is_news(self, result: Result, mode: str | None) -> bool:
        return False

    def take(self, result: Result, acquisition: Acquisition, now: float) -> None:
        self.latest.note(result, acquisition.given)
        self.subscription.take(self._number, result, acquisition, now)
