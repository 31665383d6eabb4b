"""What transfers tell a PLC beside their data: status bits and heartbeats."""

import enum
from collections.abc import Hashable
from functools import partial

import trio

from bridge.devices.base import Place
from bridge.loop.timers import Alarm
from bridge.steps import GONE, Caller, next_tick
from bridge.transfers.copy import Copy
from bridge.transfers.outbox import Flushable, Outbox
from bridge.transfers.spec import TransferSpec
from bridge.transfers.status import Level, Outcome, Sending, StatusBit
from bridge.transfers.target import Isolation, TargetDevice
from protocols import bits
from protocols.model import Cause, Fault

_NO_SUCH_BIT = (Cause.FUNCTION, Cause.READ_ONLY, Cause.AREA, Cause.ADDRESS, Cause.VALUE)


def _outcome(fault: Fault | None) -> Outcome:
    if not fault:
        return Outcome.CONFIRMED
    if fault.cause is Cause.BUSY:
        return Outcome.BUSY
    return Outcome.NO_SUCH_BIT if fault.cause in _NO_SUCH_BIT else Outcome.FAILED


class StatusWriter:
    """Writes what its `StatusBit` decides, and wakes the rows that wait for the outcome.

    Invariant: it has the same rows as its bit, and `_one` is set exactly while a write of 1 is out.
    """

    def __init__(self, place: Place, target: TargetDevice, cycle: Hashable, outbox: Outbox) -> None:
        self.place, self.target, self._cycle = place, target, cycle
        self.bit = StatusBit()
        self.fault: Fault | None = None  # Why its last write failed, if it did.
        self.transfers: dict[Copy, Flushable] = {}
        self.retirements: dict[Flushable, None] = {}
        self.closed = False
        self._outbox, self._isolation = outbox, Isolation()
        self._one: Caller | None = None  # The 1 that is out can be withdrawn through this caller.
        self._alarm = Alarm(outbox.nursery, partial(outbox.flush_soon, self))
        target.on_restart[self.overwritten] = None

    def check_invariants(self) -> None:
        self.bit.check_invariants()
        assert self.transfers.keys() == self.bit.copies, "a status bit and its writer have different rows"
        one_is_out = self.bit.sending not in (Sending.NOTHING, Sending.ZERO)
        assert one_is_out == (self._one is not None), "a status bit's 1 could not be withdrawn"

    def keep(self, place: Place, target: TargetDevice, cycle: Hashable) -> None:
        """A new configuration has the same bit, perhaps under another name."""
        if target is not self.target:
            self._let_go_of_target()
            target.on_restart[self.overwritten] = None
        self.place, self.target, self._cycle, self.bit.retired = place, target, cycle, False

    def retire(self) -> None:
        self.bit.retire()
        self._outbox.flush_soon(self)

    def close(self) -> None:
        self.closed = True
        self.interrupt()
        self._alarm.close()
        self._let_go_of_target()
        for retirement in self.retirements:
            self._outbox.flush_soon(retirement)

    def _let_go_of_target(self) -> None:
        del self.target.on_restart[self.overwritten]
        self.target.on_unreachable.pop(self._unreachable, None)

    def add(self, copy: Copy, transfer: Flushable, *, fresh: bool) -> None:
        self.transfers[copy] = transfer
        self.bit.add(copy, fresh=fresh)
        self._withdraw_if_void()

    def remove(self, copy: Copy) -> None:
        del self.transfers[copy]
        self.bit.remove(copy)
        self._outbox.flush_soon(self)

    def interrupt(self) -> None:
        self.bit.interrupt()
        self._withdraw_if_void()
        self._outbox.flush_soon(self)

    def overwritten(self) -> None:
        """The bit may have been cleared, by a restart of its device or by the last 0 of an old configuration."""
        self.bit.device_restarted()
        self.interrupt()

    def _withdraw_if_void(self) -> None:
        if self._one and self.bit.is_void:
            self._one.gone = True

    @property
    def period(self) -> float:
        return self.bit.periods[0]

    def retry(self) -> None:
        self.bit.retry()
        self._outbox.mark_dirty(self)

    def act(self, now: float) -> None:
        if self.closed:
            return
        bit, outbox = self.bit, self._outbox
        for copy in bit.prepare_one(now):
            outbox.mark_dirty(self.transfers[copy])
        value = bit.begin(now)
        self._withdraw_if_void()
        if value is not None:
            write, ended = self.place.write(1, bytes([value])), partial(self._ended, value)
            kind = self._cycle, value, self._isolation.group
            urgent = not value and bit.level is not Level.ZERO
            caller = outbox.post(self, self.target.device, write, kind, ended, urgent=urgent, insists=bit.retired)
            if value:
                self._one = caller
            else:
                self.target.on_unreachable[self._unreachable] = None
        for retirement in self.retirements:
            outbox.mark_dirty(retirement)
        self._alarm.by(bit.wake_at(now))

    def _unreachable(self) -> None:
        self.bit.device_unreachable()
        self._wake_rows()

    def _wake_rows(self) -> None:
        for row in (*self.transfers.values(), *self.retirements):
            self._outbox.mark_dirty(row)

    def _ended(self, value: bool, fault: Fault | None, now: float) -> None:
        before, waiting = (self.fault, self.bit.is_clear), self.target.on_unreachable
        if value:
            self._one = None
        else:
            waiting.pop(self._unreachable, None)
            # One failed try counts for all the status bits of the device. Otherwise each would time out in turn, and
            # the last row's fallback would wait for all of them.
            while fault and fault.cause in (Cause.TIMEOUT, Cause.OFFLINE) and waiting:
                tell_unreachable, _ = waiting.popitem()
                tell_unreachable()
        if fault is GONE:
            self.bit.unsent(value)
        else:
            self.bit.ended(value, now, _outcome(fault))
            self._isolation.note(fault, self.target.condition.heard, now)
            self.fault = fault
        if fault or before != (self.fault, self.bit.is_clear):
            self._wake_rows()
        self._outbox.mark_dirty(self)


class _BeatState(enum.Enum):
    IDLE = enum.auto()  # The next tick leads to SENDING.
    SENDING = enum.auto()  # Ticks are skipped. The write's end leads to IDLE or FAILED.
    FAILED = enum.auto()  # The next tick leads to SENDING, and so does the link's offer of a retry.
    CLOSED = enum.auto()  # `close` leads here from any state, and nothing leads away.


class Heartbeat:
    """A 16-bit counter in the target. It has its own timer, so it counts even while the source has failed.

    Invariant: at most one write is out.
    """

    def __init__(self, spec: TransferSpec, target: TargetDevice, outbox: Outbox) -> None:
        self._spec, self.target, self._outbox = spec, target, outbox
        self._origin, self._count = trio.current_time(), 0
        self.confirmed: int | None = None  # The last count that the target has confirmed.
        self.fault: Fault | None = None  # Why its last write failed, if it did.
        self._state = _BeatState.IDLE
        self._isolation = Isolation()
        self._alarm = Alarm(outbox.nursery, partial(outbox.flush_soon, self))
        self._alarm.by(self._origin)

    def keep(self, spec: TransferSpec, target: TargetDevice) -> None:
        """A new configuration has the same heartbeat, so the count continues."""
        is_retimed = spec.keys.every != self.period
        self._spec, self.target = spec, target
        if is_retimed:
            self._alarm.by(next_tick(self._origin, self.period))

    @property
    def place(self) -> Place:
        assert self._spec.heartbeat
        return self._spec.heartbeat

    def close(self) -> None:
        self._state = _BeatState.CLOSED
        self._alarm.close()

    @property
    def period(self) -> float:
        return self._spec.keys.every

    def retry(self) -> None:
        if self._state is _BeatState.FAILED:
            self._outbox.mark_dirty(self)

    def act(self, now: float) -> None:
        self._alarm.by(next_tick(self._origin, self.period))
        if self._state in (_BeatState.IDLE, _BeatState.FAILED):
            self._count += 1
            self._state = _BeatState.SENDING
            write = self.place.write(16, bits.to_bytes(self._count, 16))
            kind = self._spec.cycle, "heartbeat", self._isolation.group
            self._outbox.post(self, self.target.device, write, kind, self._ended)

    def _ended(self, fault: Fault | None, now: float) -> None:
        self.fault = fault
        if not fault:
            self.confirmed = self._count & 0xFFFF
        if self._state is not _BeatState.CLOSED:
            self._state = _BeatState.FAILED if fault else _BeatState.IDLE
        self._isolation.note(fault, self.target.condition.heard, now)
