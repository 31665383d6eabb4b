"""MELSEC's 3E and 4E frames, built and cut without the product's code."""

import struct

ROUTE = bytes.fromhex("00 FF FF 03 00")
READ, WRITE, RANDOM_READ, RANDOM_WRITE = 0x0401, 0x1401, 0x0403, 0x1402
D, M, SD = 0xA8, 0x90, 0xA9
CPU_LATE = 0xC05E


def wrap(head, body):
    """`head` is what comes before the route."""
    return head + ROUTE + struct.pack("<H", len(body)) + body


def request(command, in_bits, data, serial=None):
    head = b"\x50\0" if serial is None else struct.pack("<3H", 0x54, serial, 0)
    return wrap(head, struct.pack("<3H", 16, command, in_bits) + data)


def device(code, number):
    return struct.pack("<I", code << 24 | number)


async def take(peer):
    """The next frame's head and body."""
    head = await peer.take(2)
    head += await peer.take(4) if head[0] & 4 else b""
    assert await peer.take(len(ROUTE)) == ROUTE
    return head, await peer.take(int.from_bytes(await peer.take(2), "little"))


def pack_bits(bits):
    return bytes.fromhex("".join(map(str, bits)) + "0" * (len(bits) % 2))


def unpack_bits(data, count):
    return [int(digit) for digit in data.hex()[:count]]
