"""How a value lies in memory: its type, its word order and its encoding."""

import math
import struct
import sys
from array import array
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property

import attrs

from bridge.values import text
from bridge.values.kinds import BCD, ORDERS, TYPES, size_of, string_length
from bridge.values.misspelt import UnknownEncoding
from bridge.values.numbers import FORMATS, Format
from protocols import bits
from protocols.model import Area, Cause, Fault
from protocols.options import number

_LARGEST_FLOAT = {"f32": 3.4028234663852886e38, "f64": sys.float_info.max}
Number = int | float
NO_READING = Fault(Cause.DEVICE, 'the device gave the value that means "no reading"')
NOT_A_NUMBER = Fault(Cause.DEVICE, "the device gave NaN or infinity")
NOT_BCD = Fault(Cause.DEVICE, "the device gave a digit that is not BCD")
NOT_MOD10K = Fault(Cause.DEVICE, "the device gave a word that is not MOD10000, from -9999 to 9999")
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
    encoding: str = ""  # For a string, this is the encoding that the user named, if any.
    codec: str = ""  # This is that encoding with the protocol's byte order, where it has none of its own.
    unknown_encoding: UnknownEncoding | None = None  # The user named one, but it could not be applied.

    @classmethod
    def of(cls, kind: str, area: Area, swap: str = "none", encoding: str = "") -> "Layout":
        """Raises ValueError if the type cannot have the encoding."""
        swapped = swap in ("bytes", "both", "badc", "dcba")
        # A string's first letter comes first on the wire, but the model keeps each word's low byte first.
        if length := string_length(kind):
            if length % (unit := text.unit_size(encoding)):
                raise ValueError(f"{encoding} takes {unit} bytes at a time, and {kind} counts bytes; change its length")
            codec = text.codec_of(encoding, high_first=area.high_word_first)
            return cls(kind, False, swapped != area.high_word_first, 0, encoding, codec)
        if encoding:
            raise ValueError(f"only a string has an encoding, and this is {kind}")
        # MOD10000 is a meter's format, which no PLC has an order of its own for.
        high_first = area.high_word_first or kind.startswith("mod10k")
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

    def has_order_of(self, other: "Layout") -> bool:
        return (self.high_word_first, self.bytes_swapped) == (other.high_word_first, other.bytes_swapped)

    @property
    def may_be_wide_text(self) -> bool:
        return bool(self.unknown_encoding and self.unknown_encoding.is_wide)

    @cached_property
    def format(self) -> Format | None:
        return FORMATS.get(self.kind)

    @cached_property
    def bad_digits(self) -> Fault | None:
        """For a type in which some words are no number, the fault of a device that gives one."""
        if self.kind in BCD:
            return NOT_BCD
        return NOT_MOD10K if self.kind.startswith("mod10k") else None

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
        if self.format:
            return self.format.bounds(self.size)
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
        if self.high_word_first and self.size == 48:  # No array has items of six bytes.
            data = b"".join(data[at : at + 6][::-1] for at in range(0, len(data), 6))
        elif self.high_word_first:
            values = array("I" if self.size == 32 else "Q", data)
            values.byteswap()
            data = values.tobytes()
        return bits.swap_bytes(data) if self.high_word_first != self.bytes_swapped else data

    def unpack(self, data: bytes) -> tuple[Number, ...]:
        """The values in the data. Bad digits give NaN. The data of a bit or a bit field must hold just one value."""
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
        if self.format:
            return self.format.decode(raw, self.size)
        if self.kind in BCD:
            return int(digits) if (digits := f"{raw:x}").isdigit() else math.nan
        if self.kind == "bool":
            return int(raw != 0)
        return raw - (1 << self.size) if raw > self.bounds[1] else raw

    def _to_raw(self, value: int) -> int:
        if self.format:
            return self.format.encode(value, self.size)
        return int(str(value), 16) if self.kind in BCD else value

    def pack(self, values: Iterable[Number]) -> bytes:
        values = list(values)
        if not self._is_plain:
            raws = (self._to_raw(int(value)) for value in values)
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

    def means_bits(self, written: str) -> bool:
        """Whether a raw value that a user wrote gives the bits: it is in hex, or too large to be the number."""
        word = written.strip().lower()
        return word.startswith("0x") or (not self.is_float and number(word) > self.bounds[1])

    def raw(self, written: object) -> bytes:
        """The bytes of a raw value that a user wrote. Hex gives the bits, whatever the sign. Raises ValueError."""
        word = str(written).strip().lower()
        if self.is_float and word == "nan":
            return self.pack([math.nan])
        exact, is_bits = number(word), self.means_bits(word)
        if is_bits and exact.denominator == 1 and exact < 1 << self.size:
            return self.reorder(bits.to_bytes(int(exact), self.size))
        if is_bits or self.is_text or (value := self.hold(exact)) is None:
            raise ValueError(f"{written} does not fit {self.kind}")
        return self.pack([value])

    def is_finite(self, data: bytes) -> bool:
        """False if any of the values is a float's NaN or infinity."""
        return not self.is_float or all(map(math.isfinite, self.unpack(data)))


BIT = Layout("bool", width=1)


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


def text_of(data: bytes, layout: Layout, errors: str = "strict") -> str | Fault:
    try:
        return text.decode(layout.reorder(data)[: string_length(layout.kind)], layout.codec, errors)
    except UnicodeError:
        return Fault(Cause.DEVICE, f"the device gave bytes that are not {layout.encoding} text")


def pack_text(words: str, layout: Layout) -> bytes:
    """Raises ValueError."""
    if layout.unknown_encoding and not layout.unknown_encoding.allows(words):
        raise ValueError(layout.unknown_encoding.why)
    return layout.reorder(text.encode(words, layout.codec, string_length(layout.kind)).ljust(layout.size // 8, b"\0"))


def show_values(data: bytes, count: int, layout: Layout | None, is_bit: bool) -> list[str]:
    if is_bit and not layout:
        return [str(data[at >> 3] >> (at & 7) & 1) for at in range(count)]
    layout = layout or Layout("u16")
    step = (layout.size + 7) // 8
    if layout.is_text:
        # A person who looks at an address wants to see the bytes that are no text, so they are shown as escapes.
        texts = (text_of(data[at * step : at * step + step], layout, "backslashreplace") for at in range(count))
        return [each.detail if isinstance(each, Fault) else each for each in texts]
    return [repr(shortest(value, layout)) for value in layout.unpack(data[: count * step])]
