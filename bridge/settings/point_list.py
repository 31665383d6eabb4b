"""What `check --csv points` prints."""

import csv
import io
from collections.abc import Iterator, Sequence
from fractions import Fraction

import attrs

from bridge.settings import maps
from bridge.settings.config import Config
from bridge.values.kinds import ORDERS
from bridge.values.layout import Layout
from bridge.values.points import Point
from protocols.adapter import Notation

_COLUMNS = "device name address type swap scale offset scale_from invalid unit writable comment encoding states"


def address_of(point: Point, notation: Notation) -> str:
    if point.address.is_bit or not (width := point.layout.width):
        return notation.format(point.address)
    bit = attrs.evolve(point.address, is_bit=True)
    first, last = notation.format(bit), notation.format(attrs.evolve(bit, start=bit.start + width - 1))
    if "." in first:
        return f"{first}-{last.rpartition('.')[2]}"
    word, low = divmod(bit.start, 16)  # this notation numbers its bits through the area
    return f"{notation.format(attrs.evolve(point.address, start=word * 16))}.{low}-{low + width - 1}"


def _swap(point: Point) -> str:
    layout, area = point.layout, point.address.area
    usual = Layout.of(layout.kind, area, encoding=layout.encoding)
    if layout.width or layout.has_order_of(usual):
        return ""
    if layout.size == 16 or layout.is_text:
        return "bytes"
    return next(order for order in ORDERS if Layout.of(layout.kind, area, order) == layout).upper()


def _cells(point: Point, notation: Notation) -> list[str | Fraction]:
    return [
        point.name,
        address_of(point, notation),
        point.layout.kind,
        _swap(point),
        point.scale if point.scale != 1 else "",
        point.offset or "",
        point.scale_from.name if point.scale_from else "",
        point.invalid.text if point.invalid else "",
        point.unit,
        "true" if point.writable else "",
        point.comment,
        point.layout.encoding,
        point.states.text if point.states else "",
    ]


def rows(config: Config) -> Iterator[Sequence[str]]:
    yield _COLUMNS.split()
    for name, spec in config.devices.items():
        for point in spec.points:
            yield [maps.show_cell(cell) for cell in (name, *_cells(point, spec.notation))]


def write(config: Config) -> str:
    out = io.StringIO()
    csv.writer(out).writerows(rows(config))
    return out.getvalue()
