"""From the point store's rounds to entries for the spool. The work is done in a task, outside the links' traffic."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

import trio

from bridge.loop.condition import ConditionVariable
from bridge.mqtt.payloads import DeadbandFilter, Sample, SpoolEntry
from bridge.mqtt.plan import Feed
from bridge.points.reading import Round
from bridge.points.store import PointStore
from bridge.points.subscription import Subscription

_AT_ONCE = 100  # So many points are decoded before the traffic gets its turn.
_BEHIND = 50_000  # With more points than this waiting, the traffic must wait instead, or memory would grow.


class Intake:
    """Invariant: it has one subscription for each feed, and `_waiting` counts the points of the unfinished rounds."""

    def __init__(self, store: PointStore, put: Callable[[SpoolEntry], None]) -> None:
        self._store, self._put = store, put
        self._subscriptions: dict[Feed, Subscription] = {}
        self._rounds: deque[tuple[Round, DeadbandFilter | None]] = deque()
        self._waiting = 0
        self._since_pause = 0  # How many points have been decoded since the traffic last had its turn.
        self._changed = ConditionVariable()

    def follow(self, feeds: Sequence[Feed]) -> None:
        """A feed that a reload leaves as it is keeps its subscription, and so its schedule and its filter."""
        for feed in self._subscriptions.keys() - set(feeds):
            self._subscriptions.pop(feed).close()
        for feed in feeds:
            if feed not in self._subscriptions:
                self._subscriptions[feed] = self._subscribe(feed)

    def _subscribe(self, feed: Feed) -> Subscription:
        spec = feed.subscription
        deadband = DeadbandFilter(feed.policy, spec.every) if feed.policy.on_change else None
        names = [point.name for point in spec.points]
        return self._store.subscribe(spec.device, names, spec.every, partial(self._queue, deadband))

    def _queue(self, deadband: DeadbandFilter | None, readings: Round) -> None:
        self._rounds.append((readings, deadband))
        self._waiting += len(readings)
        self._changed.notify_all()

    def stop(self) -> None:
        self.follow([])

    async def drain(self) -> None:
        await self._changed.wait_for(lambda: not self._waiting)

    async def run(self) -> None:
        while True:
            await self._changed.wait_for(lambda: self._rounds)
            readings, deadband = self._rounds.popleft()
            try:
                sample = await self._decode(readings)
                if not deadband or deadband.passes(sample, trio.current_time()):
                    self._put(SpoolEntry.of(readings.device, readings.source_time, sample))
            finally:
                self._waiting -= len(readings)
                self._changed.notify_all()

    async def _decode(self, readings: Round) -> Sample:
        sample, rest, left = Sample(), iter(readings), len(readings)
        while left:
            count = min(left, _AT_ONCE - self._since_pause)
            sample.extend(islice(rest, count))
            left -= count
            self._since_pause += count
            if self._since_pause == _AT_ONCE:
                self._since_pause = 0
                if self._waiting < _BEHIND:
                    await trio.lowlevel.checkpoint()
        return sample
