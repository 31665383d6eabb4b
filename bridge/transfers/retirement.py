"""The last writes of a row that has been removed: 0 to its status bit, and then its on_exit value."""

import logging
from collections.abc import Callable
from functools import partial

import trio

from bridge.loop.timers import Alarm
from bridge.transfers.copy import Copy, WriteState
from bridge.transfers.outbox import Flushable, Outbox
from bridge.transfers.signals import StatusWriter
from bridge.transfers.spec import TransferSpec
from bridge.transfers.target import Span, SpanIndex, TargetDevice
from bridge.transfers.writer import Writer
from protocols import bits
from protocols.model import Fault

log = logging.getLogger(__name__)
_TWO_TRIES_WITHIN, _ONE_TRY_WITHIN = 5.0, 20.0


class Retirement:
    """Leaves a removed row's target safe. It runs beside the new rows.

    It ends when its writes are confirmed, or when it gives up. In the first 5 s that takes two failed tries of each
    write, and after that one. After 20 s it ends in any case. An on_exit value that was not confirmed is logged.

    Invariant: it writes only places that no row of the newest configuration writes. `Transfers` checks this.
    """

    def __init__(self, spec: TransferSpec, target: TargetDevice, status: StatusWriter | None, outbox: Outbox) -> None:
        self.spec, self.target, self.status = spec, target, status
        self.writers: list[Writer] = []
        self.followers: dict[Flushable, None] = {}  # These new rows keep their status bits at 0 until it ends.
        self.done = trio.Event()
        self.on_done: Callable[[Retirement], None] = lambda retirement: None
        self._outbox, self.began = outbox, trio.current_time()
        self._exit_value = b""
        # Each of these closed writers has a write out, which must end before the link is closed.
        self._earlier: list[Writer] = []
        self._alarm = Alarm(outbox.nursery, partial(outbox.flush_soon, self))
        if status:
            status.retirements[self] = None
        outbox.flush_soon(self)

    @property
    def targets(self) -> list[TargetDevice]:
        """The devices that it still needs."""
        own = [self.target] if self.writers or self._earlier else []
        return [*own, self.status.target] if self.status else own

    @property
    def written_spans(self) -> list[Span]:
        """The places where a write has been confirmed since it began, whether its own or the last one of its row."""
        return [each.span for each in (*self._earlier, *self.writers) if each.copy.written_at > self.began]

    def take_over(self, row: Writer, exit_value: bytes | None) -> None:
        """Take over the row's target, to write `exit_value` there. Call `exclude` before the next flush."""
        self._await(row)
        if exit_value:
            self._exit_value = exit_value
            self.writers = [self._writer(row.span, row)]

    def exclude(self, kept: SpanIndex[None]) -> list[Writer]:
        """Leave out the places that the new configuration writes. Returns the writers that this has closed."""
        before, closed, self.writers = self.writers, [], []
        for writer in before:
            gaps = kept.gaps(writer.span)
            if gaps == [writer.span]:
                self.writers.append(writer)
                continue
            # A value with a scale factor is encoded only when it is sent, so it is written whole or not at all.
            if not self.spec.scaled_target:
                self.writers += [self._writer(gap, writer) for gap in gaps]
            writer.withdraw_all()
            writer.close()
            closed.append(writer)
        self._outbox.flush_soon(self)
        return closed

    def _await(self, writer: Writer) -> None:
        if writer.copy.sending:
            self._earlier.append(writer)
            writer.when_ended(partial(self._outbox.mark_dirty, self))

    def _writer(self, span: Span, earlier: Writer) -> Writer:
        old = earlier.copy
        copy = Copy(old.every, old.stale_after, old.refresh, watched=False)
        writer = Writer(self, span, copy, self._outbox, insists=True)
        writer.follow([earlier, *self._earlier])
        data = self._exit_value
        if span.end - span.start < self.spec.target_size:
            data = bits.take(data, span.start - self.spec.target.at.start, span.end - span.start)
        if not self.spec.scaled_target:
            writer.inherit([earlier])
        copy.fail(data, trio.current_time())
        return writer

    def written(self, fault: Fault | None, now: float) -> None:
        """Nothing is needed here, because `act` reads the results from the copies."""

    def act(self, now: float) -> None:
        if self.done.is_set():
            return
        may_write = self._may_write()
        for writer in self.writers:
            writer.send(now, may_fall_back=may_write)
        hurry_at, end_at = self.began + _TWO_TRIES_WITHIN, self.began + _ONE_TRY_WITHIN
        if now >= end_at or self._has_tried(2 if now < hurry_at else 1, may_write):
            self._finish()
            return
        for when in (hurry_at, end_at, *(writer.copy.retry_at for writer in self.writers)):
            if when > now:
                self._alarm.by(when)

    def _may_write(self) -> bool:
        """Whether the status bit lets the on_exit value go. A bit that other rows keep at 1 does not hold it up."""
        status = self.status
        if not status or status.closed or not status.bit.must_be_zero:
            return True
        return status.bit.allows_fallback(elsewhere=status.target.machine != self.target.machine)

    def _has_tried(self, tries: int, may_write: bool) -> bool:
        """Whether each write has been confirmed, or has failed `tries` times."""
        if any(each.copy.sending for each in self._earlier):
            return False
        bit = self.status.bit if self.status and not self.status.closed else None
        if bit and (bit.retired or not may_write) and not bit.is_clear and bit.failed_clears < tries:
            return False
        return not may_write or all(
            each.copy.state is WriteState.IDLE or each.copy.failures >= tries for each in self.writers
        )

    def _finish(self) -> None:
        if self.spec.on_exit and any(each.copy.state is not WriteState.IDLE for each in self.writers):
            log.warning("%s: %s", self.spec.name, f"the on_exit value was not confirmed by {self.spec.target.name}")
        self._alarm.close()
        for writer in self.writers:
            writer.close()
        if self.status:
            del self.status.retirements[self]
        self.done.set()
        self.on_done(self)
        while self.followers:
            self._outbox.mark_dirty(self.followers.popitem()[0])
