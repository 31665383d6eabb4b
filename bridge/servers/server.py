"""A server: its link, its clients and its routes."""

import itertools
import logging

import trio

from bridge.links.connection import Connection
from bridge.links.factory import make_link
from bridge.links.link import SETTLED, LinkUser
from bridge.links.networks import within
from bridge.observe.health import Health, Load
from bridge.observe.trace import Tap
from bridge.routing.router import Router
from bridge.servers.session import ClientSession
from bridge.servers.spec import ServerSpec

log = logging.getLogger(__name__)


class Server(LinkUser):
    """One `[server]` table at work. It makes a `ClientSession` for each connection that its link hands it.

    It outlives any reload that keeps its protocol and port, and is then given a new `router`. When it is removed,
    `close` stops it from taking requests, and `drain` waits for the replies that are outstanding.

    Invariant: each session is stored under its caller's number, which is the lowest that was free when it came.
    """

    nursery: trio.Nursery

    def __init__(self, spec: ServerSpec, taps: list[Tap]) -> None:
        self.spec = spec
        self.taps = taps
        self.link = make_link(spec.link, spec.name)
        self.router = Router([])
        self.health = Health(spec.name)
        self.load = Load()
        self.sessions: dict[int, ClientSession] = {}
        self.closing = False
        self.turned_away = 0

    def check_invariants(self) -> None:
        self.link.check_invariants()
        for number, session in self.sessions.items():
            assert session.caller.number == number, f"client {session.caller.number} is stored as {number}"
            session.check_invariants()

    def can_take(self, spec: ServerSpec) -> bool:
        """Whether a reload can give it these settings without closing its port."""
        return spec == self.spec or (spec.protocol, spec.link.port) == (self.spec.protocol, self.spec.link.port)

    def adopt(self, spec: ServerSpec) -> None:
        """Take on new settings.

        The port stays open, but clients were admitted under the old ones and must reconnect.
        """
        if spec != self.spec:
            self.spec, self.link.spec = spec, spec.link
            for session in self.sessions.values():
                session.dismiss()

    def start(self, nursery: trio.Nursery) -> None:
        self.nursery = nursery
        nursery.start_soon(self.link.serve, self, nursery)
        if self.spec.link.listen:
            self.health.up()

    def close(self) -> None:
        """Take no more requests. Those that have been sent to a device are still answered."""
        self.closing = True
        if (at := self.spec.link.listen) and not at.udp:  # A UDP socket stays open, since replies leave by it.
            self.link.release()
        for session in self.sessions.values():
            session.caller.gone = True

    async def drain(self) -> None:
        while any(session.unanswered for session in self.sessions.values()):
            await trio.sleep(0.005)

    def admits(self, host: str) -> bool:
        if within(host, self.spec.options.allow):
            return True
        self.turned_away += 1
        log.warning("%s: turned away %s, which is not in allow", self.spec.name, host)
        return False

    def link_down(self, why: str) -> None:
        self.health.down(why)

    def listening(self) -> None:
        self.health.up(f"{self.spec.link} is open again")

    async def use(self, connection: Connection) -> None:
        if len(self.sessions) >= self.spec.options.max_clients:
            idlest = min(self.sessions.values(), key=lambda session: (bool(session.unanswered), session.heard))
            log.warning("%s: max_clients is reached, so the client idle for longest was closed", self.spec.name)
            idlest.connection.close("evicted")
            self._leave(idlest)
        number = next(each for each in itertools.count() if each not in self.sessions)
        session = self.sessions[number] = ClientSession(self, connection, number)
        if self.health.state == "down":
            self.nursery.start_soon(self._confirm, connection)
        else:
            self.health.up()
        try:
            await connection.pump(session.receive)
            await session.finish()
        finally:
            session.close()
            self._leave(session)

    async def _confirm(self, connection: Connection) -> None:
        """Report a link that was down as up again, once a connection has lasted long enough to show it."""
        await trio.sleep(SETTLED)
        if not connection.closed:
            self.health.up(f"{self.spec.link} is open again")

    def _leave(self, session: ClientSession) -> None:
        session.caller.gone = True
        if self.sessions.get(session.caller.number) is session:
            del self.sessions[session.caller.number]
            for device in self.router.devices:
                device.client_left(session.caller)
