"""The devices' side of Modbus, FEnet and Cnet, written from the specifications."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from tests.simulation.plant import BIT_AREAS, cells

_READS = {1: "coil", 2: "di", 3: "hr", 4: "ir"}
_XGT_TYPES = {0: ("X", 1), 1: ("B", 8), 2: ("W", 16), 3: ("D", 32), 4: ("L", 64), 0x14: ("B", 8)}
_WIDTHS = dict(_XGT_TYPES.values())
ILLEGAL_ADDRESS, ILLEGAL_SIZE, BUSY, NO_ANSWER = 2, 3, 6, 0x0B


class Request(NamedTuple):
    cells: list
    values: list | None  # None for a read
    reply_size: int
    reply: Callable  # (values read, whether the PLC is stopped) -> frame
    refusal: Callable  # (exception code, whether the PLC is stopped) -> frame


def _crc_of_byte(crc):
    for _ in range(8):
        crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return crc


_CRC = [_crc_of_byte(byte) for byte in range(256)]


def _with_crc(data):
    crc = 0xFFFF
    for byte in data:
        crc = crc >> 8 ^ _CRC[(crc ^ byte) & 0xFF]
    return data + crc.to_bytes(2, "little")


def _packed(values, width):
    return sum(value << at * width for at, value in enumerate(values))


def _modbus(station, pdu, wrap):
    code, first, count = struct.unpack_from(">BHH", pdu)
    if code in _READS:
        area, values = _READS[code], None
        assert 1 <= count <= (2000 if area in BIT_AREAS else 125)
    elif code == 5:
        area, values, count = "coil", [{0: 0, 0xFF00: 1}[count]], 1
    elif code == 6:
        area, values, count = "hr", [count], 1
    elif code == 15:
        area, values = "coil", [pdu[6 + at // 8] >> at % 8 & 1 for at in range(count)]
    else:
        assert code == 16 and count <= 123 and pdu[5] == 2 * count
        area, values = "hr", list(struct.unpack(f">{count}H", pdu[6:]))

    def reply(read, stopped):
        if values:
            return wrap(pdu[:5])
        if area in BIT_AREAS:
            data = _packed(read, 1).to_bytes((len(read) + 7) // 8, "little")
        else:
            data = struct.pack(f">{len(read)}H", *read)
        return wrap(bytes([code, len(data)]) + data)

    size = 8 if values else 5 + ((count + 7) // 8 if area in BIT_AREAS else 2 * count)
    return Request(
        cells(station, area, first, count), values, size, reply, lambda why, _: wrap(bytes([code | 128, why]))
    )


def _rtu(station, frame):
    assert frame == _with_crc(frame[:-2])
    return _modbus(station, frame[1:-2], lambda pdu: _with_crc(frame[:1] + pdu))


def _tcp(station, frame):
    assert struct.unpack_from(">HH", frame, 2) == (0, len(frame) - 6)
    return _modbus(station, frame[7:], lambda pdu: frame[:4] + struct.pack(">HB", len(pdu) + 1, frame[6]) + pdu)


def _xgt(station, frame):
    assert frame.startswith(b"LSIS-XGT") and frame[19] == sum(frame[:19]) & 0xFF
    assert int.from_bytes(frame[16:18], "little") == len(frame) - 20
    command, kind, _, count = struct.unpack_from("<4H", frame, 20)
    (letter, width), writing, continuous = _XGT_TYPES[kind], {0x54: False, 0x58: True}[command], kind == 0x14
    assert 1 <= count <= (1 if continuous else 16)
    fields, rest = [], frame[28:]
    while rest:
        size = int.from_bytes(rest[:2], "little")
        fields.append((size, rest[2 : 2 + size]))
        rest = rest[2 + size :]
    assert len(fields) == count * (2 if writing or continuous else 1)

    touched, values, blocks = [], [], []
    for at, (_, name) in enumerate(fields[:count]):
        assert name[:1] == b"%" and chr(name[2]) == letter and len(name) <= 16
        area, start, bits = chr(name[1]), int(name[3:]) * width, 8 * fields[1][0] if continuous else width
        grain = 1 if area in BIT_AREAS else 16
        assert 0 < bits <= 8 * 1400 and not (start % grain or bits % grain), "a word is cut in two"
        touched += cells(station, area, start // grain, bits // grain)
        blocks.append((bits // grain, grain, (bits + 7) // 8))
        if writing:
            size, data = fields[count + at]
            assert size == len(data) == (bits + 7) // 8
            number = int.from_bytes(data, "little")
            values += [number >> shift & (1 << grain) - 1 for shift in range(0, bits, grain)]

    def wrap(tail, stopped):
        body = struct.pack("<3H", command + 1, kind, 0) + tail
        info = bytes([1, 2 if stopped else 1, 0xA0, 0x11])
        head = frame[:10] + info + frame[14:16] + struct.pack("<HB", len(body), 0)
        return head + bytes([sum(head) & 0xFF]) + body

    def reply(read, stopped):
        tail = struct.pack("<HH", 0, count)
        for length, grain, size in [] if writing else blocks:
            tail += struct.pack("<H", size) + _packed(read[:length], grain).to_bytes(size, "little")
            read = read[length:]
        return wrap(tail, stopped)

    return Request(touched, values or None, 0, reply, lambda _, stopped: wrap(b"\xff\xff\x04\0", stopped))


def _with_bcc(frame):
    return frame + b"%02X" % (sum(frame) & 0xFF)


def _cnet(station, frame):
    assert frame == _with_bcc(frame[:-2]) and frame[0] == 5 and frame[-3] == 4 and len(frame) <= 256
    command, rest = frame[3:6].decode(), frame[6:-3].decode()
    writing, continuous = {"r": False, "w": True}[command[0]], {"SS": False, "SB": True}[command[1:]]
    count, rest = (1, rest) if continuous else (int(rest[:2], 16), rest[2:])
    assert 1 <= count <= 16

    touched, values, blocks = [], [], []
    for _ in range(count):
        end = 2 + int(rest[:2], 16)
        name, rest = rest[2:end], rest[end:]
        items, rest = (int(rest[:2], 16), rest[2:]) if continuous else (1, rest)
        area, width = name[1], _WIDTHS[name[2]]
        start, grain, size = int(name[3:]) * width, 1 if area in BIT_AREAS else 16, (width + 7) // 8
        assert 0 < items * size <= 120 and not (start % grain or width % grain), "a word is cut in two"
        touched += cells(station, area, start // grain, items * width // grain)
        blocks.append((items, width // grain, grain, size))
        for _ in range(items if writing else 0):
            number, rest = int(rest[: 2 * size], 16), rest[2 * size :]
            values += [number >> shift & (1 << grain) - 1 for shift in range(0, width, grain)]
    assert not rest

    def reply(read, stopped):
        text = "" if writing else f"{count:02X}"
        for items, length, grain, size in [] if writing else blocks:
            text += f"{items * size:02X}"
            for _ in range(items):
                text, read = f"{text}{_packed(read[:length], grain):0{2 * size}X}", read[length:]
        return _with_bcc(b"\x06" + frame[1:6] + text.encode() + b"\x03")

    reply_size = 9 if writing else 11 + sum(2 + 2 * items * size for items, _, _, size in blocks)
    return Request(touched, values or None, reply_size, reply, lambda *_: _with_bcc(b"\x15" + frame[1:6] + b"7132\x03"))


def unit_of(protocol, frame):
    if protocol == "xgt-cnet":
        return int(frame[1:3], 16)
    return None if protocol == "xgt" else frame[6 if protocol == "modbus-tcp" else 0]


PARSERS = {"modbus-rtu": _rtu, "modbus-tcp": _tcp, "xgt": _xgt, "xgt-cnet": _cnet}
