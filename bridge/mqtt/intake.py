"""From the polls' rounds to entries for the spool, outside the links' traffic."""

from collections import deque
from collections.abc import Callable, Iterable

import trio

from bridge.loop.condition import ConditionVariable
from bridge.mqtt.payloads import DeadbandFilter, Sample, SpoolEntry
from bridge.mqtt.plan import Policy
from bridge.points.spec import SubscriptionSpec
from bridge.points.subscription import Round

_AT_ONCE = 100  # points decoded without letting the traffic run
_BEHIND = 50_000  # points waiting, beyond which the traffic must wait instead, or memory would grow


class Intake:
    def __init__(self, put: Callable[[SpoolEntry], None]) -> None:
        self._put = put
        self._rounds: deque[Round] = deque()
        self._waiting = 0  # points
        self._filters: dict[SubscriptionSpec, DeadbandFilter] = {}
        self._changed = ConditionVariable()

    def follow(self, subscriptions: Iterable[SubscriptionSpec]) -> None:
        self._filters = {each: self._filters[each] for each in subscriptions if each in self._filters}

    def hear(self, made: Round) -> None:
        if isinstance(made.spec.purpose, Policy):
            self._rounds.append(made)
            self._waiting += len(made.results)
            self._changed.notify_all()

    async def drain(self) -> None:
        await self._changed.wait_for(lambda: not self._waiting)

    async def run(self) -> None:
        decoded = 0
        while True:
            await self._changed.wait_for(lambda: self._rounds)
            made, sample = self._rounds.popleft(), Sample()
            try:
                for point, result in zip(made.spec.points, made.results, strict=True):
                    sample.add(point, result)
                    decoded += 1
                    if not decoded % _AT_ONCE and self._waiting < _BEHIND:
                        await trio.lowlevel.checkpoint()
                if self._is_news(made.spec, sample):
                    self._put(SpoolEntry.of(made.spec.device, made.time, sample))
            finally:
                self._waiting -= len(made.results)
                self._changed.notify_all()

    def _is_news(self, spec: SubscriptionSpec, sample: Sample) -> bool:
        assert isinstance(spec.purpose, Policy)
        if not spec.purpose.on_change:
            return True
        if not (deadband := self._filters.get(spec)):
            deadband = self._filters[spec] = DeadbandFilter(spec.purpose, spec.every)
        return deadband.passes(sample, trio.current_time())
