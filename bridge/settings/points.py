"""Points files: rows that give a device's values their names."""

import re
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import ClassVar

import attrs

from bridge.files.problems import Problems, Section
from bridge.settings import maps, older_maps
from bridge.settings.foreign_lists import PassedOver
from bridge.values import ambiguity, kinds
from bridge.values.layout import BIT, Layout
from bridge.values.marks import Marks
from bridge.values.misspelt import UnknownEncoding
from bridge.values.points import Point, Points, fold
from bridge.values.text import encoding
from protocols.adapter import Notation
from protocols.model import Address
from protocols.options import OptionError, boolean, key, label, number, text

_FIELD = re.compile(r"(.+\.)(\w{1,2}) ?[-~\u2013] ?(\w{1,2})")
_HEX_ADVICE = "put its table first, as in hr0x10"
_MOST_NOTICES = 5
Unapplied = dict[str, list[tuple[Section, str]]]  # For each column, these are its rows that are ignored, and why.
_cached = lru_cache(256)  # A long list repeats the same few values in most columns.
_layout_of = _cached(Layout.of)
_marks_of = _cached(Marks.parse)
_unknown_encoding = _cached(UnknownEncoding.of)


def _name(value: object) -> str:
    if not (name := text(value)).isprintable():
        raise ValueError(f"{name!r} has a line break or a character that does not show; delete it")
    return name


@attrs.frozen
class PointKeys:
    TEXT_COLUMNS: ClassVar = ("name", "scale_from", "unit", "comment")

    name: str = key(_name, hint="a name, or delete the row")
    address: str = key(text, hint="an address, or delete the row")
    type: str | None = key(_cached(kinds.kind), None)
    swap: str = key(_cached(kinds.order), "none")
    scale: Fraction = key(_cached(number), Fraction(1))
    offset: Fraction = key(_cached(number), Fraction(0))
    scale_from: str | None = key(text, None)
    invalid: str | None = key(text, None)
    unit: str = key(label, "")
    writable: bool = key(boolean, False)
    comment: str = key(label, "")
    # These two are parsed with their point, since a file of release 1.1 may have the user's own notes under them.
    encoding: str = key(label, "")
    states: str = key(label, "")


def _parse(spelled: str, notation: Notation) -> Address:
    try:
        return notation.parse(spelled)
    except ValueError as error:
        raise OptionError("address", str(error)) from None


def _looks_hex(keys: PointKeys) -> bool:
    """Whether the address starts with 0x. On an HMI 0x0010 is the tenth coil, but in a manual it is register 16."""
    return keys.address.startswith(("0x", "0X"))


def _bit_field(keys: PointKeys, field: re.Match[str], notation: Notation) -> tuple[Address, Layout]:
    ends = [_parse(field[1] + end, notation) for end in field.groups()[1:]]
    low, high = sorted(end.start for end in ends)  # Manuals write 7-4 as often as 4-7.
    if not all(end.is_bit for end in ends) or low // 16 != high // 16:
        raise OptionError("address", f"{keys.address} is not a bit field; name the first and last bit of one word")
    kind, width = keys.type or "u16", high - low + 1
    if kind == "bool" and width == 1:
        return ends[0], BIT
    is_binary = kind in kinds.TYPES and kind[0] in "ui"
    if not (is_binary or (kind == "bcd16" and width % 4 == 0) or (kind == "sm16" and width > 1)):
        raise OptionError("type", f"a field of {width} bits cannot hold {kind}; write u16, or i16 if it has a sign")
    return Address(ends[0].area, low), Layout(kind, width=width)


def _locate(keys: PointKeys, notation: Notation) -> tuple[Address, Layout]:
    if field := _FIELD.fullmatch(keys.address):
        return _bit_field(keys, field, notation)
    address = (keys.type == "bool" and notation.as_bit(keys.address)) or _parse(keys.address, notation)
    if address.is_bit:
        if keys.type not in (None, "bool"):
            advice = f"if it is a register in hex, {_HEX_ADVICE}" if _looks_hex(keys) else "write bool"
            raise OptionError("type", f"{keys.address} is a bit, so it cannot hold {keys.type}; {advice}")
        return address, BIT
    if not keys.type and (size := notation.named_size(keys.address)) != 16:
        raise OptionError("type", f"{keys.address} names {size} bits; write u{size}, i{size} or f{size}")
    return address, _layout_of(keys.type or "u16", address.area, keys.swap)


def _check_name(keys: PointKeys, address: Address, notation: Notation) -> None:
    """Refuse a name that spells another address, since `device:name` would then mean two places."""
    try:
        spelled = notation.parse(keys.name)
    except ValueError:
        return
    if address not in (spelled, notation.as_bit(keys.name)):
        raise OptionError("name", f"{keys.name} spells another address than {keys.address}; choose another name")


def make_point(keys: PointKeys, notation: Notation) -> Point:
    """A row's point, still without its `scale_from`, which needs the other rows. Raises OptionError."""
    try:
        address, layout = _locate(keys, notation)
    except OptionError:
        raise
    except ValueError as error:  # `as_bit` raises this for a five-digit bit that lies past its area.
        raise OptionError("address", str(error)) from None
    _check_name(keys, address, notation)
    if layout.width and Layout.of("u16", address.area, keys.swap).bytes_swapped:
        raise OptionError("swap", "bits are counted as the device sends them; leave it empty, and renumber the bits")
    if address.start + layout.size > address.area.size:
        raise OptionError("address", f"{layout.kind} at {keys.address} runs past the end of its area")
    if keys.writable and not notation.writable(address):
        raise OptionError("writable", f"{keys.address} cannot be written; leave it empty, or name an area that can")
    if not keys.scale:
        raise OptionError("scale", "0 would make every value the same; leave it empty for none")
    if layout.is_text or layout.kind == "bool":
        for name, given in (("scale", keys.scale != 1), ("offset", keys.offset), ("scale_from", keys.scale_from)):
            if given:
                raise OptionError(name, f"{layout.kind} is not a number; leave it empty")
    try:
        invalid = _marks_of(keys.invalid, layout) if keys.invalid else None
    except ValueError as error:
        raise OptionError("invalid", str(error)) from None
    return Point(
        keys.name, address, layout, keys.scale, keys.offset, None, invalid, keys.unit, keys.comment, keys.writable
    )


def _with_encoding(point: Point, keys: PointKeys) -> Point:
    layout = _layout_of(point.layout.kind, point.address.area, keys.swap, encoding(keys.encoding))
    return attrs.evolve(point, layout=layout)


def _with_states(point: Point, keys: PointKeys) -> Point:
    if keys.scale_from:
        raise ValueError("a point with scale_from has no states")
    return point.with_states(keys.states)


def _with_later_keys(point: Point, keys: PointKeys, row: Section, unapplied: Unapplied) -> Point:
    """Apply the columns that release 1.1 ignored. A cell that does not suit its point is noted in `unapplied`."""
    for name, cell, apply in (("encoding", keys.encoding, _with_encoding), ("states", keys.states, _with_states)):
        if cell:
            try:
                point = apply(point, keys)
            except ValueError as error:
                unapplied.setdefault(name, []).append((row, str(error)))
    if keys.encoding and point.layout.is_text and not point.layout.encoding:
        unknown = _unknown_encoding(keys.encoding)
        point = attrs.evolve(point, layout=attrs.evolve(point.layout, unknown_encoding=unknown))
    if keys.states and not point.states and not point.layout.is_text:
        point = attrs.evolve(point, unapplied_states=keys.states)
    return point


def _warn_of_unapplied(unapplied: Unapplied) -> None:
    for name, found in unapplied.items():
        for at, (row, why) in enumerate(found[:_MOST_NOTICES], 1):
            others = len(found) - at
            alike = f" (rows like this one: {others} more)" if at == _MOST_NOTICES and others else ""
            row.warn(name, f"{name} is NOT APPLIED to this row: {why}; {older_maps.IF_OWN}{alike}")


def _link_factors(points: dict[str, Point], rows: dict[str, Section], wanted: dict[str, str]) -> None:
    """Give each point its scale factor. `wanted` maps a point's folded name to the name in its scale_from cell."""
    for own, name in wanted.items():
        if factor := points.get(fold(name)):
            if factor.is_scaled or fold(name) in wanted or not factor.layout.kind.startswith(("u", "i", "sm")):
                rows[own].error("scale_from", f"scale_from: {name} must be a whole number with no scale of its own")
            points[own] = attrs.evolve(points[own], scale_from=factor)
        elif fold(name) not in rows:
            rows[own].error("scale_from", f"scale_from: no point is called {name!r}; add its row")


def read_points(path: Path, notation: Notation, problems: Problems) -> Points | None:
    """The points of a file, or None if errors have been reported."""
    points: dict[str, Point] = {}
    rows: dict[str, Section] = {}
    wanted: dict[str, str] = {}
    unapplied: Unapplied = {}
    errors = len(problems.errors)
    passed_over = PassedOver(path, problems)
    for row in maps.read(path, PointKeys, problems, on_table=passed_over.note):
        own = fold(row.values.get("name", ""))
        if own and (first := rows.setdefault(own, row)) is not row:
            row.error("name", f"name: {first.locate('name')} is called {row.values['name']} too; rename one")
        elif keys := row.read(PointKeys):
            try:
                point = points[own] = _with_later_keys(make_point(keys, notation), keys, row, unapplied)
            except OptionError as error:
                row.refuse(error)
                continue
            layout = point.layout
            if point.writable and layout.is_text and not (layout.encoding or layout.unknown_encoding):
                advice = "set it to the device's, such as ascii, utf-8 or cp949"
                row.warn("encoding", f"encoding: {point.name} is writable and has none, so it gets UTF-8; {advice}")
            if keys.scale_from:
                wanted[own] = keys.scale_from
            if not point.layout.width and (warning := ambiguity.maybe_a_bit(notation, keys.address)):
                row.warn("address", f"address: {warning}")
            elif point.address.is_bit and not keys.type and _looks_hex(keys):
                taken = f"{keys.address} is taken as {notation.format(point.address)}"
                row.warn("address", f"address: {taken}; set type to bool, or if it is a register in hex, {_HEX_ADVICE}")
    _link_factors(points, rows, wanted)
    _warn_of_unapplied(unapplied)
    passed_over.check(points, rows, has_errors=len(problems.errors) > errors)
    if not points and len(problems.errors) == errors:
        problems.error(str(path), "the file has no points; add a row with a name and an address")
    return Points(points.values()) if len(problems.errors) == errors else None
