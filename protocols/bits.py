"""Arithmetic on the model's packed bits."""

from array import array
from collections.abc import Iterator, Sequence


def ones(size: int) -> int:
    return (1 << size) - 1


def to_int(data: bytes | bytearray) -> int:
    return int.from_bytes(data, "little")


def to_bytes(value: int, size: int) -> bytes:
    return (value & ones(size)).to_bytes((size + 7) >> 3, "little")


def pack(states: Sequence[int]) -> bytes:
    """Each state is 0 or 1; the first is the lowest bit."""
    return to_bytes(sum(state << at for at, state in enumerate(states)), len(states))


def take(data: bytes | bytearray, start: int, size: int) -> bytes:
    """`size` bits from bit `start` on, moved down to bit 0."""
    if not (start | size) & 7:
        return bytes(data[start >> 3 : (start + size) >> 3])
    return to_bytes(to_int(data[start >> 3 : (start + size + 7) >> 3]) >> (start & 7), size)


def put(memory: bytearray, start: int, size: int, data: bytes, mask: int | None = None) -> None:
    """Store `size` bits at bit `start`. With a mask, only the bits that it has are changed."""
    first, last, shift = start >> 3, (start + size + 7) >> 3, start & 7
    change = (ones(size) if mask is None else mask) << shift
    value = to_int(memory[first:last]) & ~change | to_int(data) << shift & change
    memory[first:last] = value.to_bytes(last - first, "little")


def swap_bytes(data: bytes) -> bytes:
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


def runs(mask: int) -> Iterator[tuple[int, int]]:
    """The start and size of each run of 1 bits, lowest first."""
    while mask:
        start = (mask & -mask).bit_length() - 1
        rest = mask >> start
        size = (~rest & (rest + 1)).bit_length() - 1
        yield start, size
        mask = rest >> size << (start + size)


def widen(start: int, size: int, grain: int) -> tuple[int, int]:
    """The start and size of the smallest range of whole grains that covers a range."""
    first = start - start % grain
    return first, -(-(start + size - first) // grain) * grain


def chunks(start: int, size: int, limit: int, atom: int = 1) -> Iterator[tuple[int, int]]:
    """Cut a range into parts of at most `limit` bits, at multiples of `atom`. One atom may exceed the limit."""
    step = max(limit - limit % atom, atom)
    for at in range(start, start + size, step):
        yield at, min(step, start + size - at)


def join(sizes: list[int], parts: list[bytes]) -> bytes:
    """Parts of these sizes, end to end with no padding between them."""
    if not any(size & 7 for size in sizes):
        return b"".join(parts)
    value = at = 0
    for size, part in zip(sizes, parts, strict=True):
        value |= to_int(part) << at
        at += size
    return to_bytes(value, at)
