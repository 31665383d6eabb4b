"""One connection to the broker: requests and their answers, within the broker's limits and the line's."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import trio
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from bridge.loop.condition import ConditionVariable
from bridge.mqtt.broker import Broker
from bridge.mqtt.flight import Flight, Request
from bridge.mqtt.history import History
from bridge.mqtt.limits import TOO_LARGE as TOO_LARGE
from bridge.mqtt.limits import advice_on_connecting, advice_on_ending, publish_size
from bridge.mqtt.liveness import TICK, Liveness
from bridge.mqtt.packets import MOST_RECEIVED, Packets
from bridge.mqtt.transport import Lost as Lost
from bridge.mqtt.transport import Transport
from bridge.steps import PATIENCE

_STANDSTILL = 5.0  # If the process is frozen for more seconds than this, the connection is given up.
_MOST_PINGS = 4  # At QoS 0, so many pings may be on their way to confirm messages.
Answer = Callable[[int, str], None]  # It is given the reason code and, if that refuses (0x80 or more), its name.


class Wire:
    """Call `dial`, then `run` in a task until it raises Lost, then `close`. A wire is used for one connection only.

    Invariant: each request's callback is kept until the broker has answered, and is called once. At QoS 0 the answer
    to a later ping stands for a message's own, since it shows that the broker has read that far.
    """

    def __init__(
        self, broker: Broker, receive: Callable[[str, bytes, bool], None], history: History | None = None
    ) -> None:
        """The will must keep to the limits that earlier connections have found."""
        history = history or History()
        self.broker, self.is_v5 = broker, broker.version == "5"
        self.limits, self._answered_topics = history.limits, history.answered
        self.changed = ConditionVariable()  # Notified whenever something has been received, and when room is made.
        self.is_accepted = False
        self._receive = receive
        self._transport = Transport(broker)
        self._client = Packets(broker.client_id, is_v5=self.is_v5, on_pong=self._on_pong, on_ack=self._on_answer)
        self._answers: dict[int, tuple[Request, Answer]] = {}  # By packet id.
        self._pings: deque[tuple[Request, list[Answer]]] = deque()
        self._for_next_ping: list[Answer] = []
        self._unanswered = 0
        self._urgent = self._exclusive = 0  # How many tasks are within `priority` and `alone`.
        self._urgent_since = self._awake = 0.0
        self._why = ""  # Why the broker has refused or ended the connection, if it has.
        self._was_too_slow = False  # The keep-alive ran out while a packet was crossing the line.
        self._to_write = ConditionVariable()

    @property
    def qos(self) -> int:
        return min(self.broker.qos, self.limits.qos)

    @property
    def retains(self) -> bool:
        return self.broker.retain and self.limits.retain

    @property
    def is_reserved(self) -> bool:
        """Whether a task is within `alone`."""
        return bool(self._exclusive)

    @property
    def has_slot(self) -> bool:
        """Whether an urgent packet may be sent."""
        return self._unanswered < self.limits.window and not self._exclusive

    @property
    def has_room(self) -> bool:
        """Whether data or a meta may be sent. On a slow line little may be in flight, since urgent packets follow."""
        if self._urgent and trio.current_time() < self._urgent_since + PATIENCE:  # A flood must not stop the data.
            return False
        return self.has_slot and (self.is_idle or self._flight.has_room(self._position))

    @property
    def is_idle(self) -> bool:
        return not self._unanswered

    @property
    def was_hung_up(self) -> bool:
        """Whether the broker's side has ended a connection that it had accepted, perhaps over a packet."""
        return self.is_accepted and (self._transport.has_ended or bool(self._why)) and not self._was_too_slow

    @contextmanager
    def priority(self) -> Iterator[None]:
        """Keep `has_room` false for a few seconds at most, so that nothing is queued ahead of the caller's packets."""
        if not self._urgent:
            self._urgent_since = trio.current_time()
        self._urgent += 1
        try:
            yield
        finally:
            self._urgent -= 1
            self.changed.notify_all()

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Keep `has_room` and `has_slot` false, so that only the caller sends."""
        self._exclusive += 1
        try:
            yield
        finally:
            self._exclusive -= 1
            self.changed.notify_all()

    async def dial(self) -> None:
        client, broker, properties = self._client, self.broker, None
        await self._transport.open()
        self._awake = trio.current_time()
        self._flight = Flight(self._awake)
        keep_alive = max(broker.keep_alive, self.limits.least_keep_alive)
        self.liveness = Liveness(self._flight, broker.keep_alive, keep_alive, self._awake)
        client.will_set(f"{broker.prefix}/status", b"offline", qos=self.qos, retain=self.retains)
        client.username_pw_set(broker.username, broker.password)  # type: ignore[arg-type]
        client.on_connect, client.on_disconnect = client.later(self._on_connect), client.later(self._on_disconnect)
        client.on_message = client.later(self._on_message)
        client.on_subscribe = client.on_unsubscribe = client.later(self._on_answers)
        if self.is_v5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MOST_RECEIVED
        client.connect(broker.at.host, broker.at.port or 0, keep_alive, properties=properties)
        self._connect = self._queue()

    def close(self) -> None:
        self._transport.close()

    def _on_connect(self, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self.limits, before = self.limits.after_refusal(reason.value), self.limits
            advice = advice_on_connecting(self.broker, reason.value)
            if self.limits != before:
                advice = f"the bridge tries again without; to spare this, {advice}"
            self._why = f"{self.broker.at} refuses the connection ({str(reason).lower()}); {advice}"
            return
        self.is_accepted, self.limits = True, self.limits.announced(properties)
        self.liveness.server_keep_alive = self.limits.keep_alive
        self._flight.answered(self._connect, trio.current_time())

    def _on_disconnect(self, flags: Any, reason: Any, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server and not self._why:
            advice = advice_on_ending(reason.value)
            self._why = f"{self.broker.at} has ended the connection ({str(reason).lower()}); {advice}"

    def _on_message(self, message: MQTTMessage) -> None:
        self._receive(message.topic, bytes(message.payload), bool(message.retain))

    def _on_answer(self, number: int, reason: Any) -> None:
        if found := self._answers.pop(number, None):
            request, answer = found
            code = reason.value if reason is not None else 0
            self._flight.answered(request, trio.current_time())
            self._unanswered -= 1
            answer(code, str(reason).lower() if code >= 0x80 else "")

    def _on_answers(self, number: int, reasons: Any, properties: Any) -> None:
        self._on_answer(number, reasons[0] if reasons else None)

    def _on_pong(self) -> None:
        if self._pings:
            request, answers = self._pings.popleft()
            self._flight.answered(request, trio.current_time())
            for answer in answers:
                self._unanswered -= 1
                answer(0, "")

    @property
    def _position(self) -> int:
        return self._transport.position + len(self._client.buffers.outgoing)

    def _queue(self) -> Request:
        """Note the packet that paho has just made. Those of one turn of the loop share TCP segments."""
        self._client.loop_write()
        self._to_write.notify_all()
        return self._flight.add(self._position, trio.current_time())

    def _expect(self, number: int | None, answer: Answer) -> None:
        self._unanswered += 1
        self._answers[number or 0] = self._queue(), answer

    def publish(self, topic: str, payload: bytes, answer: Answer, *, retain: bool = False) -> None:
        if publish_size(topic, payload, self.qos) > self.limits.largest:
            answer(TOO_LARGE, "packet too large")
            return
        if topic not in self._answered_topics:
            answer = partial(self._note_topic, topic, answer)
        number = self._client.send_message(topic, payload, self.qos, retain and self.retains)
        if self.qos:
            self._expect(number, answer)
        else:
            self.confirm(answer)

    def _note_topic(self, topic: str, answer: Answer, code: int, reason: str) -> None:
        self._answered_topics.add(topic)
        answer(code, reason)

    def confirm(self, answer: Answer) -> None:
        """Have `answer` called once the broker has read all that has been sent so far."""
        self._unanswered += 1
        self._for_next_ping.append(answer)
        self._to_write.notify_all()

    def subscribe(self, topic: str, answer: Answer) -> None:
        if self.is_v5:
            never = SubscribeOptions.RETAIN_DO_NOT_SEND
            options = SubscribeOptions(self.qos, retainAsPublished=True, retainHandling=never)
            self._expect(self._client.subscribe(topic, options=options)[1], answer)
        else:
            self._expect(self._client.subscribe(topic, self.qos)[1], answer)

    def unsubscribe(self, topic: str, answer: Answer) -> None:
        self._expect(self._client.unsubscribe(topic)[1], answer)

    def disconnect(self) -> None:
        self._client.disconnect()
        self._client.loop_write()
        self._flush()

    def _ping(self) -> None:
        self._client.ping()
        self._pings.append((self._queue(), self._for_next_ping))
        self._for_next_ping = []

    def _flush(self) -> None:
        if outgoing := self._client.buffers.outgoing:
            self._transport.send(bytes(outgoing))
            outgoing.clear()
            self.liveness.sent = trio.current_time()

    def _check(self) -> None:
        at, now = self.broker.at, trio.current_time()
        if (still := now - self._awake) > _STANDSTILL:  # Old commands in the socket would pass for new ones.
            raise Lost(f"the bridge stood still for {still:.0f} s, so commands sent meanwhile are dropped")
        if silence := self.liveness.fatal_silence(now):
            raise Lost(f"{at} has not answered for {silence:.0f} s; check the broker and the network")

    def _why_ended(self) -> str:
        closed = f"{self.broker.at} has closed the connection"
        if not self.is_accepted:
            return self._why or f"{closed}; {advice_on_connecting(self.broker, None)}"
        if not self.liveness.is_slower_than_keep_alive(trio.current_time()):
            refusal = "" if self.is_idle else ", or it refuses a message"
            return self._why or f"{closed}; it has stopped, or another client has this client_id{refusal}"
        slow = f"{closed} while a message was crossing a slow line"
        if self.limits.keep_alive:
            return f"{slow}; publish fewer points in one table, or raise the broker's own keep-alive"
        self._was_too_slow, self.limits = True, self.limits.with_longer_keep_alive(self.broker.keep_alive)
        return f"{slow}; the bridge asks for {self.limits.least_keep_alive} s next; to spare this, raise keep_alive"

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for task in (self._read, self._write, self._transport.write):
                nursery.start_soon(task)
            while True:
                await trio.sleep(TICK)
                self._flight.note_progress(self._transport.acknowledged, trio.current_time())
                self._check()
                self._awake = trio.current_time()
                if self.is_accepted and self.liveness.wants_ping(self._awake, is_pinging=bool(self._pings)):
                    self._ping()
                if self._urgent:
                    self.changed.notify_all()

    async def _read(self) -> None:
        client, transport = self._client, self._transport
        while not transport.has_ended:
            await transport.wait_readable()
            self._check()  # This comes before reading, since a command that follows a long silence is old.
            self.liveness.hear(trio.current_time())
            client.buffers.incoming += transport.receive()
            while client.buffers.incoming:
                self._parse()
                self.changed.notify_all()
                if client.buffers.outgoing or self._for_next_ping:
                    self._to_write.notify_all()
                if client.buffers.incoming:
                    await trio.lowlevel.checkpoint()
                    self._check()
        raise Lost(self._why_ended())

    def _parse(self) -> None:
        is_understood = self._client.parse()
        if self._why:
            raise Lost(self._why_ended())
        if not is_understood:
            raise Lost(
                f"{self.broker.at} does not speak MQTT {self.broker.version}; "
                "check version, and whether this port wants TLS or WebSockets"
            )

    async def _write(self) -> None:
        def needs_ping() -> bool:
            return bool(self._for_next_ping) and len(self._pings) < _MOST_PINGS

        while True:
            await self._to_write.wait_for(lambda: self._client.buffers.outgoing or needs_ping())
            if needs_ping():
                self._ping()
            self._flush()
