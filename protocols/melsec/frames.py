"""The 3E and 4E headers, and the fields that commands share. Everything is little-endian.

    request  50 00, route(5), length(2), timer(2), command(2), subcommand(2), data
    reply    D0 00, route(5), length(2), end code(2), data
    4E       begins 54 00 (a reply D4 00), serial(2), 00 00

A request's body is its command, subcommand and data. A reply's body is its end code and data.
"""

import struct

from protocols import bits
from protocols.adapter import Framer
from protocols.melsec.devices import Device
from protocols.model import Trouble

READ, WRITE, RANDOM_READ, RANDOM_WRITE, CPU_TYPE, ECHO = 0x0401, 0x1401, 0x0403, 0x1402, 0x0101, 0x0619
WORDS, BITS = 0, 1  # subcommands
REQUEST_3E, REQUEST_4E, REPLY_3E, REPLY_4E = b"\x50\0", b"\x54\0", b"\xd0\0", b"\xd4\0"
OWN_ROUTE = bytes.fromhex("00 FF FF 03 00")  # the PLC that was dialled
HEADER_3E, HEADER_4E = 9, 13  # up to and with the length
# Well past the longest legal frame, so that a request that is merely too large gets its proper end code.
MAX_LENGTH = 16384
_GOOD_REPLY_3E = struct.Struct("<2s5sHxx")
_ASCII = (b"50", b"54", b"D0", b"D4")


def header_size(frame: bytes) -> int:
    return HEADER_4E if frame[0] & 0x04 else HEADER_3E


def route_of(frame: bytes) -> bytes:
    end = header_size(frame) - 2
    return frame[end - 5 : end]


def route(network: int, station: int, module: int, drop: int) -> bytes:
    return struct.pack("<BBHB", network, station, module, drop)


def request(body: bytes, route: bytes = OWN_ROUTE, timer: int = 16, serial: int | None = None) -> bytes:
    """With a serial number it is a 4E frame. The timer counts 250 ms."""
    start = REQUEST_3E if serial is None else REQUEST_4E + struct.pack("<HH", serial, 0)
    return start + route + struct.pack("<HH", len(body) + 2, timer) + body


def reply(asked: bytes, data: bytes = b"", end_code: int = 0) -> bytes:
    """The reply to the request frame `asked`. After an end code come its route, command and subcommand, not data."""
    if asked[0] == 0x50 and not end_code:
        return _GOOD_REPLY_3E.pack(REPLY_3E, asked[2:7], len(data) + 2) + data
    header = header_size(asked)
    if end_code:
        data = route_of(asked) + asked[header + 2 : header + 6].ljust(4, b"\0")
    return bytes((asked[0] | 0x80,)) + asked[1 : header - 2] + struct.pack("<HH", len(data) + 2, end_code) + data


def device_field(device: Device, number: int) -> bytes:
    return (number | device.code << 24).to_bytes(4, "little")


def pack_bits(data: bytes, count: int) -> bytes:
    """From the model's bits to bit units: two to a byte, the first in the high half, and an odd count padded with 0."""
    states = f"{bits.to_int(data) & bits.ones(count):0{count}b}"[::-1]
    return bytes.fromhex(states.ljust(count + count % 2, "0"))


def unpack_bits(packed: bytes, count: int) -> bytes | None:
    """The reverse of `pack_bits`. It is None if the length is wrong, or a point is neither 0 nor 1."""
    states = packed.hex()[:count]
    if len(packed) != (count + 1) // 2 or states.strip("01"):
        return None
    return bits.to_bytes(int(states[::-1] or "0", 2), count)


class MelsecFramer(Framer):
    """Cuts out 3E and 4E frames alike. It is no SizedFramer, since their headers differ in size."""

    def __init__(self, *, requests: bool) -> None:
        super().__init__()
        self._starts = (REQUEST_3E, REQUEST_4E) if requests else (REPLY_3E, REPLY_4E)
        self._expected = "request" if requests else "reply"

    def feed(self, data: bytes) -> list[bytes | Trouble]:
        # Nearly always, one read brings exactly one 3E frame.
        length = len(data) - HEADER_3E
        is_whole = 2 <= length <= MAX_LENGTH and length == data[7] | data[8] << 8
        if is_whole and not self.buffer and data[:2] == self._starts[0]:
            return [data]
        data = self.buffer + data
        found: list[bytes | Trouble] = []
        at, end = 0, len(data)
        while end - at >= 2:
            size = self._measure(data, at)
            if not isinstance(size, int):
                found.append(Trouble("framing", size, data[at : at + 260], fatal=True))
                at = end
            elif size <= end - at:
                found.append(data[at : at + size])
                at += size
            else:
                break
        self.buffer = data[at:]
        return found

    def _measure(self, data: bytes, at: int) -> int | str:
        """The size of the frame at `at`, or of its header until that is whole; or else what is wrong with it."""
        if not data.startswith(self._starts, at):
            if data.startswith(_ASCII, at):
                return "a MELSEC frame in ASCII; set the other end's communication data code to binary"
            return f"bytes that are no MELSEC 3E or 4E {self._expected}; check that both ends use the same protocol"
        header = HEADER_4E if data[at] & 0x04 else HEADER_3E
        if len(data) - at < header:
            return header
        length = data[at + header - 2] | data[at + header - 1] << 8
        if not 2 <= length <= MAX_LENGTH:
            return f"a MELSEC header with an impossible length, {length}"
        return header + length
