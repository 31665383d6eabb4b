"""The frames on one link: it sends a job's request, finds the reply among what comes in, and keeps the timeouts.

It does not choose what to send, and it does not judge units. Each try ends in exactly one call to `Completion`:

    answered      a reply of the right shape came, with data or with the device's refusal
    unanswered    the timeout passed with no usable reply, or a gateway said that its unit gave none
    ambiguous     a reply came, but it may have been the late reply to an earlier request
    proceed       a broadcast has had its quiet time

The tries that are in flight when a connection ends are returned by `detach` instead.
"""

import math
from collections.abc import Callable, Hashable

import attrs
import trio

from bridge.devices.spec import DeviceSpec
from bridge.links.connection import Connection
from bridge.loop.timers import Alarm, FineAlarm
from bridge.observe.health import Health, Load
from bridge.observe.trace import Frame, Tap, tell
from bridge.traffic import concealment
from bridge.traffic.completion import Completion
from bridge.traffic.connector import Connector
from bridge.traffic.job import Job
from bridge.traffic.late_replies import Asked, Verdict
from bridge.traffic.matching import Matching
from bridge.traffic.outcome import Meaning, meaning_of
from bridge.traffic.takeover import Question
from bridge.traffic.units import Units
from protocols.adapter import ClientCodec, Reply
from protocols.model import Cause, Fault, Result, Trouble

BROADCAST_QUIET = 0.1
_STALE = Trouble("stale", "a reply came late, twice or unasked, and was dropped; if this repeats, raise timeout")
_DAMAGE = ("checksum", "partial", "framing", "echo")  # the kinds of trouble that may have been the awaited reply


class Transport:
    """Invariant: there are no flights without a connection, and never more than `in_flight`.

    `spec` holds the newest settings. Those that shape frames and their timing come into force in `take_settings`, once
    nothing is in flight. `advance` is called after each batch of received bytes, so that the next request can leave.
    """

    __slots__ = (
        "_advance", "_alarm", "_char_time", "_clock", "_codec", "_completion", "_connector", "_fine_alarm", "_gap",
        "_health", "_heard", "_matching", "_names", "_pause_at", "_quiet_until", "_secrets", "_silence", "_taps",
        "_units", "connection", "flights", "in_flight", "load", "numbered", "room", "spec", "used",
    )  # fmt: skip

    def __init__(
        self,
        spec: DeviceSpec,
        health: Health,
        units: Units,
        taps: list[Tap],
        connector: Connector,
        completion: Completion,
        advance: Callable[[float], None],
    ) -> None:
        self.spec, self._health, self._units, self._taps = spec, health, units, taps
        self._connector, self._completion, self._advance = connector, completion, advance
        self._clock = trio.lowlevel.current_clock().current_time
        self.connection: Connection | None = None
        self.flights: dict[Hashable, Job] = {}  # by the key that the reply will have
        self.load = Load()
        self.used = 0.0  # when a frame last left, or the connection changed
        self._codec = spec.driver.codec()
        self._matching = Matching(health)
        self._names: tuple[str, ...] = ()
        self._secrets: set[bytes] = set()  # the requests of `on_connect` that this link has carried
        self._gap = 0.0
        self._heard = 0.0  # when bytes last came
        self._quiet_until = 0.0  # nothing is sent before this: `gap`, `guard` or `connect_delay`
        self._pause_at = math.inf  # when the line's silence will have ended the frame that is in the buffer
        self._alarm: Alarm | None = None
        self._fine_alarm: Alarm | None = None
        self.take_settings()

    def check_invariants(self) -> None:
        assert len(self.flights) <= self.in_flight and (self.connection or not self.flights)

    # Settings and connections

    def adopt(self, devices: list[DeviceSpec]) -> None:
        self.spec, self._names = devices[0], tuple(device.name for device in devices)
        self._gap = max(device.options.gap for device in devices)

    def take_settings(self) -> None:
        spec = self.spec
        self.in_flight = self.room = spec.options.in_flight  # `room` is 1 while an exclusive job is out
        self.numbered = spec.driver.numbered  # whether replies name their request
        self._char_time, self._silence = spec.link.char_time, spec.link.silence

    @property
    def codec(self) -> ClientCodec:
        return self._codec

    def renew_codec(self) -> None:
        self._codec = self.spec.driver.codec()

    def attach(self, connection: Connection, now: float) -> None:
        self.connection, self.used = connection, now
        self.renew_codec()
        self._quiet_until = max(self._quiet_until, now + self.spec.options.connect_delay)

    def detach(self, reason: str, now: float) -> list[Job]:
        """Close the connection. Returns the jobs that were in flight."""
        assert self.connection
        self.connection.retract()
        self.connection.close(reason)
        self.connection, self._pause_at, self.used = None, math.inf, now
        for key, job in () if self.numbered else self.flights.items():
            # A serial server may pass the reply on to the next connection.
            self._quiet_until = max(self._quiet_until, job.due)
            self._expect_late(key, job, job.due)
        jobs = list(self.flights.values())
        self.flights.clear()
        return jobs

    def expect_answer_to(self, question: Question) -> None:
        """The connection was asked this before it was attached. The answer must not pass for a request's."""
        spec, unit, exchange = question
        key, _ = self._codec.encode(unit, exchange)  # Encoding it uses up the transaction number that it had.
        if not self.numbered or self.spec.driver.reconnects_on_timeout:
            self._matching.late.add(key, Asked(exchange, question), spec.options.timeout, self._clock())

    # Sending

    def is_free(self, now: float) -> bool:
        """Whether a frame may leave now. If not, a reply, a connection or the alarm is sure to come."""
        connection = self.connection
        if len(self.flights) >= self.room or not connection or connection.closed:
            return False
        if now < self._quiet_until or now < connection.quiet_at:
            if self._fine_alarm:
                self._fine_alarm.by(max(self._quiet_until, connection.quiet_at))
            return False
        # Where replies carry no number, unread bytes would pass for the answer.
        return self.numbered or not connection.readable()

    def holds_back(self, write: Job) -> bool:
        """Whether a write must wait, although the link is free."""
        if self.flights:
            return write.order.exclusive
        # A write cannot be repeated, so first learn whether the device has just closed an idle connection.
        return bool(self.connection and self.connection.readable())

    def send(self, job: Job, began: float) -> None:
        connection, order, exchange = self.connection, job.order, job.exchange
        assert connection
        unit, wait = order.unit, order.device.options.timeout
        if not self.numbered and self._codec.framer.buffer:
            self._trouble(self._codec.framer.flush(), fatal=False)
        key, frame = self._codec.encode(unit.number, exchange)
        if not self.numbered:
            self._matching.echo.sent(frame)
            if connection.datagrams and self.spec.driver.new_port_each_request:
                connection.change_port()
        if self.in_flight > 1:
            self.room = 1 if order.exclusive else self.in_flight
            connection.send_soon(frame)
            if exchange.writes:  # Otherwise a stall in the rest of the batch would make it late.
                connection.send_gathered()
        else:
            connection.send(frame)
        now = self._clock()  # The clock is read again, since a stall of this process is not the device's time.
        if self._char_time:
            wait = job.patience
            self.load.add(now, len(frame) * self._char_time + 2 * self._silence)
        if unit.broadcast:
            key, wait = job, len(frame) * self._char_time + BROADCAST_QUIET
        if job.bad:  # This is left from its last try.
            job.bad, job.ambiguous, job.garbled = None, False, 0
        self.flights[key] = job
        job.asked = began
        job.sent = self.used = now
        job.due = due = now + wait
        if order.cached:
            job.generation = unit.cache.generation
        if exchange.writes:
            job.begun = True
            if order.is_login and concealment.is_secret(job):
                self._secrets.add(exchange.body)
        if self._gap:
            self._quiet_until = now + self._gap
        if self._alarm and due < self._alarm.due:
            self._alarm.by(due)
        if self._taps:
            self._trace(frame, sent=True, instead=concealment.LOGIN if concealment.is_secret(job) else "")

    # Receiving

    def receive(self, data: bytes) -> None:
        self._heard = now = self._clock()
        framer = self._codec.framer
        if self._char_time:
            self.load.add(now, len(data) * self._char_time)
        if not self.numbered and not self.flights and data and self._quiet_until > now + self._gap:
            # A late reply is still coming in, so the guard starts again.
            self._quiet_until = max(self._quiet_until, now + self.spec.options.guard)
        waited = self.connection and self.connection.waited
        came = now - waited.first if waited else now
        self._match(framer.feed(data), now, came)
        if framer.buffer:
            if self.connection and self.connection.datagrams:
                self._match(framer.pause(), now, came)
                if framer.buffer:
                    self._trouble(framer.flush())
            elif framer.hears_pauses:
                self._pause_at = now + self.spec.link.pause
                self.wake(self._pause_at)
        self._advance(now)

    def _match(self, frames: list[bytes | Trouble], now: float, came: float) -> None:
        """The frames `came` no sooner than that, where it is known."""
        flights, outstanding = self.flights, self._matching.late.outstanding
        for frame in frames:
            if not isinstance(frame, bytes):
                self._trouble(frame)
                continue
            reply = self._codec.decode(frame)
            job = flights.get(reply.key)
            if self._taps:
                instead = concealment.instead_of(reply, job, self._secrets) if self._secrets else ""
                self._trace(frame, sent=False, instead=instead)
            if not self.numbered and self._matching.is_echo(frame, reply, job, idle=not flights):
                continue
            if reply.trouble:
                self._trouble(reply.trouble)
            if (failover := self._connector.failover) and job and not failover.accepts(reply, job, now):
                continue
            if outstanding and reply.key in outstanding and self._may_be_late(reply, job, now):
                continue
            if job is None:
                if not reply.trouble and not self._units.notice(reply, now, awaiting=bool(flights)):
                    self._trouble(self._codec.explain(reply) or _STALE)
                continue
            result = job.exchange.parse(reply.body)
            if isinstance(result, bytes) or result.cause is not Cause.BAD_REPLY:
                del flights[reply.key]
                self._connector.answers += 1
                if self._gap:
                    self._quiet_until = now + self._gap
                if isinstance(result, bytes) or not self._is_from_a_gateway(job, result, now):
                    self._completion.answered(job, reply.mode, result, now, came)
            elif not self._units.notice(reply, now, awaiting=True):
                # The real reply may still come, so the timeout keeps running.
                job.bad = concealment.MISFIT if self._secrets else result
                self._trouble(Trouble("shape", job.bad.detail))

    def _may_be_late(self, reply: Reply, job: Job | None, now: float) -> bool:
        verdict = self._matching.judge(reply, job, now)
        if verdict is Verdict.OLD:
            self._trouble(_STALE)
        return verdict is not Verdict.TRUSTED

    def _is_from_a_gateway(self, job: Job, result: Result, now: float) -> bool:
        """A gateway's word that its unit did not answer ends the try as a timeout would."""
        if isinstance(result, bytes) or meaning_of(result) is not Meaning.NO_ANSWER:
            return False
        self._health.up(f"{self.spec.link} works again")
        for other in self.flights.values():  # These have been waiting in the gateway, and not for their units.
            other.due = max(other.due, now + other.order.device.options.timeout)
        self._completion.unanswered(job, result, max(now, self._quiet_until) - job.sent, now)
        return True

    def _trouble(self, trouble: Trouble, *, fatal: bool = True) -> None:
        self._health.troubled(attrs.evolve(trouble, data=b"") if self._secrets else trouble)
        self._matching.echo.garbled(trouble.data)
        if trouble.kind in _DAMAGE:
            for job in self.flights.values():
                job.bad = Fault(Cause.BAD_REPLY, trouble.detail)
                job.garbled += trouble.kind == "checksum"
        if self._taps and trouble.data:
            self._trace(b"" if self._secrets else trouble.data, sent=False, trouble=trouble.detail)
        # On a stream, the frames' boundaries are now lost. A datagram or a pause on a serial line gives a new start.
        if trouble.fatal and fatal and self.connection and not (self.connection.datagrams or self._char_time):
            self._connector.give_up(self.connection, trouble.detail)

    def _trace(self, data: bytes, *, sent: bool, trouble: str = "", instead: str = "") -> None:
        """With `instead`, the trace shows those words and no bytes."""
        assert self.connection
        if instead:
            data, trouble = b"", instead
        spec, peer = self.spec, self.connection.peer
        tell(self._taps, Frame(self._names, peer, spec.adapter, sent, sent, data, trouble, notation=spec.notation))

    # Time

    def start(self, nursery: trio.Nursery, on_timer: Callable[[], None]) -> None:
        """The link has one timer. `on_timer` must call `expire`, and wake again by `due`."""
        self.used = self._clock()
        self._alarm = Alarm(nursery, on_timer)
        self._fine_alarm = FineAlarm(nursery, on_timer) if self._char_time else self._alarm

    def stop(self) -> None:
        for alarm in filter(None, (self._alarm, self._fine_alarm)):
            alarm.close()
        self._alarm = self._fine_alarm = None

    def wake(self, when: float) -> None:
        if self._alarm and when < self._alarm.due:
            self._alarm.by(when)

    @property
    def due(self) -> float:
        return min([self._pause_at, *(job.due for job in self.flights.values())])

    def expire(self, now: float) -> None:
        if self.connection and now >= self.due:
            self.connection.pull()  # It may be the bridge that is late, and not the device.
        if now >= self._pause_at:
            self._pause_at = math.inf
            # Such a frame lay among other bytes, so only its request can date it.
            self._match(self._codec.framer.pause(), now, -math.inf)
        for key, job in list(self.flights.items()):
            if now >= job.due and self.flights.get(key) is job:
                self._time_out(key, job, now)

    def _time_out(self, key: Hashable, job: Job, now: float) -> None:
        connection, unit = self.connection, job.order.unit
        assert connection
        if self._codec.framer.buffer and not unit.broadcast:
            self._trouble(self._codec.framer.flush())
        del self.flights[key]
        if unit.broadcast:
            self._completion.proceed(job, job.step(b""))
            return
        if job.ambiguous:
            self._matching.late.cancel(key)  # A whole timeout has passed since, so the unit has nothing more to say.
            self._completion.ambiguous(job, now)
            return
        if not self.numbered:
            self._quiet_until = now + max(self.spec.options.guard, self._gap)
            self._expect_late(key, job, now)
        fault = job.bad or Fault(Cause.TIMEOUT, job.order.device.no_reply(unit.number))
        self._completion.unanswered(job, fault, max(now, self._quiet_until) - job.sent, now)
        if job.exchange.writes or self._char_time:
            connection.retract()  # What still lies in a buffer must not reach the device later.
        self._connector.missed(job, now)
        self._connector.timed_out(connection, now, heard=self._heard >= job.sent)

    def _expect_late(self, key: Hashable, job: Job, now: float) -> None:
        if not self.spec.driver.reconnects_on_timeout:
            self._matching.expect_late(key, job, now)
