"""One client of a server. Its requests are answered in order, and a write waits for all that came before it."""

import math
import time
from collections import deque
from typing import Protocol

import attrs
import trio

from bridge.links.connection import Connection, Waited
from bridge.links.echo import FOUND, ReplyEcho
from bridge.loop.timers import Alarm, FineAlarm
from bridge.observe.health import Health, Load
from bridge.observe.trace import Frame, Tap, tell
from bridge.routing.router import Router
from bridge.servers.spec import ServerSpec
from bridge.steps import GONE, Caller
from protocols.model import Cause, Fault, Native, Outcome, Request, Trouble

_GIVEN_UP = 0.25  # a client that hung up while its request waited this long had stopped expecting a reply
_MAX_REFUSALS = 1024  # that wait for their turn to be sent
_BUSY = Fault(Cause.BUSY, "the client has more than max_pending requests open")
_EXPIRED = Fault(Cause.EXPIRED, "the request waited too long behind the client's others, and was not sent")
_MAY_NOT_WRITE = Fault(Cause.READ_ONLY, "the client may not write")
_MAY_NOT_ASK = Fault(Cause.FUNCTION, "the role in the client's certificate is not in roles")


class Owner(Protocol):
    """The server, as its sessions see it. A reload replaces `router`, so a session never keeps it."""

    spec: ServerSpec
    nursery: trio.Nursery
    router: Router
    taps: list[Tap]
    health: Health
    load: Load
    closing: bool


class _Slot:
    __slots__ = ("arrived", "frame", "outcome", "request", "session", "wanted")

    def __init__(self, session: "Session", frame: bytes, request: Request, arrived: float) -> None:
        self.session = session
        self.frame = frame
        self.request = request
        self.arrived = arrived
        self.wanted = not request.broadcast
        self.outcome: Outcome | None = None

    def done(self, outcome: Outcome) -> None:
        session = self.session
        session.running -= 1
        if len(session.slots) == 1 and not session.on_line:  # it waits for nothing, and nothing waits for it
            session.reply(session.slots.pop(), outcome)
        else:
            self.outcome = outcome
            session.advance()


class Session:
    def __init__(self, server: Owner, connection: Connection, number: int) -> None:
        spec = server.spec
        self.connection = connection
        self.caller = Caller(connection.peer, number=number, push=self._push)
        self.rights = spec.options.rights(connection.host, connection.role)
        self.since = time.time()
        self._clock = trio.lowlevel.current_clock().current_time
        self.heard = self._clock()
        self.requests = 0
        self.running = 0
        self.slots: deque[_Slot] = deque()  # not yet answered
        self._held: deque[_Slot] = deque()  # not yet started
        self._writing = self._dismissed = False
        self._advancing = False
        self._server = server
        self._options = spec.options
        self._char_time = spec.link.char_time
        self.on_line = bool(self._char_time)
        self._codec = spec.face.codec(lambda unit: server.router.serves(unit))
        self._alarm = (FineAlarm if self._char_time else Alarm)(server.nursery, self._on_timer)
        self._one_at_a_time = not (spec.adapter.numbered or spec.adapter.pipelines)  # as a master on a line asks
        watches = self._one_at_a_time and not spec.link.echo
        self._echo = ReplyEcho(self._char_time, spec.link.silence) if watches else None
        self._pause_at = self._frame_due = math.inf
        if self._options.idle_timeout and not self._char_time:
            self._alarm.by(self.heard + self._options.idle_timeout)

    def receive(self, data: bytes) -> None:
        self.heard = now = self._clock()
        framer = self._codec.framer
        if self._echo and self._echo.expected:
            data = self._without_echo(self._echo, data, now)
        fresh = not framer.buffer
        items = framer.feed(data)
        if self._char_time:
            self._server.load.add(now, len(data) * self._char_time)
        if framer.buffer:
            if self.connection.datagrams:
                items += framer.pause()
                items += [framer.flush()] if framer.buffer else []
            else:
                self._await_rest(now, restart=fresh or bool(items))
        if waited := self.connection.waited:
            self._take_late(items, now, waited)
        else:
            self._take(items, now)

    def _without_echo(self, echo: ReplyEcho, data: bytes, now: float) -> bytes:
        known, waited = echo.echoes, self.connection.waited
        data = echo.strip(data, now - waited.first if waited else now)
        if echo.echoes and not known:
            self._trouble(FOUND)
        return data

    def _take_late(self, items: list[bytes | Trouble], now: float, waited: Waited) -> None:
        """After a stall. Only the newest bytes can be dated; the others may be as old as the stall."""
        dated = len(items) - (not self._codec.framer.buffer)
        gone = waited.hung_up and waited.last > _GIVEN_UP
        self._take(items[:dated], now - waited.first, abandoned=gone or self._one_at_a_time)
        self._take(items[dated:], now - waited.last, abandoned=gone)

    async def finish(self) -> None:
        """The client has stopped sending. It may still be listening, so answer what has left for a device."""
        self.caller.gone = True
        while self.slots and not self.connection.closed:
            await trio.sleep(0.005)

    def dismiss(self) -> None:
        async def see_out() -> None:
            await self.finish()
            self.connection.proven = True
            self.connection.close("the server's settings have changed")

        self._dismissed = self.caller.gone = True
        self._server.nursery.start_soon(see_out)

    def close(self) -> None:
        self._alarm.close()

    def _take(self, items: list[bytes | Trouble], now: float, *, abandoned: bool = False) -> None:
        server, connection, slots = self._server, self.connection, self.slots
        for frame in items:
            if connection.closed or server.closing or self._dismissed:
                return
            if not isinstance(frame, bytes):
                self._trouble(frame)
                continue
            if server.taps:
                self._tell(frame, sent=False)
            request = self._codec.decode(frame)
            if slots and self._has_given_up(now):
                self._forget_requests()
            if request is None or (self._char_time and not self._is_for_us(request)):
                continue
            if request.trouble:
                server.health.troubled(request.trouble)
            self.requests += 1
            connection.proven = True
            slot = _Slot(self, frame, request, now)
            if abandoned:
                slot.wanted = False
            if slots and len(slots) >= self._options.max_pending:
                self._refuse(slot)
                continue
            slots.append(slot)
            if self._held or self.running:
                self._held.append(slot)
                self.advance()
            else:
                self._start(slot)

    def _has_given_up(self, now: float) -> bool:
        """Judging by a new frame. Over a network, those that come in one burst are taken for a pipeline."""
        spec = self._server.spec
        if self._char_time:
            return not spec.adapter.numbered
        return self._one_at_a_time and now - self.slots[-1].arrived > spec.link.pause

    def _forget_requests(self) -> None:
        """A late reply would pass for the new request's."""
        for slot in self.slots:
            slot.wanted = False
        if not any(slot.request.broadcast for slot in self.slots):
            self.caller.gone = True
            self.caller = attrs.evolve(self.caller, gone=False)

    def _is_for_us(self, request: Request) -> bool:
        return request.broadcast or request.unit is None or self._server.router.serves(request.unit)

    def _refuse(self, slot: _Slot) -> None:
        slot.outcome = _BUSY
        if self._server.spec.adapter.numbered:
            self.reply(slot, _BUSY)
        elif len(self.slots) < self._options.max_pending + _MAX_REFUSALS:
            self.slots.append(slot)
        else:
            self._trouble(Trouble("flood", "a client sends requests faster than any can be answered", fatal=True))

    def advance(self) -> None:
        if self._advancing:
            return
        self._advancing = True
        slots, held = self.slots, self._held
        try:
            while True:
                while slots and (outcome := slots[0].outcome) is not None:
                    if self._char_time and slots[0].wanted and not self._line_is_free():
                        break
                    self.reply(slots.popleft(), outcome)
                if not held or (self.running and (self._writing or held[0].request.writes)):
                    return
                self._start(held.popleft())
        finally:
            self._advancing = False

    def _start(self, slot: _Slot) -> None:
        request, caller = slot.request, self.caller
        deadline = slot.arrived + self._options.max_wait
        self.running += 1
        if self.rights != "write" and (request.writes or self.rights == "none"):
            slot.done(_MAY_NOT_ASK if self.rights == "none" else _MAY_NOT_WRITE)
        elif caller.gone or not (slot.wanted or request.broadcast):
            slot.done(GONE)
        elif request.writes and self._clock() > deadline:
            slot.done(_EXPIRED)
        else:
            router = self._server.router
            plan = router.plans.get(request) or router.plan(request)
            caller.deadline, self._writing = deadline, request.writes
            plan(caller, slot.done)

    def reply(self, slot: _Slot, outcome: Outcome) -> None:
        health = self._server.health
        if isinstance(outcome, Fault):
            if outcome.cause is Cause.UNANSWERED:
                slot.wanted = False
            else:
                health.failed(outcome)
        if slot.wanted:
            codec = self._codec
            if codec.tells_mode:
                router = self._server.router
                codec.mode = router.mode(slot.request) if router.has_plcs else None
            frame = codec.encode(slot.frame, slot.request, outcome)
            self._send(frame)
            if self._echo:
                self._echo.sent(frame, self._clock(), is_request=frame == slot.frame)
        health.record(self._clock() - slot.arrived)

    def _send(self, frame: bytes) -> None:
        self.connection.send(frame)
        if self._char_time:
            self._server.load.add(self.heard, len(frame) * self._char_time + 2 * self._server.spec.link.silence)
        if self._server.taps:
            self._tell(frame, sent=True)

    def _line_is_free(self) -> bool:
        if self._clock() >= self.connection.quiet_at:
            return True
        self._alarm.by(self.connection.quiet_at)
        return False

    def _push(self, unit: int, message: Native) -> None:
        if self.rights != "none" and (frame := self._codec.announce(unit, message)):
            self._send(frame)

    def _await_rest(self, now: float, *, restart: bool) -> None:
        if self._char_time or restart:
            self._frame_due = now + self._server.spec.frame_timeout
        if self._codec.framer.hears_pauses:
            self._pause_at = now + self._server.spec.link.pause
        self._alarm.by(min(self._pause_at, self._frame_due))

    def _on_timer(self) -> None:
        now, framer, idle = self._clock(), self._codec.framer, self._options.idle_timeout
        if framer.buffer or (idle and now >= self.heard + idle):
            self.connection.pull()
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
            if now >= self.heard + idle and not self.slots:
                self.connection.close("idle")
            else:
                self._alarm.by(max(self.heard + idle, now + 0.05))

    def _trouble(self, trouble: Trouble) -> None:
        self._server.health.troubled(attrs.evolve(trouble, detail=f"{trouble.detail} (from {self.connection.peer})"))
        if self._server.taps and trouble.data:
            self._tell(trouble.data, sent=False, trouble=trouble.detail)
        if trouble.fatal and not (self._char_time or self.connection.datagrams):
            if trouble.reply:
                self._send(trouble.reply)
            self.connection.close(trouble.detail)

    def _tell(self, data: bytes, *, sent: bool, trouble: str = "") -> None:
        spec, peer = self._server.spec, self.connection.peer
        tell(self._server.taps, Frame((spec.name,), peer, spec.adapter, sent, not sent, data, trouble))
