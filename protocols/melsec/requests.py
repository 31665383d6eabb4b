"""What a client's request asks for. It is checked whole, so a request with one bad part does nothing.

Every request becomes reads or writes, and none is passed on as it is. So no route can carry a remote RUN, STOP or
reset to a PLC.
"""

from collections.abc import Callable

import attrs

from protocols import bits
from protocols.melsec import devices, errors, frames
from protocols.melsec.devices import BY_CODE, CpuFamily, Device
from protocols.model import Cause, Read, Request, Write

BLOCK_READ, BLOCK_WRITE = 0x0406, 0x1406
_REMOTE_CONTROL = range(0x1001, 0x1007)
_MAX_BLOCKS = 120
_MAX_ECHO = 960

Operations = tuple[Read | Write, ...]


@attrs.frozen(eq=False)
class MelsecRequest(Request):
    command: int = 0
    bit_count: int = 0  # For a read in bit units, this is the number of points in the reply.


class _Refused(Exception):
    def __init__(self, end_code: int, detail: str, cause: Cause = Cause.VALUE) -> None:
        self.fault = errors.Refusal(cause, detail, end_code=end_code)


def no_such_device(family: CpuFamily) -> int:
    return errors.BAD_REQUEST if family.name == "fx5" else errors.NO_SUCH_DEVICE


class _Fields:
    """Reads the data of one request from left to right. Each method raises _Refused for what a PLC would refuse."""

    def __init__(self, data: bytes, subcommand: int, family: CpuFamily) -> None:
        self._data, self._at = data, 0
        self.family = family
        self.in_bits = bool(subcommand & 1)
        self.is_long = bool(subcommand & 2)  # Subcommands 2 and 3 have longer device fields.

    def take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise _Refused(errors.WRONG_LENGTH, "the request is too short for what it asks")
        return self._data[start : self._at]

    def number(self, size: int) -> int:
        return bits.to_int(self.take(size))

    def end(self) -> None:
        if self._at < len(self._data):
            raise _Refused(errors.WRONG_LENGTH, "the request is too long for what it asks")

    def point(self) -> tuple[Device, int]:
        """A device, and the number of one of its points."""
        number = self.number(4 if self.is_long else 3)
        code = self.number(2 if self.is_long else 1)
        device = BY_CODE.get(code)
        if not device or not self.family.has(device):
            raise _Refused(no_such_device(self.family), f"device code {code:02X} is not served", Cause.AREA)
        if self.in_bits and not device.is_bit:
            raise _Refused(errors.BAD_REQUEST, f"{device.name} holds words, and was asked for in bit units")
        return device, number

    def limit(self, usual: int) -> int:
        """The limit of a random or block command, which the longer device fields halve."""
        return usual // 2 if self.is_long else usual


def _check_count(count: int, limit: int, end_code: int) -> None:
    if not 1 <= count <= limit:
        raise _Refused(end_code, "the request has no points, or more than its command allows")


def _span(device: Device, number: int, size: int, atom: int = 1) -> Read:
    start = number * device.area.grain
    if start + size > device.area.size:
        raise _Refused(errors.BEYOND_THE_END, f"the range goes beyond the end of {device.name}", Cause.ADDRESS)
    return Read(device.area, start, size, atom)


def _writing(span: Read, data: bytes) -> Write:
    return Write(span.area, span.start, span.size, data, span.atom)


def _batch(fields: _Fields) -> Read:
    device, number = fields.point()
    count = fields.number(2)
    if fields.in_bits:
        _check_count(count, fields.family.max_bits, errors.TOO_MANY_BITS)
        return _span(device, number, count)
    _check_count(count, devices.MAX_WORDS, errors.TOO_MANY_WORDS)
    return _span(device, number, count * 16)


def _read(fields: _Fields) -> Operations:
    return (_batch(fields),)


def _write_words(fields: _Fields) -> Operations:
    span = _batch(fields)
    return (_writing(span, fields.take(span.size // 8)),)


def _write_bits(fields: _Fields) -> Operations:
    span = _batch(fields)
    data = frames.unpack_bits(fields.take((span.size + 1) // 2), span.size)
    if data is None:
        raise _Refused(errors.BAD_BIT_VALUE, "a bit's value is neither 0 nor 1")
    return (_writing(span, data),)


def _random_value(fields: _Fields, size: int) -> Read:
    device, number = fields.point()
    if device.is_contact:
        raise _Refused(errors.BAD_REQUEST, f"{device.name} cannot be reached at random in word units")
    return _span(device, number, size, atom=32 if size == 32 else 1)  # A double word is never split.


def _random_read(fields: _Fields) -> Operations:
    words, doubles = fields.take(2)
    _check_count(words + doubles, fields.limit(devices.MAX_RANDOM_READS), errors.TOO_MANY_RANDOM_WORDS)
    return tuple(_random_value(fields, size) for size in [16] * words + [32] * doubles)


def _random_write_words(fields: _Fields) -> Operations:
    words, doubles = fields.take(2)
    room = words * devices.WORD_SHARE + doubles * devices.DOUBLE_SHARE
    _check_count(room, fields.limit(devices.RANDOM_WRITE_ROOM), errors.TOO_MANY_RANDOM_WORDS)
    sizes = [16] * words + [32] * doubles
    return tuple(_writing(_random_value(fields, size), fields.take(size // 8)) for size in sizes)


def _random_write_bits(fields: _Fields) -> Operations:
    count = fields.number(1)
    _check_count(count, fields.limit(devices.MAX_RANDOM_BITS), errors.TOO_MANY_RANDOM_BITS)
    writes = []
    for _ in range(count):
        span = _span(*fields.point(), size=1)
        state = fields.number(2 if fields.is_long else 1)
        if state > 1:
            raise _Refused(errors.BAD_BIT_VALUE, "a bit's value is neither 0 nor 1")
        writes.append(_writing(span, bytes([state])))
    return tuple(writes)


def _count_blocks(fields: _Fields) -> int:
    """The blocks of word devices and of bit devices are counted apart, but both are in word units."""
    count = sum(fields.take(2))
    _check_count(count, fields.limit(_MAX_BLOCKS), errors.TOO_MANY_WORDS)
    return count


def _block_read(fields: _Fields) -> Operations:
    reads = tuple(_batch(fields) for _ in range(_count_blocks(fields)))
    _check_count(sum(each.size // 16 for each in reads), devices.MAX_WORDS, errors.TOO_MANY_WORDS)
    return reads


def _block_write(fields: _Fields) -> Operations:
    writes = tuple(write for _ in range(_count_blocks(fields)) for write in _write_words(fields))
    overhead = 9 if fields.is_long else 4  # Each block counts as this many words more than it holds.
    _check_count(sum(each.size // 16 + overhead for each in writes), devices.MAX_WORDS, errors.TOO_MANY_WORDS)
    return writes


def _cpu_type(fields: _Fields) -> Operations:
    return ()


def _echo(fields: _Fields) -> Operations:
    count = fields.number(2)
    _check_count(count, _MAX_ECHO, errors.WRONG_LENGTH)
    fields.take(count)
    return ()


# The keys are a command and its subcommand.
_PARSERS: dict[tuple[int, int], Callable[[_Fields], Operations]] = {
    (frames.READ, 0): _read,
    (frames.READ, 1): _read,
    (frames.WRITE, 0): _write_words,
    (frames.WRITE, 1): _write_bits,
    (frames.RANDOM_READ, 0): _random_read,
    (frames.RANDOM_WRITE, 0): _random_write_words,
    (frames.RANDOM_WRITE, 1): _random_write_bits,
    (BLOCK_READ, 0): _block_read,
    (BLOCK_WRITE, 0): _block_write,
}
_PARSERS |= {(command, subcommand + 2): parser for (command, subcommand), parser in _PARSERS.items()}
_PARSERS |= {(frames.CPU_TYPE, 0): _cpu_type, (frames.ECHO, 0): _echo}


def _decode(body: bytes, family: CpuFamily) -> MelsecRequest:
    if len(body) < 4:
        raise _Refused(errors.WRONG_LENGTH, "the request is too short for a command")
    command, subcommand = bits.to_int(body[:2]), bits.to_int(body[2:4])
    if command in _REMOTE_CONTROL:
        raise _Refused(errors.UNKNOWN_COMMAND, "remote RUN, STOP and reset are refused", Cause.FUNCTION)
    if not (parse := _PARSERS.get((command, subcommand))):
        detail = f"command {command:04X} with subcommand {subcommand:04X} is not served"
        raise _Refused(errors.UNKNOWN_COMMAND, detail, Cause.FUNCTION)
    fields = _Fields(body[4:], subcommand, family)
    if fields.is_long and not family.long_devices:
        detail = f'the client is set up for an iQ-R, and the server has cpu = "{family.name}"'
        raise _Refused(errors.UNKNOWN_COMMAND, detail, Cause.FUNCTION)
    operations = parse(fields)
    fields.end()
    bit_count = operations[0].size if command == frames.READ and fields.in_bits else 0
    asks_mode = operations == (devices.STATE,)
    return MelsecRequest(None, body, operations, asks_mode=asks_mode, command=command, bit_count=bit_count)


def decode(body: bytes, family: CpuFamily) -> MelsecRequest:
    """A body is a request's command, subcommand and data."""
    try:
        return _decode(body, family)
    except _Refused as error:
        return MelsecRequest(None, body, fault=error.fault)
