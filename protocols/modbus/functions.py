"""The standard function codes: each one's lengths, and what its request means."""

import struct
from collections.abc import Callable
from functools import partial

import attrs

from protocols import bits
from protocols.modbus.addresses import COIL, DI, HR, IR
from protocols.model import Area, Cause, Fault, Read, Write

DIALECT = "modbus"
MAX_PDU = 253
READ_FUNCTION = {COIL: 1, DI: 2, HR: 3, IR: 4}
MAX_READ = {COIL: 2000, DI: 2000, HR: 125, IR: 125}
MAX_WRITE = {COIL: 1968, HR: 123}

Operations = tuple[Read | Write, ...]
# A PDU's length from its first bytes: a lower bound while too few have come, None if it cannot be told.
Size = Callable[[bytes], int | None]


class Malformed(Exception):
    def __init__(self, cause: Cause, detail: str) -> None:
        self.fault = Fault(cause, detail)


def _fixed(size: int) -> Size:
    return lambda pdu: size


def _counted(at: int) -> Size:
    return lambda pdu: at + 1 + (pdu[at] if len(pdu) > at else 0)


def _fifo_size(pdu: bytes) -> int:
    return 3 + (int.from_bytes(pdu[1:3]) if len(pdu) > 2 else 0)


def _diagnostic_size(pdu: bytes) -> int | None:
    # Sub-function 0 echoes data of any length.
    return 5 if len(pdu) < 3 or 0 < int.from_bytes(pdu[1:3]) <= 20 else None


def _identity_request_size(pdu: bytes) -> int | None:
    return 4 if pdu[1:2] in (b"", b"\x0e") else None


def _identity_reply_size(pdu: bytes) -> int | None:
    if pdu[1:2] not in (b"", b"\x0e"):
        return None
    size = 7
    for _ in range(pdu[6] if len(pdu) > 6 else 0):
        if len(pdu) < size + 2:
            return size + 2
        size += 2 + pdu[size + 1]
    return size


def _check_quantity(quantity: int, most: int) -> None:
    if not 1 <= quantity <= most:
        raise Malformed(Cause.VALUE, f"a quantity of {quantity} is not from 1 to {most}")


def _span(area: Area, first: int, quantity: int) -> tuple[int, int]:
    if first + quantity > 0x10000:
        raise Malformed(Cause.ADDRESS, "the range runs past address 65535")
    return first * area.grain, quantity * area.grain


def _read(area: Area, pdu: bytes) -> Operations:
    first, quantity = struct.unpack_from(">HH", pdu, 1)
    _check_quantity(quantity, MAX_READ[area])
    return (Read(area, *_span(area, first, quantity)),)


def _write_coil(pdu: bytes) -> Operations:
    if pdu[3:] not in (b"\0\0", b"\xff\0"):
        raise Malformed(Cause.VALUE, "a coil takes only 0000 or FF00")
    return (Write(COIL, int.from_bytes(pdu[1:3]), 1, bytes([pdu[3] & 1]), single=True),)


def _write_register(pdu: bytes) -> Operations:
    return (Write(HR, int.from_bytes(pdu[1:3]) * 16, 16, pdu[4:2:-1], single=True),)


def _write_block(area: Area, block: bytes, most: int) -> Write:
    first, quantity, count = struct.unpack_from(">HHB", block)
    _check_quantity(quantity, most)
    if count != (quantity * area.grain + 7) // 8:
        raise Malformed(Cause.VALUE, f"a byte count of {count} does not fit a quantity of {quantity}")
    data = bits.swap_bytes(block[5:]) if area is HR else bits.take(block[5:], 0, quantity)
    return Write(area, *_span(area, first, quantity), data, single=False)


def _write_many(area: Area, pdu: bytes) -> Operations:
    return (_write_block(area, pdu[1:], MAX_WRITE[area]),)


def _mask_write(pdu: bytes) -> Operations:
    address, keep, value = struct.unpack_from(">HHH", pdu, 1)
    return (Write(HR, address * 16, 16, bits.to_bytes(value & ~keep, 16), mask=keep ^ 0xFFFF),)


def _write_then_read(pdu: bytes) -> Operations:
    # The specification checks both quantities before either address.
    _check_quantity(int.from_bytes(pdu[3:5]), MAX_READ[HR])
    return (_write_block(HR, pdu[5:], 121), *_read(HR, pdu))


@attrs.frozen
class Function:
    name: str
    request_size: Size
    reply_size: Size
    decode: Callable[[bytes], Operations] | None = None
    repeats: int = 0  # the reply is this many bytes of the request
    # Its reads and writes say all that it does, so it need never be passed on as a native message.
    neutral: bool = False


FUNCTIONS = {
    1: Function("read coils", _fixed(5), _counted(1), partial(_read, COIL), neutral=True),
    2: Function("read discrete inputs", _fixed(5), _counted(1), partial(_read, DI), neutral=True),
    3: Function("read holding registers", _fixed(5), _counted(1), partial(_read, HR), neutral=True),
    4: Function("read input registers", _fixed(5), _counted(1), partial(_read, IR), neutral=True),
    5: Function("write coil", _fixed(5), _fixed(5), _write_coil, repeats=5, neutral=True),
    6: Function("write register", _fixed(5), _fixed(5), _write_register, repeats=5, neutral=True),
    7: Function("read exception status", _fixed(1), _fixed(2)),
    8: Function("diagnostics", _diagnostic_size, _diagnostic_size),
    11: Function("get event counter", _fixed(1), _fixed(5)),
    12: Function("get event log", _fixed(1), _counted(1)),
    15: Function("write coils", _counted(5), _fixed(5), partial(_write_many, COIL), repeats=5, neutral=True),
    16: Function("write registers", _counted(5), _fixed(5), partial(_write_many, HR), repeats=5, neutral=True),
    17: Function("report server id", _fixed(1), _counted(1)),
    20: Function("read file record", _counted(1), _counted(1)),
    21: Function("write file record", _counted(1), _counted(1)),
    22: Function("mask write register", _fixed(7), _fixed(7), _mask_write, repeats=7),
    23: Function("write and read registers", _counted(9), _counted(1), _write_then_read),
    24: Function("read FIFO queue", _fixed(3), _fifo_size),
    43: Function("device identification", _identity_request_size, _identity_reply_size),
}


def request_size(pdu: bytes) -> int | None:
    return FUNCTIONS[pdu[0]].request_size(pdu) if pdu[0] in FUNCTIONS else None


def reply_size(pdu: bytes) -> int | None:
    if pdu[0] & 0x80:
        return 2
    return FUNCTIONS[pdu[0]].reply_size(pdu) if pdu[0] in FUNCTIONS else None


def only_reads(pdu: bytes) -> bool:
    """Whether a request is known to change nothing. It is false for an unknown function."""
    if pdu[0] == 8:
        return int.from_bytes(pdu[1:3]) in (0, 2, *range(11, 19))
    return pdu[0] in (1, 2, 3, 4, 7, 11, 12, 17, 20, 24) or pdu[:2] == b"\x2b\x0e"
