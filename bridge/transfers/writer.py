"""Puts a copy's writes on the wire, and takes its place over from the rows that wrote there before a reload."""

from collections.abc import Callable, Iterable
from typing import Protocol

import trio

from bridge.devices.interlock import Interlock
from bridge.points.scaled import Scaling
from bridge.steps import GONE, Caller
from bridge.transfers.copy import Copy
from bridge.transfers.outbox import Outbox
from bridge.transfers.spec import TransferSpec
from bridge.transfers.target import Isolation, Span, TargetDevice
from bridge.values.points import Point
from protocols import bits
from protocols.model import Fault, Write


class WriterOwner(Protocol):
    """A transfer or a retirement, as its writers see it."""

    spec: TransferSpec
    target: TargetDevice

    def act(self, now: float) -> None: ...

    def written(self, fault: Fault | None, now: float) -> None: ...


class Writer:
    """Posts the writes of one `Copy`, and reports their results to it.

    After a reload, an old row may still have a write out to the same place. A retry of that write could land after the
    new row's first, and leave the old value in the target. So a new writer follows the old ones, and waits for their
    writes to end.

    Invariant: it sends nothing while an earlier writer of any of its bits has a write out.
    """

    def __init__(self, owner: WriterOwner, span: Span, copy: Copy, outbox: Outbox, *, insists: bool = False) -> None:
        self.span, self.copy = span, copy
        self._owner: WriterOwner | None = owner  # It is None once the writer is closed.
        self._outbox, self._insists = outbox, insists
        self._isolation = Isolation()
        self._block: tuple[Interlock, Point] | None = None  # This is set if the target is one of a block's points.
        self._caller: Caller | None = None  # The write that is out can be withdrawn through this caller.
        self._earlier: set[Writer] = set()
        self._on_end: list[Callable[[], None]] = []

    def check_invariants(self) -> None:
        self.copy.check_invariants()
        assert all(each.copy.sending for each in self._earlier), "a row waits for a write that has ended"
        assert not (self._earlier and self.copy.sending), "a write could overtake that of an old row"

    def join_block(self, spec: TransferSpec, target: TargetDevice) -> None:
        """Join the block's interlock before leaving the last one, so that a reload does not drop the point."""
        block = None
        if spec.is_part and (point := spec.target.point):
            block = target.interlock((spec.keys.from_, spec.keys.to)), point
            block[0].add(point)
        self._leave_block()
        self._block = block

    def _leave_block(self) -> None:
        if self._block:
            self._block[0].remove(self._block[1])
            self._block = None

    @property
    def interlock(self) -> Interlock | None:
        return self._block[0] if self._block and self._block[0].is_needed else None

    def follow(self, earlier: Iterable["Writer"]) -> None:
        """Wait for the writes that these have out, since they write some of the same bits."""
        for each in earlier:
            if each.copy.sending and each not in self._earlier:
                self._earlier.add(each)
                each.when_ended(self._on_earlier_ended)

    def when_ended(self, call: Callable[[], None]) -> None:
        """Call a function once, when the write that is out has ended."""
        self._on_end.append(call)

    def _on_earlier_ended(self) -> None:
        self._earlier = {each for each in self._earlier if each.copy.sending}
        if self._owner:
            self._outbox.mark_dirty(self._owner)

    def inherit(self, earlier: list["Writer"]) -> None:
        """Start from what earlier writers have left in the target. They must be in rising order, and cover its span."""
        span, sizes, parts = self.span, [], []
        for each in earlier:
            if each.copy.held is None or each.copy.sending:
                if each.span == span:
                    self._isolation = each._isolation
                return
            start, end = max(span.start, each.span.start), min(span.end, each.span.end)
            sizes.append(end - start)
            parts.append(bits.take(each.copy.held, start - each.span.start, end - start))
        copies = [each.copy for each in earlier]
        sent_at, written_at = min(each.sent_at for each in copies), min(each.written_at for each in copies)
        self.copy.inherit(bits.join(sizes, parts), sent_at, written_at)

    def withdraw_data(self) -> None:
        """Withdraw data that has not been sent, to make way for a fallback. The rest of its batch is posted again."""
        if self._caller and not self._caller.urgent:
            self._caller.gone = True

    def withdraw_all(self) -> None:
        if self._caller:
            self._caller.gone = True

    def send(self, now: float, *, may_fall_back: bool) -> None:
        """Post the write that is due, if there is one."""
        copy, owner = self.copy, self._owner
        if copy.is_due and copy.wants_zero and (interlock := self.interlock):
            # This 0 may have to wait behind a 1 that is out. No other bit of the block may turn on meanwhile.
            interlock.expect((self.span.area, self.span.start), on=False)
        if self._earlier:
            if copy.urgent:
                for each in self._earlier:
                    each.withdraw_data()
        elif owner and (data := copy.begin(now, may_fall_back=may_fall_back)):
            spec, span, device = owner.spec, self.span, owner.target.device
            write = Write(span.area, span.start, span.end - span.start, data, self._atom(spec))
            if point := spec.scaled_target:
                device = Scaling(device, point)
            elif interlock := self.interlock:
                interlock.expect((span.area, span.start), on=any(data))
                device = interlock
            kind = spec.cycle, self._isolation.group
            self._caller = self._outbox.post(
                self, device, write, kind, self._ended, urgent=copy.urgent, insists=self._insists
            )

    def _atom(self, spec: TransferSpec) -> int:
        """The unit at which the write may be split.

        It is smaller than a value if a retirement writes only part of one.
        """
        span, atom = self.span, spec.target_atom
        size = span.end - span.start
        if size == spec.target_size or not ((span.start - spec.target.at.start) % atom or size % atom):
            return atom
        return 1 if (span.start | size) % 16 else 16

    @property
    def period(self) -> float:
        return self.copy.every

    def retry(self) -> None:
        if self._owner:
            self.copy.retry(trio.current_time())
            self._outbox.mark_dirty(self._owner)

    def _ended(self, fault: Fault | None, now: float) -> None:
        self._caller = None
        if fault is GONE:
            self.copy.unsent()
        elif fault:
            self.copy.write_failed(now)
        else:
            self.copy.confirmed(now)
        while self._on_end:
            self._on_end.pop()()
        if owner := self._owner:
            self._outbox.mark_dirty(owner)
            if fault is not GONE:
                self._isolation.note(fault, owner.target.condition.heard, now)
                owner.written(fault, now)

    def close(self) -> None:
        """Post no more writes. One that is out is not withdrawn."""
        self._leave_block()
        self._owner = None
