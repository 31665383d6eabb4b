"""One connection to the broker: paho, driven by Trio. Each has its own client, so paho never resends anything."""

import math
import os
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from bridge.links.certificates import explain
from bridge.links.connection import error_text
from bridge.loop.condition import ConditionVariable
from bridge.mqtt.broker import Broker

KEEP_ALIVE = 5
TOO_LARGE = 0x95
_WINDOW = 64  # The most requests that may wait for the broker's answer.
_STANDSTILL = 5.0  # If the process is frozen for more seconds than this, the connection is given up.
_MOST_RECEIVED = 128 << 10
Answer = Callable[[int, str], None]  # It is given the reason code and, if that refuses (0x80 or more), its name.


class Lost(Exception):
    """Why the connection has ended, or never began."""


class _Client(Client):
    unread = b""  # Bytes read ahead, since paho would make three system calls for each acknowledgement.

    def _sock_recv(self, bufsize: int) -> bytes:
        # paho would gather 256 MB for one message, and 3.1.1 cannot ask the broker for less. What is kept of a longer
        # one is still too long for a command.
        del self._in_packet["packet"][_MOST_RECEIVED:]
        data = self.unread or super()._sock_recv(min(max(bufsize, 1024), 1 << 16))
        self.unread = data[bufsize:]
        return data[:bufsize]


class Wire:
    """Call `dial`, then `run` in a task until it raises Lost, then `close`. A wire is used for one connection only.

    Invariant: `_answers` holds a callback for each request that the broker has not answered, and each is called once.
    """

    def __init__(self, broker: Broker, receive: Callable[[str, bytes, bool], None]) -> None:
        self.broker, self.is_v5 = broker, broker.version == "5"
        self.changed = ConditionVariable()  # Notified whenever something has been received.
        self.is_accepted = False
        self._receive = receive
        self._answers: dict[int, Answer] = {}
        self._window = _WINDOW
        self._largest = math.inf  # The largest packet that the broker takes, in bytes.
        self._silence = 2.0 * KEEP_ALIVE  # The broker counts as lost after so many seconds without a packet.
        self._heard = math.inf  # When the last packet came.
        self._awake = math.inf  # When `run` last had its turn.
        self._why = ""  # Why the broker has refused or ended the connection, if it has.
        self._to_write, self._descriptor = ConditionVariable(), -1
        version = MQTTProtocolVersion.MQTTv5 if self.is_v5 else MQTTProtocolVersion.MQTTv311
        # The session is clean, so the broker keeps no command for a bridge that is away.
        self._client = _Client(
            CallbackAPIVersion.VERSION2, broker.client_id, protocol=version, reconnect_on_failure=False
        )

    @property
    def has_room(self) -> bool:
        return len(self._answers) < self._window

    @property
    def is_idle(self) -> bool:
        return not self._answers

    async def dial(self) -> None:
        client, broker = self._client, self.broker
        client.max_inflight_messages = 0
        client.will_set(f"{broker.prefix}/status", b"offline", qos=1, retain=True)
        client.username_pw_set(broker.username, broker.password)  # type: ignore[arg-type]
        if broker.tls:
            client.tls_set_context(broker.tls)
        # With this, paho only queues. So a dial that is given up says nothing to the broker when it gets through.
        client.on_socket_register_write = lambda *_: None
        try:
            await trio.to_thread.run_sync(self._connect, abandon_on_cancel=True)
        except ssl.SSLError as error:
            raise Lost(
                f"TLS with {broker.at} failed ({explain(error)}); check tls_ca, the name and the clocks"
            ) from None
        except OSError as error:
            raise Lost(
                f"cannot connect to {broker.at} ({error_text(error)}); check that the broker runs there"
            ) from None
        sock = client.socket()
        assert isinstance(sock, socket.socket)
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            self._descriptor = os.dup(sock.fileno())  # Trio waits on a copy, since paho closes its own unasked.
        except OSError as error:
            raise Lost(f"cannot connect to {broker.at} ({error_text(error)})") from None
        client.on_socket_register_write = lambda *_: self._to_write.notify_all()
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message, client.on_publish = self._on_message, self._on_answer
        client.on_subscribe = client.on_unsubscribe = self._on_answers
        self._heard = self._awake = trio.current_time()

    def _connect(self) -> None:
        at, properties = self.broker.at, None
        if self.is_v5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = _MOST_RECEIVED
        self._client.connect(at.host, at.port or 0, KEEP_ALIVE, properties=properties)

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            if sock := self._client.socket():
                sock.close()

    def _on_connect(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            hint = "check username, password_file, client_id and version"
            if (password := self.broker.password) and password != password.strip():
                hint += "; the password begins or ends with a space"
            self._why = f"{self.broker.at} refuses the connection ({str(reason).lower()}); {hint}"
            return
        self.is_accepted = True
        self._window = min(_WINDOW, getattr(properties, "ReceiveMaximum", _WINDOW))
        self._largest = getattr(properties, "MaximumPacketSize", math.inf)
        self._silence = 2.0 * max(KEEP_ALIVE, getattr(properties, "ServerKeepAlive", 0))

    def _on_disconnect(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server and not self._why:
            self._why = f"{self.broker.at} has ended the connection ({str(reason).lower()})"

    def _on_message(self, client: Client, data: Any, message: MQTTMessage) -> None:
        self._receive(message.topic, bytes(message.payload), bool(message.retain))

    def _on_answer(self, client: Client, data: Any, number: int, reason: Any, properties: Any) -> None:
        code = reason.value if reason is not None else 0
        if answer := self._answers.pop(number, None):
            answer(code, str(reason).lower() if code >= 0x80 else "")

    def _on_answers(self, client: Client, data: Any, number: int, reasons: Any, properties: Any) -> None:
        self._on_answer(client, data, number, reasons[0] if reasons else None, properties)

    def publish(self, topic: str, payload: bytes, answer: Answer, *, retain: bool = False) -> None:
        if len(topic.encode()) + len(payload) + 10 > self._largest:
            answer(TOO_LARGE, "packet too large")
        else:
            self._answers[self._client.publish(topic, payload, 1, retain).mid] = answer

    def subscribe(self, topic: str, answer: Answer) -> None:
        if self.is_v5:
            options = SubscribeOptions(1, retainAsPublished=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
            _, number = self._client.subscribe(topic, options=options)
        else:
            _, number = self._client.subscribe(topic, 1)
        self._answers[number or 0] = answer

    def unsubscribe(self, topic: str, answer: Answer) -> None:
        self._answers[self._client.unsubscribe(topic)[1] or 0] = answer

    def disconnect(self) -> None:
        self._client.disconnect()
        self._client.loop_write()

    def _check(self) -> None:
        at, now = self.broker.at, trio.current_time()
        if (still := now - self._awake) > _STANDSTILL:  # Old commands in the socket would pass for new ones.
            raise Lost(f"the bridge stood still for {still:.0f} s, so commands sent meanwhile are dropped")
        if now - self._heard > self._silence:
            raise Lost(f"{at} has not answered for {self._silence:g} s; check the broker and the network")
        if self._why or not self._client.socket():
            hint = "another client has this client_id" if self.is_accepted else "it wants TLS or a certificate"
            raise Lost(self._why or f"{at} has closed the connection; it has stopped, or {hint}")

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read)
            nursery.start_soon(self._write)
            while True:
                await trio.sleep(0.5)
                self._check()
                self._awake = trio.current_time()
                self._client.loop_misc()

    def _has_buffered_input(self) -> bool:
        """Whether bytes have left the socket but not reached paho. Waiting for the socket would not show those."""
        if self._client.unread:
            return True
        sock = self._client.socket()
        return isinstance(sock, ssl.SSLSocket) and sock.pending() > 0

    async def _read(self) -> None:
        while True:
            if self._has_buffered_input():
                await trio.lowlevel.checkpoint()
            else:
                await trio.lowlevel.wait_readable(self._descriptor)
            self._check()  # This comes before reading, since a command that follows a long silence is old.
            self._heard = trio.current_time()
            try:
                self._client.loop_read()
            except (ValueError, LookupError) as error:
                raise Lost(f"{self.broker.at} has sent something that is not MQTT ({error_text(error)})") from None
            self._check()
            self.changed.notify_all()

    async def _write(self) -> None:
        while True:
            await self._to_write.wait_for(self._client.want_write)
            await trio.lowlevel.wait_writable(self._descriptor)
            self._cork(True)
            self._client.loop_write()
            self._cork(False)
            self._check()

    def _cork(self, is_on: bool) -> None:
        """paho writes each message by itself. Corked, those that are ready together share TCP segments."""
        if isinstance(sock := self._client.socket(), socket.socket):
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, is_on)
