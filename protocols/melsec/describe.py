"""A frame in words, for the trace."""

from protocols import bits
from protocols.adapter import Notation
from protocols.melsec import errors, frames
from protocols.melsec.devices import BY_CODE
from protocols.model import Address

_COMMANDS = {
    frames.READ: "read",
    frames.WRITE: "write",
    frames.RANDOM_READ: "random read",
    frames.RANDOM_WRITE: "random write",
    frames.CPU_TYPE: "CPU type",
    frames.ECHO: "echo",
}
_MOST_NAMED = 8


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}" if count == 1 else f"{count} {thing}s"


def _point(field: bytes, notation: Notation) -> str:
    """A device field has four bytes, or six under subcommands 2 and 3."""
    split = 4 if len(field) == 6 else 3
    number, code = bits.to_int(field[:split]), bits.to_int(field[split:])
    if not (device := BY_CODE.get(code)):
        return f"device {code:02X}"
    return notation.format(Address(device.area, number * device.area.grain, device.is_bit))


def _random_points(data: bytes, width: int, notation: Notation, *, writes: bool, in_bits: bool) -> str:
    if in_bits:
        at, values = 1, [1 if width == 4 else 2] * data[0]
    else:
        at, values = 2, [2] * data[0] + [4] * data[1]
    names = []
    for size in values[:_MOST_NAMED]:
        if at + width <= len(data):
            names.append(_point(data[at : at + width], notation))
        at += width + size if writes else width
    more = len(values) - len(names)
    return " ".join([*names, f"and {more} more"] if more else names)


def describe(frame: bytes, is_request: bool, notation: Notation) -> str:
    body = frame[frames.header_size(frame) :] if frame else b""
    if not is_request:
        if end_code := bits.to_int(body[:2]):
            return errors.fault_of(end_code).detail
        return f"done, {_counted(len(body) - 2, 'byte')}" if len(body) > 2 else "done"
    command, subcommand, data = bits.to_int(body[2:4]), bits.to_int(body[4:6]), body[6:]
    name = _COMMANDS.get(command, f"command {command:04X}")
    width, in_bits = 6 if subcommand & 2 else 4, bool(subcommand & 1)
    if subcommand > 3 or len(data) < width + 2:
        return name
    if command in (frames.READ, frames.WRITE):
        count = bits.to_int(data[width : width + 2])
        return f"{name} {_point(data[:width], notation)}, {_counted(count, 'bit' if in_bits else 'word')}"
    if command in (frames.RANDOM_READ, frames.RANDOM_WRITE):
        return f"{name} {_random_points(data, width, notation, writes=command == frames.RANDOM_WRITE, in_bits=in_bits)}"
    return name
