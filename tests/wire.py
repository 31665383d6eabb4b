"""Frames built and cut without the product's code, so that its faults cannot hide."""

import struct

import trio

ID = "4C 53 49 53 2D 58 47 54 00 00"


def hx(text):
    return text if isinstance(text, bytes) else bytes.fromhex(text.replace("ID", ID))


def rtu(message):
    message, crc = hx(message), 0xFFFF
    for byte in message:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return message + struct.pack("<H", crc)


def mbap(pdu, unit=1, number=1):
    return struct.pack(">HHHB", number, 0, len(hx(pdu)) + 1, unit) + hx(pdu)


def xgt(body, invoke=0, source=0x33, cpu=0xA0):
    head = hx(ID) + struct.pack("<HBBHHB", 0, cpu, source, invoke, len(hx(body)), 0)
    return head + bytes([sum(head) & 0xFF]) + hx(body)


def _sized(data):
    return struct.pack("<H", len(data)) + data


def xgt_read(*names, size=None):
    """Continuous if `size` is given."""
    kind = "XBWDL".index(names[0][2].upper()) if size is None else 0x14
    body = struct.pack("<4H", 0x54, kind, 0, len(names)) + b"".join(_sized(name.encode()) for name in names)
    return body if size is None else body + struct.pack("<H", size)


def xgt_write(values, continuous=False):
    kind = 0x14 if continuous else "XBWDL".index(next(iter(values))[2].upper())
    parts = [*(name.encode() for name in values), *map(hx, values.values())]
    return struct.pack("<4H", 0x58, kind, 0, len(values)) + b"".join(map(_sized, parts))


def read_pdu(first, count=1, code=3):
    return struct.pack(">BHH", code, first, count)


def write_pdu(first, *values):
    return struct.pack(f">BHHB{len(values)}H", 16, first, len(values), 2 * len(values), *values)


class Failed(int):
    """An exception or error code, which no list of values equals."""


def registers(pdu):
    return Failed(pdu[1]) if pdu[0] & 0x80 else list(struct.unpack(f">{pdu[1] // 2}H", pdu[2:]))


class Peer:
    """The far end of a socket or a pty."""

    def __init__(self, stream):
        self.stream = stream
        self.buffer = b""

    async def send(self, data):
        await self.stream.send_all(hx(data))

    async def take(self, size):
        while len(self.buffer) < size:
            try:
                data = await self.stream.receive_some()
            except trio.BrokenResourceError:
                data = b""
            if not data:
                raise EOFError
            self.buffer += data
        taken, self.buffer = self.buffer[:size], self.buffer[size:]
        return taken

    async def until(self, text):
        heard = b""
        while not heard.endswith(text.encode()):
            heard += await self.take(1)
        return heard.decode()

    async def silent(self, seconds=0.3):
        with trio.move_on_after(seconds):
            await self.take(1)
            return False
        return True

    async def ended(self):
        try:
            while True:
                await self.take(1)
        except EOFError:
            return True

    async def expect(self, request, reply):
        await self.send(request)
        assert (await self.take(len(hx(reply)))).hex(" ") == hx(reply).hex(" ")

    async def mbap_frame(self):
        head = await self.take(6)
        return head + await self.take(head[5])

    async def xgt_frame(self):
        head = await self.take(20)
        return head + await self.take(int.from_bytes(head[16:18], "little"))

    async def ask(self, pdu, unit=1):
        await self.send(mbap(pdu, unit))
        return (await self.mbap_frame())[7:]

    async def read(self, first, count=1, unit=1, code=3):
        return registers(await self.ask(read_pdu(first, count, code), unit))

    async def write(self, first, *values, unit=1):
        """None, or the exception code."""
        reply = await self.ask(write_pdu(first, *values), unit)
        return Failed(reply[1]) if reply[0] & 0x80 else None

    async def ask_xgt(self, body):
        """The blocks of the reply, or the error code."""
        await self.send(xgt(body))
        body = (await self.xgt_frame())[20:]
        if body[6:8] != b"\0\0":
            return Failed(body[8])
        blocks, rest = [], body[10:]
        while rest:
            size = int.from_bytes(rest[:2], "little")
            blocks, rest = [*blocks, rest[2 : 2 + size]], rest[2 + size :]
        return blocks
