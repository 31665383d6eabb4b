"""The subscriptions to the point store, and the rounds that wait for the server."""

import time
from collections import deque
from collections.abc import Callable

import trio

from bridge.loop.condition import ConditionVariable
from bridge.opcua.plan import Plan
from bridge.points.reading import Round
from bridge.points.spec import SubscriptionSpec, staleness
from bridge.points.store import PointStore

_MOST_ROUNDS = 32  # For each source. A server that is further behind misses the oldest.


class Source:
    """One subscription. Invariant: `expires` is when the oldest value of the newest round becomes stale."""

    def __init__(
        self, spec: SubscriptionSpec, machine: object, store: PointStore, on_round: Callable[["Source"], None]
    ) -> None:
        self.spec, self.machine = spec, machine
        self.rounds: deque[tuple[Round, float]] = deque(maxlen=_MOST_ROUNDS)  # Each has its time of expiry.
        self.shown: Round | None = None  # The round that the server has been sent, unless its nodes show anything else.
        self._staleness = staleness(spec.every)
        self.expires = trio.current_time() + self._staleness
        self._newest: Round | None = None
        self._on_round = on_round
        self._subscription = store.subscribe(spec.device, [each.name for each in spec.points], spec.every, self._take)

    def _take(self, round: Round) -> None:
        age = max(time.time() - round.source_time, 0.0)
        self._newest, self.expires = round, trio.current_time() - age + self._staleness
        if self.rounds or round != self.shown:
            self.rounds.append((round, self.expires))
            self._on_round(self)

    def close(self) -> None:
        """The feed may still rewind it, which must then offer nothing: nobody would ever take that round."""
        self._subscription.close()
        self._newest = None

    def rewind(self) -> None:
        """Offer the newest round again, and no other, for a server whose values are not known."""
        self.rounds.clear()
        self.shown = None
        if self._newest:
            self.rounds.append((self._newest, self.expires))
            self._on_round(self)


class Intake:
    """Invariant: there is a source for each subscription of `plan`. They last while the server is started again."""

    def __init__(self, store: PointStore) -> None:
        self.plan = Plan()
        self.sources: dict[SubscriptionSpec, Source] = {}
        self.waiting: dict[Source, None] = {}  # Those that have rounds, in the order of their coming.
        self.changed = ConditionVariable()
        self._store = store

    def follow(self, plan: Plan) -> None:
        old, self.sources, self.plan = self.sources, {}, plan
        new = []
        for spec in plan.subscriptions:
            machine = plan.machines[spec.device]
            if spec in old and old[spec].machine == machine:
                self.sources[spec] = old.pop(spec)
            else:
                self.sources[spec] = Source(spec, machine, self._store, self._on_round)
                new.append(self.sources[spec])
        expiries: dict[str, float] = {}
        for spec, source in old.items():
            source.close()
            self.waiting.pop(source, None)
            if source.machine == plan.machines.get(spec.device):
                expiries[spec.device] = min(source.expires, expiries.get(spec.device, source.expires))
        for source in new:  # Its nodes may still show what an old source gave them, which a reload makes no younger.
            source.expires = min(source.expires, expiries.get(source.spec.device, source.expires))
        self.changed.notify_all()

    def _on_round(self, source: Source) -> None:
        self.waiting[source] = None
        self.changed.notify_all()
