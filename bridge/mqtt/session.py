"""What the bridge sends and receives on one connection to the broker, from `online` to `offline`."""

import enum
import itertools
import logging
from collections import deque
from collections.abc import Callable
from functools import partial

import trio

from bridge.loop.condition import ConditionVariable
from bridge.mqtt import payloads
from bridge.mqtt.command import MOST_BYTES, Refused
from bridge.mqtt.commands import Commands
from bridge.mqtt.plan import MqttPlan
from bridge.mqtt.sender import BrokerProblem, Sender, Tally, Tell
from bridge.mqtt.spool import Spool
from bridge.mqtt.wire import Answer, Wire

log = logging.getLogger(__name__)
_FAREWELL = 1.0  # Seconds for sending the last results and `offline`.
_RECENT = 64  # So many of each device's commands are remembered, to compare them with a retained one.


class SessionState(enum.Enum):
    """A session only moves down this list. It skips LEAVING if the connection is lost."""

    RUNNING = enum.auto()
    LEAVING = enum.auto()  # The bridge is stopping, or a reload has changed the broker's settings.
    ENDED = enum.auto()


class BrokerSession:
    """Invariant: a command's result is in `Commands.results` or in `_unanswered` until the broker acknowledges it.

    When the session ends, the unanswered results go back, so that the next session sends them again.
    """

    def __init__(self, plan: MqttPlan, spool: Spool, commands: Commands, tally: Tally, tell: Tell) -> None:
        self.wire = Wire(plan.broker, self._receive)
        self._plan, self._prefix = plan, plan.broker.prefix
        self._spool, self._commands, self._tell = spool, commands, tell
        self._sender = Sender(self.wire, spool, tally, tell)
        self._changed = ConditionVariable()
        self._state = SessionState.RUNNING
        self._scope = trio.CancelScope()
        self._retained: dict[str, bytes] = {}  # For each device, the command that the broker retains.
        self._recent: dict[str, deque[tuple[int, int]]] = {}  # The number and hash of each recent command.
        self._numbers = itertools.count()
        self._unanswered: dict[object, tuple[str, bytes]] = {}  # The results that are on their way.

    def follow(self, plan: MqttPlan) -> None:
        if plan.broker != self.wire.broker:
            self.leave()
        else:
            self._plan = plan
            self._changed.notify_all()

    def leave(self) -> None:
        if self._state is SessionState.RUNNING:
            self._state = SessionState.LEAVING
        grace = _FAREWELL if self.wire.is_accepted else 0
        self._scope.deadline = min(self._scope.deadline, trio.current_time() + grace)
        self._changed.notify_all()

    async def run(self, is_up: Callable[[], None]) -> None:
        """Returns after `leave`. Raises Lost, perhaps in a group."""
        try:
            with self._scope:
                await self.wire.dial()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self.wire.run)
                    await self.wire.changed.wait_for(lambda: self.wire.is_accepted)
                    await self._converse(is_up)
                    nursery.cancel_scope.cancel()
        finally:
            self._state = SessionState.ENDED
            self.wire.changed.notify_all()
            self.wire.close()
            self._commands.results.extendleft(reversed(self._unanswered.values()))

    async def _converse(self, is_up: Callable[[], None]) -> None:
        wire = self.wire
        # It subscribes first, so that whoever sees `online` can send a command at once.
        listens = bool(self._plan.writable) and await self._subscribe()
        await self._retain(f"{self._prefix}/status", b"online")
        await wire.changed.wait_for(lambda: wire.is_idle)
        is_up()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._send_results)
            nursery.start_soon(self._keep_current, listens)
            nursery.start_soon(self._sender.run)
            await self._changed.wait_for(lambda: self._state is SessionState.LEAVING)
            nursery.cancel_scope.cancel()
        while self._commands.results:
            await self._send_result()
        await self._retain(f"{self._prefix}/status", b"offline")
        await wire.changed.wait_for(lambda: wire.is_idle)
        wire.disconnect()

    def _complain(self, topic: str, code: int, reason: str) -> None:
        if reason:
            self._tell(
                BrokerProblem.TOPIC_REFUSED, f"the broker refuses {topic} ({reason}); check what it lets this user do"
            )

    async def _ask(self, topic: str, request: Callable[[str, Answer], None]) -> bool:
        """Whether the broker answered before the connection ended."""
        answers: list[tuple[int, str]] = []
        if self._state is not SessionState.ENDED:
            request(topic, lambda code, reason: answers.append((code, reason)))
        await self.wire.changed.wait_for(lambda: answers or self._state is SessionState.ENDED)
        if answers and request == self.wire.subscribe:
            self._complain(topic, *answers[0])
        return bool(answers)

    async def _subscribe(self) -> bool:
        return await self._ask(f"{self._prefix}/+/set", self.wire.subscribe)

    async def _retain(self, topic: str, payload: bytes) -> None:
        await self.wire.changed.wait_for(lambda: self.wire.has_room)
        self.wire.publish(topic, payload, partial(self._complain, topic), retain=True)

    async def _keep_current(self, listens: bool) -> None:
        """After each reload, subscribe to commands if that is needed, and bring the retained metas up to date."""
        told: dict[str, int] = {}  # The hash of each meta that this session has published, by topic.
        while True:
            plan, broker = self._plan, str(self.wire.broker.at)
            if plan.writable and not listens:
                listens = await self._subscribe()
            wanted = {f"{self._prefix}/{name}/meta": points for name, points in plan.points.items()}
            # The spool remembers the metas of earlier runs, so those of a removed device can be cleared.
            on_broker = await self._spool.retained(broker, set(wanted)) | told.keys()
            for topic in on_broker - wanted.keys():
                told.pop(topic, None)
                await self._retain(topic, b"")
            for topic, points in wanted.items():
                await trio.lowlevel.checkpoint()
                meta = payloads.meta(points)
                if told.get(topic) != hash(meta):
                    told[topic] = hash(meta)
                    await self._retain(topic, meta)
            await self._round_trip()
            await self._spool.retained(broker, set(wanted), only=True)
            await self._changed.wait_for(lambda: self._plan is not plan)  # noqa: B023

    async def _round_trip(self) -> bool:
        """Send a request that changes nothing. Its answer shows that the broker has dealt with all earlier ones."""
        return await self._ask(f"{self._prefix}/status", self.wire.unsubscribe)

    async def _send_results(self) -> None:
        while True:
            await self._commands.changed.wait_for(lambda: self._commands.results)
            await self._send_result()

    async def _send_result(self) -> None:
        def answered(code: int, reason: str) -> None:
            del self._unanswered[answered]
            self._complain(topic, code, reason)

        await self.wire.changed.wait_for(lambda: self.wire.has_room)
        name, payload = self._commands.results.popleft()
        self._unanswered[answered] = name, payload
        topic = f"{self._prefix}/{name}/result"
        self.wire.publish(topic, payload, answered)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        name = topic.removeprefix(f"{self._prefix}/").removesuffix("/set")
        # An empty message only clears a retained one, and an unknown device may be another bridge's.
        if topic != f"{self._prefix}/{name}/set" or name not in self._plan.points or not payload:
            return
        if retained and not self.wire.is_v5:
            if name not in self._retained:
                log.warning("mqtt: the broker retains a command on %s, which is never executed; clear it", topic)
            self._retained[name] = payload[: MOST_BYTES + 1]
        else:
            number = next(self._numbers)
            self._recent.setdefault(name, deque(maxlen=_RECENT)).append((number, hash(payload[: MOST_BYTES + 1])))
            self._commands.receive(name, payload, partial(self._is_retained, name, number, retained))

    async def _is_retained(self, name: str, number: int, flagged: bool) -> bool:
        """Whether a command was published with the retain flag. Raises Refused.

        MQTT 5 passes the flag on. MQTT 3.1.1 clears it for clients that are already subscribed. So the bridge
        subscribes again, which makes the broker send what it retains, and compares that with the command.
        """
        if self.wire.is_v5:
            return flagged
        if not (await self._subscribe() and await self._round_trip()):
            raise Refused("the connection to the broker ended before the command could begin")
        if name not in self._retained:
            return False
        # The broker retains only the newest. If that is a later command, this one may have been retained before it,
        # and is refused too. So is one that is too old to be compared.
        recent, retained = self._recent[name], hash(self._retained[name])
        oldest_remembered, _ = recent[0]
        return number < oldest_remembered or any(at >= number and each == retained for at, each in recent)
