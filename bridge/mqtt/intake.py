"""From the point store's rounds to entries for the spool. The work is done in a task, outside the links' traffic."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import trio

from bridge.loop import clock
from bridge.loop.condition import ConditionVariable
from bridge.mqtt.message import PREFIX
from bridge.mqtt.payloads import Composer, Sample, SpoolEntry
from bridge.mqtt.plan import Feed
from bridge.points.reading import Round
from bridge.points.store import PointStore
from bridge.points.subscription import Subscription

_AT_ONCE = 100  # So many topics of one round are gone through before the traffic gets its turn.
_POINTS_AT_ONCE = 500  # Likewise for the points that are decoded, which take about half a millisecond.
# A round waits so many seconds for others. Waking the tasks between here and the broker costs more than a message does.
_GATHER = 0.008
_A_MESSAGE = 10  # Making a message takes about as long as decoding so many points.
_BEHIND = 50_000  # With more points than this waiting, the traffic must wait instead, or memory would grow.
_LONGEST_ROUND = 3600.0  # If a round seems to have taken more seconds than this, the clock was set meanwhile.
_VALUES = "values"  # The spool notes the retained topics of [[publish]] under this name, which no broker has.


class Notes(Protocol):
    """The part of the spool that remembers retained topics from one run to the next."""

    async def retained(self, broker: str, topics: set[str], *, only: bool = False) -> set[str]: ...

    async def commit(self) -> None: ...


def uptime_of(source_time: float) -> float | None:
    """The uptime at which a round that has just ended was read, or None if its time of day is true."""
    if source_time >= clock.EARLIEST and clock.is_set():
        return None
    age = time.time() - source_time
    return clock.uptime() - (age if 0 < age < _LONGEST_ROUND else 0)


class Intake:
    """Invariant: each feed with no trigger has a subscription, and `_waiting` counts the unfinished rounds' points."""

    def __init__(self, store: PointStore, put: Callable[[SpoolEntry], None]) -> None:
        self._store, self._put = store, put
        self._subscriptions: dict[Feed, Subscription] = {}
        self._rounds: deque[tuple[Round, Composer, float | None]] = deque()
        self._retained: dict[str, str] | None = None  # The device of each stored topic that the feeds retain.
        self._waiting = 0
        self._since_pause = 0  # How many points have been decoded since the traffic last had its turn.
        self._changed = ConditionVariable()
        self._followed = ConditionVariable()  # Notified after each reload.

    def follow(self, feeds: Sequence[Feed]) -> None:
        """A feed that a reload leaves as it is keeps its subscription, and so its schedule and its filter."""
        for feed in self._subscriptions.keys() - set(feeds):
            self._subscriptions.pop(feed).close()
        for feed in feeds:
            if not feed.handshake and feed not in self._subscriptions:
                self._subscriptions[feed] = self._subscribe(feed)
        outlets = (outlet for feed in feeds if feed.retain for outlet in feed.outlets)
        self._retained = {each.stored or f"{PREFIX}/{each.device}": each.device for each in outlets}
        self._followed.notify_all()

    async def clear_retained(self, notes: Notes) -> None:
        """Clear each retained topic that is not published any more, or its last value would look good for ever.

        The empty message goes through the spool, so that it follows the topic's backlog.
        """
        retained: dict[str, str] | None = None
        while True:
            await self._followed.wait_for(lambda: self._retained is not retained)  # noqa: B023
            retained = self._retained
            assert retained is not None
            wanted = {f"{device}+{topic}" for topic, device in retained.items()}
            known = await notes.retained(_VALUES, wanted)
            await self.drain()
            if self._retained is retained:
                uptime = uptime_of(now := time.time())
                for device, _, topic in sorted(each.partition("+") for each in known):
                    if topic not in retained:
                        self._put(SpoolEntry(device, now, b"", topic, retain=True, is_bare=True, uptime=uptime))
                if known != wanted:
                    await notes.commit()  # Or a crash could leave a topic forgotten and never cleared.
                await notes.retained(_VALUES, wanted, only=True)

    def _subscribe(self, feed: Feed) -> Subscription:
        spec = feed.subscription
        names = [point.name for point in spec.points]
        return self._store.subscribe(spec.device, names, spec.every, partial(self._queue, Composer(feed)))

    def _queue(self, composer: Composer, readings: Round) -> None:
        self._rounds.append((readings, composer, uptime_of(readings.source_time)))
        self._waiting += len(readings)
        self._changed.notify_all()

    def stop(self) -> None:
        """The retained topics stay on the broker."""
        while self._subscriptions:
            self._subscriptions.popitem()[1].close()

    async def drain(self) -> None:
        await self._changed.wait_for(lambda: not self._waiting)

    async def run(self) -> None:
        while True:
            if not self._rounds:
                await self._changed.wait_for(lambda: self._rounds)
                await trio.sleep(_GATHER)
                self._since_pause = 0
            readings, composer, uptime = self._rounds.popleft()
            try:
                sample = await self._decode(readings)
                for count, (outlet, part) in enumerate(composer.parts(sample, trio.current_time()), 1):
                    if part:
                        self._put(composer.entry(outlet, part, readings.source_time, uptime))
                    if not count % _AT_ONCE and self._waiting < _BEHIND:
                        await trio.lowlevel.checkpoint()
            finally:
                self._waiting -= len(readings)
                self._changed.notify_all()

    async def _decode(self, readings: Round) -> Sample:
        sample = Sample(points=readings.points)
        for values, bad in readings.by_name():
            if self._since_pause >= _POINTS_AT_ONCE:
                self._since_pause = 0
                if self._waiting < _BEHIND:
                    await trio.lowlevel.checkpoint()
            sample.add(values, bad)
            self._since_pause += len(values) + len(bad) + _A_MESSAGE
        return sample
