"""Collecting the results of a subscription's points, which polls give a transaction at a time, into complete rounds."""

import logging
import math
import time
from collections.abc import Callable, Sequence

from bridge.points.latest import LatestValue
from bridge.points.reading import Blocks, Round
from bridge.points.spec import SubscriptionSpec
from bridge.points.subscriber import Acquisition
from protocols.model import Fault, Result

log = logging.getLogger(__name__)


class RoundCollector:
    """Invariant: the results that it holds are less than a round, since a complete round is handed on at once.

    Its points may share a poll whose period is a fraction of the subscription's. It then ignores the cycles that
    begin before its next round is due.
    """

    def __init__(self, spec: SubscriptionSpec, listener: Callable[[Round], None]) -> None:
        self.spec = spec
        self.monitored_points = [MonitoredPoint(self, number) for number in range(len(spec.points))]
        self.due = -math.inf
        self._blocks = Blocks(spec.points)
        self._listener: Callable[[Round], None] | None = listener
        self._poll_period = spec.every
        self._results: dict[int, Result] = {}
        self._oldest = math.inf  # When the device gave the oldest data in `_results`.

    def check_invariants(self) -> None:
        assert len(self._results) < len(self.spec.points), f"a complete round of {self.spec.device} is held back"
        assert self._poll_period <= self.spec.every, f"{self.spec.device} is polled less often than was asked"
        for each in self.monitored_points:
            each.latest.check_invariants()

    def restart(self, poll_period: float) -> None:
        """Its points have moved to a new poll. A half-collected round is dropped, as it may be another machine's."""
        self._poll_period = poll_period
        self._results, self._oldest = {}, math.inf
        if poll_period >= self.spec.every:
            self.due = -math.inf

    def close(self) -> None:
        """Its poll may run a little longer, but no more rounds are handed on."""
        self._listener = None

    def take(self, numbers: Sequence[int], results: Sequence[Result], acquisition: Acquisition, now: float) -> None:
        """These are the results of its points with these numbers."""
        points, given = self.monitored_points, acquisition.given
        for number, result in zip(numbers, results, strict=True):
            points[number].latest.note(result, given)
        if acquisition.began < self.due:
            return
        self._results.update(zip(numbers, results, strict=True))
        if given < self._oldest and not all(isinstance(result, Fault) for result in results):
            self._oldest = given
        if len(self._results) == len(points):
            self._schedule_next(acquisition.began)
            self._hand_on(now)

    def _schedule_next(self, began: float) -> None:
        every = self.spec.every
        if self._poll_period >= every:
            return
        if began < self.due + every:
            self.due += every
        else:
            # This round was the first, or very late. The next is due between two cycles, where jitter cannot matter.
            self.due = began + every - self._poll_period / 2

    def _hand_on(self, now: float) -> None:
        spec, age = self.spec, max(now - self._oldest, 0.0)
        results = list(map(self._results.__getitem__, range(len(spec.points))))
        self._results, self._oldest = {}, math.inf
        if self._listener:
            try:
                self._listener(Round(spec.device, time.time() - age, spec.points, results, self._blocks))
            except Exception:  # This runs inside the link's traffic, which a listener's bug must not stop.
                log.exception("%s: internal error while its values were handed on; please report it", spec.device)


class MonitoredPoint:
    """One point of a subscription, as a poll's row. Its results go to its collector, many points at a time."""

    __slots__ = ("collector", "latest", "number", "reads", "skipped", "slack")

    def __init__(self, collector: RoundCollector, number: int) -> None:
        spec = collector.spec
        self.collector, self.number = collector, number
        self.latest = LatestValue(spec.device, spec.points[number], spec.every)
        self.reads = spec.points[number].reads
        self.slack = 2 * spec.every + 1
        self.skipped = 0
