"""Who gets the results of a poll's transactions."""

from collections import defaultdict
from collections.abc import Sequence

from bridge.points.collector import MonitoredPoint, RoundCollector
from bridge.points.subscriber import Acquisition, Subscriber
from protocols.model import Result

PolledRow = Subscriber | MonitoredPoint


class Recipients:
    """The rows that one transaction serves. Its results come in the order of these rows.

    A subscription gets all its results in one call, which costs far less than a call for each point.
    """

    __slots__ = ("_collectors", "_subscribers")

    def __init__(self, rows: Sequence[PolledRow]) -> None:
        self._subscribers: list[tuple[int, Subscriber]] = []
        # For each collector: where its results are among the transaction's, and the numbers of their points.
        collectors: dict[RoundCollector, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        for at, row in enumerate(rows):
            if isinstance(row, MonitoredPoint):
                positions, numbers = collectors[row.collector]
                positions.append(at)
                numbers.append(row.number)
            else:
                self._subscribers.append((at, row))
        self._collectors = tuple(collectors.items())

    def have_news(self, results: Sequence[Result], mode: str | None) -> bool:
        return any(subscriber.is_news(results[at], mode) for at, subscriber in self._subscribers)

    def take(self, results: Sequence[Result], acquisition: Acquisition, now: float) -> None:
        for at, subscriber in self._subscribers:
            subscriber.take(results[at], acquisition, now)
        for collector, (positions, numbers) in self._collectors:
            own = results if len(positions) == len(results) else [results[at] for at in positions]
            collector.take(numbers, own, acquisition, now)
