"""The settings of routes and transfers, with both ends resolved."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

import attrs

from bridge.devices.base import Place
from bridge.routing.values import SWAPS, TYPES, Conversion
from protocols.options import boolean, choice, duration, integer, key, label, listed, number, period, text

_unit = integer(0, 255)


def units(value: object) -> frozenset[int]:
    """1, "1-247" or "1 3 5-9"."""
    found: set[int] = set()
    written = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    for part in re.sub(r"\s*[-~]\s*", "-", written).replace(",", " ").split():
        first, dash, last = part.partition("-")
        try:
            span = range(_unit(first), _unit(last if dash else first) + 1)
        except ValueError:
            span = range(0)
        if not span:
            raise ValueError(f'{value!r} is not a unit id from 0 to 255, or a range like "1-247"')
        found.update(span)
    if not found:
        raise ValueError("name a unit id, or leave the key out")
    return frozenset(found)


def show_units(numbers: Iterable[int]) -> str:
    spans: list[list[int]] = []
    for each in sorted(numbers):
        if spans and spans[-1][1] == each - 1:
            spans[-1][1] = each
        else:
            spans.append([each, each])
    return " ".join(f"{first}-{last}" if first < last else str(first) for first, last in spans)


def _presets(value: object) -> tuple[Fraction, ...]:
    values = value.split() if isinstance(value, str) else value
    return listed(lambda each: Fraction(boolean(each)) if str(each).lower() in ("true", "false") else number(each))(
        values
    )


@attrs.frozen
class CopyKeys:
    """What routes and transfers have in common."""

    from_: str = key(text, hint='from = "plc:D500"')
    count: int | None = key(integer(1, 1 << 24), None)
    type: str | None = key(choice(*TYPES), None)
    as_: str | None = key(choice(*TYPES), None)
    swap: str = key(choice(*SWAPS), "none")
    as_swap: str = key(choice(*SWAPS), "none")
    scale: Fraction = key(number, Fraction(1))
    offset: Fraction = key(number, Fraction(0))
    name: str = key(label, "")
    comment: str = key(label, "")


@attrs.frozen
class RouteKeys(CopyKeys):
    serve: str = key(text, hint='serve = "scada:40001"')
    unit: frozenset[int] | None = key(units, None)
    read_only: bool = key(boolean, False)
    max_age: float = key(duration, 0.0)


@attrs.frozen
class TransferKeys(CopyKeys):
    to: str = key(text, hint='to = "plc:D1000"')
    every: float = key(period, 1.0)
    write: str = key(choice("always", "on_change"), "always")
    refresh: float = key(period, 10.0)
    on_fail: str | None = key(choice("hold", "zero", "preset"), None)
    preset: tuple[Fraction, ...] = key(_presets, ())
    status: str | None = key(text, None)
    stale_after: float | None = key(period, None)
    heartbeat: str | None = key(text, None)


@attrs.frozen
class Copy:
    """`count` values at `source`, and as many at `target`. A whole-unit route has no addresses and no count."""

    source: Place
    target: Place
    count: int
    conversion: Conversion | None  # None for bits and plain words
    locate: Callable[[str | None], str] = attrs.field(eq=False, repr=False)  # the file and line of a key

    @property
    def source_width(self) -> int:
        return self.conversion.source.size if self.conversion else 1 if self.source.at.is_bit else 16

    @property
    def target_width(self) -> int:
        return self.conversion.target.size if self.conversion else self.source_width


@attrs.frozen
class RouteSpec(Copy):
    keys: RouteKeys
    read_only: bool  # also when the source cannot be written


@attrs.frozen
class TransferSpec(Copy):
    keys: TransferKeys
    status: Place | None
    heartbeat: Place | None
    fallback: bytes | None  # written when the source fails; None holds the last values

    @property
    def name(self) -> str:
        return self.keys.name or f"{self.source.text} -> {self.target.text}"


def by_unit(routes: Iterable[RouteSpec]) -> Iterator[tuple[list[int | None], list[RouteSpec]]]:
    """Each set of units that have the same routes, with those routes. None stands for any other unit."""
    groups: dict[frozenset[int] | None, list[RouteSpec]] = defaultdict(list)
    for route in routes:
        groups[route.keys.unit].append(route)
    if anyone := groups.pop(None, None):
        yield [None], anyone
    memberships: dict[int, list[frozenset[int] | None]] = defaultdict(list)
    for group in groups:
        for unit in group or ():
            memberships[unit].append(group)
    alike: dict[tuple[frozenset[int] | None, ...], list[int | None]] = defaultdict(list)
    for unit in sorted(memberships):
        alike[tuple(memberships[unit])].append(unit)
    for membership, numbers in alike.items():
        yield numbers, [route for group in membership for route in groups[group]]
