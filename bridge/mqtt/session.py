"""What the bridge says and hears on one connection, from `online` to `offline`."""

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
from bridge.mqtt.sender import Sender, Tally
from bridge.mqtt.spool import Spool
from bridge.mqtt.wire import Answer, Wire

log = logging.getLogger(__name__)
_FAREWELL = 1.0
_RECENT = 64


class BrokerSession:
    def __init__(
        self, plan: MqttPlan, spool: Spool, commands: Commands, tally: Tally, tell: Callable[[str, str], None]
    ) -> None:
        self.wire = Wire(plan.broker, self._receive)
        self._plan, self._prefix = plan, plan.broker.prefix
        self._spool, self._commands, self._tell = spool, commands, tell
        self._sender = Sender(self.wire, spool, tally, tell)
        self._changed = ConditionVariable()
        self._leaving, self._has_ended = False, False
        self._scope = trio.CancelScope()
        self._retained: dict[str, bytes] = {}  # by device: the command that the broker retains
        self._recent: dict[str, deque[tuple[int, int]]] = {}  # by device: the last commands' numbers and hashes
        self._numbers = itertools.count()
        self._unanswered: dict[object, tuple[str, bytes]] = {}  # results on their way

    def follow(self, plan: MqttPlan) -> None:
        if plan.broker != self.wire.broker:
            self.leave()
        else:
            self._plan = plan
            self._changed.notify_all()

    def leave(self) -> None:
        self._leaving = True
        self._scope.deadline = min(self._scope.deadline, trio.current_time() + _FAREWELL * self.wire.is_accepted)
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
            self._has_ended = True
            self.wire.changed.notify_all()
            self.wire.close()
            self._commands.results.extendleft(reversed(self._unanswered.values()))

    async def _converse(self, is_up: Callable[[], None]) -> None:
        wire = self.wire
        listens = bool(self._plan.writable) and await self._subscribe()  # first, so that `online` means it listens
        await self._retain(f"{self._prefix}/status", b"online")
        await wire.changed.wait_for(lambda: wire.is_idle)
        is_up()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._send_results)
            nursery.start_soon(self._keep_current, listens)
            nursery.start_soon(self._sender.run)
            await self._changed.wait_for(lambda: self._leaving)
            nursery.cancel_scope.cancel()
        while self._commands.results:
            await self._send_result()
        await self._retain(f"{self._prefix}/status", b"offline")
        await wire.changed.wait_for(lambda: wire.is_idle)
        wire.disconnect()

    def _complain(self, topic: str, code: int, reason: str) -> None:
        if reason:
            self._tell("topic", f"the broker refuses {topic} ({reason}); check what it lets this user do")

    async def _ask(self, topic: str, request: Callable[[str, Answer], None]) -> bool:
        """Whether the broker answered before the connection ended."""
        answers: list[tuple[int, str]] = []
        if not self._has_ended:
            request(topic, lambda code, reason: answers.append((code, reason)))
        await self.wire.changed.wait_for(lambda: answers or self._has_ended)
        if answers and request == self.wire.subscribe:
            self._complain(topic, *answers[0])
        return bool(answers)

    async def _subscribe(self) -> bool:
        return await self._ask(f"{self._prefix}/+/set", self.wire.subscribe)

    async def _retain(self, topic: str, payload: bytes) -> None:
        await self.wire.changed.wait_for(lambda: self.wire.has_room)
        self.wire.publish(topic, payload, partial(self._complain, topic), retain=True)

    async def _keep_current(self, listens: bool) -> None:
        """The subscription and the metas follow each reload."""
        told: dict[str, int] = {}
        while True:
            plan, broker = self._plan, str(self.wire.broker.at)
            if plan.writable and not listens:
                listens = await self._subscribe()
            wanted = {f"{self._prefix}/{name}/meta": points for name, points in plan.points.items()}
            for topic in (await self._spool.retained(broker, set(wanted)) | told.keys()) - wanted.keys():
                told.pop(topic, None)
                await self._retain(topic, b"")
            for topic, points in wanted.items():
                await trio.lowlevel.checkpoint()
                if told.get(topic) != hash(meta := payloads.meta(points)):
                    told[topic] = hash(meta)
                    await self._retain(topic, meta)
            await self._round_trip()
            await self._spool.retained(broker, set(wanted), only=True)
            await self._changed.wait_for(lambda: self._plan is not plan)  # noqa: B023

    async def _round_trip(self) -> bool:
        """A request that changes nothing, to know that the broker has dealt with all before it."""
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
        name, payload = self._unanswered[answered] = self._commands.results.popleft()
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
        """3.1.1 takes the flag off a message for those who already listen, but shows it to a new subscription."""
        if self.wire.is_v5:
            return flagged
        if not (await self._subscribe() and await self._round_trip()):
            raise Refused("the connection to the broker ended before the command could begin")
        if name not in self._retained:
            return False
        # A later retained command has wiped out any trace of this one, so this one counts as retained too.
        recent, retained = self._recent[name], hash(self._retained[name])
        return number < recent[0][0] or any(at >= number and each == retained for at, each in recent)
