"""What a request's body asks for, whatever frame it came in.

A native message of this dialect is such a body, and its result is the reply's body. Neither has a header.
"""

import re

import attrs

from protocols.model import Cause, Fault, Native, Read, Request, Write
from protocols.xgt import bodies, errors, names
from protocols.xgt.bodies import CONTINUOUS, READ, STATUS, TYPE_BITS, WRITE, Access, Block, RequestRefused
from protocols.xgt.families import DEFAULT, DIALECT, CpuFamily

_LONGEST_BODY = 1500
_BAD_VALUE = 0xE3
_WORD_NAME = re.compile(r"%([A-Z])W(\d{1,12})", re.ASCII | re.IGNORECASE)
_CAUSES = {0x03: Cause.AREA, 0x04: Cause.ADDRESS, 0x10: Cause.READ_ONLY, 0x11: Cause.ADDRESS, 0x78: Cause.FUNCTION}


@attrs.frozen
class XgtRefusal(Fault):
    """A fault in the request itself, for which XGT has an exact code."""

    error: int = 0


def refusal(code: int) -> Fault:
    if code == _BAD_VALUE:
        return Fault(Cause.VALUE, "a bad count or value")
    return XgtRefusal(_CAUSES.get(code, Cause.VALUE), errors.MEANINGS[code], error=code)


def _operation(access: Access, block: Block, family: CpuFamily) -> Read | Write:
    try:
        area, start, width = names.parse(block.name, family)
    except names.NoSuchArea:
        raise RequestRefused(0x03) from None
    except ValueError:
        raise RequestRefused(0x11) from None
    if width not in ((8, 16) if access.kind == CONTINUOUS else (TYPE_BITS[access.kind],)):
        raise RequestRefused(0x12)
    size = 1 if width == 1 else block.size * 8
    if start + size > area.size:
        raise RequestRefused(0x04)
    if access.command == READ:
        return Read(area, start, size)
    if width == 1 and block.data[0] > 1:
        raise RequestRefused(_BAD_VALUE)  # sources disagree on what such a byte means, and a wrong bit moves a machine
    return Write(area, start, size, block.data)


def operations(access: Access, family: CpuFamily) -> tuple[Read | Write, ...]:
    """Raises RequestRefused."""
    return tuple(_operation(access, block, family) for block in access.blocks)


def _access(body: bytes, family: CpuFamily) -> Access:
    access = bodies.decode(body)
    size = access.blocks[0].size
    if not 1 <= size <= family.max_bytes:
        raise RequestRefused(0x05 if size else _BAD_VALUE)
    if len(body) > _LONGEST_BODY:
        raise RequestRefused(0x06)
    return access


def _by_byte(access: Access) -> Access:
    """Rename a continuous access that starts at a word, as some clients send it, to the byte name that a PLC needs.

    Byte names are spelled alike in every family.
    """
    if access.kind != CONTINUOUS or not (found := _WORD_NAME.fullmatch(access.blocks[0].name)):
        return access
    return attrs.evolve(access, blocks=(attrs.evolve(access.blocks[0], name=f"%{found[1]}B{int(found[2]) * 2}"),))


def decode(body: bytes, family: CpuFamily | None) -> Request:
    """The request in a body.

    With no `family` its names are ambiguous, so a whole-unit route passes them on as given.
    """
    if len(body) < 2:
        return Request(None, body, fault=refusal(0x76))
    command = int.from_bytes(body[:2], "little")
    if command not in (READ, WRITE):
        fault = None if command == STATUS else refusal(0x78)
        return Request(None, body, fault=fault, native=Native(DIALECT, body, command != STATUS))
    native = None
    try:
        access = _access(body, family or DEFAULT)
        if not family:
            # It is encoded again, without stray bytes or wrong sizes, so that the PLC gets exactly what was checked
            # here.
            native = Native(DIALECT, body[:8] + _by_byte(access).encode()[8:], command == WRITE)
        return Request(None, body, operations(access, family or DEFAULT), native=native)
    except RequestRefused as error:
        return Request(None, body, fault=refusal(error.code), native=native)
