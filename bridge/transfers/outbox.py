"""Collects the writes that one event sets off, so that those of one cycle can share transactions."""

from collections import deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import Protocol

import attrs
import trio

from bridge.devices.base import Device
from bridge.devices.interlock import effect_of
from bridge.loop.timers import Alarm
from bridge.steps import GONE, PATIENCE, Caller
from protocols.model import Cause, Fault, Result, Write
from protocols.switching import Effect


class Flushable(Protocol):
    def act(self, now: float) -> None:
        """Post what is due."""


class Poster(Protocol):
    """Whoever posts a write, and hears what became of it."""

    @property
    def period(self) -> float:
        """How often it may have a new value."""

    def retry(self) -> None:
        """The link has room for a write that failed: mark as dirty what has something left to send."""


Ended = Callable[[Fault | None, float], None]  # the fault is GONE if the write was withdrawn, and never left


@attrs.define
class _Batch:
    device: Device
    caller: Caller
    writes: list[Write] = attrs.Factory(list)
    ends: list[Ended] = attrs.Factory(list)
    posters: list[Poster] = attrs.Factory(list)


class Outbox:
    """Whoever changes a sender's state calls `mark_dirty` for it and then `flush`, or else `flush_soon`."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self.nursery = nursery
        self._dirty: dict[Flushable, None] = {}
        self._open: dict[Hashable, _Batch] = {}
        self._ready: deque[_Batch] = deque()
        self._flushing = False
        self._alarm = Alarm(nursery, self.flush)

    def mark_dirty(self, sender: Flushable) -> None:
        self._dirty[sender] = None

    def flush_soon(self, sender: Flushable) -> None:
        """After the other timers that are due now."""
        self._dirty[sender] = None
        self._alarm.by(trio.current_time())

    def post(
        self,
        poster: Poster,
        device: Device,
        write: Write,
        kind: Hashable,
        ended: Ended,
        *,
        urgent: bool = False,
        insists: bool = False,
    ) -> Caller:
        """Writes of one kind go together. Setting `gone` on their caller withdraws all that have not left."""
        key = device, kind, urgent, insists
        if not (batch := self._open.get(key)):
            caller = Caller("transfer", background=True, urgent=urgent, insists=insists)
            batch = self._open[key] = _Batch(device, caller)
            caller.retry = partial(self._retry, batch.posters)
        batch.caller.period = min(batch.caller.period, poster.period)
        batch.writes.append(write)
        batch.ends.append(ended)
        batch.posters.append(poster)
        return batch.caller

    def flush(self) -> None:
        if not self._flushing:  # a device may answer at once, and the flush that is running then sees to the rest
            self._drain()

    def _retry(self, posters: list[Poster]) -> None:
        """The link keeps the turn only until this returns, so the writes go even from within another flush."""
        for poster in posters:
            poster.retry()
        self._drain()

    def _drain(self) -> None:
        was_flushing, self._flushing = self._flushing, True
        try:
            while self._dirty or self._ready:
                now = trio.current_time()
                while self._dirty:
                    dirty, self._dirty = self._dirty, {}
                    for sender in dirty:
                        sender.act(now)
                self._ready.extend(sorted(self._open.values(), key=_rank))
                self._open.clear()
                while self._ready:
                    self._send(self._ready.popleft(), now)
        finally:
            self._flushing = was_flushing

    def _send(self, batch: _Batch, now: float) -> None:
        if not batch.caller.urgent:
            batch.caller.deadline = now + PATIENCE
        for trip in batch.device.writers(None, batch.writes):
            trip(batch.caller, partial(self._deliver, batch.ends))

    def _deliver(self, ends: list[Ended], results: list[tuple[int, Result]]) -> None:
        now = trio.current_time()
        for number, result in results:
            ends[number](_failure(result), now)
        self.flush()


def _rank(batch: _Batch) -> tuple[bool, Effect]:
    """Urgent writes go first; then bits that turn off go before those that turn on."""
    return not batch.caller.urgent, effect_of(batch.writes)


def _failure(result: Result) -> Fault | None:
    """A broadcast has no reply, and counts as done."""
    if isinstance(result, Fault) and (result.cause is not Cause.UNANSWERED or result is GONE):
        return result
    return None
