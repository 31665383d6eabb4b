"""What becomes of a job when one of its tries has ended: it is finished, goes on to its next part, or is tried again.

This is also where a try counts for or against its unit: in its health, which people see, and through `Admission` in its
liveness. A read is tried again up to `retries` times. A write never is, since it may have been done.
"""

from collections import deque
from typing import Protocol

import trio

from bridge.observe.health import Health
from bridge.steps import Done
from bridge.traffic.admission import Admission
from bridge.traffic.job import Job
from bridge.traffic.liveness import State
from bridge.traffic.login import Login
from bridge.traffic.matching import AMBIGUOUS_REPLY
from bridge.traffic.outcome import Meaning, meaning_of
from bridge.traffic.queue import JobQueue
from bridge.traffic.unit import Unit
from bridge.traffic.units import Units
from protocols.model import Fault, Result

_MODE_LASTS = 60.0  # A mode that had to be read is forgotten if other replies come, and nobody has read it for so long.
_NEW = State.NEW  # An enum's member is slow to look up, and this one is needed for every reply.


class LoginWatcher(Protocol):
    """The gate, as `Completion` sees it. The first three take over the tries of a login, and the others are told."""

    def answered(self, job: Job, result: Result, now: float) -> None: ...

    def unanswered(self, job: Job, fault: Fault, cost: float, now: float) -> None: ...

    def ambiguous(self, job: Job, now: float) -> None: ...

    def missed(self, job: Job, login: Login, now: float) -> None: ...

    def refused(self, job: Job, login: Login, fault: Fault, now: float) -> None: ...


class Completion:
    """Invariant: every job passes through `finish` exactly once, and holds no permit after it.

    Nobody is called back from here. Results wait in `results`, until the channel has sent the next request.
    """

    gate: LoginWatcher  # The channel sets it.

    def __init__(self, health: Health, units: Units, queue: JobQueue, admission: Admission) -> None:
        self.results: deque[tuple[Done, Result]] = deque()
        self._health, self._units, self._queue, self._admission = health, units, queue, admission

    def answered(self, job: Job, mode: str | None, result: Result, now: float, came: float) -> None:
        """The reply `came` no sooner than that. `mode` is a PLC's, where its replies tell."""
        order = job.order
        unit = order.unit
        liveness = unit.liveness
        unit.health.record(now - job.sent)
        if mode != unit.condition.mode and now > unit.mode_read_at + _MODE_LASTS:
            unit.entered(mode)
        if order.is_login:
            self.gate.answered(job, result, now)
            return
        was_silent = liveness.silences
        final: Result | None = result
        if isinstance(result, Fault):
            unit.health.failed(result)
            if unit.login:
                self.gate.refused(job, unit.login, result, now)
            self._admission.failed(job, meaning_of(result), result, now - job.sent, now)
        else:
            unit.condition.heard = came = came if came > job.asked else job.asked
            if came < job.caller.answered:
                job.caller.answered = came
            if order.read and self._units.is_serial:
                unit.measured(now - job.sent - order.device.wire_time(len(job.exchange.body), job.exchange.reply_size))
            if job.steps:
                final = job.step(result)
            if final is None:
                self._admission.heard(job, now)
            elif liveness.troubled or liveness.state is _NEW:
                self._admission.served(job, now)
            else:
                liveness.remember(order.key, order.probe, now, order.writes)
        if was_silent or unit.health.state != "up":
            self.answers_again(unit)
        if final is None:
            self._queue.begun.appendleft(job)
        else:
            self.finish(job, final)

    def answers_again(self, unit: Unit, news: str = "answers again") -> None:
        if unit.prober:  # A waiting probe has nothing left to find out.
            unit.prober.gone = True
        self._queue.sort_writes(unit)
        if unit.health.state != "up":
            unit.health.up(news)
            self._health.up(f"{self._units.devices[0].link} works again")

    def unanswered(self, job: Job, fault: Fault, cost: float, now: float) -> None:
        """The try took `cost` seconds of the link."""
        unit = job.order.unit
        if job.order.is_login:
            self.gate.unanswered(job, fault, cost, now)
            return
        self._admission.failed(job, meaning_of(fault), fault, cost, now)
        if unit.login:
            self.gate.missed(job, unit.login, now)
        is_tried_again = self.fail(job, fault, now)
        # One probe that is lost proves nothing, and nobody was waiting for its result.
        if not is_tried_again and (unit.liveness.dead or not job.order.is_probe):
            unit.gave_up(job.order.key, fault)

    def ambiguous(self, job: Job, now: float) -> None:
        """Nobody can tell whose reply it was. The unit is back in step by now, so a read is simply asked anew."""
        order = job.order
        if order.is_login:
            self.gate.ambiguous(job, now)
            return
        job.ambiguities += 1
        may_change_device = job.exchange.writes or not (order.device.options.share_reads or order.retries)
        if may_change_device or job.ambiguities > 1:
            self._admission.failed(job, Meaning.AMBIGUOUS, AMBIGUOUS_REPLY, now - job.sent, now)
            self.fail(job, AMBIGUOUS_REPLY, now)
        else:
            self._admission.heard(job, now)
            self._queue.begun.append(job)  # It goes at once, before another request can put the unit out of step.
        self._queue.sort_writes(order.unit)

    def fail(self, job: Job, fault: Fault, now: float) -> bool:
        """A try got no usable reply. Returns whether there will be another."""
        unit = job.order.unit
        unit.health.record(now - job.sent)
        unit.health.failed(fault)
        job.attempts += 1
        job.bad = fault
        self._queue.failed(job, now)
        if self._units.offline or not job.may_retry:
            self.finish(job, fault)
            return False
        if job.order.writes:  # It was the read that comes before some bits are changed.
            self._queue.begun.append(job)
        else:  # A read takes its turn anew, behind whatever is more urgent.
            self._queue.add(job)
        return True

    def proceed(self, job: Job, result: Result | None) -> None:
        """With no result, the job has another part to send."""
        if result is None:
            self._queue.begun.appendleft(job)
        else:
            self.finish(job, result)

    def withdraw(self, job: Job, fault: Fault) -> None:
        if job.waiting:
            self._queue.remove(job)
        else:
            self._queue.begun.remove(job)
        self.finish(job, fault)

    def finish(self, job: Job, result: Result) -> None:
        order = job.order
        if job.permit:
            self._admission.withdrawn(job, trio.current_time())
        if job.begun:  # Even if the write failed, it may have been done.
            if job.caller.background:  # A client that gives a confirmed value again means it as a new command.
                job.mark_tried()
            self._units.written(order)
        elif order.cached and job.generation == order.unit.cache.generation and isinstance(result, bytes):
            assert order.read
            order.unit.cache.put(order.read, result, job.asked)
        self.results.append((job.done, result))
