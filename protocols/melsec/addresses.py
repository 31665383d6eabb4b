"""MELSEC addresses as GX Works spells them: D100, W1F, M10, X1F, D100.A, and K4M16 for sixteen bits as a word."""

import re

import attrs

from protocols.adapter import Notation
from protocols.melsec.devices import BY_AREA, DEVICES, FAMILIES, POINTS, CpuFamily, Device
from protocols.model import Address

_NAMES = "|".join(sorted(DEVICES, key=len, reverse=True))
_ADDRESS = re.compile(rf"(?:K(\d))?({_NAMES})([0-9A-F]{{1,12}})(?:\.(\w+))?", re.ASCII)
_RADIXES = {8: ("octal", "o"), 10: ("decimal", "d"), 16: ("hex", "X")}
# These are real devices that the bridge does not reach, each with what to do instead.
_LEFT_OUT = (
    (r"ZR[0-9A-F]+", "ZR is not supported, since its numbers are decimal in some manuals and hex in others; use R"),
    (r"L(?:T|ST|C)[NSC]?\d+|LZ\d+", "long timers, long counters and LZ are not supported; copy the value to D"),
    (r"T\d+", "write TN for a timer's value, TS for its contact or TC for its coil"),
    (r"C\d+", "write CN for a counter's value, CS for its contact or CC for its coil"),
    (r"D[XY][0-9A-F]+", "direct access is not supported; write X or Y"),
)


@attrs.frozen
class MelsecNotation(Notation):
    family: CpuFamily

    def parse(self, text: str) -> Address:
        spelled = text.strip().upper()
        for pattern, advice in _LEFT_OUT:  # These come first, since LC0 would be taken for an L with a bad number.
            if re.fullmatch(rf"(?:{pattern})(?:\.\w+)?", spelled, re.ASCII):
                raise ValueError(f"{text!r}: {advice}")
        if not (found := _ADDRESS.fullmatch(spelled)):
            raise ValueError(f"{text!r} is not a MELSEC address; write a word like D100, a bit like M10 or D100.A")
        digits, name, number, bit = found.groups()
        device = DEVICES[name]
        start = self._number(text, device, number) * device.area.grain
        if device.is_bit:
            if bit:
                raise ValueError(f"{text!r}: each {name} is one bit, so write its number with no dot")
            if digits not in (None, "4", "8"):
                raise ValueError(f"{text!r}: write K4{name}{number} for 16 bits, or {name}{number} and a count")
            return Address(device.area, start, is_bit=not digits)
        if digits:
            raise ValueError(f"{text!r}: K{digits} goes only before a bit device; write {name}{number}")
        if bit and not re.fullmatch("[0-9A-F]", bit):
            raise ValueError(f"{text!r}: the bit is one hex digit, 0 to F; bit 10 is {name}{number}.A")
        return Address(device.area, start + int(bit or "0", 16), is_bit=bool(bit))

    def _number(self, text: str, device: Device, digits: str) -> int:
        family, name = self.family, device.name
        if not family.has(device):
            raise ValueError(f"{text!r}: the {family.label} has no device {name}")
        radix = family.radix(device)
        try:
            number = int(digits, radix)
        except ValueError:
            rule = f"{name} is numbered in {_RADIXES[radix][0]}"
            if radix == 8:
                rule += f" on the {family.label}, with no 8, 9 or letters: {name}20 follows {name}17"
            raise ValueError(f"{text!r}: {rule}") from None
        if number >= POINTS:
            raise ValueError(f"{text!r}: the last number that a frame can carry is {self.point(device, POINTS - 1)}")
        return number

    def point(self, device: Device, number: int) -> str:
        """The name of the point that has this number on the wire."""
        return f"{device.name}{number:{_RADIXES[self.family.radix(device)][1]}}"

    def format(self, address: Address) -> str:
        if not (device := BY_AREA.get(address.area)):
            raise ValueError(f"{address.area.name} is not a MELSEC device")
        number, bit = divmod(address.start, device.area.grain)
        point = self.point(device, number)
        if device.is_bit:
            return point if address.is_bit else f"K4{point}"
        return f"{point}.{bit:X}" if address.is_bit else point

    def named_size(self, text: str) -> int:
        return 32 if text.strip().upper().startswith("K8") else 16


NOTATIONS = {name: MelsecNotation(family) for name, family in FAMILIES.items()}
