"""Types, word order and scaling. The arithmetic is exact: a scale of 0.1 is one tenth."""

import math
import struct
import sys
from array import array
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import attrs

from bridge.values.kinds import BCD, ORDERS, TYPES, size_of, string_length
from protocols import bits
from protocols.model import Area, Cause, Fault, Result
from protocols.options import number

_LARGEST_FLOAT = {"f32": 3.4028234663852886e38, "f64": sys.float_info.max}
Number = int | float
NO_READING = Fault(Cause.DEVICE, 'the device gave the value that means "no reading"')
NOT_A_NUMBER = Fault(Cause.DEVICE, "the device gave NaN or infinity")
NOT_BCD = Fault(Cause.DEVICE, "the device gave a digit that is not BCD")
_MOST_EXPONENT = 10  # This is SunSpec's limit for a scale factor.
_DIGITS = tuple(f".{digits}g" for digits in range(1, 10))
# A normal f32 keeps six digits, and the format drops trailing zeros, so fewer need not be tried.
_SIX_DIGITS_ON = _DIGITS[5:]


def nearest_integer(top: int, bottom: int) -> int:
    """Round top / bottom, with halves away from zero. `bottom` must be positive."""
    return (2 * top + bottom) // (2 * bottom) if top >= 0 else -((bottom - 2 * top) // (2 * bottom))


@attrs.frozen
class Layout:
    """How a value lies in memory: its type, its word order and its byte order."""

    kind: str
    high_word_first: bool = False
    bytes_swapped: bool = False
    width: int = 0  # For a single bit or a bit field, this is its number of bits.

    @classmethod
    def of(cls, kind: str, area: Area, swap: str = "none") -> "Layout":
        swapped = swap in ("bytes", "both", "badc", "dcba")
        # A string's first letter comes first on the wire, but the model keeps each word's low byte first.
        if string_length(kind):
            return cls(kind, False, swapped != area.high_word_first)
        high_first = area.high_word_first
        if swap in ORDERS:
            high_first = swap in ("abcd", "badc")
        elif swap in ("words", "both"):
            high_first = not high_first
        return cls(kind, high_first and size_of(kind) > 16, swapped)

    @cached_property
    def size(self) -> int:
        return self.width or size_of(self.kind)

    @cached_property
    def is_text(self) -> bool:
        return bool(string_length(self.kind))

    @property
    def atom(self) -> int:
        """The unit, in bits, at which a value may be split. A string may be too long for one transaction."""
        if self.width:
            return 1
        return 16 if self.is_text else self.size

    @cached_property
    def _is_plain(self) -> bool:
        return self.kind in TYPES and not self.width

    @cached_property
    def is_float(self) -> bool:
        return self.kind in _LARGEST_FLOAT

    @cached_property
    def bounds(self) -> tuple[Number, Number]:
        if self.is_float:
            return -_LARGEST_FLOAT[self.kind], _LARGEST_FLOAT[self.kind]
        if self.kind in BCD:
            return 0, 10 ** (self.size // 4) - 1
        if self.kind == "bool":
            return 0, 1
        if self.kind[0] == "u":
            return 0, (1 << self.size) - 1
        half = 1 << (self.size - 1)
        return -half, half - 1

    def reorder(self, data: bytes) -> bytes:
        """Convert between this layout and plain little-endian. The same operation serves both directions."""
        if self.high_word_first:
            values = array("I" if self.size == 32 else "Q", data)
            values.byteswap()
            data = values.tobytes()
        return bits.swap_bytes(data) if self.high_word_first != self.bytes_swapped else data

    def unpack(self, data: bytes) -> tuple[Number, ...]:
        """The values in the data. Invalid BCD gives NaN. The data of a bit or a bit field must hold just one value."""
        plain = self.reorder(data)
        if self._is_plain:
            return struct.unpack(f"<{len(data) * 8 // self.size}{TYPES[self.kind]}", plain)
        step = (self.size + 7) // 8
        return tuple(self._from_raw(bits.to_int(plain[at : at + step])) for at in range(0, len(plain), step))

    @cached_property
    def _one(self) -> struct.Struct | None:
        byte_order = ">" if self.high_word_first else "<"
        return struct.Struct(byte_order + TYPES[self.kind]) if self._is_plain else None

    def unpack_one(self, data: bytes) -> Number:
        """A faster `unpack` for a single value."""
        value: Number
        if one := self._one:
            (value,) = one.unpack(bits.swap_bytes(data) if self.high_word_first != self.bytes_swapped else data)
        else:
            (value,) = self.unpack(data)
        return value

    def _from_raw(self, raw: int) -> Number:
        if self.kind in BCD:
            return int(digits) if (digits := f"{raw:x}").isdigit() else math.nan
        if self.kind == "bool":
            return int(raw != 0)
        return raw - (1 << self.size) if raw > self.bounds[1] else raw

    def pack(self, values: Iterable[Number]) -> bytes:
        values = list(values)
        if not self._is_plain:
            raws = (int(str(int(value)), 16) if self.kind in BCD else int(value) for value in values)
            return self.reorder(b"".join(bits.to_bytes(raw, self.size) for raw in raws))
        return self.reorder(struct.pack(f"<{len(values)}{TYPES[self.kind]}", *values))

    def fit(self, top: int, bottom: int) -> tuple[Number, bool]:
        """The value nearest to a ratio, and whether it had to be clamped."""
        low, high = self.bounds
        try:
            value = top / bottom if self.is_float else nearest_integer(top, bottom)
        except OverflowError:
            return (high if top > 0 else low), True
        if low <= value <= high:
            return value, False
        # 3.4028235e38, as the largest f32 is printed, lies a little past it and rounds to it.
        rounds_to_bound = self.is_float and abs(value) < high * (1 + 2**-25)
        return (high if value > 0 else low), not rounds_to_bound

    def hold(self, exact: Fraction) -> Number | None:
        """A user's number as a value of this type. It is None if it is out of range, or a fraction for an integer."""
        value, cut = self.fit(exact.numerator, exact.denominator)
        return None if cut or not (self.is_float or exact.denominator == 1) else value

    def raw(self, written: object) -> bytes:
        """The bytes of a raw value that a user wrote. Hex gives the bits, whatever the sign. Raises ValueError."""
        word = str(written).strip().lower()
        if self.is_float and word == "nan":
            return self.pack([math.nan])
        exact = number(word)
        is_bits = word.startswith("0x") or (not self.is_float and exact > self.bounds[1])
        if is_bits and exact.denominator == 1 and exact < 1 << self.size:
            return self.reorder(bits.to_bytes(int(exact), self.size))
        if is_bits or self.is_text or (value := self.hold(exact)) is None:
            raise ValueError(f"{written} does not fit {self.kind}")
        return self.pack([value])

    def is_finite(self, data: bytes) -> bool:
        """False if any of the values is a float's NaN or infinity."""
        return not self.is_float or all(map(math.isfinite, self.unpack(data)))

    def is_same(self, data: bytes, raw: bytes) -> bool:
        """Whether the data is the given raw value. All NaNs count as equal."""
        return data == raw or (self.is_float and math.isnan(self.unpack(raw)[0]) and math.isnan(self.unpack(data)[0]))


@attrs.frozen
class Exponent:
    """A scale factor: a register that holds the power of ten by which another value is multiplied."""

    layout: Layout
    invalid: bytes | None = None

    def split(self, data: bytes) -> tuple[bytes, Fraction] | Fault:
        """Take a value's data followed by its scale factor's, and return the value's data and the factor."""
        cut = len(data) - (self.layout.size + 7) // 8
        (power,) = self.layout.unpack(data[cut:])
        if data[cut:] == self.invalid or not -_MOST_EXPONENT <= power <= _MOST_EXPONENT:
            return Fault(Cause.DEVICE, "the device gave no usable scale factor")
        return data[:cut], Fraction(10) ** int(power)


@attrs.frozen
class Conversion:
    """From the `from` side to the other: value * scale + offset."""

    source: Layout
    target: Layout
    scale: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)
    invalid: bytes | None = None  # This raw value of the source means "no reading".
    exponent: Exponent | None = None  # Its data follows the source's, and multiplies the scale.
    clamps: bool = True  # If this is false, a value that does not fit is a fault.

    @cached_property
    def keeps_numbers(self) -> bool:
        alike = (self.source.kind, self.source.size) == (self.target.kind, self.target.size)
        return alike and self.scale == 1 and not (self.offset or self.exponent or self.source.kind == "bool")

    def times(self, factor: Fraction) -> "Conversion":
        """This conversion with a known scale factor in place of its exponent."""
        return attrs.evolve(self, scale=self.scale * factor, exponent=None)

    @cached_property
    def keeps_bytes(self) -> bool:
        return self.keeps_numbers and self.source == self.target

    @cached_property
    def takes_any_word(self) -> bool:
        """Whether each source bit maps to one target bit, so that part of a word can be written."""
        return self.keeps_numbers and self.source.size == 16 and self.source.kind not in ("bcd16", "string(1)")

    def _trimmed(self, plain: bytes) -> bytes:
        """Zero the padding byte that follows each string of odd length."""
        if not (length := string_length(self.source.kind)) % 2:
            return plain
        return b"".join(plain[at : at + length] + b"\0" for at in range(0, len(plain), length + 1))

    def forward(self, data: bytes, *, keeps_nan: bool = False) -> tuple[Result, int]:
        """The converted data, and how many values were clamped.

        NaN and infinity are faults, except that with `keeps_nan` they pass unchanged to a target that is a float.
        """
        if self.exponent:
            split = self.exponent.split(data)
            if isinstance(split, Fault):
                return split, 0
            return self.times(split[1]).forward(split[0], keeps_nan=keeps_nan)
        if self.invalid and self.source.is_same(data, self.invalid):
            return NO_READING, 0
        if self.source.kind in BCD and any(map(math.isnan, self.source.unpack(data))):
            return NOT_BCD, 0
        if not (keeps_nan and self.target.is_float) and not self.source.is_finite(data):
            return NOT_A_NUMBER, 0
        if self.keeps_numbers:
            return self.target.reorder(self._trimmed(self.source.reorder(data))), 0
        result, clamped = _convert(data, self.source, self.target, self.scale, self.offset)
        if clamped and not self.clamps:
            return Fault(Cause.VALUE, "the value does not fit the point that it goes to"), 0
        return result, clamped

    def backward(self, data: bytes) -> Result:
        """Convert data that a client writes into the source's form. A value that does not fit is a fault."""
        if self.target.kind in BCD and any(map(math.isnan, self.target.unpack(data))):
            return Fault(Cause.VALUE, "the value has a digit that is not BCD")
        if not self.target.is_finite(data):
            return Fault(Cause.VALUE, "NaN and infinity are not written")
        if self.keeps_numbers:
            plain = self.target.reorder(data)
            if plain != self._trimmed(plain):
                return Fault(Cause.VALUE, f"the text does not fit the device's {self.source.kind}")
            return self.source.reorder(plain)
        result, clamped = _convert(data, self.target, self.source, 1 / self.scale, -self.offset / self.scale)
        if clamped:
            return Fault(Cause.VALUE, f"the value does not fit the device's {self.source.kind}")
        return result


def _convert(data: bytes, old: Layout, new: Layout, scale: Fraction, offset: Fraction) -> tuple[bytes, int]:
    """NaN and infinity may be among the values only if `new` is a float."""
    times, plus = scale.numerator * offset.denominator, offset.numerator * scale.denominator
    over = scale.denominator * offset.denominator
    values, clamped = [], 0
    for value in old.unpack(data):
        if math.isfinite(value):
            top, bottom = value.as_integer_ratio()
            value, cut = new.fit(top * times + bottom * plus, bottom * over)
            clamped += cut
        elif times < 0:
            value = -value
        values.append(value)
    return new.pack(values), clamped


def shortest(value: Number, layout: Layout) -> Number:
    """The number with the fewest digits that is still this f32: 0.1, not 0.10000000149."""
    if layout.kind != "f32" or not math.isfinite(value):
        return value
    narrow = array("f", (0,))
    for spec in _DIGITS if abs(value) < 1e-37 else _SIX_DIGITS_ON:
        narrow[0] = shorter = float(format(value, spec))
        if narrow[0] == value:
            return shorter
    return value


def text_of(data: bytes, layout: Layout) -> str:
    """Decode a string up to its first zero byte. Korean devices that do not use UTF-8 use CP949."""
    raw = layout.reorder(data)[: string_length(layout.kind)].partition(b"\0")[0].rstrip(b" ")
    for encoding in ("utf-8", "cp949"):
        with suppress(UnicodeDecodeError):
            return raw.decode(encoding)
    return raw.decode("latin-1")


def pack_text(text: str, layout: Layout) -> bytes:
    """Raises ValueError."""
    if len(raw := text.encode()) > string_length(layout.kind) or b"\0" in raw:
        raise ValueError(f"{text!r} takes {len(raw)} bytes, and does not fit {layout.kind}")
    return layout.reorder(raw.ljust(layout.size // 8, b"\0"))


def show_values(data: bytes, count: int, layout: Layout | None, is_bit: bool) -> list[str]:
    if is_bit and not layout:
        return [str(data[at >> 3] >> (at & 7) & 1) for at in range(count)]
    layout = layout or Layout("u16")
    step = (layout.size + 7) // 8
    if layout.is_text:
        return [text_of(data[at * step : at * step + step], layout) for at in range(count)]
    return [repr(shortest(value, layout)) for value in layout.unpack(data[: count * step])]
