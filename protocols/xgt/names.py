"""Variable names as they are sent on the wire: %MX170, %DW500, %IW0.1.0."""

import re

from protocols.model import Area
from protocols.xgt.families import AREAS, CONTACTS, CpuFamily

WIDTHS = {"X": 1, "B": 8, "W": 16, "D": 32, "L": 64}
_LETTERS = {width: letter for letter, width in WIDTHS.items()}
MAX_NAME = 16
_NAME = re.compile(r"%([A-Z])([XBWDL])(?:(\d{1,13}[A-F]?|[A-F])|(\d{1,3})\.(\d{1,2})\.(\d{1,3}))", re.ASCII)
_BIT_OF = re.compile(r"(%[A-Z]+[BWDL]\d+)\.(\d{1,2})", re.ASCII)
_SLOT_BITS = {"I": 64, "Q": 64, "U": 512}


class NoSuchArea(ValueError):
    pass


def label(letter: str, family: CpuFamily) -> str:
    """XG5000's name for the area that has this letter on the wire."""
    return "ZR" if letter == "W" and not family.iec else letter


def area_of(letter: str, family: CpuFamily) -> Area:
    if letter not in family.letters:
        areas = " ".join(label(each, family) for each in family.letters)
        raise NoSuchArea(f"an {family.name.upper()} has no area {letter}; it has {areas}")
    return AREAS[letter]


def parse(name: str, family: CpuFamily) -> tuple[Area, int, int]:
    """The area, first bit and width of a name."""
    spelled = name.upper()
    if family.iec and len(name) <= MAX_NAME and (dotted := _BIT_OF.fullmatch(spelled)):
        return *bit_of(dotted[1], int(dotted[2]), family), 1
    found = _NAME.fullmatch(spelled if family.iec else spelled.replace("%ZR", "%W"))
    if not found or len(name) > MAX_NAME:
        raise ValueError(f"{name!r} is not an XGT name; write it like %DW500, %DB1000 or %MX170")
    letter, kind, digits, base, slot, index = found.groups()
    area, width = area_of(letter, family), WIDTHS[kind]
    if kind == "X" and letter in CONTACTS:
        area = CONTACTS[letter]
    if digits is None:
        if not family.iec or letter not in _SLOT_BITS:
            raise ValueError(f"{name!r}: only I, Q and U on XGI, XGR and XEC are written base.slot.number")
        slot_bits = _SLOT_BITS[letter]
        if int(slot) > 15 or int(index) * width >= slot_bits:
            raise ValueError(f"{name!r}: the slot is 0 to 15, and the last number 0 to {slot_bits // width - 1}")
        start = (int(base) * 16 + int(slot)) * slot_bits + int(index) * width
    elif kind == "X" and family.hex_bits and area.grain > 1:
        start = int(digits[:-1] or "0") * 16 + int(digits[-1], 16)
    elif digits.isdigit():
        start = int(digits) * width
    else:
        raise ValueError(f"{name!r}: only an XGB's bits end in a hex digit; write a bit as word.bit, like M10.A")
    if start + width > area.size:
        raise ValueError(f"{name!r} is past the end of area {letter}")
    return area, start, width


def bit_of(name: str, bit: int, family: CpuFamily) -> tuple[Area, int]:
    """The area and number of one bit of a named byte, word, double word or long word."""
    area, start, width = parse(name, family)
    if area.name in CONTACTS:
        raise ValueError(
            f"the bits of {area.name} words cannot be addressed; the contact is %{area.name}X{start // 16}"
        )
    if bit >= width:
        raise ValueError(f"the bits of {name} are 0 to {width - 1}")
    return area, start + bit


def bit_name(area: Area, bit: int, family: CpuFamily) -> str:
    number = f"{bit // 16}{bit % 16:X}" if family.hex_bits and area.grain > 1 else bit
    return f"%{area.name[0]}X{number}"


def unit_name(area: Area, bit: int, width: int, family: CpuFamily) -> str:
    """The name of the value of `width` bits that starts at `bit`, which must be a multiple of `width`."""
    return bit_name(area, bit, family) if width == 1 else f"%{area.name}{_LETTERS[width]}{bit // width}"


def byte_name(area: Area, bit: int) -> str:
    return f"%{area.name}B{bit // 8}"
