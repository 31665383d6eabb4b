"""Devices that tell the checker of each write, and that misbehave under a seed."""

import select
import struct

import trio

from tests.fakes import FakeModbus, FakePlc, in_pieces

CELLS = 100  # on each device
TIMEOUT, GUARD = 0.1, 0.1


class Unruly:
    """Goes before a fake among the base classes."""

    def set_up(self, name, first, rig, checker, chance, rate):
        self.name, self.first, self.rig, self.checker, self.chance, self.rate = name, first, rig, checker, chance, rate
        self.fill([word for cell in range(first, first + CELLS) for word in (cell, 0)])
        return self

    def note(self, body):
        pass  # a million requests are too many to keep

    async def answer(self, peer):
        fault = self.chance.choice(self.faults) if self.chance.random() < self.rate else None
        self.checker.counts["faults"] += bool(fault)
        if fault == "deaf":
            await self.skip(peer)
            return
        reply = await super().answer(peer)
        if fault == "restart":
            self.rig.nursery.start_soon(self.restart)
            await trio.sleep(1)
            raise EOFError
        if fault == "delay":
            await trio.sleep(self.chance.uniform(0, TIMEOUT + GUARD / 2))
        elif fault == "corrupt":
            reply = bytearray(reply)
            reply[self.chance.choice(self.checked(reply))] ^= 1 << self.chance.randrange(8)
        if fault == "pieces":
            await in_pieces(self.chance.randint(3, 9), 0.002)(peer, reply)
        elif fault != "drop" and self.may_answer(peer):
            await peer.send(
                {"duplicate": reply * 2, "cut": reply[:-2], "noise": b"\0" + reply}.get(fault, bytes(reply))
            )
        return

    def may_answer(self, peer):
        return True

    async def restart(self):
        if not self.scope.cancel_called:
            self.scope.cancel()
            await trio.sleep(self.chance.uniform(0.02, 0.2))
            await self.rig.listen(self.name, self)


class Meter(Unruly, FakeModbus):
    faults = ("deaf", "drop", "delay", "corrupt", "duplicate", "pieces", "restart")

    def fill(self, words):
        self.words = words

    async def skip(self, peer):
        await peer.mbap_frame()

    def checked(self, reply):
        """Modbus TCP has no checksum, so only damage to the header, function and count can be seen."""
        return [2, 3, 4, 6, 7, 8]

    def execute(self, pdu):
        self.ids.clear()
        if pdu[0] == 16:
            self.checker.stored(self.first + int.from_bytes(pdu[1:3]) // 2, struct.unpack(">2H", pdu[6:]))
        return super().execute(pdu)


class Bus(Meter):
    faults = ("drop", "delay", "corrupt", "duplicate", "pieces", "cut", "noise", "restart")

    def checked(self, reply):
        return range(len(reply))

    def may_answer(self, peer):
        """A reply that starts after the next request cannot be told from its answer, by any RTU master."""
        return not (peer.buffer or select.select([peer.stream], [], [], 0)[0])

    async def restart(self):
        self.rig.at[self.name].unlink()
        await self.hang_up()
        await trio.sleep(self.chance.uniform(0.02, 0.2))
        self.rig.on_line(self.name, self)


class Plc(Unruly, FakePlc):
    faults = (*Meter.faults, "cut")

    def fill(self, words):
        self.put("D", 0, *words)

    async def skip(self, peer):
        await peer.xgt_frame()

    def checked(self, reply):
        return range(21)

    def execute(self, body):
        reply = super().execute(body)
        name = self.names.pop()
        if body[0] == 0x58:
            self.checker.stored(self.first + int(name[3:]) // 4, struct.unpack("<2H", body[-4:]))
        return reply
