"""Collects the writes that one event causes, so that the writes of one cycle can share transactions."""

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
    """A transfer, status bit, heartbeat or retirement, as the outbox sees it."""

    def act(self, now: float) -> None:
        """Post the writes that are due."""


class Poster(Protocol):
    """The origin of a posted write, which the link can ask to try again."""

    @property
    def period(self) -> float:
        """How often it may have a new value."""

    def retry(self) -> None:
        """The link allows another try of a write that failed. Call `mark_dirty` if there is still something to send."""


# It is called with a write's fault, if any, and the time. The fault is GONE if the write was withdrawn unsent.
Ended = Callable[[Fault | None, float], None]


@attrs.define
class _Batch:
    device: Device
    caller: Caller
    writes: list[Write] = attrs.Factory(list)
    ends: list[Ended] = attrs.Factory(list)
    posters: list[Poster] = attrs.Factory(list)


class Outbox:
    """Separates deciding to write from sending.

    Code that changes a sender's state calls `mark_dirty` and then `flush`, or else just `flush_soon`. A flush calls
    `act` on each dirty sender, which may `post` writes and mark other senders as dirty. When none is dirty, the posted
    writes go to their devices in batches: urgent ones first, and bits that turn off before bits that turn on.

    Invariant: writes are posted only during a flush, and none is left when it ends.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self.nursery = nursery
        self._dirty: dict[Flushable, None] = {}
        self._open: dict[Hashable, _Batch] = {}  # These batches still take writes.
        self._ready: deque[_Batch] = deque()  # These are complete, and in the order of sending.
        self._flushing = False
        self._alarm = Alarm(nursery, self.flush)

    def check_invariants(self) -> None:
        assert self._flushing or not (self._open or self._ready), "a posted write has been left in the outbox"

    def mark_dirty(self, sender: Flushable) -> None:
        self._dirty[sender] = None

    def flush_soon(self, sender: Flushable) -> None:
        """Mark a sender as dirty, and flush after the other timers that are due now, so that their writes can join."""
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
        """Add a write to the batch of its device and `kind`, and return the batch's caller.

        Setting `gone` on that caller withdraws all the batch's writes that have not been sent.
        """
        key = device, kind, urgent, insists
        batch = self._open.get(key)
        if not batch:
            caller = Caller("transfer", background=True, urgent=urgent, insists=insists)
            batch = self._open[key] = _Batch(device, caller)
            caller.retry = partial(self._retry, batch.posters)
        batch.caller.period = min(batch.caller.period, poster.period)
        batch.writes.append(write)
        batch.ends.append(ended)
        batch.posters.append(poster)
        return batch.caller

    def flush(self) -> None:
        if not self._flushing:  # A device may answer at once, within a flush. That flush then does the rest.
            self._drain()

    def _retry(self, posters: list[Poster]) -> None:
        """The link reserves the retry only until this returns, so the writes are sent even within another flush."""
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
        for transaction in batch.device.writers(None, batch.writes):
            transaction(batch.caller, partial(self._deliver, batch.ends))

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
