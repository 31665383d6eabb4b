"""The PLC's side of binary 3E and 4E frames, written from the protocol's description."""

import io
import struct

from tests.simulation.frames import NO_ANSWER, Request
from tests.simulation.melsec.plant import areas_of
from tests.simulation.plant import BIT_AREAS, cells

ROUTE = bytes.fromhex("00 FF FF 03 00")
READ, WRITE, RANDOM_READ, RANDOM_WRITE = 0x0401, 0x1401, 0x0403, 0x1402
CPU_LATE = 0xC05E


def subheader(frame, serial, *, is_reply=False):
    first = {"3e": 0x50, "4e": 0x54}[frame] | (0x80 if is_reply else 0)
    return bytes([first, 0]) + (struct.pack("<HH", serial, 0) if frame == "4e" else b"")


def wrap(head, body):
    return head + ROUTE + struct.pack("<H", len(body)) + body


def unwrap(head, frame):
    body = frame[len(head) + len(ROUTE) + 2 :]
    assert frame == wrap(head, body), f"a bad header: {frame.hex(' ')}"
    return body


def pack_bits(bits):
    """Two to a byte, with the first in the high half."""
    digits = "".join(map(str, bits))
    return bytes.fromhex(digits + "0" * (len(digits) % 2))


def unpack_bits(data, count):
    bits = [int(digit) for digit in data.hex()[:count]]
    assert set(bits) <= {0, 1} and pack_bits(bits) == data, f"bad bits: {data.hex(' ')}"
    return bits


def _pack_words(touched, values):
    """In word units a bit device gives 16 points to a word, with the first in bit 0."""
    number = size = 0
    for cell, value in zip(touched, values, strict=True):
        number |= value << size
        size += 1 if cell.area in BIT_AREAS else 16
    return number.to_bytes(size // 8, "little")


class _Fields:
    """What follows a request's subcommand. A request that a real PLC would refuse for its form ends the run."""

    def __init__(self, station, subcommand, data):
        assert subcommand < (4 if station.cpu == "iq-r" else 2)
        self.in_bits, self._is_long = bool(subcommand & 1), subcommand > 1
        self._station, self._data = station, io.BytesIO(data)
        self.cells, self.values = [], []

    def _take(self, size):
        data = self._data.read(size)
        assert len(data) == size, "the request is too short"
        return data

    def _number(self, size):
        return int.from_bytes(self._take(size), "little")

    def _device(self):
        at, code = self._number(3 + self._is_long), self._number(1 + self._is_long)
        area = areas_of(self._station.cpu)[code]
        assert area in BIT_AREAS or not self.in_bits, "word devices refuse bit units"
        return area, at

    def _words(self, area, first, count, writes):
        width = 1 if area in BIT_AREAS else 16
        self.cells += cells(self._station.name, area, first, 16 * count // width)
        if writes:
            number = self._number(2 * count)
            self.values += [number >> shift & (1 << width) - 1 for shift in range(0, 16 * count, width)]

    def batch(self, writes):
        (area, first), count = self._device(), self._number(2)
        if not self.in_bits:
            assert 1 <= count <= 960
            self._words(area, first, count, writes)
            return
        assert 1 <= count <= (3584 if self._station.cpu == "fx5" else 7168)
        self.cells += cells(self._station.name, area, first, count)
        if writes:
            self.values += unpack_bits(self._take((count + 1) // 2), count)

    def random(self, writes):
        share = 2 if self._is_long else 1
        if self.in_bits:
            count = self._number(1)
            assert writes and 1 <= count * share <= 188
            for _ in range(count):
                self.cells += cells(self._station.name, *self._device(), 1)
                self.values.append({0: 0, 1: 1}[self._number(share)])
            return
        words, doubles = self._take(2)
        assert 0 < (12 * words + 14 * doubles if writes else 10 * (words + doubles)) * share <= 1920
        for count in [1] * words + [2] * doubles:
            self._words(*self._device(), count, writes)

    def end(self):
        assert not self._data.read(), "the request is too long"


def parse(station, frame):
    serial = int.from_bytes(frame[2:4], "little")
    body = unwrap(subheader(station.frame, serial), frame)
    command, subcommand = struct.unpack_from("<HH", body, 2)
    fields, writes = _Fields(station, subcommand, body[6:]), command in (WRITE, RANDOM_WRITE)
    {READ: fields.batch, WRITE: fields.batch, RANDOM_READ: fields.random, RANDOM_WRITE: fields.random}[command](writes)
    fields.end()
    head = subheader(station.frame, serial, is_reply=True)

    def reply(read, stopped):
        data = b"" if writes else pack_bits(read) if fields.in_bits else _pack_words(fields.cells, read)
        return wrap(head, b"\0\0" + data)

    def refusal(why, stopped):
        beyond_the_end = 0x4031 if station.cpu in ("l", "iq-r") else 0xC056
        return wrap(head, struct.pack("<H", CPU_LATE if why == NO_ANSWER else beyond_the_end) + ROUTE + body[2:6])

    return Request(fields.cells, fields.values or None, 0, reply, refusal)
