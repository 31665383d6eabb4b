"""A link's channel: it takes jobs from the queue, sends them, and matches the replies.

Like the rest of the request path it is driven by plain calls: `submit` from a client's task, `_receive` from the
link's, `_ring` from its one alarm. Each of them ends in `_advance`, the only place that sends and hands back results.
"""

import math
from collections import deque
from collections.abc import Hashable

import trio

from bridge.devices import sharing
from bridge.devices.job import Job, Task
from bridge.devices.queue import Queue
from bridge.devices.spec import DeviceSpec
from bridge.devices.units import Units
from bridge.health import Health, Load
from bridge.steps import Caller, Done
from bridge.trace import Tap, tell
from protocols.adapter import Reply
from protocols.links.alarm import Alarm, FineAlarm
from protocols.links.connection import Connection
from protocols.links.factory import make_link
from protocols.links.link import SETTLED, LinkUser
from protocols.model import Cause, Fault, Result, Trouble

BROADCAST_QUIET = 0.1
_SWEEP = 0.1
_SILENT_BEFORE_REDIAL = 3
_REOPEN_AFTER = 30.0  # a silent serial port is far more often a dead device than a wedged adapter
_FULL = Fault(Cause.BUSY, "the link's queue is full")
_EXPIRED = Fault(Cause.EXPIRED, "the request waited too long for the link, and was not sent")
_GONE = Fault(Cause.UNANSWERED, "the client has gone")
_BROADCAST = Fault(Cause.UNANSWERED, "a broadcast has no reply")
_STALE = Trouble("stale", "a reply came late, twice or unasked, and was dropped; if this repeats, raise timeout")


class Channel(LinkUser):
    def __init__(self, devices: list[DeviceSpec], taps: list[Tap]) -> None:
        spec = devices[0]
        self.link = make_link(spec.link, spec.name)
        self.health = Health(spec.name)
        self.load = Load()
        self.queue = Queue()
        self.units = Units()
        self.adopt(devices)
        self._taps = taps
        self._in_flight = spec.options.in_flight
        self._numbered = spec.driver.numbered
        self._char_time = spec.link.char_time
        self._codec = spec.driver.codec()
        self._connection: Connection | None = None
        self._offline: Fault | None = None
        self._flights: dict[Hashable, Job] = {}
        self._again: deque[Job] = deque()  # retries and the later parts of writes, which go first
        self._results: deque[tuple[Done, Result]] = deque()
        self._advancing = False
        self._hold = self._heard = self._used = self._opened = self._sweep_at = 0.0
        self._pause_at = math.inf
        self._silences = 0
        self._needed = trio.Event()
        self._alarm: Alarm | None = None
        self._fine: Alarm | None = None
        if spec.link.listen:
            self._offline = Fault(Cause.OFFLINE, f"nothing has connected to {spec.link} yet")
            self.health.enter("waiting")

    def adopt(self, devices: list[DeviceSpec]) -> None:
        """Devices may come and go while the link stays open."""
        self.spec = devices[0]
        self.names = tuple(device.name for device in devices)
        self.health.name = self.link.name = ", ".join(self.names)
        self._gap = max(device.options.gap for device in devices)

    def start(self, nursery: trio.Nursery) -> None:
        self._alarm = Alarm(nursery, self._ring)
        self._fine = FineAlarm(nursery, self._ring) if self._char_time else self._alarm
        nursery.start_soon(self.link.serve, self, nursery)
        self._alarm.by(0)

    async def drain(self, why: str) -> None:
        """Refuse what has not been sent, and let the rest finish."""
        self._refuse_all(Fault(Cause.OFFLINE, why))
        while self._flights or self._again:
            await trio.sleep(0.005)
        self._alarm = self._fine = None

    # Jobs

    def submit(self, task: Task, caller: Caller, done: Done) -> None:
        now = trio.current_time()
        if self._offline or now < task.unit.skip_until:
            done(self._offline or Fault(Cause.TIMEOUT, task.unit.health.last_error))
            return
        job, queue = Job(task, caller, done), self.queue
        job.queued = now
        if not (queue.size or self._again or self._advancing or task.writes) and self._free(now):
            # Nobody to take turns or share with.
            if self._begin(job, now):
                self._send(job, now)
                return
        else:
            full = queue.size >= self.spec.options.max_queue and not caller.background
            refused = queue.make_room(job) if full else None
            if refused:
                self._results.append((refused.done, _FULL))
            if refused is not job:
                queue.add(job)
                self._wake(now + _SWEEP)
                if not self._connection:
                    self._needed.set()
        self._advance(now)

    def _free(self, now: float) -> bool:
        """Whether a frame may leave now. If not, something is sure to call `_advance` again."""
        connection, flights = self._connection, self._flights
        if not connection or connection.closed or len(flights) >= self._in_flight:
            return False
        if now < self._hold or now < connection.quiet_at:
            if self._fine:
                self._fine.by(max(self._hold, connection.quiet_at))
            return False
        if flights:
            return not next(iter(flights.values())).task.exclusive
        # Unread bytes would pass for the answer, where replies carry no number.
        return self._numbered or not connection.readable()

    def _advance(self, now: float) -> None:
        if self._advancing:
            return
        self._advancing = True
        queue, again, results = self.queue, self._again, self._results
        try:
            while True:
                # The next request leaves before the last result is handed on, so that the device works meanwhile.
                while (again or queue.size) and self._free(now):
                    job = again.popleft() if again else self._share(queue.take())
                    if job.task.writes and self._must_wait(job):
                        again.appendleft(job)
                        break
                    if self._begin(job, now):
                        self._send(job, now)
                if not results:
                    return
                while results:
                    done, result = results.popleft()
                    done(result)
        finally:
            self._advancing = False

    def _must_wait(self, job: Job) -> bool:
        if self._flights:
            return job.task.exclusive
        # A write cannot be repeated, so first learn whether the device has just closed an idle connection.
        return bool(self._connection and self._connection.readable())

    def _share(self, job: Job) -> Job:
        read = job.task.read
        if not (read and job.task.limit and self.queue.size) or job.caller.gone:
            return job
        others, start, size = self.queue.companions(job, read)
        return sharing.combine([job, *others], start, size, self._again) if others else job

    def _begin(self, job: Job, now: float) -> bool:
        """Give a job its exchange, unless it should no longer be sent."""
        task = job.task
        if not job.begun:
            if job.caller.gone or now > job.deadline:
                self._finish(job, _GONE if job.caller.gone else job.bad or _EXPIRED)
                return False
            if now < task.unit.skip_until:
                self._finish(job, Fault(Cause.TIMEOUT, task.unit.health.last_error))
                return False
        if task.exchange:
            job.exchange = task.exchange
        elif task.write and not job.steps:
            job.steps = task.device.driver.write(task.write)
            return self._step(job, None)
        return True

    def _step(self, job: Job, data: bytes | None) -> bool:
        assert job.steps
        try:
            job.exchange = next(job.steps) if data is None else job.steps.send(data)
        except StopIteration as end:
            unanswered = job.task.unit.broadcast and not (job.task.device.options.ack_broadcast or end.value)
            self._finish(job, _BROADCAST if unanswered else end.value)
            return False
        if job.task.unit.broadcast and not job.exchange.writes:
            self._finish(job, Fault(Cause.FUNCTION, "a broadcast cannot read, change and write; set mask_write"))
            return False
        return True

    def _send(self, job: Job, now: float) -> None:
        connection, task, exchange = self._connection, job.task, job.exchange
        assert connection
        if not self._numbered and self._codec.framer.buffer:
            self._trouble(self._codec.framer.flush(), fatal=False)
        key, frame = self._codec.encode(task.unit.number, exchange)
        (connection.send_soon if self._in_flight > 1 else connection.send)(frame)
        wait = task.device.options.timeout
        if self._char_time:
            wait += task.device.wire_time(len(exchange.body), exchange.reply_size) + self.spec.link.silence
            self.load.add(now, len(frame) * self._char_time + 2 * self.spec.link.silence)
        if task.unit.broadcast:
            key, wait = job, len(frame) * self._char_time + BROADCAST_QUIET
        self._flights[key] = job
        job.sent = self._used = now
        job.due, job.generation, job.bad = now + wait, task.unit.cache.generation, None
        if exchange.writes:
            job.begun = True
        if self._gap:
            self._hold = now + self._gap
        self._wake(job.due)
        if self._taps:
            tell(self._taps, self.names, connection.peer, self.spec.adapter, frame, sent=True, is_request=True)

    def _finish(self, job: Job, result: Result) -> None:
        task = job.task
        if job.begun:  # even if it failed, it may have been done
            self.units.written(task, everywhere=self._numbered or task.unit.broadcast)
        elif task.cached and task.read and isinstance(result, bytes) and job.generation == task.unit.cache.generation:
            task.unit.cache.put(task.read, result, job.sent)
        self._results.append((job.done, result))

    def _fail(self, job: Job, fault: Fault, now: float) -> bool:
        """An exchange got no usable reply. Returns whether it will be tried again."""
        unit = job.task.unit
        unit.health.record(now - job.sent)
        unit.health.failed(fault)
        job.attempts += 1
        job.bad = fault
        if job.exchange.writes or job.attempts > job.task.device.options.retries or unit.skip_until or self._offline:
            self._finish(job, fault)
            return False
        self._again.append(job)
        return True

    # Replies

    def _receive(self, data: bytes) -> None:
        now = trio.current_time()
        framer = self._codec.framer
        self._heard = now
        if self._char_time:
            self.load.add(now, len(data) * self._char_time)
        if not self._numbered and not self._flights and data and self._hold > now + self._gap:
            self._hold = max(self._hold, now + self.spec.options.guard)  # the late reply is still coming in
        self._take(framer.feed(data), now)
        if framer.buffer:
            if self._connection and self._connection.datagrams:
                self._take(framer.pause(), now)
                if framer.buffer:
                    self._trouble(framer.flush())
            elif framer.hears_pauses:
                self._pause_at = now + self.spec.link.pause
                self._wake(self._pause_at)
        self._advance(now)

    def _take(self, items: list[bytes | Trouble], now: float) -> None:
        connection = self._connection
        assert connection
        for item in items:
            if isinstance(item, Trouble):
                self._trouble(item)
                continue
            if self._taps:
                tell(self._taps, self.names, connection.peer, self.spec.adapter, item, sent=False, is_request=False)
            reply = self._codec.decode(item)
            if reply.trouble:
                self._trouble(reply.trouble)
            job = self._flights.get(reply.key)
            if job is None:
                if not reply.trouble and not self.units.notice(reply, now):
                    self._trouble(_STALE)
                continue
            result = job.exchange.parse(reply.body)
            if isinstance(result, Fault) and result.cause is Cause.BAD_REPLY:
                if not self.units.notice(reply, now):  # the real reply may still come, so the timeout keeps running
                    job.bad = result
                    self._trouble(Trouble("shape", result.detail))
                continue
            connection.proven = True
            self._answered(reply, job, result, now)

    def _answered(self, reply: Reply, job: Job, result: Result, now: float) -> None:
        del self._flights[reply.key]
        unit = job.task.unit
        unit.health.record(now - job.sent)
        if unit.health.state != "up":
            unit.answered()
            self.health.up(f"{self.spec.link} works again")
        self._silences = 0
        if self._gap:
            self._hold = now + self._gap
        if job.unanswered_since < now and not self._numbered:
            # This may be the answer to the first attempt; then another is as long on its way.
            self._hold = now + (now - job.unanswered_since) + self.spec.options.guard
            job.unanswered_since = math.inf
        if isinstance(result, Fault):
            unit.health.failed(result)
        elif job.steps:
            job.attempts = 0
            if self._step(job, result):
                self._again.appendleft(job)
            return
        self._finish(job, result)

    def _trouble(self, trouble: Trouble, *, fatal: bool = True) -> None:
        self.health.troubled(trouble)
        connection = self._connection
        if not connection:
            return
        if trouble.kind in ("checksum", "partial", "framing", "echo"):
            for job in self._flights.values():
                job.bad = Fault(Cause.BAD_REPLY, trouble.detail)
        if self._taps and trouble.data:
            names, adapter, said = self.names, self.spec.adapter, trouble.detail
            tell(self._taps, names, connection.peer, adapter, trouble.data, sent=False, is_request=False, trouble=said)
        if trouble.fatal and fatal and not (connection.datagrams or self._char_time):
            connection.close(trouble.detail)

    # Time

    def _wake(self, when: float) -> None:
        if self._alarm and when < self._alarm.due:
            self._alarm.by(when)

    def _ring(self) -> None:
        now = trio.current_time()
        connection = self._connection
        if connection and now >= self._pause_at:
            self._pause_at = math.inf
            self._take(self._codec.framer.pause(), now)
        for key, job in list(self._flights.items()):
            if now >= job.due:
                del self._flights[key]
                self._timed_out(job, now)
        if now >= self._sweep_at:
            self._sweep(now)
        self._advance(now)
        if self.queue.size or self._again:
            self._wake(now + _SWEEP)
        self._wake(min([self._pause_at, *(job.due for job in self._flights.values())]))
        if connection and not connection.closed:
            self._mind_connection(connection, now)

    def _timed_out(self, job: Job, now: float) -> None:
        connection, task, spec = self._connection, job.task, self.spec
        assert connection
        if task.unit.broadcast:
            if not job.steps:
                self._finish(job, _BROADCAST)
            elif self._step(job, b""):
                self._again.appendleft(job)
            return
        if self._codec.framer.buffer:
            self._trouble(self._codec.framer.flush())
        if not self._numbered:
            self._hold = now + max(spec.options.guard, self._gap)
        who = f"unit {task.unit.number} on " if spec.adapter.has_units else ""
        advice = "wiring, speed and unit id" if self._char_time else "that it runs, and its protocol and unit id"
        fault = job.bad or Fault(Cause.TIMEOUT, f"no reply from {who}{spec.link}; check {advice}")
        if fault.cause is Cause.TIMEOUT or self._heard < job.sent:
            job.unanswered_since = min(job.unanswered_since, job.sent)
        if not self._fail(job, fault, now):
            if fault.cause is Cause.TIMEOUT:
                task.unit.kept_silent(now, fault.detail)
            else:
                task.unit.health.down(fault.detail)
        self._silences = self._silences + 1 if self._heard < job.sent else 0
        if job.exchange.writes or self._char_time:
            connection.retract()
        wedged = self._silences >= _SILENT_BEFORE_REDIAL * self._in_flight and not spec.link.listen
        wedged = wedged and not (self._char_time and now < self._opened + _REOPEN_AFTER)
        if wedged or (spec.driver.reconnects_on_timeout and not self._char_time):
            connection.proven = True
            connection.close("no reply")

    def _sweep(self, now: float) -> None:
        """Refuse on time what would be refused at its turn."""
        self._sweep_at = now + _SWEEP / 2
        for job in (*self.queue.jobs(), *self._again):
            if not self._connection and now - max(job.queued, self._used) > max(job.task.device.options.timeout, 1):
                fault = Fault(Cause.OFFLINE, f"{self.spec.link} is not connected")
            elif not job.begun and (job.caller.gone or now > job.deadline):
                fault = _GONE if job.caller.gone else job.bad or _EXPIRED
            else:
                continue
            if job.waiting:
                self.queue.remove(job)
            else:
                self._again.remove(job)
            self._finish(job, fault)

    def _mind_connection(self, connection: Connection, now: float) -> None:
        spec = self.spec
        if now < self._opened + SETTLED:
            self._wake(self._opened + SETTLED)
        elif not connection.datagrams:
            self.health.up(f"{spec.link} is open again")
        keep_alive = spec.adapter.keep_alive if spec.options.keep_alive is None else spec.options.keep_alive
        idle = spec.options.idle_close or (0 if connection.datagrams and not spec.options.keep_alive else keep_alive)
        if not idle or self._flights or self._again or self.queue.size:
            return
        if now < self._used + idle:
            self._wake(self._used + idle)
        elif spec.options.idle_close:
            connection.proven = True
            connection.close("idle")
        elif probe := spec.driver.probe():
            self._used = now
            self._wake(now + idle)
            task = Task(spec, self.units.get(spec, None), spec.driver.read(probe))
            self.submit(task, Caller("keep-alive", background=True), lambda result: None)

    # The link

    async def wanted(self) -> None:
        while self.spec.options.idle_close and not (self.queue.size or self._again or self._offline):
            self.health.enter("idle")
            self._needed = trio.Event()
            await self._needed.wait()

    async def use(self, connection: Connection) -> None:
        if not self._alarm:  # drained
            await trio.sleep_forever()
        if self._connection:  # a device that dials in again has lost its old connection
            self._lost(self._connection, "replaced by a new connection")
        self._connection, self._codec, self._offline = connection, self.spec.driver.codec(), None
        self._opened = self._used = now = trio.current_time()
        self._hold = max(self._hold, now + self.spec.options.connect_delay)
        self._silences = 0
        if self.health.state != "down":
            self.health.up()
        self._wake(now)
        try:
            await connection.pump(self._receive)
        finally:
            if self._connection is connection:
                self._lost(connection, connection.reason)
                if self.spec.link.listen and self._alarm:
                    self.link_down(f"{connection.peer} left {self.spec.link} ({connection.reason})")

    def _lost(self, connection: Connection, reason: str) -> None:
        now = trio.current_time()
        connection.retract()
        connection.close(reason)
        self._connection, self._pause_at, self._used = None, math.inf, now
        self.units.forget_values()
        flights, self._flights = self._flights, {}
        lost = Fault(Cause.OFFLINE, f"lost {self.spec.link} ({reason})")
        # What a write has read or written so far may not have survived: the device may have restarted.
        for job in [job for job in self._again if job.steps]:
            self._again.remove(job)
            self._finish(job, lost)
        for job in flights.values():
            if job.steps:
                self._finish(job, lost)
            else:
                self._fail(job, job.bad or lost, now)
            if not self._numbered:
                self._hold = max(self._hold, job.due)  # a serial server may pass its reply to the next connection
        self._wake(now + _SWEEP)
        self._advance(now)

    def link_down(self, why: str) -> None:
        self.health.down(why)
        self._refuse_all(Fault(Cause.OFFLINE, why))

    def _refuse_all(self, fault: Fault) -> None:
        self._offline = fault
        for job in self.queue.jobs():
            self.queue.remove(job)
            self._finish(job, fault)
        for job in [job for job in self._again if not job.begun]:
            self._again.remove(job)
            self._finish(job, fault)
        self._advance(trio.current_time())
