"""Scattered ranges as the blocks of one individual read or write. A frame's blocks are all of one type."""

from collections.abc import Sequence

import attrs

from protocols import bits
from protocols.model import Read, Write
from protocols.xgt import names
from protocols.xgt.families import CONTACTS, CpuFamily

MAX_BLOCKS = 16


@attrs.frozen
class Blocks:
    width: int  # Each block has this many bits.
    names: list[str]
    spans: list[tuple[int, int]]  # For each range, these are the start and size that its blocks cover.

    @property
    def size(self) -> int:
        """The bytes of data in each block. A bit takes a whole byte."""
        return (self.width + 7) // 8

    def values(self, writes: Sequence[Write]) -> list[bytes]:
        return [bits.take(each.data, at, self.width) for each in writes for at in range(0, each.size, self.width)]

    def data(self, reads: Sequence[Read], values: list[bytes]) -> bytes:
        """The data of each read in turn, from the value of each block."""
        parts, at = [], 0
        for read, (start, size) in zip(reads, self.spans, strict=True):
            own = values[at : at + size // self.width]
            parts.append(bits.take(bits.join([self.width] * len(own), own), read.start - start, read.size))
            at += len(own)
        return b"".join(parts)


def _blocks(
    ranges: Sequence[Read | Write], spans: list[tuple[int, int]], width: int, family: CpuFamily
) -> Blocks | None:
    # A value is never cut into blocks: no manual says that the PLC takes them all in the same scan.
    if sum(size for _, size in spans) > MAX_BLOCKS * width or any(width % each.atom for each in ranges):
        return None
    found = [
        names.unit_name(each.area, at, width, family)
        for each, (start, size) in zip(ranges, spans, strict=True)
        for at in range(start, start + size, width)
    ]
    return Blocks(width, found, spans)


def _widest(spans: list[tuple[int, int]]) -> int:
    return next((width for width in (64, 32, 16) if not any((start | size) % width for start, size in spans)), 1)


def for_reads(reads: Sequence[Read], family: CpuFamily) -> Blocks | None:
    """The blocks for some reads, if they fit one frame.

    Bits are read as whole words, which every family spells alike.
    """
    contacts = {each.area.grain == 1 for each in reads}
    if len(contacts) > 1:
        return None
    spans = [bits.widen(each.start, each.size, 1 if True in contacts else 16) for each in reads]
    return _blocks(reads, spans, 1 if True in contacts else _widest(spans), family)


def for_writes(writes: Sequence[Write], family: CpuFamily) -> Blocks | None:
    spans = [(each.start, each.size) for each in writes]
    width = 1 if any(each.area.grain == 1 for each in writes) else _widest(spans)
    if width == 1 and any(each.area.name in CONTACTS for each in writes):
        return None  # %TX is the contact, not a bit of the word
    return _blocks(writes, spans, width, family)
