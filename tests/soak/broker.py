"""A real mosquitto on loopback, a client of it, and a relay through which the bridge reaches it.

A killed broker forgets messages that it has acknowledged. The relay sees each acknowledgement, so that only those are
put down to the broker. It also keeps the bridge out until the client listens again, and it changes no byte.
"""

import getpass
import shutil
import struct
import subprocess
from contextlib import suppress

import trio

from tests.rig import need, until
from tests.wire import Peer

_CONNECT, _CONNACK, _PUBLISH, _PUBACK, _SUBSCRIBE, _SUBACK = 1, 2, 3, 4, 8, 9
_ENDED = (EOFError, trio.BrokenResourceError, trio.ClosedResourceError)


def _text(text):
    return struct.pack(">H", len(text)) + text.encode()


def _packet(kind, flags, body):
    head, size = [kind << 4 | flags], len(body)
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + body


async def _take(peer):
    """The next packet's type, its body, and all its bytes."""
    head = await peer.take(2)
    while head[-1] & 128:
        head += await peer.take(1)
    body = await peer.take(sum((byte & 127) << 7 * at for at, byte in enumerate(head[1:])))
    return head[0] >> 4, body, head + body


def _topic_and_rest(body):
    end = 2 + int.from_bytes(body[:2])
    return body[2:end].decode(), body[end:]


class Broker:
    """`heard` is called for each message that reaches the client, and `acknowledged` for each of the bridge's that
    the broker has taken. Both get the topic and the payload, and `acknowledged` also the `life` of that broker."""

    def __init__(self, rig, heard, acknowledged):
        self.life = 0  # how often it has been killed
        self.admits_bridge = False
        self._rig, self._heard, self._acknowledged = rig, heard, acknowledged
        self._program = shutil.which("mosquitto", path="/usr/sbin") or need("mosquitto")
        self._sending = trio.Lock()

    async def start(self):
        rig = self._rig
        settings = [f"user {getpass.getuser()}", "listener $mosquitto 127.0.0.1", "allow_anonymous true"]
        path = rig.write("\n".join([*settings, "set_tcp_nodelay true", ""]), name="mosquitto.conf")
        with (log := rig.folder / "mosquitto.log").open("w") as out:
            self._process = subprocess.Popen([self._program, "-c", path], stdout=out, stderr=out)
        rig.closing.callback(self._process.wait)
        rig.closing.callback(self._process.kill)
        await until(lambda: " running" in log.read_text() or self._process.poll() is not None)
        assert self._process.poll() is None, log.read_text()

        self._client = client = Peer(await self._dial())
        rig.closing.callback(client.stream.socket.close)
        await client.send(_packet(_CONNECT, 0, _text("MQTT") + b"\4\2\0\0" + _text("soak")))
        await client.send(_packet(_SUBSCRIBE, 2, b"\0\1" + _text("#") + b"\0"))
        assert [(await _take(client))[0] for _ in range(2)] == [_CONNACK, _SUBACK]
        self._deaf = trio.Event()
        rig.nursery.start_soon(self._listen)

    async def kill(self):
        """Returns once the client has heard all that it will."""
        self.life += 1
        self.admits_bridge = False
        self._process.kill()
        await self._deaf.wait()
        await until(lambda: self._process.poll() is not None)

    async def publish(self, topic, payload, retain=False):
        with suppress(*_ENDED):
            async with self._sending:
                await self._client.send(_packet(_PUBLISH, retain, _text(topic) + payload))

    async def _dial(self):
        return await trio.open_tcp_stream("127.0.0.1", self._rig.at["mosquitto"])

    async def _listen(self):
        async with self._client.stream:
            with suppress(*_ENDED):
                while True:
                    kind, body, _ = await _take(self._client)
                    assert kind == _PUBLISH, kind
                    self._heard(*_topic_and_rest(body))
        self._deaf.set()

    async def serve(self, stream):
        """One connection of the bridge's."""
        flying, life = {}, self.life

        def from_bridge(kind, body):
            if kind == _PUBLISH:  # all have QoS 1, and so a packet id
                topic, rest = _topic_and_rest(body)
                flying[rest[:2]] = topic, rest[2:].removeprefix(b"\0")  # MQTT 5 has a length of no properties here

        def from_broker(kind, body):
            if kind == _PUBACK:
                self._acknowledged(*flying.pop(body[:2]), life)

        async def carry(source, sink, note):
            with suppress(*_ENDED):
                while True:
                    kind, body, whole = await _take(source)
                    note(kind, body)
                    await sink.send(whole)
            both.cancel_scope.cancel()

        if not self.admits_bridge:
            return
        try:
            onward = await self._dial()
        except OSError:
            return  # it was killed just now
        async with onward, trio.open_nursery() as both:
            bridge, broker = Peer(stream), Peer(onward)
            both.start_soon(carry, bridge, broker, from_bridge)
            both.start_soon(carry, broker, bridge, from_broker)
