"""A transfer at work: it takes its poll's results, and writes what its copy and its status bit decide."""

import logging
import math
import time
from functools import partial

import trio

from bridge.devices.points import Scaling
from bridge.observe.health import Health
from bridge.polling.complaints import Complaints
from bridge.polling.copy import Copy
from bridge.polling.gauge import Gauge
from bridge.polling.outbox import Outbox
from bridge.polling.poll import Reading
from bridge.polling.signals import Heartbeat, Status
from bridge.polling.spec import TransferSpec
from bridge.polling.target import Target
from bridge.steps import GONE, Caller
from protocols.links.alarm import Alarm
from protocols.model import Cause, Fault, Result, Write
from protocols.options import show_duration

log = logging.getLogger(__name__)
NOT_RUNNING = {mode: Fault(Cause.OFFLINE, f"the PLC is in {mode.upper()}") for mode in ("stop", "error")}
_LOGGED_BY_THE_LINK = (Cause.TIMEOUT, Cause.OFFLINE, Cause.BAD_REPLY)


class Transfer:
    """Each event changes the copy and stirs the transfer; `act` draws all the consequences."""

    def __init__(
        self,
        spec: TransferSpec,
        target: Target,
        status: Status | None,
        heartbeat: Heartbeat | None,
        outbox: Outbox,
        complaints: Complaints,
        *,
        status_elsewhere: bool,
    ) -> None:
        keys = spec.keys
        self.spec, self.target, self.status = spec, target, status
        self.reads = spec.reads
        point = spec.source.point
        is_one_point = point and point.read.size == self.reads[0].size
        self.gauge = Gauge(spec.source.name, point, keys.every) if point and is_one_point else None
        self.blame: tuple[str, str] | None = None  # while it is down: the device, and what is wrong with it
        self._where, self._atom = (spec.target.at.area, spec.target.at.start, spec.target_size), spec.target_atom
        self._cycle = spec.cycle
        self.slack = spec.stale_after - keys.every
        self.health = Health(spec.name)
        self.clamped = self.skipped = 0
        self.seen: tuple[float, bytes] | None = None
        refresh = keys.refresh if keys.write == "on_change" else 0
        self._copy = Copy(keys.every, spec.stale_after, refresh, watched=bool(refresh and (status or keys.stale_after)))
        self._heartbeat, self._outbox, self._complaints = heartbeat, outbox, complaints
        self._status_elsewhere = status_elsewhere
        self._last: Result | None = None  # as the source gave it
        self._read_fault: Fault | None = None
        self._write_fault: Fault | None = None
        self._data: Caller | None = None  # of a write of data that is out
        self._began: float | None = None  # of a cycle whose write has not ended
        self._first_due = trio.current_time() + spec.stale_after
        self._leaving = self._closed = False
        self._alarm = Alarm(outbox.nursery, partial(outbox.flush_soon, self))
        target.doubters[self._doubt] = None
        if status:
            status.transfers[self._copy] = self
            status.bit.add(self._copy)
        outbox.flush_soon(self)

    # Events

    def is_news(self, result: Result, mode: str | None) -> bool:
        """A failure, or a change that an on_change transfer waits for."""
        if isinstance(result, Fault) or (mode in NOT_RUNNING and self.spec.keys.on_plc_stop == "fail"):
            return True
        return bool(self._copy.refresh) and result != self._last

    def take(self, result: Result, reading: Reading, now: float) -> None:
        if self._leaving or self._closed:
            return
        spec, copy = self.spec, self._copy
        if self.gauge:
            self.gauge.note(result, reading.given)
        if reading.mode in NOT_RUNNING and spec.keys.on_plc_stop == "fail":
            result = NOT_RUNNING[reading.mode]
        self._last = result
        if spec.conversion and isinstance(result, bytes):
            result, clamped = spec.conversion.forward(result)
            self.clamped += clamped
        if isinstance(result, Fault):
            self._read_fault = result
            self.health.failed(result)
            self._give_up(spec.fallback, now)
        else:
            self.skipped += copy.owed and not copy.failed and copy.sending is not None
            self._read_fault, self.seen = None, (time.time(), result)
            copy.gave(result, reading.given, now)
            if copy.watched:
                self._keep_in_touch(now)
        if self.status:
            self.status.bit.cycle(copy, now)
        if copy.owed and not copy.failed:
            self._began = reading.began
        else:
            self.health.record(now - reading.began)
        self._outbox.mark_dirty(self)

    def _give_up(self, last_word: bytes | None, now: float) -> None:
        self._copy.fail(last_word, now)
        if self._data and last_word:
            self._data.gone = True
        if self.status:
            self.status.bit.judge(self._copy, fresh=False)

    def _keep_in_touch(self, now: float) -> None:
        target = self.target
        if self._copy.needs_contact(max(target.condition.heard, target.hailed), now):
            self._copy.owed = True
            if target.condition.heard > -math.inf:  # else only its own write tells each copy that the device is there
                target.hailed = now

    @property
    def period(self) -> float:
        return self.spec.keys.every

    def retry(self) -> None:
        self._copy.retry()
        self._outbox.mark_dirty(self)

    def _doubt(self) -> None:
        self._copy.doubt()
        if self._copy.failed:
            self._outbox.flush_soon(self)
        if self.status:
            self.status.doubt()

    def _written(self, fault: Fault | None, now: float) -> None:
        self._data = None
        self._outbox.mark_dirty(self)
        if fault is GONE:
            self._copy.unsent()
            return
        self._write_fault = fault
        if fault:
            self._copy.refused(now)
            self.health.failed(fault)
        else:
            self._copy.confirmed(now)
            if self.status:
                self.status.bit.written(self._copy)
        if self._began is not None:
            self.health.record(now - self._began)
            self._began = None

    # Consequences

    def act(self, now: float) -> None:
        if self._closed:
            return
        copy, status = self._copy, self.status
        fresh_until = copy.fresh_until(self.target.condition.heard)
        fresh = now < fresh_until
        if status:
            status.bit.judge(copy, fresh=fresh)
            self._outbox.mark_dirty(status)
        may_fall_back = copy.failed and (not status or status.bit.allows_fallback(elsewhere=self._status_elsewhere))
        if data := copy.begin(now, may_fall_back=may_fall_back):
            device, point = self.target.device, self.spec.target.point
            write = Write(*self._where, data + bytes(self.spec.padding // 8), self._atom)
            device = Scaling(device, point) if point and point.scale_from else device
            caller = self._outbox.post(self, device, write, self._cycle, self._written, urgent=copy.urgent)
            self._data = None if copy.failed else caller
        for when in (fresh_until, copy.retry_at, self._first_due):
            if when > now:
                self._alarm.by(when)
        if not self._leaving:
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
                if self._complaints.drop(self):
                    log.info("%s: %s", spec.name, "copies again")
        elif now >= self._first_due and self.health.state != "down":
            self.blame = spec.source.name, "its values come too late; a link is slow or full"
            self._down("stale", f"the copy is older than {show_duration(spec.stale_after)}; a link is slow or full")

    def _blame(self, verb: str, device: str, place: str, fault: Fault) -> None:
        self.blame = device, f"cannot {verb}: {fault.detail}"
        logged = fault.cause in _LOGGED_BY_THE_LINK and fault.code is None
        self._down(None if logged else (verb, device, fault.detail), f"cannot {verb} {place}: {fault.detail}")

    def _down(self, cause: object, message: str) -> None:
        self.health.last_error = message
        self.health.enter("down")
        self._complaints.make(self, self.spec.name, cause, message)

    # The end

    @property
    def owes_fallback(self) -> bool:
        return self._copy.urgent and self.spec.fallback is not None

    def leave(self, last_word: Write | None) -> None:
        """Nothing will keep the copy fresh. A fallback that has not arrived yet still goes, if nothing else is to."""
        copy = self._copy
        data = last_word.data if last_word else self.spec.fallback if self.owes_fallback else None
        if last_word and last_word.size != self.spec.target_size:
            self._where, self._atom = (last_word.area, last_word.start, last_word.size), last_word.atom
            copy.doubt()
        self._leaving, copy.failures, copy.retry_at = True, 0, -math.inf
        if self.status:
            self.status.bit.last_chance()
        self._give_up(data, trio.current_time())
        if self._heartbeat:
            self._heartbeat.close()
        self._outbox.flush_soon(self)

    def has_left(self, tries: int) -> bool:
        """Whether it has left things safe, or has tried enough."""
        copy, bit = self._copy, self.status and self.status.bit
        if copy.sending and copy.failures < tries:
            return False
        if bit and not bit.is_clear and bit.failed_clears + bit.out_of_reach < tries:
            return False
        held_up = bit and not bit.allows_fallback(elsewhere=self._status_elsewhere)
        return bool(not copy.owed or held_up or copy.failures >= tries)

    def close(self) -> None:
        spec, copy = self.spec, self._copy
        if self._leaving and (copy.owed or copy.sending) and spec.on_exit:
            log.warning("%s: %s", spec.name, f"the on_exit value was not confirmed by {spec.target.name}")
        self._closed = True
        self._alarm.close()
        self._complaints.drop(self)
        del self.target.doubters[self._doubt]
        if self._heartbeat:
            self._heartbeat.close()
        if self.status:
            self.status.bit.remove(copy)
            del self.status.transfers[copy]
            self._outbox.flush_soon(self.status)
