"""The service that starts the server's process, and starts it again when it fails."""

import logging
import time
from collections.abc import Callable
from functools import partial

import trio

from bridge.links import sockets
from bridge.links.link import LinkError
from bridge.observe.health import Health
from bridge.observe.service_status import ServiceStatus
from bridge.opcua import certificates, status
from bridge.opcua.feed import Feed
from bridge.opcua.intake import Intake
from bridge.opcua.messages import Failed, Log, Ready, Refused, Report, ToBridge, ValuesDropped, WriteRequest
from bridge.opcua.plan import Plan
from bridge.opcua.process import Ended, ServerProcess
from bridge.opcua.settings import ServerSettings
from bridge.opcua.writes import Writes
from bridge.points.store import PointStore
from bridge.settings.part import Service

log = logging.getLogger(__name__)
FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0  # The pause before a restart doubles with each failure in a row.
_STEADY = 60.0  # A process that has run this long ends the row.
_LAST_REPLIES = 0.2  # The time in which a stopping server hands on the results of the last writes.


class OpcUa(Service):
    """Invariant: there is at most one process, and the health is up exactly while that one listens.

    It lasts through each reload that keeps its settings, and so do the clients' sessions. `in_force` gives the plan,
    and the certificate as the last reload found it. `is_port_ours` tells whether this server or the one that it
    replaces has the port.
    """

    health: Health

    def __init__(
        self,
        settings: ServerSettings,
        store: PointStore,
        in_force: Callable[[], tuple[Plan, bytes | None]],
        is_port_ours: Callable[[], bool],
    ) -> None:
        self.settings = settings
        self.health = Health("opcua")
        self._store, self._in_force, self._is_port_ours = store, in_force, is_port_ours
        self._intake = Intake(store)
        self._writes = Writes(store, self._intake)
        self._addresses: sockets.Addresses = []
        self._certificate: bytes | None = None  # The one that the process serves.
        self._running, self._pausing = trio.CancelScope(), trio.CancelScope()
        self._report = Report()
        self._requests = self._notifications = self._refused = self._restarts = 0
        self._last_refusal = ""

    async def prepare(self) -> None:
        settings = self.settings
        self._addresses = await sockets.look_up(settings.listen)
        try:
            await trio.to_thread.run_sync(certificates.load_or_make, settings.cert, settings.key, settings.listen.host)
        except certificates.CertificateError as error:
            raise LinkError(f"opcua: {error}") from None

    def claim(self) -> None:
        """The process listens by itself, once its nodes exist. This only finds out whether it will be able to."""
        if not self._is_port_ours():
            for sock in sockets.bind(self.settings.listen, self._addresses):
                sock.close()

    def follow(self) -> None:
        plan, certificate = self._in_force()
        self._intake.follow(plan)
        self._pausing.cancel()  # The reload may have mended what made the process fail.
        if self.health.state == "up" and certificate != self._certificate:
            log.info("%s: the certificate has changed, so the server starts again", "opcua")
            self._running.cancel()

    def start(self, nursery: trio.Nursery) -> None:
        self._writes.nursery = nursery
        nursery.start_soon(self._keep_running)

    async def finish(self) -> None:
        if not self._writes.is_idle:
            await self._writes.finish()
            await trio.sleep(_LAST_REPLIES)

    def status(self) -> ServiceStatus:
        counts = status.Counts(
            points=sum(len(spec.points) for spec in self._intake.plan.subscriptions),
            requests=self._requests,
            notifications=self._notifications,
            refused=self._refused,
            writes_done=self._writes.done,
            writes_failed=self._writes.failed,
            restarts=self._restarts,
        )
        settings, is_up = self.settings, self.health.state == "up"
        sessions = self._report.sessions
        return status.describe(settings.url, settings.access, counts, sessions, self._last_refusal, is_up=is_up)

    async def _keep_running(self) -> None:
        pause = FIRST_PAUSE
        try:
            if not self._intake.sources:  # The task is being started again, after an internal error.
                self.follow()
            while True:
                began = time.monotonic()
                if not (reason := await self._run_process()):
                    continue
                if time.monotonic() - began > _STEADY:
                    pause = FIRST_PAUSE
                self._restarts += 1
                if self.health.state == "down" and reason != self.health.last_error:
                    log.warning("%s: %s", "opcua", reason)
                self.health.down(reason)
                with trio.CancelScope() as self._pausing:
                    await trio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
        finally:
            self._intake.follow(Plan())

    async def _run_process(self) -> str | None:
        """Returns why the process has failed, or None if it was ended on purpose."""
        reason = None
        try:
            with trio.CancelScope() as self._running:
                async with ServerProcess.open() as process, trio.open_nursery() as nursery:
                    process.send(self.settings.start_message())
                    feed = Feed(self._store, self._intake, process)
                    nursery.start_soon(feed.run)
                    reason = await process.run(partial(self._receive, process, feed))
                    nursery.cancel_scope.cancel()
        except Ended as ended:
            reason = str(ended)
        finally:
            self._report = Report()
            if self.health.state == "up":
                self.health.enter("starting")
        return reason

    async def _receive(self, process: ServerProcess, feed: Feed, message: ToBridge) -> None:
        match message:
            case WriteRequest():
                await self._writes.receive(message, feed.nodes, process)
            case Report():
                self._requests += message.requests - self._report.requests
                self._notifications += message.notifications - self._report.notifications
                self._report = message
            case ValuesDropped():
                feed.resend()
            case Refused():
                self._refused += 1
                self._last_refusal = f"{message.address}: {message.reason}"
                # A client's port differs at each try, and would defeat the log's limit on repeats.
                log.warning("opcua: refused %s: %s", message.address.rpartition(":")[0], message.reason)
            case Log():
                log.log(message.level, "%s: %s", "opcua", message.text)
            case Ready():
                self._certificate = self.settings.read_certificate()
                self.health.up()
                log.info("%s: serves OPC UA at %s", "opcua", self.settings.url)
            case Failed():
                raise Ended(message.reason)
