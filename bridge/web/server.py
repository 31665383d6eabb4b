"""Runs the web application, and samples the history that the page draws."""

import logging
import socket
import time
from collections import deque
from pathlib import Path
from ssl import SSLContext
from typing import Any, Protocol

import trio

from bridge.daemon.runtime import Bridge
from bridge.links import sockets
from bridge.loop.pacing import SharedPace
from bridge.observe.health import Health
from bridge.settings.part import Service
from bridge.web.app import guarded_routes, make_app
from bridge.web.clients import Clients
from bridge.web.guard import Guard
from bridge.web.sessions import Sessions
from bridge.web.settings import WebSpec
from bridge.web.trends import Trends
from bridge.web.web_files import WebFiles

log = logging.getLogger(__name__)
SAMPLE_EVERY, SAMPLES = 2.0, 150


class InForce(Protocol):
    """What the configuration in force has read. It may be a later one than that which made the server."""

    def users_file(self) -> Path | None: ...

    def tls(self) -> SSLContext | None: ...


class Web(Service):
    def __init__(self, spec: WebSpec, bridge: Bridge, files: WebFiles, in_force: InForce) -> None:
        self._spec, self._bridge, self._files, self._in_force = spec, bridge, files, in_force
        self._tls: SSLContext | None = None
        self._guard: Guard | None = None
        if files.users_file:
            # Taking over the guard of the server that this one replaces keeps people logged in.
            guards = (each._guard for each in bridge.services.values() if isinstance(each, Web))
            self._guard = next(guards, None) or Guard(Sessions(in_force.users_file), guarded_routes(bridge))
        self._history: deque[dict[str, Any]] = deque(maxlen=SAMPLES)
        self._trends = Trends()
        self._sockets: list[socket.socket] = []
        self._addresses: sockets.Addresses = []
        self._claimed = trio.Event()
        self._serving = trio.CancelScope()

    async def prepare(self) -> None:
        self._addresses = await sockets.look_up(self._spec.listen)
        self._tls = await trio.to_thread.run_sync(self._files.make_tls, self._spec.listen.host)

    def follow(self) -> None:
        self._tls = self._in_force.tls() or self._tls  # So a reload takes up a renewed certificate.

    def claim(self) -> None:
        self._sockets = sockets.bind(self._spec.listen, self._addresses)
        sockets.listen(self._spec.listen, self._sockets)
        self._claimed.set()

    def release(self) -> None:
        self._serving.cancel()
        while self._sockets:
            self._sockets.pop().close()

    def start(self, nursery: trio.Nursery) -> None:
        log.info("%s: the status page is at %s://%s/", "web", "https" if self._tls else "http", self._spec.listen)
        nursery.start_soon(self._serve)
        nursery.start_soon(self._sample)
        nursery.start_soon(self._trends.follow, self._bridge.points)

    async def _serve(self) -> None:
        app = make_app(self._spec, self._bridge, self._history, self._trends, self._guard)
        clients = Clients(app, lambda: self._tls)
        try:
            while True:
                await self._claimed.wait()
                self._claimed = trio.Event()
                with trio.CancelScope() as self._serving:
                    await self._serve_until_released(clients)
        finally:
            self.release()

    async def _serve_until_released(self, clients: Clients) -> None:
        while True:
            try:
                async with trio.open_nursery() as nursery:
                    for listener in self._sockets:
                        # Clients run in the nursery of the bridge, since a reload that one asks for may end ours.
                        nursery.start_soon(clients.accept, listener, self._bridge.nursery)
            except Exception:  # the page must never take the bridge with it
                log.exception("%s: the web server failed, and starts again", "web")
            await trio.sleep(1)

    async def _sample(self) -> None:
        while True:
            bridge = self._bridge
            healths = [server.health for server in bridge.servers.values()]
            units = [unit.health for each in bridge.channels.values() for unit in each.units.known.values()]
            self._history.append(
                {"time": time.time(), "servers": await _totals(healths), "devices": await _totals(units)}
            )
            await trio.sleep(SAMPLE_EVERY)


async def _totals(healths: list[Health]) -> dict[str, float]:
    pace, totals = SharedPace(), {"requests": 0, "seconds": 0.0, "errors": 0, "timeouts": 0}
    for health in healths:
        await pace()
        totals["requests"] += sum(health.latencies)
        totals["seconds"] += health.seconds
        totals["errors"] += health.errors.total()
        totals["timeouts"] += health.errors["timeout"]
    return totals
