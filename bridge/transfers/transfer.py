"""A transfer at work: it takes its poll's results, and writes what its copy and its status bit decide."""

import logging
import math
import time
from collections.abc import Hashable
from functools import partial

import attrs
import trio

from bridge.loop.timers import Alarm
from bridge.observe.health import Health, is_logged_by_link
from bridge.points.latest import LatestValue
from bridge.points.subscriber import Acquisition
from bridge.transfers.copy import Copy, WriteState
from bridge.transfers.failure_log import FailureLog
from bridge.transfers.outbox import Outbox
from bridge.transfers.retirement import Retirement
from bridge.transfers.signals import StatusWriter
from bridge.transfers.spec import USUAL_REFRESH, TransferSpec, without_labels
from bridge.transfers.target import Contact, Machine, Span, TargetDevice
from bridge.transfers.writer import Writer
from protocols.model import Cause, Fault, Result
from protocols.options import show_duration

log = logging.getLogger(__name__)
NOT_RUNNING = {mode: Fault(Cause.OFFLINE, f"the PLC is in {mode.upper()}") for mode in ("stop", "error")}


def target_span(spec: TransferSpec, machine: Machine) -> Span:
    at = spec.target.at
    return Span(machine, at.area, at.start, at.start + spec.target_size)


def meaning(spec: TransferSpec, source: Machine, target: Machine) -> Hashable:
    """A key that is equal for rows which turn the same reads into the same bits in the same place, whatever their
    names.
    """
    # A target's own marks apply only to reads of it, so they have no effect on what the row writes.
    factored = spec.scaled_target and attrs.evolve(without_labels(spec.scaled_target), invalid=None)
    return source, spec.reads, spec.keys.on_plc_stop, spec.conversion, target_span(spec, target), factored


def _timing(spec: TransferSpec) -> tuple[float, float, float, bool]:
    """The arguments of a `Copy`: every, stale_after, refresh and watched."""
    keys = spec.keys
    refresh = keys.refresh if keys.write == "on_change" else 0
    return keys.every, spec.stale_after, refresh, bool(refresh and (spec.status or keys.stale_after))


class Transfer:
    """One row at work.

    Each event (a poll's result, a write's end, a restart, a timer) only updates the copy and marks the transfer as
    dirty. The outbox then calls `act`, which updates the status bit, posts the write that is due and reports the
    health.

    It lasts as long as the configuration has a row with its `meaning`. A reload changes its other settings in place.

    Invariant: if it has a status bit, that bit counts its copy.
    """

    def __init__(
        self, spec: TransferSpec, source: Machine, target: TargetDevice, outbox: Outbox, failure_log: FailureLog
    ) -> None:
        self.spec, self.source, self.target = spec, source, target
        self.meaning = meaning(spec, source, target.machine)
        self.status: StatusWriter | None = None
        # These retirements may still write its target, at an earlier address of the device.
        self.pending_exits: set[Retirement] = set()
        self.reads = spec.reads
        self.latest: LatestValue | None = None
        self.blame: tuple[str, str] | None = None  # While it is down, this has the device at fault and the reason.
        self.health = Health(spec.name)
        self.clamped = self.skipped = 0
        self.seen: tuple[float, bytes] | None = None
        every, stale_after, refresh, watched = _timing(spec)
        self._copy = Copy(every, stale_after, refresh, watched=watched)
        self._copy.target = target.condition
        self.slack = stale_after - every
        self.writer = Writer(self, target_span(spec, target.machine), self._copy, outbox)
        self._outbox, self._failure_log = outbox, failure_log
        self._last: Result | None = None  # This is the source's last result, before conversion.
        self._read_fault: Fault | None = None
        self._write_fault: Fault | None = None
        self._began: float | None = None  # When the cycle began whose write has not ended yet.
        self._first_due = trio.current_time() + stale_after
        self.closed = False
        self._alarm = Alarm(outbox.nursery, partial(outbox.flush_soon, self))
        target.on_restart[self._target_restarted] = None

    def check_invariants(self) -> None:
        self.writer.check_invariants()
        assert not self.status or self._copy in self.status.bit.copies, f"the status bit leaves out {self.spec.name}"

    # Reloads

    def configure(self, spec: TransferSpec, target: TargetDevice, status: StatusWriter | None) -> None:
        """Take on the settings of a row with its meaning."""
        old, copy, now = self.spec, self._copy, trio.current_time()
        del self.target.on_restart[self._target_restarted]
        self.spec, self.target, self.health.name = spec, target, spec.name
        target.on_restart[self._target_restarted] = None
        copy.target = target.condition
        self._label_latest()
        self.writer.join_block(spec, target)
        if _timing(spec) != _timing(old):
            fresh_until = self.fresh_until
            copy.every, copy.stale_after, copy.refresh, copy.watched = _timing(spec)
            copy.stay_fresh(fresh_until, now)
            self.slack = copy.stale_after - copy.every
            if status:
                status.bit.retimed()
        if status is not self.status:
            if self.status:
                self.status.remove(copy)
            if status:
                status.add(copy, self, fresh=now < self.fresh_until)
            self.status = status
        if copy.failed and spec.fallback != old.fallback:
            self._fall_back(now)
        self._outbox.flush_soon(self)

    def _label_latest(self) -> None:
        spec, point = self.spec, self.spec.source.point
        if not (point and point.read.size == self.reads[0].size):
            self.latest = None
        elif self.latest:
            self.latest.device, self.latest.point, self.latest.every = spec.source.name, point, spec.keys.every
        else:
            self.latest = LatestValue(spec.source.name, point, spec.keys.every)

    def inherit(self, earlier: list["Transfer"]) -> None:
        """Start from the state of the old rows that cover its target. They are given in rising order."""
        if not any(each.spec.scaled_target for each in (self, *earlier)):
            self.writer.inherit([each.writer for each in earlier])
        if all(self._has_the_source_of(each) for each in earlier):
            self._copy.stay_fresh(min(each.fresh_until for each in earlier), trio.current_time())

    def _has_the_source_of(self, other: "Transfer") -> bool:
        """Whether both fill the target bits that they share from the same place."""
        shared = max(self.writer.span.start, other.writer.span.start)

        def origin(row: Transfer) -> tuple[object, ...]:
            spec = row.spec
            values = (shared - spec.target.at.start) / spec.target_width
            start = spec.source.at.start + values * spec.source_width
            return row.source, spec.source.at.area, start, spec.source_width, spec.target_width

        return origin(self) == origin(other)

    # Events

    def is_news(self, result: Result, mode: str | None) -> bool:
        """Whether a result is a failure, or a change that an on_change transfer waits for."""
        if isinstance(result, Fault) or (mode in NOT_RUNNING and self.spec.keys.on_plc_stop == "fail"):
            return True
        # A 1 waits for the cycle's end, since a bit of its block that turns off may be read later.
        if self.writer.interlock and any(result):
            return False
        return bool(self._copy.refresh) and result != self._last

    def take(self, result: Result, acquisition: Acquisition, now: float) -> None:
        if self.closed:
            return
        spec, copy = self.spec, self._copy
        if self.latest:
            self.latest.note(result, acquisition.given)
        if acquisition.mode in NOT_RUNNING and spec.keys.on_plc_stop == "fail":
            result = NOT_RUNNING[acquisition.mode]
        self._last = result
        if spec.conversion and isinstance(result, bytes):
            result, clamped = spec.conversion.forward(result)
            self.clamped += clamped
        if isinstance(result, Fault):
            self._read_fault = result
            self.health.failed(result)
            self._fall_back(now, on_schedule=acquisition.on_schedule)
        else:
            if copy.is_due and copy.sending and not copy.failed:
                self.skipped += 1
            self._read_fault, self.seen = None, (time.time(), result)
            data = spec.padded(result) if spec.padding else result
            copy.source_read(data, acquisition.given, now, on_schedule=acquisition.on_schedule)
            if copy.watched:
                self._check_target_answers(now)
        if self.status and acquisition.on_schedule:
            self.status.bit.cycle(copy, now)
        if copy.is_due and not copy.failed:
            self._began = acquisition.began
        else:
            self.health.record(now - acquisition.began)
        self._outbox.mark_dirty(self)

    def _fall_back(self, now: float, *, on_schedule: bool = True) -> None:
        fallback = self.spec.fallback
        fallback = fallback and self.spec.padded(fallback)
        self._copy.fail(fallback, now, on_schedule=on_schedule)
        if fallback and self._copy.sending != fallback:
            self.writer.withdraw_data()
        if self.status:
            self.status.bit.judge(self._copy, fresh=False)

    def _check_target_answers(self, now: float) -> None:
        """Send the target something if it has been quiet, since an unchanged copy is fresh only while it answers."""
        spec, target, copy = self.spec, self.target, self._copy
        if copy.state is not WriteState.IDLE:
            return
        if not copy.needs_contact(max(target.condition.heard, target.contacted_at), now):
            return
        # A built-in device or a broadcast is never heard, so only the row's own write can show that it works.
        if target.condition.heard == -math.inf:
            copy.rewrite()
        elif copy.refresh > USUAL_REFRESH and spec.may_read_target and target.contact is not Contact.WRITE:
            first_value = spec.target.read(min(spec.target_extent, spec.target_width), atom=spec.target_width)
            target.read_for_contact(spec.target.point.read if spec.target.point else first_value, copy.every, now)
        else:
            copy.rewrite()
            target.contacted_at = now

    def _target_restarted(self) -> None:
        self._copy.target = self.target.condition
        self._copy.target_restarted(trio.current_time())
        self._outbox.flush_soon(self)
        if self.status:
            self.status.interrupt()

    def overwritten(self) -> None:
        self._copy.overwritten()
        if self.status:
            self.status.bit.judge(self._copy, fresh=False)
        self._outbox.flush_soon(self)

    def written(self, fault: Fault | None, now: float) -> None:
        self._write_fault = fault
        if fault:
            self.health.failed(fault)
        elif self.status:
            self.status.bit.written(self._copy)
        if self._began is not None:
            self.health.record(now - self._began)
            self._began = None

    # Consequences

    @property
    def raw(self) -> bytes | None:
        """What the source gave, before conversion, if its last read succeeded."""
        return self._last if isinstance(self._last, bytes) else None

    @property
    def fresh_until(self) -> float:
        return self._copy.fresh_until(self.target.condition.heard)

    def act(self, now: float) -> None:
        if self.closed:
            return
        copy, status, fresh_until = self._copy, self.status, self.fresh_until
        fresh, may_fall_back = now < fresh_until, True
        if self.pending_exits:
            self.pending_exits = {each for each in self.pending_exits if not each.done.is_set()}
        if status:
            status.bit.judge(copy, fresh=fresh and not self.pending_exits)
            self._outbox.mark_dirty(status)
            if copy.failed:
                may_fall_back = status.bit.allows_fallback(elsewhere=status.target.machine != self.target.machine)
        self.writer.send(now, may_fall_back=may_fall_back)
        for when in (fresh_until, copy.retry_at, self._first_due):
            if when > now:
                self._alarm.by(when)
        self._report(fresh, now)

    def _report(self, fresh: bool, now: float) -> None:
        spec = self.spec
        if self._read_fault:
            self._blame("read", spec.source.name, spec.source.text, self._read_fault)
        elif self._write_fault:
            self._blame("write", spec.target.name, spec.target.text, self._write_fault)
        elif self.status and self.status.fault:
            self._blame("write", self.status.place.name, self.status.place.text, self.status.fault)
        elif fresh:
            if self.health.state != "up":
                self.health.enter("up")
                self.blame = None
                if self._failure_log.clear(self):
                    log.info("%s: %s", spec.name, "copies again")
        elif now >= self._first_due and self.health.state != "down":
            self.blame = spec.source.name, "its values come too late; a link is slow or full"
            self._down("stale", f"the copy is older than {show_duration(spec.stale_after)}; a link is slow or full")

    def _blame(self, verb: str, device: str, place: str, fault: Fault) -> None:
        self.blame = device, f"cannot {verb}: {fault.detail}"
        logged = is_logged_by_link(fault)
        self._down(None if logged else (verb, device, fault.detail), f"cannot {verb} {place}: {fault.detail}")

    def _down(self, cause: object, message: str) -> None:
        self.health.last_error = message
        self.health.enter("down")
        self._failure_log.report(self, self.spec.name, cause, message)

    # The end

    @property
    def exit_value(self) -> bytes | None:
        """What to write when the row is removed: its on_exit value, or else a fallback that is still unconfirmed."""
        data = self.spec.on_exit or (self.spec.fallback if self._copy.urgent else None)
        return data and self.spec.padded(data)

    def leave(self, exit_value: bytes | None) -> Retirement:
        retirement = Retirement(self.spec, self.target, self.status, self._outbox)
        retirement.take_over(self.writer, exit_value)
        self.close()
        return retirement

    def close(self) -> None:
        self.closed = True
        self.writer.close()
        self._alarm.close()
        self._failure_log.clear(self)
        del self.target.on_restart[self._target_restarted]
        if self.status:
            self.status.remove(self._copy)
