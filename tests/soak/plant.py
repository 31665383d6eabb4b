"""Devices that tell the checker of each write, and that misbehave under a seed."""

import io
import select
import struct
from contextlib import suppress
from time import monotonic

import trio

from tests.fakes import Fake, FakeModbus, FakePlc, in_pieces
from tests.soak import cnet, melsec
from tests.soak.checker import PATIENCE
from tests.soak.layout import (
    BITS,
    CELLS,
    COPY,
    DEVICES,
    GUARD,
    HOT,
    PACKED,
    POINT_COPY,
    POINT_TRANSFERS,
    POINT_WORDS,
    READINGS,
    SETTINGS,
    STATUS,
    STEADY,
    TIMEOUT,
    bits_of,
    cells_of,
)
from tests.soak.readings import floats, reading
from tests.wire import Peer

_SETTING_AT = {word: point for point, (word, _) in SETTINGS.items()}


def _holds_whole_points(span):
    edges = range(POINT_COPY, POINT_COPY + POINT_WORDS + 1, 2)
    return span.start in edges and span.stop in edges


class Unruly:
    """Goes before a fake among the base classes."""

    faults = ("deaf", "drop", "delay", "corrupt", "duplicate", "pieces", "restart")

    async def set_up(self, name, rig, judges, chance, rate):
        self.name, self.rig, self.chance = name, rig, chance
        self.checker, self.readings, self.commands = judges
        self.rate = 0 if name == STEADY else rate
        self.cells, self.places, self.up_at = cells_of(name), bits_of(name), 0
        self.store(0, [word for cell in self.cells for word in (cell, 0)])
        self.store(COPY, [0] * 2 * HOT)
        self.measure()
        await self.plug_in()
        return self

    async def plug_in(self):
        await self.rig.listen(self.name, self)

    def note(self, body):
        pass  # millions of requests are too many to keep

    def drift(self):
        """A change that the bridge is not told of."""
        at = self.chance.randrange(HOT)
        self.store(2 * at + 1, [self.checker.issue(self.cells[at]).value])
        self.wrote_words(range(2 * at, 2 * at + 2))

    def measure(self):
        """Each value changes in the same instant as its scale factor."""
        for point, (word, factor) in READINGS.items():
            raw, power = reading(self.name, point, self.readings.step)
            self.store(word, [raw])
            self.store(factor, [power & 0xFFFF])

    def wrote_points(self, span, words):
        source, points = POINT_TRANSFERS[self.name], list(READINGS)[(span.start - POINT_COPY) // 2 :]
        for point, value in zip(points, floats(words, self.low_word_first), strict=False):
            self.checker.counts[f"points copied to {self.name}"] += 1
            self.readings.judge(source, point, value, "copied", monotonic() - PATIENCE)

    def wrote_words(self, span):
        words = self.load(span.start, len(span))
        if span == range(COPY, COPY + 2 * HOT):
            self.checker.copied(self.name, words)
        elif self.name in POINT_TRANSFERS and _holds_whole_points(span):
            self.wrote_points(span, words)
        elif len(span) == 1 and span.start in _SETTING_AT:
            self.commands.written(self.name, _SETTING_AT[span.start], words[0])
        elif len(span) == 2 and span.start < 2 * CELLS and words[0] == self.cells[span.start // 2]:
            self.checker.stored(*words)
        else:
            self.checker.convict("wrong values", f"{words} written to {span} of {self.name}")

    def wrote_bit(self, at, value):
        if at == STATUS:
            self.checker.status(self.name, value)
        elif at < BITS:
            self.checker.stored(self.places[at], value)
        else:
            self.checker.convict("wrong values", f"bit {at} of {self.name} was written")

    async def serve(self, stream):
        self.peers.append(peer := Peer(stream))
        with suppress(EOFError, trio.BrokenResourceError, trio.ClosedResourceError):
            while trio.current_time() >= self.up_at:
                if self.chance.random() < self.rate:
                    await self.misbehave(peer, self.chance.choice(self.faults))
                else:
                    await self.send(peer, await self.answer(peer))
        self.peers.remove(peer)

    async def send(self, peer, reply):
        await peer.stream.send_all(reply)

    async def misbehave(self, peer, fault):
        reply = await (self.skip if fault == "deaf" else self.answer)(peer)
        self.checker.counts["faults"] += 1
        if fault == "restart":
            await self.restart(self.chance.uniform(0.02, 0.2))
            raise EOFError
        if fault == "delay":
            await trio.sleep(self.chance.uniform(0, TIMEOUT + GUARD / 2))
        elif fault == "corrupt":
            reply = bytearray(reply)
            reply[self.chance.choice(self.checked(reply))] ^= 1 << self.chance.randrange(8)
        if fault == "pieces":
            await in_pieces(self.chance.randint(3, 9), 0.002)(peer, reply)
        elif fault not in ("deaf", "drop"):
            await self.send(peer, {"duplicate": reply * 2, "cut": reply[:-2], "noise": b"\0" + reply}.get(fault, reply))

    async def restart(self, seconds):
        """It hangs up on all comers, but keeps its port, which another program might take."""
        self.up_at = trio.current_time() + seconds


class OnLine:
    """Goes before an unruly device, to put it on a pty."""

    faults = ("drop", "delay", "corrupt", "duplicate", "pieces", "cut", "noise", "restart")

    async def set_up(self, name, rig, judges, chance, rate):
        return await super().set_up(name, rig, judges, chance, min(10 * rate, 0.02))  # it has few requests

    async def plug_in(self):
        self.rig.on_line(self.name, self)

    def checked(self, reply):
        return range(len(reply))

    async def send(self, peer, reply):
        """A reply that starts after the next request cannot be told from its answer, by any master."""
        if not (peer.buffer or select.select([peer.stream], [], [], 0)[0]):
            await super().send(peer, reply)

    async def restart(self, seconds):
        self.rig.at[self.name].unlink()
        await self.hang_up()
        await trio.sleep(seconds)
        await self.plug_in()


class Meter(Unruly, FakeModbus):
    low_word_first = False

    def store(self, first, words):
        self.words[first : first + len(words)] = words

    def load(self, first, count):
        return self.words[first : first + count]

    async def plug_in(self):
        self.store(PACKED, [0] * (BITS // 16))
        await super().plug_in()

    async def skip(self, peer):
        await peer.mbap_frame()

    def checked(self, reply):
        """Modbus TCP has no checksum, so only damage to the header, function and count can be seen."""
        return [2, 3, 4, 6, 7, 8]

    def execute(self, pdu):
        self.ids.clear()
        if (code := pdu[0]) < 5:
            return super().execute(pdu)
        first, count = struct.unpack_from(">HH", pdu, 1)
        span, before = range(first, first + (count if code in (15, 16) else 1)), self.words[first]
        reply = super().execute(pdu)
        if code in (5, 15):
            for at in span:
                self.wrote_bit(at, self.bits[at])
        elif len(span) == 1 and PACKED <= first < PACKED + BITS // 16:
            for bit in range(16):
                if (before ^ self.words[first]) >> bit & 1:
                    self.wrote_bit(16 * (first - PACKED) + bit, self.words[first] >> bit & 1)
        else:
            self.wrote_words(span)
        return reply


class Bus(OnLine, Meter):
    def __init__(self):
        super().__init__("rtu")


class Plc(Unruly, FakePlc):
    faults = (*Unruly.faults, "cut")
    low_word_first = True

    def store(self, first, words):
        self.put("D", first, *words)

    def load(self, first, count):
        return self.words("D", first, count)

    async def skip(self, peer):
        await peer.xgt_frame()

    def checked(self, reply):
        return range(21)

    def execute(self, body):
        reply = super().execute(body)
        names, self.names = self.names, []
        for name in names if body[0] == 0x58 else ():
            at = int(name[3:])
            if name[2] == "X":
                self.wrote_bit(at, self.memory["M"][at // 8] >> at % 8 & 1)
            else:
                width = 1 << "BWDL".index(name[2])
                size = len(body) - 12 - len(name) if body[2] == 0x14 else width
                self.wrote_words(range(at * width // 2, (at * width + size) // 2))
        return reply


class Station(OnLine, Plc):
    """An XGB on Cnet."""

    async def answer(self, peer):
        start, text = await cnet.take(peer, "\x04")
        command, fields = text[:3], io.StringIO(text[3:])
        assert start == cnet.ENQ and command in ("rSS", "rSB", "wSS", "wSB") and len(text) <= 250, text

        def number(digits=2):
            return int(fields.read(digits), 16)

        writes, continuous, out = command[0] == "w", command[2] == "B", ""
        for _ in range(blocks := 1 if continuous else number()):
            name = fields.read(number())
            memory = self.memory[name[1]]
            if name[2] == "X":
                at = int(name[3:-1] or 0) * 16 + int(name[-1], 16)
                if writes:
                    memory[at // 8] = memory[at // 8] & ~(1 << at % 8) | (value := number()) << at % 8
                    self.wrote_bit(at, value)
                out += f"01{memory[at // 8] >> at % 8 & 1:02X}"
                continue
            width = 1 << "BWDL".index(name[2])
            first, size = int(name[3:]) * width, width * (number() if continuous else 1)
            assert size <= 120, text
            starts = range(first, first + size, width)
            if writes:
                memory[first : first + size] = b"".join(number(2 * width).to_bytes(width, "little") for _ in starts)
                self.wrote_words(range(first // 2, (first + size) // 2))
            out += f"{size:02X}" + "".join(memory[at : at + width][::-1].hex().upper() for at in starts)
        assert blocks <= 16 and not fields.read(), text
        # Some firmware leaves the block count out of an RSB's reply.
        count = "" if continuous and self.chance.random() < 0.5 else f"{blocks:02X}"
        return cnet.wrap(cnet.ACK, command if writes else command + count + out)


class Mitsubishi(Unruly, Fake):
    """An FX5 in RUN, which takes 3E and 4E."""

    faults = (*Unruly.faults, "cut")
    low_word_first = True

    def __init__(self):
        super().__init__()
        self.memory = {code: [0] * 8000 for code in (melsec.D, melsec.M, melsec.SD)}

    def store(self, first, words):
        self.memory[melsec.D][first : first + len(words)] = words

    def load(self, first, count):
        return self.memory[melsec.D][first : first + count]

    async def skip(self, peer):
        await melsec.take(peer)

    def checked(self, reply):
        """There is no checksum, so only damage to the subheader, a 4E's serial number and the route can be seen."""
        return [0, 1, 2, 3, *range(6, 11)] if reply[0] & 4 else range(7)

    async def answer(self, peer):
        head, body = await melsec.take(peer)
        (command, in_bits), fields = struct.unpack_from("<HH", body, 2), io.BytesIO(body[6:])
        writes, written, out = command in (melsec.WRITE, melsec.RANDOM_WRITE), [], b""
        is_batch = command in (melsec.READ, melsec.WRITE)
        assert is_batch or command in (melsec.RANDOM_READ, melsec.RANDOM_WRITE), body

        def number(size):
            return int.from_bytes(fields.read(size), "little")

        for count in [None] if is_batch else [1] * number(1) + [2] * (0 if in_bits else number(1)):
            first, code, size = number(3), number(1), count or number(2)
            memory, width = self.memory[code], 1 if code == melsec.M else 16
            span = range(first, first + (size if in_bits else 16 * size // width))
            if not writes:
                held = memory[span.start : span.stop]
                packed = sum(value << at * width for at, value in enumerate(held))
                out += melsec.pack_bits(held) if in_bits else packed.to_bytes(2 * size, "little")
                continue
            if in_bits:
                values = melsec.unpack_bits(fields.read((size + 1) // 2), size) if is_batch else [number(1)]
            else:
                packed = number(2 * size)
                values = [packed >> at * width & (1 << width) - 1 for at in range(len(span))]
            memory[span.start : span.stop] = values
            written.append((code, span))
        assert not fields.read(), body
        for code, span in written:
            if code == melsec.M:
                for at in span:
                    self.wrote_bit(at, self.memory[code][at])
            else:
                self.wrote_words(span)
        return melsec.wrap(bytes([head[0] | 0x80]) + head[1:], b"\0\0" + out)


FAKES = {"modbus-tcp": Meter, "modbus-rtu": Bus, "xgt": Plc, "xgt-cnet": Station, "melsec": Mitsubishi}


async def open_plant(rig, judges, chances, rate):
    """`judges` are the checker, the readings and the commands."""
    return [
        await FAKES[each.protocol]().set_up(name, rig, judges, chances(name), rate) for name, each in DEVICES.items()
    ]
