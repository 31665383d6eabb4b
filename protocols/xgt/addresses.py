"""XGT addresses as people write them: D500, M10.A, M0010A and U01.05, and also the names used on the wire."""

import re

import attrs

from protocols.adapter import Notation
from protocols.model import Address
from protocols.xgt import names
from protocols.xgt.families import CONTACTS, FAMILIES, CpuFamily

_SHORT = re.compile(r"(ZR|[A-Z])(\d{1,9})(?:\.(\w+)|([A-F]))?", re.ASCII)
_BIT_OF = re.compile(r"(%(?:ZR|[A-Z])([BWDL])\d+)\.(\d{1,2}|[A-F])", re.ASCII)
_MODULE = re.compile(r"U([0-9A-F]{1,2})\.(\d{1,2})(?:\.([0-9A-F]))?", re.ASCII)
# XG5000 writes these areas' words with four digits, so a fifth may be a bit.
_FIVE_DIGITS = re.compile(r"([PMKF])(\d{4})(\d)", re.ASCII)
_WIDE = re.compile(r"%(?:ZR|[A-Z])([DL])[\d.]+", re.ASCII)
_BIT_AREAS = "PMKFL"  # In these areas XG5000 appends the bit to the word with no dot.


@attrs.frozen
class XgtNotation(Notation):
    family: CpuFamily

    def parse(self, text: str) -> Address:
        spelled = text.strip().upper()
        if (found := _BIT_OF.fullmatch(spelled)) and (found[3].isdigit() or found[2] == "W"):
            return self._bit(found[1], int(found[3], 10 if found[3].isdigit() else 16))
        if spelled.startswith("%"):
            return self._name(spelled)
        if spelled.startswith("U"):
            return self._module(spelled)
        found = _SHORT.fullmatch(spelled)
        if not found:
            raise ValueError(f"{text!r} is not an XGT address; write a word like D500 or %MW10, a bit like M10.A")
        letter, number, dotted, appended = found.groups()
        if letter == "ZR" and self.family.iec:
            raise ValueError(f"an {self.family.name.upper()} has no area ZR; the whole of its R is W")
        if names.label(letter, self.family) != letter:
            raise ValueError(f"an {self.family.name.upper()} has no area {letter}; the whole of its R is ZR")
        name = f"%{letter}W{int(number)}"
        word = self._name(name)
        if dotted is None and appended is None:
            return word
        if appended and letter not in _BIT_AREAS:
            raise ValueError(f"{text!r}: write a bit of area {letter} with a dot, as {letter}{int(number)}.{appended}")
        if dotted and not re.fullmatch("[0-9A-F]", dotted):
            raise ValueError(f"{text!r}: the bit is one hex digit, 0 to F; bit 10 is {letter}{int(number)}.A")
        return self._bit(name, int(dotted or appended, 16))

    def _name(self, name: str) -> Address:
        area, start, width = names.parse(name, self.family)
        if width > 1 and start % 16:
            raise ValueError(f"{name!r} is the second half of a word; start at {names.byte_name(area, start - 8)}")
        return Address(area, start, is_bit=width == 1)

    def _bit(self, name: str, bit: int) -> Address:
        return Address(*names.bit_of(name, bit, self.family), is_bit=True)

    def _module(self, spelled: str) -> Address:
        found = _MODULE.fullmatch(spelled)
        if self.family.iec or not found or int(found[2]) > 31:
            example = "%UW0.1.5" if self.family.iec else "U01.05 (base and slot in hex, then word 0 to 31) or %UW37"
            raise ValueError(f"{spelled!r} is not a module's word; write it like {example}")
        name = f"%UW{int(found[1], 16) * 32 + int(found[2])}"
        return self._bit(name, int(found[3], 16)) if found[3] else self._name(name)

    def format(self, address: Address) -> str:
        area, (word, bit) = address.area, divmod(address.start, 16)
        if area.grain == 1 or (self.family.iec and address.is_bit):
            return names.bit_name(area, address.start, self.family)
        like_a_bit = not address.is_bit and _FIVE_DIGITS.fullmatch(f"{area.name}{word}")
        if self.family.iec or like_a_bit or (area.name == "U" and word >= 0x100 * 32):
            spelled = f"%{area.name}W{word}"
        elif area.name == "U":
            spelled = f"U{word // 32:02X}.{word % 32:02}"
        else:
            spelled = f"{names.label(area.name, self.family)}{word}"
        return f"{spelled}.{bit:X}" if address.is_bit else spelled

    def is_system(self, address: Address) -> bool:
        first = self.family.user_flags
        return address.area.name == "F" and (first is None or address.start < first * 16)

    def as_bit(self, text: str) -> Address | None:
        found = _FIVE_DIGITS.fullmatch(text.strip().upper())
        # An XGI has words past 9999, and XG5000 never spells its bits this way, so only a leading zero is ambiguous
        # there.
        if not found or (self.family.iec and found[2][0] != "0"):
            return None
        return self._bit(f"%{found[1]}W{found[2]}", int(found[3]))

    def named_size(self, text: str) -> int:
        found = _WIDE.fullmatch(text.strip().upper())
        return names.WIDTHS[found[1]] if found else 16

    def bit_spellings(self, text: str) -> list[str]:
        word = self.parse(text)
        if word.area.name in CONTACTS:
            return [f"%{word.area.name}X{word.start // 16}"]
        spellings = super().bit_spellings(text)
        found = _SHORT.fullmatch(text.strip().upper())
        if found and found[1] in _BIT_AREAS:
            spellings.insert(0, f"{found[1]}{int(found[2]) // 10}.{found[2][-1]}")
        return list(dict.fromkeys(spellings))


NOTATIONS = (XgtNotation(FAMILIES["xgk"]), XgtNotation(FAMILIES["xgi"]))
