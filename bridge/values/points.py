"""Points: the named values of a device, with their types and scales."""

import math
import unicodedata
from collections.abc import Iterable, Iterator
from decimal import Decimal
from fnmatch import fnmatchcase
from fractions import Fraction
from functools import cached_property

import attrs

from bridge.values import kinds
from bridge.values.conversion import Exponent
from bridge.values.layout import NO_READING, NOT_A_NUMBER, Layout, pack_text, shortest, text_of
from bridge.values.marks import Marks
from bridge.values.states import States, StateValue
from protocols.model import Address, Fault, Read, Write
from protocols.options import boolean, nearest, number

Value = bool | int | float | str
_ONE, _ZERO = Fraction(1), Fraction(0)


def fold(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


@attrs.frozen(cache_hash=True)
class Point:
    """Its value is raw * scale * 10 ** scale_from + offset.

    A bit has the layout `BIT`. A bit field has a word's address moved on to its first bit, and a `width`.
    """

    name: str
    address: Address
    layout: Layout
    scale: Fraction = _ONE
    offset: Fraction = _ZERO
    scale_from: "Point | None" = None  # That point is an integer, with no scale of its own.
    invalid: Marks | None = None  # These raw values mean "no reading".
    unit: str = ""
    comment: str = ""
    writable: bool = False
    states: States | None = None
    # This is a cell under `states` that could not be parsed. It only gets some writes refused.
    unapplied_states: str = attrs.field(default="", eq=False)

    @cached_property
    def is_scaled(self) -> bool:
        return self.scale != 1 or bool(self.offset or self.scale_from)

    @property
    def travels_as(self) -> str:
        """The type that a route or a transfer gives the value, if it has no `as` key."""
        if not self.is_scaled:
            return kinds.travels_as(self.layout.kind)
        return "f64" if self.layout.size > 32 else "f32"

    @property
    def exponent(self) -> Exponent | None:
        return Exponent(self.scale_from.layout, self.scale_from.invalid) if self.scale_from else None

    @property
    def read(self) -> Read:
        return Read(self.address.area, self.address.start, self.layout.size, self.layout.atom)

    @property
    def reads(self) -> tuple[Read, ...]:
        """All that `decode` needs."""
        return (self.read, self.scale_from.read) if self.scale_from else (self.read,)

    def decode(self, data: bytes) -> Value | Fault:
        """The point's value. It is never NaN, and a float has no more digits than its type holds.

        `data` is the data of each of `reads` in turn, each padded to whole bytes.
        """
        layout, scale = self.layout, self.scale
        if exponent := self.exponent:
            if isinstance(split := exponent.split(data), Fault):
                return split
            data, scale = split[0], scale * split[1]
        if self.invalid and self.invalid.match(data):
            return NO_READING
        if layout.is_text:
            return text_of(data, layout)
        raw = layout.unpack_one(data)
        if not math.isfinite(raw):
            return layout.bad_digits or NOT_A_NUMBER
        if not self.is_scaled:
            return bool(raw) if layout.kind == "bool" else shortest(raw, layout)
        # This works out raw * scale + offset in integers, which are as exact as Fractions and several times as fast.
        top, bottom = (Decimal(repr(shortest(raw, layout))) if layout.is_float else raw).as_integer_ratio()
        (times, over), (plus, under) = scale.as_integer_ratio(), self.offset.as_integer_ratio()
        top, bottom = top * times * under + plus * bottom * over, bottom * over * under
        try:
            return top if bottom == 1 and not layout.is_float else top / bottom
        except OverflowError:
            return NOT_A_NUMBER

    def encode(self, value: object, factor: Fraction = _ONE) -> Write:
        """The write that sets a value, rounded to the nearest step if the point is scaled. Raises ValueError.

        `factor` is the current scale factor, if the point has one.
        """
        layout, read = self.layout, self.read
        if layout.is_text:
            if not isinstance(value, str):
                raise ValueError(f"{self.name} holds text")
            data = pack_text(value, layout)
        elif layout.kind == "bool":
            data = layout.pack([boolean({"on": 1, "off": 0}.get(str(value).lower(), value))])
        else:
            exact = (number(value) - self.offset) / (self.scale * factor)
            raw, was_clamped = layout.fit(exact.numerator, exact.denominator)
            if was_clamped or not (self.is_scaled or layout.is_float or exact.denominator == 1):
                raise ValueError(f"{value} does not fit {self.name}, which holds {self.range(factor)}")
            data = layout.pack([raw])
        return Write(read.area, read.start, read.size, data, read.atom)

    def range(self, factor: Fraction = _ONE) -> str:
        if self.layout.is_float:
            return self.layout.kind
        low, high = sorted(end * self.scale * factor + self.offset for end in self.layout.bounds)
        if not self.is_scaled:
            return f"whole numbers from {low} to {high}"
        return f"from {float(low):.15g} to {float(high):.15g}"

    def with_states(self, cell: str) -> "Point":
        """Raises ValueError."""
        layout, unmarked = self.layout, attrs.evolve(self, invalid=None)
        if layout.is_text:
            raise ValueError("a string has no states")

        def value_of(key: str) -> StateValue:
            raw = layout.raw(key)
            value = unmarked.decode(raw)
            if isinstance(value, Fault | str) or (layout.kind == "bool" and number(key) > 1):
                raise ValueError(f"{key} does not fit {layout.kind}")
            if layout.unpack_one(self.encode(value).data) != layout.unpack_one(raw):
                raise ValueError(f"with this scale, {key} cannot be told from the values next to it")
            return value

        return attrs.evolve(self, states=States.parse(cell, value_of))

    def state(self, value: Value | None) -> str | None:
        """The word for a value, if it has one."""
        return self.states.words.get(value) if self.states and value is not None else None

    def for_people(self, value: Value) -> tuple[str, str]:
        """A value as it is shown, and its unit. A state is shown as its word, which has no unit."""
        word = self.states.show(value) if self.states else None
        return (word, "") if word else (show(value), self.unit)


def show(value: Value) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


class Points:
    """A device's points, in its file's order. The members of a group share one."""

    def __init__(self, points: Iterable[Point] = ()) -> None:
        self._named = {fold(point.name): point for point in points}

    def __iter__(self) -> Iterator[Point]:
        return iter(self._named.values())

    def __len__(self) -> int:
        return len(self._named)

    def get(self, name: str) -> Point | None:
        return self._named.get(fold(name)) if self._named else None

    def starting(self, start: str) -> list[str]:
        """The names that begin with `start`, in alphabetical order."""
        key = fold(start)
        if start.endswith(" "):  # `fold` strips this space, but here it is part of the name so far.
            key += " "
        return [self._named[name].name for name in sorted(name for name in self._named if name.startswith(key))]

    def advice(self, name: str) -> str:
        """What to tell a user who gave a name that no point has."""
        hint = nearest(fold(name), list(self._named)[:5000])
        return hint if hint.endswith("?") else "fieldbridge check --csv points lists them"

    def select(self, patterns: Iterable[str]) -> list[Point]:
        """The points that match, each once, in the order of the patterns. Raises ValueError.

        `*` and `?` are wildcards. With no patterns, all points match.
        """
        chosen: dict[str, Point] = {}
        for pattern in patterns or ["*"]:
            key = fold(pattern)
            wild = key.replace("[", "[[]")
            found = [key] if key in self._named else [name for name in self._named if fnmatchcase(name, wild)]
            if not found:
                raise ValueError(f"no point is called {pattern!r}; {self.advice(pattern)}")
            chosen |= {name: self._named[name] for name in found}
        return list(chosen.values())


NO_POINTS = Points()
