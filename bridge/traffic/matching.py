"""Where replies carry no number: whether a frame may be taken for the reply that is awaited. No I/O, and no clock."""

from collections.abc import Hashable

from bridge.links.echo import FOUND, RequestEcho
from bridge.observe.health import Health
from bridge.traffic.job import Job
from bridge.traffic.late_replies import Asked, LateReplies, Verdict
from protocols.adapter import Reply
from protocols.model import Cause, Fault

AMBIGUOUS_REPLY = Fault(Cause.BAD_REPLY, "a reply came, but it may be that of an earlier request which timed out")


class Matching:
    """A frame may instead be the request's own echo, or a late reply. `job` is the one whose key the frame has."""

    def __init__(self, health: Health) -> None:
        self.late, self.echo = LateReplies(), RequestEcho()
        self._health = health

    def is_echo(self, frame: bytes, reply: Reply, job: Job | None, *, idle: bool) -> bool:
        if not self.echo.concerns(frame):  # This saves parsing every reply twice.
            return False
        known = self.echo.echoes
        is_echo = self.echo.is_echo(frame, may_answer=idle or bool(job and Asked(job.exchange, job).fits(reply.body)))
        if self.echo.echoes and not known:
            self._health.troubled(FOUND)
        return is_echo

    def judge(self, reply: Reply, job: Job | None, now: float) -> Verdict:
        verdict = self.late.judge(reply.key, reply.body, Asked(job.exchange, job) if job else None, now)
        if job and verdict is Verdict.AMBIGUOUS:
            # If this was the late reply, the unit starts on the current request only now, so its timeout starts again.
            job.ambiguous, job.bad = True, AMBIGUOUS_REPLY
            job.due = now + job.patience
        return verdict

    def expect_late(self, key: Hashable, job: Job, now: float) -> None:
        """The job has ended with no reply, which may yet come."""
        order = job.order
        if not order.unit.broadcast:
            asked = Asked(job.exchange, job, is_garbled=not job.bad and order.unit.liveness.garbles(order.key))
            self.late.add(key, asked, order.device.options.timeout, now, job.garbled)
