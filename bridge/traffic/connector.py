"""Keeps a channel supplied with a connection: opened when needed, kept alive or closed when idle."""

import logging
from collections.abc import Callable
from typing import Protocol

import trio

from bridge.devices.spec import DeviceSpec
from bridge.links.connection import Connection
from bridge.links.factory import make_link
from bridge.links.link import SETTLED, LinkUser
from bridge.links.networks import within
from bridge.loop.timers import Alarm
from bridge.observe.health import Health
from bridge.traffic.takeover import Question, Takeover
from bridge.traffic.units import Units
from protocols.model import Fault

log = logging.getLogger(__name__)
_MOST_TAKEOVERS = 8
_SILENT_BEFORE_REDIAL = 3
_REOPEN_AFTER = 30.0  # a silent serial port is far more often a dead device than a wedged adapter
_ONE_SHOT_CONNECTIONS = 3  # connections in a row that the device ended after one answer
NO_REPLY = "no reply"
_IDLE, _RENEWED = "idle", "its settings have changed"


class ConnectorClient(Protocol):
    """A channel, as its connector sees it."""

    spec: DeviceSpec
    health: Health
    units: Units

    @property
    def receive(self) -> Callable[[bytes], None]: ...

    @property
    def connection(self) -> Connection | None: ...

    @property
    def offline(self) -> Fault | None: ...

    @property
    def used(self) -> float: ...

    @property
    def busy(self) -> bool: ...

    def attach(self, connection: Connection) -> None: ...

    def expect_late(self, question: Question) -> None: ...

    def detach(self, reason: str, *, routine: bool = False) -> None: ...

    def refuse_all(self, why: str) -> None: ...

    def keep_alive(self) -> None: ...


class Connector(LinkUser):
    """Invariant: the channel has at most one connection, and hears of its end exactly once.

    The link calls `use` with each connection that it has made or accepted. The connector gives it to the channel, and
    closes it when it has been idle for `idle_close` or silent for too long. On a port that devices dial, a second
    connection must first prove itself: see takeover.py.
    """

    def __init__(self, channel: ConnectorClient) -> None:
        self.link = make_link(channel.spec.link, channel.spec.name)
        self.needed = trio.Event()
        self.answers = 0  # on this connection
        self._silences = 0  # timeouts in a row with not a byte heard
        self._answers_at_silence = 0
        self._one_shot = 0
        self._given_up: Connection | None = None
        self._channel, self._health = channel, channel.health
        self._opened = 0.0
        self._takeovers: list[Takeover] = []
        self._alarm: Alarm | None = None

    def start(self, nursery: trio.Nursery) -> None:
        self._alarm = Alarm(nursery, self._on_timer)
        nursery.start_soon(self.link.serve, self, nursery)

    def stop(self) -> None:
        if self._alarm:
            self._alarm.close()
        self._alarm = None

    def look_again(self) -> None:
        """A reload may have changed `allow`, `idle_close` or `keep_alive`."""
        for each in (self._channel.connection, *(takeover.connection for takeover in self._takeovers)):
            if each and not within(each.host, self._channel.spec.options.allow):
                each.close("it is not in allow")
        self.needed.set()
        if self._alarm:
            self._alarm.by(0)

    def reopen(self, connection: Connection) -> None:
        connection.proven = True
        connection.close(_RENEWED)

    def give_up(self, connection: Connection, reason: str) -> None:
        """The bridge's own redial is no sign that a device has restarted. A device that dials in anew may have."""
        if not (connection.closed or self._channel.spec.link.listen):
            self._given_up = connection
        connection.close(reason)

    def admits(self, host: str) -> bool:
        if not (admitted := within(host, self._channel.spec.options.allow)):
            log.warning("%s: turned away %s, which is not in allow", self._health.name, host)
        return admitted

    async def _takes_over(self, takeover: Takeover) -> bool:
        self._takeovers.append(takeover)
        if len(self._takeovers) > _MOST_TAKEOVERS:
            self._takeovers[-_MOST_TAKEOVERS - 1].connection.close("too many connections wait")
        try:
            return await takeover.wins(by_staying=not self.answers) and bool(self._alarm)
        finally:
            self._takeovers.remove(takeover)

    def _left(self, connection: Connection) -> None:
        """A link that devices dial has lost its connection. One that is waiting to take over need wait no longer."""
        if self._takeovers:
            self._takeovers[-1].called.set()
        elif self._alarm:
            self.link_down(f"{connection.peer} left {self._channel.spec.link} ({connection.reason})")

    async def wanted(self) -> None:
        while self._channel.spec.options.idle_close and not (self._channel.busy or self._channel.offline):
            self._health.enter("idle")
            self.needed = trio.Event()
            await self.needed.wait()

    async def use(self, connection: Connection) -> None:
        channel = self._channel
        if not self._alarm:
            await trio.sleep_forever()
            return
        takeover = Takeover(connection, channel.units.question()) if channel.connection else None
        if takeover and not await self._takes_over(takeover):
            if not channel.connection:
                self._left(connection)
            return
        channel.detach("replaced by a new connection")
        self._opened = trio.current_time()
        self.answers = self._answers_at_silence = self._silences = 0
        if self._health.state != "down":
            self._health.up()
        self._alarm.by(self._opened + SETTLED)
        channel.attach(connection)
        if takeover and takeover.unanswered:
            channel.expect_late(takeover.unanswered)
        try:
            await connection.pump(channel.receive)
        finally:
            if channel.connection is connection:
                connection.proven |= self.answers > 0
                self._one_shot = self._one_shot + 1 if self.answers == 1 else 0
                by_bridge = connection.reason in (_IDLE, _RENEWED) or connection is self._given_up
                channel.detach(connection.reason, routine=by_bridge or self._one_shot >= _ONE_SHOT_CONNECTIONS)
                if channel.spec.link.listen:
                    self._left(connection)

    def link_down(self, why: str) -> None:
        self._health.down(why)
        self._channel.refuse_all(why)

    def timed_out(self, connection: Connection, now: float, *, heard: bool) -> None:
        spec = self._channel.spec
        if self.answers > self._answers_at_silence:
            self._silences, self._answers_at_silence = 0, self.answers
        self._silences = 0 if heard else self._silences + 1
        wedged = self._silences >= _SILENT_BEFORE_REDIAL * spec.options.in_flight
        if spec.link.listen:  # it cannot be dialled again, so it is kept unless another waits
            wedged = bool(self._takeovers) and (wedged or not (heard or self._channel.units.question()))
        if spec.link.serial:
            again = wedged and now >= self._opened + _REOPEN_AFTER
        else:
            again = wedged or spec.driver.reconnects_on_timeout
        if again:
            connection.proven = True
            self.give_up(connection, NO_REPLY)

    def _on_timer(self) -> None:
        channel, spec, now = self._channel, self._channel.spec, trio.current_time()
        connection = channel.connection
        if not (self._alarm and connection) or connection.closed:
            return
        if now < self._opened + SETTLED:
            self._alarm.by(self._opened + SETTLED)
            return
        keep_alive = spec.options.keep_alive
        if not connection.datagrams:
            self._health.up(f"{spec.link} is open again")
            keep_alive = spec.adapter.keep_alive if keep_alive is None else keep_alive
        if not (idle := spec.options.idle_close or keep_alive):
            return
        self._alarm.by(channel.used + idle if now < channel.used + idle else now + idle)
        if channel.busy or now < channel.used + idle:
            return
        if spec.options.idle_close:
            connection.proven = True
            connection.close(_IDLE)
        else:
            channel.keep_alive()
