"""A link's channel: the door through which all requests reach the link, and the loop that keeps the link busy.

Each decision is left to one part:

    admission     whether a request that is expected to fail may be sent at all
    queue         which waiting job goes next
    gate          whether its unit must be logged in first
    transport     the frames on the connection, their replies and their timeouts
    completion    what the end of a try means for the job and for its unit
    connector     opening, keeping and closing the connection

Like the rest of the request path, the channel has no task. It is driven by plain calls: `submit` from a caller,
received bytes from the transport, and `_on_timer` from the link's one timer. Each ends in `_advance`, which sends what
may leave and then hands back the results.
"""

import enum
import math
from collections.abc import Collection
from functools import partial

import attrs
import trio

from bridge.devices.spec import DeviceSpec
from bridge.links.connection import Connection
from bridge.links.spec import Endpoint
from bridge.observe.health import Health
from bridge.observe.trace import Tap
from bridge.steps import Caller, Done
from bridge.traffic import sharing
from bridge.traffic.admission import Admission
from bridge.traffic.completion import Completion
from bridge.traffic.connector import NO_REPLY, Connector
from bridge.traffic.gate import Gate
from bridge.traffic.job import Job, Order
from bridge.traffic.liveness import State
from bridge.traffic.queue import JobQueue
from bridge.traffic.takeover import Question
from bridge.traffic.transport import Transport
from bridge.traffic.unit import Unit
from bridge.traffic.units import Units
from protocols.model import Cause, Fault, Result

_SWEEP = 0.1  # how often the waiting jobs are looked over
_LEAST_DIAL = 1.0  # A short timeout says nothing of how long connecting may take.
_FULL = Fault(Cause.BUSY, "the link's queue is full")


class _Pending(enum.Enum):
    """What a reload has changed. It waits for the jobs that have begun under the old settings, and no other begins."""

    SETTINGS = enum.auto()
    CONNECTION = enum.auto()  # the settings, and the connection must be made anew for them


class Channel:
    """Invariant: a job is in one place at a time. It waits in the queue, has begun, is held, or is in flight."""

    def __init__(self, devices: list[DeviceSpec], taps: list[Tap]) -> None:
        self.spec = self._in_force = spec = devices[0]
        self.health = Health(spec.name, "waiting" if spec.link.listen else "starting")
        self.queue = JobQueue()
        self.units = Units()
        if spec.link.listen:
            self.units.offline = Fault(Cause.OFFLINE, f"nothing has connected to {spec.link} yet")
        self._clock = trio.lowlevel.current_clock().current_time
        self._connector = Connector(self)
        self._admission = Admission(self.units, self._probe, self._wake)
        self._completion = Completion(self.health, self.units, self.queue, self._admission)
        self._transport = Transport(
            spec, self.health, self.units, taps, self._connector, self._completion, self._advance
        )
        self._gate = self._completion.gate = Gate(
            self.health, self.units, self.queue, self._admission, self._completion, self._transport, self._probe
        )
        self.link, self.load, self.receive = self._connector.link, self._transport.load, self._transport.receive
        self._pending: _Pending | None = None
        self._advancing = False
        self._sweep_at = 0.0
        self._dial_due = math.inf  # While there is no connection, requests wait for one until then.
        self.adopt(devices)

    def check_invariants(self) -> None:
        queue, flights = self.queue, self._transport.flights
        jobs = [*queue.jobs(), *queue.begun, *flights.values()]
        assert len(jobs) == len(set(jobs)) == queue.size + len(queue.begun) + len(flights)
        queue.check_invariants()
        self._transport.check_invariants()
        self._admission.check_invariants()
        self._gate.check_invariants()
        if failover := self._connector.failover:
            failover.choice.check_invariants()

    @property
    def connection(self) -> Connection | None:
        return self._transport.connection

    @property
    def offline(self) -> Fault | None:
        return self.units.offline

    @property
    def used(self) -> float:
        return self._transport.used

    @property
    def busy(self) -> bool:
        return bool(self._transport.flights or self.queue.begun or self.queue.size)

    @property
    def flights(self) -> Collection[Job]:
        return self._transport.flights.values()

    def waiting(self) -> Collection[Job]:
        return tuple(self.queue.jobs())

    @property
    def address(self) -> Endpoint | None:
        return self._connector.address

    def zero_counters(self) -> None:
        self.health.zero()
        if self._connector.failover:
            self._connector.failover.choice.changes = 0
        for unit in self.units.known.values():
            unit.health.zero()
            unit.cache_hits = unit.shared_reads = 0

    @property
    def address_changes(self) -> int | None:
        """It is None unless the device has several addresses."""
        return self._connector.failover.choice.changes if self._connector.failover else None

    # Start, reload and stop

    def start(self, nursery: trio.Nursery) -> None:
        self._transport.start(nursery, self._on_timer)
        self._connector.start(nursery)
        self._wake(0)

    def adopt(self, devices: list[DeviceSpec]) -> None:
        """Devices come and go, and settings change, but the queue, the guard and what was learned stay."""
        self.spec = spec = devices[0]
        self._transport.adopt(devices)
        self._admission.adopt(self.units.adopt(devices), self._clock())
        self._connector.adopt(spec, self._clock())
        if not spec.link.opens_like(self._in_force.link) or spec.wire_keys != self._in_force.wire_keys:
            self._pending = _Pending.CONNECTION
        elif spec.options.in_flight != self._transport.in_flight:
            self._pending = _Pending.SETTINGS
        else:
            self._pending = None
        self._connector.look_again()
        self._wake(0)
        self.names = tuple(device.name for device in devices)
        self.health.name = self.link.name = ", ".join(self.names)

    def _take_settings(self) -> None:
        self._in_force, self._pending = self.spec, None
        self._transport.take_settings()

    def _apply_pending(self) -> None:
        connection, pending, old = self.connection, self._pending, self._in_force.link
        self._take_settings()
        if connection and pending is _Pending.CONNECTION:
            if old.listen and old.opens_like(self.spec.link):  # It is kept, or the device would have to dial again.
                self._transport.renew_codec()
                self._gate.disconnected("the link's settings have changed", self._clock(), hung_up=False)
                self._wake(0)
            else:
                self._connector.reopen(connection)

    async def drain(self, why: str) -> None:
        """Refuse what has not been sent, and let the rest finish."""
        self.refuse_all(why)
        while self.busy:
            await trio.sleep(0.005)
        self._connector.stop()
        self._transport.stop()

    # Requests

    def submit(self, order: Order, caller: Caller, done: Done) -> None:
        now = self._clock()
        job, queue, transport = Job(order, caller, done, now, caller.deadline), self.queue, self._transport
        if order.writes or order.parts:
            self._admission.rank(job, now)
        is_locked = (login := order.unit.login) and login.locked
        may_be_refused = caller.gone or now > job.deadline or order.unit.liveness.troubled or is_locked  # It seldom is.
        if fault := self.units.offline or (self._refusal(job, now) if may_be_refused else None):
            done(fault)
            return
        is_alone = not (queue.size or queue.begun or self._advancing or self._pending or self._connector.failover)
        if is_alone and order.exchange and not (order.writes or is_locked) and transport.is_free(now):
            job.exchange = order.exchange  # There is nobody to take turns or share with, so it skips the queue.
            transport.send(job, now)
            return
        is_full = queue.size >= self.spec.options.max_queue and not caller.background
        turned_away = queue.make_room(job) if is_full else None
        if turned_away:
            self._completion.finish(turned_away, _FULL)
        if turned_away is not job:
            queue.add(job)
            transport.wake(now + _SWEEP)
            if not transport.connection:
                self._need_connection(now)
        if turned_away or len(transport.flights) < transport.room:
            self._advance(now)

    def _refusal(self, job: Job, now: float) -> Fault | None:
        """Why a job is not to be sent. It is asked again at its turn, since its unit may fail while it waits."""
        if job.begun:  # Half a write is worse than all of it.
            return None
        if job.caller.gone or now > job.deadline:
            return job.why_unwanted()
        unit = job.order.unit
        if unit.login and unit.login.fault:
            return unit.login.fault
        # A login is sent in the turn of a job that has been admitted already.
        return self._admission.refusal(job, now) if unit.liveness.troubled and not job.order.is_login else None

    def _probe(self, unit: Unit) -> None:
        """Queue a request of the bridge's own, if one is due, to learn whether a silent unit is there."""

        def done(result: Result) -> None:
            unit.prober, unit.last_probed = None, self._clock()
            self._admission.keep_probing(unit, unit.last_probed)
            self._gate.prompt(unit, unit.last_probed)

        if unit.prober or self.offline or not (order := self._probe_order(unit)):
            return
        now, liveness = self._clock(), unit.liveness
        # The living units' polls do not wait for the login of one that may be absent, or has only lost one reply.
        gives_way = not order.read and (liveness.state is State.NEW or liveness.silences == 1)
        due = now + order.device.options.timeout if gives_way else 0.0
        job = Job(order, Caller("probe", background=True, due=due), done, now)
        if not self._refusal(job, now):
            unit.prober, unit.probe_read = job.caller, order.read
            self.queue.add(job)
            if not self.connection:
                self._need_connection(now)

    def _probe_order(self, unit: Unit) -> Order | None:
        if unit.login and unit.login.locked:
            return Order.prompting(unit.login.spec, unit) if self.units.logs_in_unasked(unit) else None
        if read := unit.liveness.next_probe(partial(self.units.may_probe, unit)):
            return attrs.evolve(Order.reading(self.units.specs[unit.number], unit, read, retries=0), is_probe=True)
        return None

    def _advance(self, now: float) -> None:
        if self._advancing:  # A result has set off a new request. The loop that is running will see it.
            return
        self._advancing = True
        queue, transport = self.queue, self._transport
        results, calls, flights = self._completion.results, self._admission.calls, transport.flights
        try:
            while True:
                while calls:  # These come first, since a status bit that waits for its turn may no longer be true.
                    calls.popleft()()
                if self._pending and not (flights or queue.begun):
                    self._apply_pending()
                # The next request leaves before the last result is handed on, so that the device works meanwhile.
                failover = self._connector.failover
                while len(flights) < transport.room and (queue.begun or (queue.size and not self._pending)):
                    if not transport.is_free(now) or (failover and failover.is_testing):
                        break
                    # A result may set off a command or a fallback. That must not wait behind a slow line or a timeout.
                    if results and not (transport.numbered and isinstance(results[-1][1], bytes)):
                        break
                    job = self._next_job(now)
                    if job.order.writes:
                        # No test read can come before a login, whose own reply tells a standby.
                        if transport.holds_back(job) or (
                            failover and not job.order.is_login and failover.doubts_master(job, now)
                        ):
                            queue.begun.appendleft(job)
                            break
                        now = self._clock()  # The process may have been paused since this round began.
                    refusal, login = self._refusal(job, now), job.order.unit.login
                    if login and login.locked and not refusal and self._gate.holds(job, login, now):
                        continue
                    if (result := refusal or job.prepare()) is None:
                        transport.send(job, now)
                    else:
                        self._completion.finish(job, result)
                if failover and failover.is_testing and transport.is_free(now):
                    self._send_test(failover.test_job(self.flights, now), now)
                if not results:
                    return
                while results:
                    done, result = results.popleft()
                    done(result)
        finally:
            self._advancing = False

    def _send_test(self, job: Job | None, now: float) -> None:
        if job and (login := job.order.unit.login) and login.locked:
            job = self._gate.instead_of_test(job, login, now)
        if job:
            job.prepare()
            self._transport.send(job, now)

    def _next_job(self, now: float) -> Job:
        queue = self.queue
        if queue.begun and not queue.interrupts(queue.begun[0]):
            return queue.begun.popleft()
        job = queue.take(now)
        read = job.order.read
        may_share = queue.size and job.order.limit and not (job.caller.gone or job.permit)
        if read and may_share and (others := queue.reads.companions(job, read)):
            for other in others:
                queue.remove(other)
            return sharing.combine([job, *others], self.submit)
        return job

    # Time

    def _wake(self, when: float) -> None:
        self._transport.wake(when)

    def _on_timer(self) -> None:
        now = self._clock()
        self._transport.expire(now)
        if self.units.with_login:
            self._gate.serve(now)
        self._admission.serve(now)
        if now >= self._sweep_at:
            self._sweep(now)
        self._advance(now)
        if self.queue.size or self.queue.begun:
            self._wake(now + _SWEEP)
        self._wake(min(self._transport.due, self._admission.due))

    def _sweep(self, now: float) -> None:
        """Refuse on time what would be refused at its turn."""
        self._sweep_at = now + _SWEEP / 2
        for job in (*self.queue.jobs(), *self.queue.begun):
            if not self.connection and now > self._dial_due:
                self._completion.withdraw(job, Fault(Cause.OFFLINE, f"{self.spec.link} is not connected"))
            elif fault := self._refusal(job, now):
                self._completion.withdraw(job, fault)

    # The connection. The connector calls the public methods.

    def _need_connection(self, now: float) -> None:
        if self._dial_due == math.inf:
            self._dial_due = now + max(self.units.longest_timeout, _LEAST_DIAL) + self._connector.longest_search
        self._connector.needed.set()

    def keep_alive(self) -> None:
        if read := self.spec.keep_alive_read:
            order = Order.reading(self.spec, self.units.get(self.spec, None), read)
            self.submit(order, Caller("keep-alive", background=True), lambda result: None)

    def attach(self, connection: Connection) -> None:
        now = self._clock()
        if self.offline:  # What could not be made safe meanwhile must not wait for its turn.
            self._admission.may_have_restarted()
            self._admission.reconnected(now)
        self._gate.connected(connection.peer, was_offline=bool(self.offline))
        self._take_settings()
        self.units.offline, self._dial_due = None, math.inf
        self._transport.attach(connection, now)
        self._wake(now)

    def forget_peer(self, now: float) -> None:
        """Another address is in use. It may be another machine, which holds other values and has other limits."""
        self.units.forget_values()
        for unit in self.units.known.values():
            unit.limits.forget_all()
        self._admission.may_have_restarted()
        self._admission.reconnected(now)

    def expect_late(self, question: Question) -> None:
        self._transport.expect_answer_to(question)

    def detach(self, reason: str, *, routine: bool = False) -> None:
        """Unless the end is `routine`, the device may have restarted."""
        if not self.connection:
            return
        now, completion, stays_open = self._clock(), self._completion, not self.spec.options.idle_close
        in_flight = self._transport.detach(reason, now)
        if stays_open and reason == NO_REPLY:  # The device is silent already, so the dial counts as one more try.
            self._dial_due = now + self.units.longest_timeout + self._connector.longest_search
        elif stays_open or in_flight or self.busy:
            self._need_connection(now)
        self.units.forget_values()
        if not routine:
            self._admission.may_have_restarted()
        lost = Fault(Cause.OFFLINE, f"lost {self.spec.link} ({reason})")
        # A write of several steps cannot go on: what it has read or written so far may not have survived a restart.
        # But where every timeout ends the connection, one lost reply to its read must not make it fail.
        may_start_over = reason == NO_REPLY and self.spec.driver.reconnects_on_timeout
        for job in [job for job in self.queue.begun if job.steps]:
            if not (may_start_over and job.start_over()):
                completion.withdraw(job, lost)
        for job in in_flight:
            if job.steps:
                completion.finish(job, lost)
            else:
                completion.fail(job, job.bad or lost, now)
        # A device that ends every connection after one answer does so routinely, and can never finish a longer login.
        hung_up = reason != NO_REPLY and (not routine or self._connector.answers == 1)
        self._gate.disconnected(lost.detail, now, hung_up=hung_up)
        self._wake(now + _SWEEP)
        self._advance(now)

    def refuse_all(self, why: str) -> None:
        self.units.offline = fault = Fault(Cause.OFFLINE, why)
        for unit in self.units.known.values():
            unit.condition.mode = None
        for job in (*self.queue.jobs(), *self.queue.begun):
            if not job.begun:
                self._completion.withdraw(job, fault)
        self._advance(self._clock())
