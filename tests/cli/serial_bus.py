"""A two-wire Modbus RTU bus on the virtual clock. Frames take time, and two that overlap damage each other."""

import struct

import attrs
import trio

from bridge.links.connection import Connection
from tests.wire import rtu


def floats(values):
    words = {}
    for at, value in values.items():
        words[at], words[at + 1] = struct.unpack(">HH", struct.pack(">f", value))
    return words


SINGLE_PHASE = floats({0: 229.8, 6: 4.2, 12: 940, 30: 0.97, 70: 60.01, 72: 1234.5, 342: 1234.5})
THREE_PHASE = SINGLE_PHASE | floats({2: 230.4, 4: 231.1, 52: 2800, 200: 398.7})


def meter(words=THREE_PHASE):
    return lambda code, at: words.get(at, 0) if code == 4 and at < 400 else None


@attrs.define
class Unit:
    id: int
    baud: int = 9600
    format: str = "8N1"
    turnaround: float = 0.02
    word: object = meter()  # It gives the word at (function, address), or None to refuse.

    def reply(self, request):
        code, first, count = struct.unpack(">BHH", request[1:6])
        words = [self.word(code, at) for at in range(first, first + count)]
        if None in words:
            return rtu(bytes([self.id, code | 0x80, 2]))
        return rtu(struct.pack(f">BBB{count}H", self.id, code, 2 * count, *words))


@attrs.define(eq=False)
class _Frame:
    start: float
    end: float
    is_ours: bool


class Bus:
    def __init__(self, *units, echo=False, piece=16):
        self.units, self.echo, self.piece = units, echo, piece
        self.requests, self.times, self.on_wire = [], [], []
        self.port = None

    async def open(self, link, nursery):
        self.port = _Port(self, link)
        return self.port

    async def carry(self, data, baud, *, is_ours=False):
        """Puts a frame on the wire and delivers it to the port. Returns whether it met no other."""
        now, char = trio.current_time(), 10 / baud
        frame = _Frame(now, now + len(data) * char, is_ours)
        self.on_wire = [*self.on_wire[-20:], frame]
        if is_ours:
            await trio.sleep_until(frame.end)
            return not any(each is not frame and each.start < frame.end and now < each.end for each in self.on_wire)
        for first in range(0, len(data), self.piece):
            await trio.sleep_until(now + min(first + self.piece, len(data)) * char)
            heard = b""
            for at, byte in enumerate(data[first : first + self.piece], first):
                met = [e for e in self.on_wire if e is not frame and e.start <= now + (at + 0.5) * char <= e.end]
                if not any(each.is_ours for each in met):  # An adapter is deaf while it sends.
                    heard += bytes([byte ^ 0x5A if met or baud != self.port.link.baud else byte])
            if heard:
                self.port.receive(heard)
        return True

    async def request(self, data, link):
        intact = await self.carry(data, link.baud, is_ours=True)
        if self.echo:
            self.port.receive(data)
        for unit in self.units:
            if intact and (unit.id, unit.baud, unit.format[:2]) == (data[0], link.baud, link.format[:2]):
                self.nursery.start_soon(self._answer, unit, data)

    async def _answer(self, unit, request):
        await trio.sleep(unit.turnaround)
        await self.carry(unit.reply(request), unit.baud)


class _Port(Connection):
    def __init__(self, bus, link):
        super().__init__("bus")
        self.bus, self.link, self.receive = bus, link, lambda data: None

    async def pump(self, receive):
        self.receive = receive
        await self._ended.wait()

    def send(self, data):
        self.bus.requests.append(data)
        self.bus.times.append(trio.current_time())
        self.bus.nursery.start_soon(self.bus.request, data, self.link)

    def _release(self):
        pass
