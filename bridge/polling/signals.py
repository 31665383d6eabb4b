"""What transfers tell a PLC beside their data: status bits and heartbeats."""

from collections.abc import Hashable
from functools import partial

import trio

from bridge.devices.base import Place
from bridge.polling.copy import Copy
from bridge.polling.outbox import Outbox, Sender
from bridge.polling.spec import TransferSpec
from bridge.polling.status import StatusBit
from bridge.polling.target import Target
from bridge.steps import GONE, Caller, next_tick
from protocols import bits
from protocols.links.alarm import Alarm
from protocols.model import Cause, Fault

_NO_SUCH_BIT = (Cause.FUNCTION, Cause.READ_ONLY, Cause.AREA, Cause.ADDRESS, Cause.VALUE)


class Status:
    """Writes what its rules decide, and stirs the transfers that wait for the outcome."""

    def __init__(self, place: Place, target: Target, cycle: Hashable, outbox: Outbox) -> None:
        self.place, self.target, self._cycle = place, target, cycle
        self.bit = StatusBit()
        self.fault: Fault | None = None  # of its last write
        self.transfers: dict[Copy, Sender] = {}
        self._outbox = outbox
        self._one: Caller | None = None
        self._alarm = Alarm(outbox.nursery, partial(outbox.flush_soon, self))
        target.doubters[self.doubt] = None

    def close(self) -> None:
        self._alarm.close()
        del self.target.doubters[self.doubt]
        self.target.clearing.pop(self._out_of_reach, None)

    @property
    def period(self) -> float:
        return min(copy.every for copy in self.bit.copies)

    def retry(self) -> None:
        self.bit.retry()
        self._outbox.mark_dirty(self)

    def doubt(self) -> None:
        self.bit.doubt()
        self._withdraw_if_void()
        self._outbox.flush_soon(self)

    def _withdraw_if_void(self) -> None:
        if self._one and self.bit.void:
            self._one.gone = True

    def act(self, now: float) -> None:
        bit = self.bit
        if not bit.copies:
            return
        self._withdraw_if_void()
        for copy in bit.open_round(now):
            self._outbox.mark_dirty(self.transfers[copy])
        is_repeat = bit.says is False
        if (value := bit.begin(now)) is not None:
            write, ended = self.place.write(1, bytes([value])), partial(self._ended, value)
            kind, urgent = (self._cycle, value), not (value or is_repeat)
            caller = self._outbox.post(self, self.target.device, write, kind, ended, urgent=urgent)
            if value:
                self._one = caller
            else:
                self.target.clearing[self._out_of_reach] = None
        self._alarm.by(bit.wake_at(now))

    def _out_of_reach(self) -> None:
        self.bit.out_of_reach = True
        for transfer in self.transfers.values():
            self._outbox.mark_dirty(transfer)

    def _ended(self, value: bool, fault: Fault | None, now: float) -> None:
        before = self.fault, self.bit.is_clear
        self._one = None if value else self._one
        if not value:
            self.target.clearing.pop(self._out_of_reach, None)
            # One failed try stands for all the bits of a device, or the last fallback would wait for every timeout.
            while fault and fault.cause in (Cause.TIMEOUT, Cause.OFFLINE) and self.target.clearing:
                self.target.clearing.popitem()[0]()
        if fault is GONE:
            self.bit.unsent(value)
        else:
            self.bit.ended(value, now, confirmed=not fault, no_such_bit=bool(fault and fault.cause in _NO_SUCH_BIT))
            self.fault = fault
        if fault or before != (self.fault, self.bit.is_clear):
            for transfer in self.transfers.values():
                self._outbox.mark_dirty(transfer)
        self._outbox.mark_dirty(self)


class Heartbeat:
    """It keeps its own time, so that it moves whatever becomes of the source."""

    def __init__(self, place: Place, target: Target, spec: TransferSpec, outbox: Outbox) -> None:
        self._place, self._target, self._spec, self._outbox = place, target, spec, outbox
        self._origin, self._count, self._free = trio.current_time(), 0, True
        self._alarm = Alarm(outbox.nursery, partial(outbox.flush_soon, self))
        self._alarm.by(self._origin)

    def close(self) -> None:
        self._alarm.close()

    def act(self, now: float) -> None:
        self._alarm.by(next_tick(self._origin, self._spec.keys.every))
        if self._free:
            self._count, self._free = self._count + 1, False
            write = self._place.write(16, bits.to_bytes(self._count, 16))
            self._outbox.post(self, self._target.device, write, (self._spec.cycle, "heartbeat"), self._ended)

    @property
    def period(self) -> float:
        return self._spec.keys.every

    def retry(self) -> None:
        """Its next count goes at its next tick."""

    def _ended(self, fault: Fault | None, now: float) -> None:
        self._free = True
