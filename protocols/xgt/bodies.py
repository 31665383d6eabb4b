"""The bodies of read and write requests, before any name is given a meaning."""

import struct
from collections.abc import Sequence

import attrs

from protocols.xgt.blocks import MAX_BLOCKS

READ, WRITE, STATUS = 0x54, 0x58, 0xB0
CONTINUOUS = 0x14
TYPE_BITS = {0: 1, 1: 8, 2: 16, 3: 32, 4: 64}
TYPE_OF_WIDTH = {width: kind for kind, width in TYPE_BITS.items()}


class RequestRefused(Exception):
    """A request is invalid, and `code` is the FEnet error that a PLC would answer with."""

    def __init__(self, code: int) -> None:
        self.code = code


@attrs.frozen
class Block:
    name: str
    size: int  # This is in bytes, and a bit takes a whole one.
    data: bytes = b""


@attrs.frozen
class Access:
    """One read or write request. `kind` is CONTINUOUS for one run of bytes, or else the data type of its blocks."""

    command: int
    kind: int
    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        """The size of all its data, in bits."""
        return self.blocks[0].size * 8 if self.kind == CONTINUOUS else TYPE_BITS[self.kind] * len(self.blocks)

    def encode(self) -> bytes:
        body = struct.pack("<HHHH", self.command, self.kind, 0, len(self.blocks))
        body += b"".join(struct.pack("<H", len(block.name)) + block.name.encode("latin-1") for block in self.blocks)
        if self.command == WRITE or self.kind == CONTINUOUS:
            body += b"".join(struct.pack("<H", block.size) + block.data for block in self.blocks)
        return body


def reply(access: Access, values: Sequence[bytes]) -> bytes:
    """The body that answers an access, given the data of each block that it read."""
    body = struct.pack("<5H", access.command + 1, access.kind, 0, 0, len(access.blocks))
    return body + b"".join(struct.pack("<H", len(value)) + value for value in values)


def data_of(access: Access, body: bytes) -> bytes:
    """What a whole and successful reply holds: each block's data, end to end."""
    size = access.blocks[0].size
    return b"".join(body[at : at + size] for at in range(12, len(body), size + 2)) if access.command == READ else b""


def error_body(request_body: bytes, code: int) -> bytes:
    command, kind = struct.unpack("<HH", request_body[:4].ljust(4, b"\0"))
    return struct.pack("<HHHHH", command + 1 & 0xFFFF, kind, 0, 0xFFFF, code)


def decode(body: bytes) -> Access:
    """Parse a body, or raise RequestRefused. Stray bytes at the end are ignored, as PLCs ignore them."""
    at = 0

    def take(size: int) -> bytes:
        nonlocal at
        at += size
        if at > len(body):
            raise RequestRefused(0x76)
        return body[at - size : at]

    def number() -> int:
        return int.from_bytes(take(2), "little")

    command, kind, _, count = number(), number(), number(), number()
    if kind != CONTINUOUS and kind not in TYPE_BITS:
        raise RequestRefused(0x02)
    if not 1 <= count <= (1 if kind == CONTINUOUS else MAX_BLOCKS):
        raise RequestRefused(0x01)
    found = [take(number()).decode("latin-1") for _ in range(count)]
    if kind == CONTINUOUS:
        size = number()
        return Access(command, kind, (Block(found[0], size, take(size) if command == WRITE else b""),))
    size = (TYPE_BITS[kind] + 7) // 8

    def value(blocks_after: int) -> bytes:
        # Real clients state wrong sizes, so the type decides, unless the body really holds what is stated.
        stated = number()
        if stated <= size or at + stated + blocks_after * (2 + size) > len(body):
            return take(size)
        data = take(stated)
        if TYPE_BITS[kind] > 1 or data[1:] != b"\0":  # Only a bit sent as two bytes can be shortened without loss.
            raise RequestRefused(0x05)
        return data[:1]

    blocks = (Block(name, size, value(count - n) if command == WRITE else b"") for n, name in enumerate(found, 1))
    return Access(command, kind, tuple(blocks))
