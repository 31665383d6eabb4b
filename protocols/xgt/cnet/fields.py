"""Reads and writes as Cnet spells them, and as the accesses that FEnet would carry for them."""

import re
from collections.abc import Sequence

import attrs

from protocols.xgt.blocks import MAX_BLOCKS
from protocols.xgt.bodies import CONTINUOUS, READ, TYPE_OF_WIDTH, WRITE, Access, Block
from protocols.xgt.cnet.errors import MALFORMED, TOO_LONG, Rejected
from protocols.xgt.names import MAX_NAME, WIDTHS

MAX_BYTES = 120
_HEX = re.compile(r"[0-9A-Fa-f]+")
_NAME = re.compile(r"%(ZR|[A-Z])([A-Z])(.*)", re.ASCII)
_NUMBERED = re.compile(r"%(ZR|[A-Z])([XBWDL])(\d+\.\d+\.|)(\d+)", re.ASCII)  # perhaps after a base and a slot


def to_text(data: bytes, size: int) -> str:
    """Values of `size` bytes, each with its high digit first."""
    return b"".join(data[at : at + size][::-1] for at in range(0, len(data), size)).hex().upper()


def from_text(text: str, size: int) -> bytes | None:
    if not _HEX.fullmatch(text) or len(text) % (2 * size):
        return None
    data = bytes.fromhex(text)
    return b"".join(data[at : at + size][::-1] for at in range(0, len(data), size))


def _renamed(name: str, letter: str) -> str | None:
    """The name of the same address with another type letter, or None if no value of that type begins there."""
    if not (found := _NUMBERED.fullmatch(name.upper())):
        return None
    number, rest = divmod(int(found[4]) * WIDTHS[found[2]], WIDTHS[letter])
    return None if rest else f"%{found[1]}{letter}{found[3]}{number}"


@attrs.frozen
class CnetCommand:
    """RSS, WSS, RSB or WSB."""

    writes: bool
    continuous: bool
    width: int  # This is the size of its names' type, in bits.
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, access: Access) -> "CnetCommand":
        """A continuous access goes by words where it can, which is what manuals show."""
        writes, first = access.command == WRITE, access.blocks[0]
        if access.kind != CONTINUOUS:
            return cls(writes, False, 1 if access.kind == TYPE_OF_WIDTH[1] else first.size * 8, access.blocks)
        if first.size % 2 == 0 and (word := _renamed(first.name, "W")):
            return cls(writes, True, 16, (attrs.evolve(first, name=word),))
        return cls(writes, True, 8, access.blocks)

    @property
    def access(self) -> Access:
        command, first = WRITE if self.writes else READ, self.blocks[0]
        if not self.continuous:
            return Access(command, TYPE_OF_WIDTH[self.width], self.blocks)
        return Access(command, CONTINUOUS, (attrs.evolve(first, name=_renamed(first.name, "B") or first.name),))

    @property
    def size(self) -> int:
        """The bytes in one value. A bit takes a whole byte."""
        return (self.width + 7) // 8

    @property
    def name(self) -> str:
        return "RW"[self.writes] + ("SB" if self.continuous else "SS")

    @property
    def fields(self) -> str:
        text = "" if self.continuous else f"{len(self.blocks):02X}"
        for block in self.blocks:
            count = f"{block.size // self.size:02X}" if self.continuous else ""
            text += f"{len(block.name):02X}{block.name}{count}{to_text(block.data, self.size)}"
        return text

    @property
    def reply_size(self) -> int:
        """The number of characters in the fields of its ACK."""
        return 0 if self.writes else 2 + sum(2 + 2 * block.size for block in self.blocks)

    def answer(self, data: bytes, *, counted: bool = True) -> str:
        """The fields of its ACK, from its blocks' data end to end. Unless `counted`, an RSB's omit the block count."""
        if self.writes:
            return ""
        size = self.blocks[0].size
        values = (f"{size:02X}{to_text(data[at : at + size], self.size)}" for at in range(0, len(data), size))
        block_count = f"{len(self.blocks):02X}" if counted or not self.continuous else ""
        return block_count + "".join(values)

    def values(self, fields: str) -> Sequence[bytes] | None:
        """Each block's data, if these are the fields of its ACK."""
        if self.writes:
            return None if fields else ()
        if self.continuous and len(fields) == self.reply_size - 2:  # some firmware omits the block count
            fields = "01" + fields
        size = self.blocks[0].size
        if len(fields) != self.reply_size or fields[:2].upper() != f"{len(self.blocks):02X}":
            return None
        values, step = [], 2 + 2 * size
        for at in range(2, len(fields), step):
            value = from_text(fields[at + 2 : at + step], self.size)
            if value is None or fields[at : at + 2].upper() != f"{size:02X}" or (self.width == 1 and value[0] > 1):
                return None
            values.append(value)
        return values


class _FieldReader:
    def __init__(self, text: str) -> None:
        self.rest = text

    def take(self, size: int) -> str:
        taken, self.rest = self.rest[:size], self.rest[size:]
        if len(taken) < size:
            raise Rejected(MALFORMED)
        return taken

    def number(self) -> int:
        """A count or a length, which is never 0."""
        if not (data := from_text(self.take(2), 1)) or not data[0]:
            raise Rejected(MALFORMED)
        return data[0]

    def name(self) -> tuple[str, int]:
        if (length := self.number()) > MAX_NAME:
            raise Rejected(0x0004)
        if not (found := _NAME.fullmatch(self.take(length).upper())):
            raise Rejected(MALFORMED)
        if found[2] not in WIDTHS:
            raise Rejected(0x0007)
        return found[0], WIDTHS[found[2]]

    def data(self, count: int, width: int) -> bytes:
        size = (width + 7) // 8
        if (data := from_text(self.take(2 * size * count), size)) is None:
            raise Rejected(0x1432)
        if width == 1 and data[0] > 1:
            raise Rejected(MALFORMED)
        return data


def parse(text: str) -> CnetCommand:
    """Parse a request's text, which starts at its command letter. Raises Rejected."""
    name, reader = text[:3].upper(), _FieldReader(text[3:])
    if name not in ("RSS", "WSS", "RSB", "WSB"):
        raise Rejected(MALFORMED)
    writes, continuous = name[0] == "W", name[2] == "B"
    count = 1 if continuous else reader.number()
    if count > MAX_BLOCKS:
        raise Rejected(0x0003)
    blocks, first = [], 0
    for _ in range(count):
        variable, width = reader.name()
        first = first or width
        if width != first:  # All the blocks must have the type of the first.
            raise Rejected(0x1332)
        if continuous and width == 1:
            raise Rejected(0x0007)
        values = reader.number() if continuous else 1
        size = values * ((width + 7) // 8)
        if size > MAX_BYTES:
            raise Rejected(TOO_LONG)
        blocks.append(Block(variable, size, reader.data(values, width) if writes else b""))
    if reader.rest:
        raise Rejected(0x1234)
    return CnetCommand(writes, continuous, first, tuple(blocks))
