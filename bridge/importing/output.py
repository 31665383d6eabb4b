"""Entries, as the text of a points file."""

import csv
import io
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

from bridge.importing.entry import Entry
from bridge.settings.maps import show_cell
from bridge.values.kinds import ORDERS, size_of, string_length


def _number(value: Fraction) -> str:
    return f"{Decimal(repr(float(value))).normalize():f}"


def _words(text: str) -> str:
    return show_cell(" ".join(text.split()))


def _swap(entry: Entry) -> str:
    if size_of(entry.type) == 16 or string_length(entry.type):
        return "bytes" if entry.swap in ("bytes", "both", "badc", "dcba") else ""
    return entry.swap.upper() if entry.swap in ORDERS else entry.swap


_COLUMNS: dict[str, Callable[[Entry], str]] = {
    "name": lambda entry: entry.name,
    "address": lambda entry: entry.address,
    "type": lambda entry: entry.type,
    "swap": _swap,
    "scale": lambda entry: _number(entry.scale) if entry.scale != 1 else "",
    "offset": lambda entry: _number(entry.offset) if entry.offset else "",
    "scale_from": lambda entry: entry.scale_from.name if entry.scale_from else "",
    "invalid": lambda entry: entry.invalid,
    "unit": lambda entry: _words(entry.unit),
    "writable": lambda entry: "true" if entry.writable else "",
    "comment": lambda entry: _words(entry.comment),
    "encoding": lambda entry: entry.encoding,
    "states": lambda entry: _words(entry.states),
}


def write(entries: list[Entry]) -> str:
    # The cells are made column by column, so that an empty column takes no memory beyond its turn.
    columns = {name: cells for name, cell_of in _COLUMNS.items() if any(cells := list(map(cell_of, entries)))}
    writer = csv.writer(text := io.StringIO())
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    return text.getvalue()
