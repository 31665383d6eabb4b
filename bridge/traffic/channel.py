"""A link's channel: it sends the job whose turn it is, and matches the replies. It acts; others decide.

Like the rest of the request path it is driven by plain calls: `submit` for a caller, `receive` from the link,
`_on_timer` from its alarm. Each ends in `_advance`, which sends what may leave and hands back the results.
"""

import math
from collections import deque
from collections.abc import Hashable
from functools import partial

import attrs
import trio

from bridge.devices.spec import DeviceSpec
from bridge.links.connection import Connection
from bridge.loop.timers import Alarm, FineAlarm
from bridge.observe.health import Health, Load
from bridge.observe.trace import Frame, Tap, tell
from bridge.steps import Caller, Done
from bridge.traffic import sharing
from bridge.traffic.admission import Admission
from bridge.traffic.connector import NO_REPLY, Connector
from bridge.traffic.job import Job, Order
from bridge.traffic.late_replies import Asked, Verdict
from bridge.traffic.liveness import State
from bridge.traffic.matching import AMBIGUOUS_REPLY, Matching
from bridge.traffic.outcome import Meaning, meaning_of
from bridge.traffic.queue import JobQueue
from bridge.traffic.takeover import Question
from bridge.traffic.unit import Unit
from bridge.traffic.units import Units
from protocols.adapter import Reply
from protocols.model import Cause, Fault, Result, Trouble

BROADCAST_QUIET = 0.1
_SWEEP = 0.1
_LEAST_DIAL = 1.0  # a short timeout says nothing of how long connecting may take
_FULL = Fault(Cause.BUSY, "the link's queue is full")
_STALE = Trouble("stale", "a reply came late, twice or unasked, and was dropped; if this repeats, raise timeout")


class Channel:
    """A job is in one place at a time: the queue, `_begun` or `_flights`. It leaves through `_finish`, once."""

    # Without slots, CPython reaches the attributes and methods of an object with over 30 fields by a slower way.
    __slots__ = (
        "_admission", "_advancing", "_alarm", "_begun", "_changing", "_char_time", "_clock", "_codec", "_connector",
        "_dial_due", "_fine", "_flights", "_gap", "_heard", "_hold", "_in_flight", "_in_force", "_matching",
        "_numbered", "_pause_at", "_reconnects", "_results", "_room", "_silence", "_sweep_at", "_taps", "connection",
        "health", "link", "load", "names", "offline", "queue", "spec", "units", "used",
    )  # fmt: skip

    def __init__(self, devices: list[DeviceSpec], taps: list[Tap]) -> None:
        self.spec = spec = devices[0]
        self.health = Health(spec.name, "waiting" if spec.link.listen else "starting")
        self.load = Load()
        self.queue = JobQueue()
        self.units = Units()
        self.connection: Connection | None = None
        self.offline = Fault(Cause.OFFLINE, f"nothing has connected to {spec.link} yet") if spec.link.listen else None
        self.used = 0.0  # when a frame last left, or the connection changed
        self._connector = Connector(self)
        self.link = self._connector.link
        self._taps = taps
        self._clock = trio.lowlevel.current_clock().current_time
        self._in_force: DeviceSpec = spec
        self._in_flight: int = 1
        self._take_settings()
        self._codec = spec.driver.codec()
        self._matching = Matching(self.health)
        self._flights: dict[Hashable, Job] = {}
        self._begun: deque[Job] = deque()  # jobs that have had their turn, and have more to send
        self._results: deque[tuple[Done, Result]] = deque()
        self._admission = Admission(self.units, self._probe, self._wake)
        self._advancing = False
        self._hold = self._heard = self._sweep_at = 0.0
        self._pause_at = math.inf
        self._dial_due = math.inf  # requests wait for a connection until then
        self._alarm: Alarm | None = None
        self._fine: Alarm | None = None
        self.adopt(devices)

    def adopt(self, devices: list[DeviceSpec]) -> None:
        """Devices come and go, and settings change, but the queue, the guard and what was learned stay."""
        self.spec = spec = devices[0]
        self.link.spec = spec.link
        self._admission.adopt(self.units.adopt(devices), self._clock())
        old = self._in_force
        self._reconnects = not spec.link.opens_like(old.link) or spec.wire_keys != old.wire_keys
        self._changing = self._reconnects or spec.options.in_flight != self._in_flight
        self._connector.look_again()
        self._wake(0)
        self.names = tuple(device.name for device in devices)
        self.health.name = self.link.name = ", ".join(self.names)
        self._gap = max(device.options.gap for device in devices)

    def _take_settings(self) -> None:
        self._in_force = spec = self.spec
        self._changing = self._reconnects = False  # new settings wait for what has begun under the old
        self._in_flight = self._room = spec.options.in_flight  # room is 1 while an exclusive job is out
        self._numbered = spec.driver.numbered
        self._char_time, self._silence = spec.link.char_time, spec.link.silence

    def _change(self) -> None:
        connection, reconnects, old = self.connection, self._reconnects, self._in_force.link
        self._take_settings()
        if connection and reconnects:
            if old.listen and old.opens_like(self.spec.link):  # the device would have to dial again
                self._codec = self.spec.driver.codec()
            else:
                self._connector.reopen(connection)

    def start(self, nursery: trio.Nursery) -> None:
        self.used = self._clock()
        self._alarm = Alarm(nursery, self._on_timer)
        self._fine = FineAlarm(nursery, self._on_timer) if self._char_time else self._alarm
        self._connector.start(nursery)
        self._alarm.by(0)

    async def drain(self, why: str) -> None:
        """Refuse what has not been sent, and let the rest finish."""
        self.refuse_all(why)
        while self.busy:
            await trio.sleep(0.005)
        self._connector.stop()
        for alarm in filter(None, (self._alarm, self._fine)):
            alarm.close()
        self._alarm = self._fine = None

    @property
    def busy(self) -> bool:
        return bool(self._flights or self._begun or self.queue.size)

    @property
    def _longest_timeout(self) -> float:
        return max(device.options.timeout for device in self.units.devices)

    def check_invariants(self) -> None:
        places = [*self.queue.jobs(), *self._begun, *self._flights.values()]
        assert len(places) == len(set(places)) == self.queue.size + len(self._begun) + len(self._flights)
        assert len(self._flights) <= self._in_flight and (self.connection or not self._flights)
        self._admission.check_invariants()

    # Requests

    def submit(self, order: Order, caller: Caller, done: Done) -> None:
        now = self._clock()
        job, queue = Job(order, caller, done, now, caller.deadline), self.queue
        if order.writes or order.parts:
            self._admission.rank(job, now)
        if fault := self.offline or self._refusal(job, now):
            done(fault)
            return
        alone = not (queue.size or self._begun or self._advancing or self._changing)
        if alone and order.exchange and not order.writes and self._free(now):
            job.exchange = order.exchange  # there is nobody to take turns or share with
            self._send(job, now)
            return
        refused = queue.make_room(job) if queue.size >= self.spec.options.max_queue and not caller.background else None
        if refused:
            self._finish(refused, _FULL)
        if refused is not job:
            queue.add(job)
            self._wake(now + _SWEEP)
            if not self.connection:
                self._need_connection(now)
        if refused or len(self._flights) < self._room:
            self._advance(now)

    def _need_connection(self, now: float) -> None:
        if self._dial_due == math.inf:
            self._dial_due = now + max(self._longest_timeout, _LEAST_DIAL)
        self._connector.needed.set()

    def _refusal(self, job: Job, now: float) -> Fault | None:
        """Why a job is not to be sent. It is asked again at its turn, since its unit may fail while it waits."""
        if (fault := job.unwanted(now)) or job.begun or not job.order.unit.liveness.troubled:
            return fault
        return self._admission.refusal(job, now)

    def _free(self, now: float) -> bool:
        """Whether a frame may leave now. If not, something is sure to call `_advance` again."""
        connection = self.connection
        if len(self._flights) >= self._room or not connection or connection.closed:
            return False
        if now < self._hold or now < connection.quiet_at:
            if self._fine:
                self._fine.by(max(self._hold, connection.quiet_at))
            return False
        # Unread bytes would pass for the answer, where replies carry no number.
        return self._numbered or not connection.readable()

    def _advance(self, now: float) -> None:
        if self._advancing:
            return
        self._advancing = True
        queue, begun, results, calls = self.queue, self._begun, self._results, self._admission.calls
        try:
            while True:
                while calls:  # first, since a status bit that waits for its turn may no longer be true
                    calls.popleft()()
                if self._changing and not (self._flights or begun):
                    self._change()
                # The next request leaves before the last result is handed on, so that the device works meanwhile.
                while (begun or (queue.size and not self._changing)) and self._free(now):
                    if results and self._results_first():
                        break
                    job = self._next_job(now)
                    if job.order.writes and self._must_wait(job):
                        begun.appendleft(job)
                        break
                    if job.order.writes:
                        now = self._clock()  # the process may have been paused since this round began
                    if (result := self._refusal(job, now) or job.prepare()) is None:
                        self._send(job, now)
                    else:
                        self._finish(job, result)
                if not results:
                    return
                while results:
                    done, result = results.popleft()
                    done(result)
        finally:
            self._advancing = False

    def _results_first(self) -> bool:
        """Where a transaction is long, what a result sets off must not lose its turn: a command, or a fallback."""
        return not self._numbered or isinstance(self._results[-1][1], Fault)

    def _next_job(self, now: float) -> Job:
        queue, begun = self.queue, self._begun
        if begun and not self._gives_way(begun[0]):
            return begun.popleft()
        job = queue.take(now)
        read = job.order.read
        may_share = queue.size and job.order.limit and not (job.caller.gone or job.permit)
        if read and may_share and (others := queue.reads.companions(job, read)):
            for other in others:
                queue.remove(other)
            return sharing.combine([job, *others], self.submit)
        return job

    def _gives_way(self, job: Job) -> bool:
        """Between its parts, a long write lets every urgent one by, and one other."""
        if job.order.exclusive and not job.attempts:  # a read that is retried has nothing to protect yet
            return False
        if self.queue.has_urgent:
            return True
        if job.let_by != job.sent and self.queue.may_interrupt(job):
            job.let_by = job.sent
            return True
        return False

    def _must_wait(self, job: Job) -> bool:
        if self._flights:
            return job.order.exclusive
        # A write cannot be repeated, so first learn whether the device has just closed an idle connection.
        return bool(self.connection and self.connection.readable())

    def _send(self, job: Job, began: float) -> None:
        connection, order, exchange = self.connection, job.order, job.exchange
        assert connection
        unit, wait = order.unit, order.device.options.timeout
        if not self._numbered and self._codec.framer.buffer:
            self._trouble(self._codec.framer.flush(), fatal=False)
        key, frame = self._codec.encode(unit.number, exchange)
        if not self._numbered:
            self._matching.echo.sent(frame)
        if self._in_flight > 1:
            self._room = 1 if order.exclusive else self._in_flight
            connection.send_soon(frame)
            if exchange.writes:  # or a pause in the rest of the batch would make it late
                connection.send_gathered()
        else:
            connection.send(frame)
        now = self._clock()  # a stall since the last look at it is not the device's
        if self._char_time:
            wait = job.patience
            self.load.add(now, len(frame) * self._char_time + 2 * self._silence)
        if unit.broadcast:
            key, wait = job, len(frame) * self._char_time + BROADCAST_QUIET
        if job.bad:  # of the last try
            job.bad, job.ambiguous, job.garbled = None, False, 0
        self._flights[key] = job
        job.asked = began
        job.sent = self.used = now
        job.due = due = now + wait
        if order.cached:
            job.generation = unit.cache.generation
        if exchange.writes:
            job.begun = True
        if self._gap:
            self._hold = now + self._gap
        self._wake(due)
        if self._taps:
            self._tell(frame, sent=True)

    def _finish(self, job: Job, result: Result) -> None:
        order = job.order
        if job.permit:
            self._admission.withdrawn(job, self._clock())
        if job.begun:  # even if it failed, it may have been done
            if job.caller.background:  # a client that gives a confirmed value again means it again
                job.mark_tried()
            self.units.written(order, everywhere=self._numbered or order.unit.broadcast)
        elif order.cached and job.generation == order.unit.cache.generation and isinstance(result, bytes):
            assert order.read
            order.unit.cache.put(order.read, result, job.asked)
        self._results.append((job.done, result))

    def _go_on(self, job: Job, result: Result | None) -> None:
        if result is None:
            self._begun.appendleft(job)
        else:
            self._finish(job, result)

    def _fail(self, job: Job, fault: Fault, now: float) -> bool:
        """An exchange got no usable reply. Returns whether it will be tried again."""
        unit = job.order.unit
        unit.health.record(now - job.sent)
        unit.health.failed(fault)
        job.attempts += 1
        job.bad = fault
        self.queue.failed(job, now)
        if self.offline or not job.may_retry:
            self._finish(job, fault)
            return False
        self._again(job)
        return True

    def _again(self, job: Job) -> None:
        """A read takes its turn anew, behind whatever is more urgent."""
        if job.order.writes:
            self._begun.append(job)
        else:
            self.queue.add(job)

    def _probe(self, unit: Unit) -> None:
        def done(result: Result) -> None:
            unit.prober, unit.last_probed = None, self._clock()
            self._admission.keep_probing(unit, unit.last_probed)

        if unit.prober or self.offline or not (read := unit.liveness.next_probe(partial(self.units.may_probe, unit))):
            return
        order = attrs.evolve(Order.reading(self.units.specs[unit.number], unit, read, retries=0), is_probe=True)
        job = Job(order, Caller("probe", background=True, due=0.0), done, now := self._clock())
        if not self._refusal(job, now):
            unit.prober, unit.probe_read = job.caller, read
            self.queue.add(job)
            if not self.connection:
                self._need_connection(now)

    # Replies

    def receive(self, data: bytes) -> None:
        self._heard = now = self._clock()
        framer = self._codec.framer
        if self._char_time:
            self.load.add(now, len(data) * self._char_time)
        if not self._numbered and not self._flights and data and self._hold > now + self._gap:
            self._hold = max(self._hold, now + self.spec.options.guard)  # the late reply is still coming in
        waited = self.connection and self.connection.waited
        self._take(framer.feed(data), now, came := now - waited.first if waited else now)
        if framer.buffer:
            if self.connection and self.connection.datagrams:
                self._take(framer.pause(), now, came)
                if framer.buffer:
                    self._trouble(framer.flush())
            elif framer.hears_pauses:
                self._pause_at = now + self.spec.link.pause
                self._wake(self._pause_at)
        self._advance(now)

    def _take(self, items: list[bytes | Trouble], now: float, came: float) -> None:
        """They `came` no sooner than that, where it is known."""
        flights, outstanding = self._flights, self._matching.late.outstanding
        for item in items:
            if not isinstance(item, bytes):
                self._trouble(item)
                continue
            if self._taps:
                self._tell(item, sent=False)
            reply = self._codec.decode(item)
            job = flights.get(reply.key)
            if not self._numbered and self._matching.is_echo(item, reply, job, idle=not flights):
                continue
            if reply.trouble:
                self._trouble(reply.trouble)
            if (
                outstanding
                and reply.key in outstanding
                and (verdict := self._matching.judge(reply, job, now)) is not Verdict.TRUSTED
            ):
                if verdict is Verdict.OLD:
                    self._trouble(_STALE)
            elif job is None:
                if not reply.trouble and not self.units.notice(reply, now, awaiting=bool(flights)):
                    self._trouble(self._codec.explain(reply) or _STALE)
            elif isinstance(result := job.exchange.parse(reply.body), bytes) or result.cause is not Cause.BAD_REPLY:
                del flights[reply.key]
                self._answered(job, reply, result, now, came)
            elif not self.units.notice(reply, now, awaiting=True):
                job.bad = result  # the real reply may still come, so the timeout keeps running
                self._trouble(Trouble("shape", result.detail))

    def _answered(self, job: Job, reply: Reply, result: Result, now: float, came: float) -> None:
        order = job.order
        unit, liveness = order.unit, order.unit.liveness
        self._connector.answers += 1
        if self._gap:
            self._hold = now + self._gap
        if isinstance(result, Fault) and meaning_of(result) is Meaning.NO_ANSWER:  # from a gateway
            self.health.up(f"{self.spec.link} works again")
            for other in self._flights.values():  # these have been waiting in the gateway, not for their units
                other.due = max(other.due, now + other.order.device.options.timeout)
            self._unanswered(job, result, now)
            return
        unit.health.record(now - job.sent)
        if reply.mode != unit.condition.mode:
            unit.entered(reply.mode)
        silences = liveness.silences
        final: Result | None = result
        if isinstance(result, Fault):
            unit.health.failed(result)
            self._admission.failed(job, meaning_of(result), result, now - job.sent, now)
        else:
            unit.condition.heard = came = came if came > job.asked else job.asked
            if came < job.caller.answered:
                job.caller.answered = came
            if self._char_time and order.read:
                unit.measured(now - job.sent - order.device.wire_time(len(job.exchange.body), job.exchange.reply_size))
            final = job.step(result) if job.steps else result
            if final is None:
                self._admission.heard(job, now)
            elif liveness.troubled or liveness.state is State.NEW:
                self._admission.served(job, now)
            else:
                liveness.served(order.key, order.probe, now, writes=order.writes)
        if silences or unit.health.state != "up":
            self._answers_again(unit)
        self._go_on(job, final)

    def _answers_again(self, unit: Unit) -> None:
        if unit.prober:  # it has nothing left to find out
            unit.prober.gone = True
        self.queue.sort_writes(unit)
        if unit.health.state != "up":
            unit.health.up("answers again")
            self.health.up(f"{self.spec.link} works again")

    def _trouble(self, trouble: Trouble, *, fatal: bool = True) -> None:
        self.health.troubled(trouble)
        self._matching.echo.garbled(trouble.data)
        if trouble.kind in ("checksum", "partial", "framing", "echo"):
            for job in self._flights.values():
                job.bad = Fault(Cause.BAD_REPLY, trouble.detail)
                job.garbled += trouble.kind == "checksum"
        if self._taps and trouble.data:
            self._tell(trouble.data, sent=False, trouble=trouble.detail)
        if trouble.fatal and fatal and self.connection and not (self.connection.datagrams or self._char_time):
            self._connector.give_up(self.connection, trouble.detail)

    def _tell(self, data: bytes, *, sent: bool, trouble: str = "") -> None:
        assert self.connection
        tell(self._taps, Frame(self.names, self.connection.peer, self.spec.adapter, sent, sent, data, trouble))

    # Time

    def _wake(self, when: float) -> None:
        if self._alarm and when < self._alarm.due:
            self._alarm.by(when)

    def _on_timer(self) -> None:
        now = self._clock()
        if self.connection and (now >= self._pause_at or any(now >= job.due for job in self._flights.values())):
            self.connection.pull()  # the bridge may be late, and not the device
        if now >= self._pause_at:
            self._pause_at = math.inf
            self._take(self._codec.framer.pause(), now, -math.inf)  # it lay among other bytes, so its request dates it
        for key, job in list(self._flights.items()):
            if now >= job.due and self._flights.get(key) is job:
                self._timed_out(key, job, now)
        self._admission.serve(now)
        if now >= self._sweep_at:
            self._sweep(now)
        self._advance(now)
        if self.queue.size or self._begun:
            self._wake(now + _SWEEP)
        self._wake(min([self._pause_at, self._admission.due, *(job.due for job in self._flights.values())]))

    def _timed_out(self, key: Hashable, job: Job, now: float) -> None:
        connection, spec = self.connection, self.spec
        assert connection
        if self._codec.framer.buffer and not job.order.unit.broadcast:
            self._trouble(self._codec.framer.flush())
        del self._flights[key]
        if job.order.unit.broadcast:
            self._go_on(job, job.step(b""))
            return
        if job.ambiguous:
            self._back_in_step(key, job, now)
            return
        if not self._numbered:
            self._hold = now + max(spec.options.guard, self._gap)
            self._owe(key, job, now)
        self._unanswered(job, job.bad or Fault(Cause.TIMEOUT, job.order.device.no_reply(job.order.unit.number)), now)
        if job.exchange.writes or self._char_time:
            connection.retract()
        self._connector.timed_out(connection, now, heard=self._heard >= job.sent)

    def _owe(self, key: Hashable, job: Job, now: float) -> None:
        if not self.spec.driver.reconnects_on_timeout:
            self._matching.expect_late(key, job, now)

    def _back_in_step(self, key: Hashable, job: Job, now: float) -> None:
        """The unit has said all that it had to say. Whose reply came last cannot be told, so a read is asked anew."""
        self._matching.late.cancel(key)
        job.ambiguities += 1
        changes_device = job.exchange.writes or not (job.order.device.options.share_reads or job.order.retries)
        if changes_device or job.ambiguities > 1:
            self._admission.failed(job, Meaning.AMBIGUOUS, AMBIGUOUS_REPLY, now - job.sent, now)
            self._fail(job, AMBIGUOUS_REPLY, now)
        else:
            self._admission.heard(job, now)
            self._begun.append(job)  # at once, before another request can put the unit out of step again
        self.queue.sort_writes(job.order.unit)

    def _unanswered(self, job: Job, fault: Fault, now: float) -> None:
        self._admission.failed(job, meaning_of(fault), fault, max(now, self._hold) - job.sent, now)
        unit = job.order.unit
        if not self._fail(job, fault, now) and (unit.liveness.dead or not job.order.is_probe):
            unit.gave_up(job.order.key, fault)

    def _sweep(self, now: float) -> None:
        """Refuse on time what would be refused at its turn."""
        self._sweep_at = now + _SWEEP / 2
        for job in (*self.queue.jobs(), *self._begun):
            if not self.connection and now > self._dial_due:
                self._withdraw(job, Fault(Cause.OFFLINE, f"{self.spec.link} is not connected"))
            elif fault := self._refusal(job, now):
                self._withdraw(job, fault)

    def _withdraw(self, job: Job, fault: Fault) -> None:
        (self.queue if job.waiting else self._begun).remove(job)
        self._finish(job, fault)

    # For the connector

    def keep_alive(self) -> None:
        if read := self.spec.keep_alive_read:
            order = Order.reading(self.spec, self.units.get(self.spec, None), read)
            self.submit(order, Caller("keep-alive", background=True), lambda result: None)

    def attach(self, connection: Connection) -> None:
        if self.offline:  # what could not be made safe meanwhile must not sit out its back-off
            self._admission.may_have_restarted()
            self._admission.reconnected(self._clock())
        self._take_settings()
        self.connection, self._codec, self.offline = connection, self.spec.driver.codec(), None
        self.used = now = self._clock()
        self._dial_due = math.inf
        self._hold = max(self._hold, now + self.spec.options.connect_delay)
        self._wake(now)

    def expect_late(self, question: Question) -> None:
        """The connection was asked this before it was attached. The answer must not pass for a request's."""
        spec, unit, exchange = question
        key, _ = self._codec.encode(unit, exchange)  # which uses up the number that it had
        if not self._numbered or self.spec.driver.reconnects_on_timeout:
            self._matching.late.add(key, Asked(exchange, question), spec.options.timeout, self._clock())

    def detach(self, reason: str, *, routine: bool = False) -> None:
        """Unless the end is `routine`, the device may have restarted."""
        if not (connection := self.connection):
            return
        connection.retract()
        connection.close(reason)
        self.used = now = self._clock()
        self.connection, self._pause_at = None, math.inf
        if (
            reason == NO_REPLY and not self.spec.options.idle_close
        ):  # the device is silent already, so the dial counts as one more try
            self._dial_due = now + self._longest_timeout
        elif self.busy or not self.spec.options.idle_close:
            self._need_connection(now)
        self.units.forget_values()
        if not routine:
            self._admission.may_have_restarted()
        flights = dict(self._flights)
        self._flights.clear()
        lost = Fault(Cause.OFFLINE, f"lost {self.spec.link} ({reason})")
        # What a write has read or written so far may not have survived: the device may have restarted.
        for job in [job for job in self._begun if job.steps]:
            self._withdraw(job, lost)
        for key, job in flights.items():
            if job.steps:
                self._finish(job, lost)
            else:
                self._fail(job, job.bad or lost, now)
            if not self._numbered:
                self._hold = max(self._hold, job.due)  # a serial server may pass its reply to the next connection
                self._owe(key, job, job.due)
        self._wake(now + _SWEEP)
        self._advance(now)

    def refuse_all(self, why: str) -> None:
        self.offline = fault = Fault(Cause.OFFLINE, why)
        for unit in self.units.known.values():
            unit.condition.mode = None
        for job in (*self.queue.jobs(), *self._begun):
            if not job.begun:
                self._withdraw(job, fault)
        self._advance(self._clock())
