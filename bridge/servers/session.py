"""One client of a server: its bytes become requests for the router, and their outcomes become replies."""

import math
import time
from collections import deque
from typing import Protocol

import attrs
import trio

from bridge.links.connection import Connection, Waited
from bridge.links.echo import FOUND, Echo, ReplyEcho
from bridge.loop.timers import Alarm, FineAlarm
from bridge.observe.health import Health, Load
from bridge.observe.trace import Frame, Tap, tell
from bridge.routing.router import Router
from bridge.servers.spec import ServerSpec
from bridge.steps import GONE, Caller
from protocols.model import Cause, Fault, Native, Outcome, Request, Trouble

# A client that hung up after its request had waited this long in a stall is taken to have given that request up.
_CLIENT_GAVE_UP_AFTER = 0.25
_MAX_REFUSALS = 1024  # At most this many "busy" replies may queue behind a client's other requests.
_BUSY = Fault(Cause.BUSY, "the client has more than max_pending requests open")
_EXPIRED = Fault(Cause.EXPIRED, "the request waited too long behind the client's others, and was not sent")
_MAY_NOT_WRITE = Fault(Cause.READ_ONLY, "the client may not write")
_MAY_NOT_ASK = Fault(Cause.FUNCTION, "the role in the client's certificate is not in roles")


class SessionOwner(Protocol):
    """The server, as its sessions see it. A reload replaces `router`, so a session never keeps it."""

    spec: ServerSpec
    nursery: trio.Nursery
    router: Router
    taps: list[Tap]
    health: Health
    load: Load
    closing: bool


class _PendingRequest:
    """A request, from its arrival until it is answered."""

    __slots__ = ("arrived", "frame", "outcome", "request", "session", "wanted")

    def __init__(self, session: "ClientSession", frame: bytes, request: Request, arrived: float) -> None:
        self.session = session
        self.frame = frame
        self.request = request
        self.arrived = arrived
        self.wanted = not request.broadcast  # Whether a reply is to be sent.
        self.outcome: Outcome | None = None

    def done(self, outcome: Outcome) -> None:
        session = self.session
        session.running -= 1
        # This is the usual case: no other request is open, and there is no silence on a serial line to wait for.
        if len(session.unanswered) == 1 and not session.is_serial:
            session.reply(session.unanswered.pop(), outcome)
        else:
            self.outcome = outcome
            session.advance()


class ClientSession:
    """The requests of one connection, and the order in which they run and are answered.

    A request passes through these methods:

        receive    cuts the bytes into frames, and drops an echo of the last reply
        _take      decodes each frame, and appends it to `unanswered`; if it cannot start yet, to `_waiting` too
        _start     checks the client's rights and the request's age, and runs the router's plan for it
        reply      encodes the outcome and sends it

    A client may send many requests without waiting. Reads then run side by side, but a write runs alone, so each read
    sees exactly the writes that were sent before it. `advance` sends the replies that are ready, in the order of the
    requests, and starts what may start. Only a "busy" reply may overtake others, and only in a protocol whose frames
    are numbered.

    A master that sends one request at a time has given up on the last when it sends another. The old request is then
    not answered, and is withdrawn if it has not left for its device.

    Invariant: each request in `unanswered` is waiting, running, or finished with an `outcome`. `running` counts those
    of the second kind. A write that is running is the only one, and a request waits only while another runs.
    """

    def __init__(self, server: SessionOwner, connection: Connection, number: int) -> None:
        spec = server.spec
        self.connection = connection
        self.caller = Caller(connection.peer, number=number, push=self._push)
        self.rights = spec.options.rights(connection.host, connection.role)
        self.since = time.time()
        self._clock = trio.lowlevel.current_clock().current_time
        self.heard = self._clock()  # When the client last sent anything.
        self.requests = 0
        self.running = 0
        self.unanswered: deque[_PendingRequest] = deque()  # Oldest first.
        self._waiting: deque[_PendingRequest] = deque()  # Those of `unanswered` that have not been started.
        self._writing = False  # Whether the request that was started last is a write.
        self._dismissed = False  # A reload has changed the server's settings, so no more requests are taken.
        self._advancing = False  # A plan may finish at once, and must not enter `advance` a second time.
        self._server = server
        self._options = spec.options
        self._char_time = spec.link.char_time
        self.is_serial = bool(self._char_time)
        self._codec = spec.face.codec(lambda unit: server.router.serves(unit))
        self._alarm = (FineAlarm if self._char_time else Alarm)(server.nursery, self._on_timer)
        self._one_at_a_time = not (spec.adapter.numbered or spec.adapter.pipelines)
        detects_echo = self._one_at_a_time and not spec.link.echo
        self._echo = ReplyEcho(self._char_time, spec.link.silence) if detects_echo else None
        self._pause_at = math.inf  # When the silence after an unfinished frame is long enough to end it.
        self._frame_due = math.inf  # When an unfinished frame is discarded.
        if self._options.idle_timeout and not self._char_time:
            self._alarm.by(self.heard + self._options.idle_timeout)

    def check_invariants(self) -> None:
        self.connection.check_invariants()
        if self._echo:
            self._echo.check_invariants()
        unfinished = {each for each in self.unanswered if each.outcome is None}
        assert unfinished.issuperset(self._waiting), "a request that waits to start is finished or answered"
        running = unfinished.difference(self._waiting)
        assert len(running) == self.running, f"{len(running)} requests are running, and {self.running} are counted"
        assert len(running) < 2 or not any(each.request.writes for each in running), "a write does not run alone"
        assert running or not self._waiting, "a request waits though none is running"

    def receive(self, data: bytes) -> None:
        self.heard = now = self._clock()
        framer = self._codec.framer
        if self._echo and self._echo.expected:
            data = self._without_echo(self._echo, data, now)
        starts_frame = not framer.buffer
        items = framer.feed(data)
        if self._char_time:
            self._server.load.add(now, len(data) * self._char_time)
        if framer.buffer:
            if self.connection.datagrams:
                items += framer.pause()
                if framer.buffer:  # A frame never continues in the next datagram.
                    items.append(framer.flush())
            else:
                self._await_rest(now, restart=starts_frame or bool(items))
        if waited := self.connection.waited:
            self._take_late(items, now, waited)
        else:
            self._take(items, now)

    def _without_echo(self, echo: ReplyEcho, data: bytes, now: float) -> bytes:
        before, waited = echo.state, self.connection.waited
        data = echo.strip(data, now - waited.first if waited else now)
        if echo.state is not before and echo.state is Echo.PRESENT:
            self._trouble(FOUND)
        return data

    def _take_late(self, items: list[bytes | Trouble], now: float, waited: Waited) -> None:
        """Take frames that waited in the kernel through a stall, each with the earliest time that it can have come.

        The kernel knows only when the newest bytes came. That dates the last frame, unless the start of another follows
        it. All the other frames may be as old as the stall.
        """
        undated = len(items) if self._codec.framer.buffer else len(items) - 1
        gone = waited.hung_up and waited.last > _CLIENT_GAVE_UP_AFTER
        self._take(items[:undated], now - waited.first, abandoned=gone or self._one_at_a_time)
        self._take(items[undated:], now - waited.last, abandoned=gone)

    async def finish(self) -> None:
        """Wait for the outstanding replies. The client has stopped sending, but it may still be listening."""
        self.caller.gone = True
        while self.unanswered and not self.connection.closed:
            await trio.sleep(0.005)

    def dismiss(self) -> None:
        """Take no more requests, and close the connection when those that are running have been answered."""

        async def close_when_answered() -> None:
            await self.finish()
            self.connection.proven = True  # The link is not at fault, so it reopens without back-off.
            self.connection.close("the server's settings have changed")

        self._dismissed = self.caller.gone = True
        self._server.nursery.start_soon(close_when_answered)

    def close(self) -> None:
        self._alarm.close()

    def _take(self, items: list[bytes | Trouble], now: float, *, abandoned: bool = False) -> None:
        server, connection, unanswered = self._server, self.connection, self.unanswered
        for frame in items:
            if connection.closed or server.closing or self._dismissed:
                return
            if not isinstance(frame, bytes):
                self._trouble(frame)
                continue
            if server.taps:
                self._trace(frame, sent=False)
            request = self._codec.decode(frame)
            if unanswered and self._has_given_up(now):
                self._forget_requests()
            if request is None or (self._char_time and not self._is_for_us(request)):
                continue
            if request.trouble:
                server.health.troubled(request.trouble)
            self.requests += 1
            connection.proven = True
            pending = _PendingRequest(self, frame, request, now)
            if abandoned:
                pending.wanted = False
            if unanswered and len(unanswered) >= self._options.max_pending:
                self._refuse(pending)
                continue
            unanswered.append(pending)
            if self._waiting or self.running:
                self._waiting.append(pending)
                self.advance()
            else:
                self._start(pending)

    def _has_given_up(self, now: float) -> bool:
        """Whether a new frame shows that the client has stopped waiting for its earlier requests.

        Over a network, frames that come in one burst are taken to be pipelined.
        """
        spec = self._server.spec
        if self._char_time:
            return not spec.adapter.numbered
        return self._one_at_a_time and now - self.unanswered[-1].arrived > spec.link.pause

    def _forget_requests(self) -> None:
        """Answer none of the open requests, since the client would take a late reply for that of its new request."""
        for pending in self.unanswered:
            pending.wanted = False
        # Marking the caller as gone withdraws what has not been sent. A broadcast must still go: nobody waits for it.
        if not any(pending.request.broadcast for pending in self.unanswered):
            self.caller.gone = True
            self.caller = attrs.evolve(self.caller, gone=False)

    def _forget_requests_after_a_gap(self) -> None:
        """A request was withdrawn. Without frame numbers, the client would take the next reply for its answer."""
        for pending in self.unanswered:
            pending.wanted = False

    def _is_for_us(self, request: Request) -> bool:
        """On a shared serial line, a request for a unit without routes is for another slave, and gets no reply."""
        return request.broadcast or request.unit is None or self._server.router.serves(request.unit)

    def _refuse(self, pending: _PendingRequest) -> None:
        """Answer "busy" to a request beyond max_pending. Without frame numbers, that reply must keep its place."""
        pending.outcome = _BUSY
        if self._server.spec.adapter.numbered:
            self.reply(pending, _BUSY)
        elif len(self.unanswered) < self._options.max_pending + _MAX_REFUSALS:
            self.unanswered.append(pending)
        else:
            self._trouble(Trouble("flood", "a client sends requests faster than any can be answered", fatal=True))

    def advance(self) -> None:
        """Send the replies that are ready, oldest first, and start the waiting requests that may run."""
        if self._advancing:
            return
        self._advancing = True
        unanswered, waiting = self.unanswered, self._waiting
        try:
            while True:
                while unanswered and (outcome := unanswered[0].outcome) is not None:
                    if self._char_time and unanswered[0].wanted and not self._line_is_free():
                        break
                    self.reply(unanswered.popleft(), outcome)
                if not waiting:
                    return
                if self.running and (self._writing or waiting[0].request.writes):  # A write runs alone.
                    return
                self._start(waiting.popleft())
        finally:
            self._advancing = False

    def _start(self, pending: _PendingRequest) -> None:
        request, caller = pending.request, self.caller
        deadline = pending.arrived + self._options.max_wait
        self.running += 1
        if self.rights != "write" and (request.writes or self.rights == "none"):
            pending.done(_MAY_NOT_ASK if self.rights == "none" else _MAY_NOT_WRITE)
        elif caller.gone or not (pending.wanted or request.broadcast):
            pending.done(GONE)
        elif request.writes and self._clock() > deadline:
            pending.done(_EXPIRED)
        else:
            router = self._server.router
            plan = router.plans.get(request) or router.plan(request)
            if router.asks_modes and self._codec.wants_mode(request):
                plan = router.with_modes(request, plan)
            caller.deadline, self._writing = deadline, request.writes
            plan(caller, pending.done)

    def reply(self, pending: _PendingRequest, outcome: Outcome) -> None:
        health = self._server.health
        if isinstance(outcome, Fault):
            if outcome.cause is Cause.UNANSWERED:
                pending.wanted = False
                if self.caller.gone and not self._server.spec.adapter.numbered:
                    self._forget_requests_after_a_gap()
            else:
                health.failed(outcome)
        if pending.wanted:
            codec = self._codec
            if codec.tells_mode:
                router = self._server.router
                codec.mode = router.mode(pending.request) if router.has_plcs else None
            frame = codec.encode(pending.frame, pending.request, outcome)
            self._send(frame)
            if self._echo:
                self._echo.sent(frame, self._clock(), is_request=frame == pending.frame)
        health.record(self._clock() - pending.arrived)

    def _send(self, frame: bytes) -> None:
        self.connection.send(frame)
        if self._char_time:
            self._server.load.add(self.heard, len(frame) * self._char_time + 2 * self._server.spec.link.silence)
        if self._server.taps:
            self._trace(frame, sent=True)

    def _line_is_free(self) -> bool:
        """Whether the silence between frames is over. If it is not, `advance` is called again when it is."""
        if self._clock() >= self.connection.quiet_at:
            return True
        self._alarm.by(self.connection.quiet_at)
        return False

    def _push(self, unit: int, message: Native) -> None:
        """Send a frame that a device sent unasked, such as an ezTCP notification."""
        if self.rights != "none" and (frame := self._codec.announce(unit, message)):
            self._send(frame)

    def _await_rest(self, now: float, *, restart: bool) -> None:
        """Set the timers for an unfinished frame. Over a network the limit runs from its first byte, not its last."""
        if self._char_time or restart:
            self._frame_due = now + self._server.spec.frame_timeout
        if self._codec.framer.hears_pauses:
            self._pause_at = now + self._server.spec.link.pause
        self._alarm.by(min(self._pause_at, self._frame_due))

    def _on_timer(self) -> None:
        now, framer, idle = self._clock(), self._codec.framer, self._options.idle_timeout
        if framer.buffer or (idle and now >= self.heard + idle):
            self.connection.pull()  # After a stall, the bytes that seem to be missing may be in the kernel.
        if self.connection.closed:
            return
        if now >= self._pause_at:
            self._pause_at = math.inf
            self._take(framer.pause(), now)
        if not framer.buffer:
            self._frame_due = math.inf
        elif now >= self._frame_due:
            self._frame_due = math.inf
            self._trouble(framer.flush())
        self.advance()
        self._alarm.by(min(self._pause_at, self._frame_due))
        if idle and not self._char_time:
            if now >= self.heard + idle and not self.unanswered:
                self.connection.close("idle")
            else:
                self._alarm.by(max(self.heard + idle, now + 0.05))

    def _trouble(self, trouble: Trouble) -> None:
        self._server.health.troubled(attrs.evolve(trouble, detail=f"{trouble.detail} (from {self.connection.peer})"))
        if self._server.taps and trouble.data:
            self._trace(trouble.data, sent=False, trouble=trouble.detail)
        if trouble.fatal and not (self._char_time or self.connection.datagrams):
            if trouble.reply:
                self._send(trouble.reply)
            self.connection.close(trouble.detail)

    def _trace(self, data: bytes, *, sent: bool, trouble: str = "") -> None:
        spec, peer = self._server.spec, self.connection.peer
        frame = Frame((spec.name,), peer, spec.adapter, sent, not sent, data, trouble, notation=spec.notation)
        tell(self._server.taps, frame)
