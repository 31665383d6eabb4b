"""Register maps: rows whose columns are the keys of a route or a transfer."""

import csv
import io
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path

import attrs

from bridge.devices.mapping import RangeKeys
from bridge.devices.units import show_units
from bridge.files.problems import BadFile, Problems, Section
from bridge.files.tables import escapes, headers, sheets
from bridge.files.tables.workbook import Moment, Unreadable
from protocols.options import keys_of, show_duration

_HEADER_WITHIN = 50
_TEXT = ("name", "comment")
_NUMBERS = ("count", "scale", "offset", "preset", "invalid", "unit", "every", "refresh", "max_age", "stale_after")
_RISKY = ("=", "+", "-", "@", "'")  # a spreadsheet would run the first four, and drop the last
_COMMA = re.compile(r"(?<=\d),(?=\d)")
_GROUPED = re.compile(r"[.,]\d+[.,]\d")  # two separators in one number: left as written, for its parser to refuse
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?!\d).*")
Row = tuple[int, dict[str, str]]


@attrs.define
class _Table:
    """A header row and the rows down to the next."""

    number: int
    headings: list[str]
    rows: list[tuple[int, list[object]]] = attrs.Factory(list)


def _table(number: int, row: list[object]) -> _Table:
    return _Table(number, [headers.heading(str(cell)) for cell in row])


def _find_header(sheet: sheets.Sheet, keys: type) -> _Table | None:
    try:
        for number, row in itertools.takewhile(lambda row: row[0] <= _HEADER_WITHIN, sheet.rows):
            if headers.is_header(row, keys):
                return _table(number, row)
    except BadFile:
        pass  # with the wrong delimiter, anything may look broken
    return None


def _tables(sheet: sheets.Sheet, table: _Table, keys: type) -> Iterator[_Table]:
    for number, row in sheet.rows:
        if not headers.is_header(row, keys):
            if any(cell != "" for cell in row):
                table.rows.append((number, row))
            continue
        above, table = table, _table(number, row)
        if above.rows:
            yield above
        elif number == above.number + 1:  # one header on two lines, as in two languages
            pairs = list(itertools.zip_longest(above.headings, table.headings, fillvalue=""))
            named = [[headers.certain_key(each, keys) for each in pair] for pair in pairs]
            if all(upper == lower for upper, lower in named if upper and lower):
                table.headings = [
                    upper if upper in keys_of(keys) or not lower or (key and not other) else lower
                    for (upper, lower), (key, other) in zip(pairs, named, strict=True)
                ]
    yield table


def _has_block(table: _Table, columns: dict[str, int], keys: type) -> bool:
    ends = [columns[name] for name in headers.required(keys) if name in columns]
    cells = (str(row[at]).strip() for _, row in table.rows for at in ends if at < len(row))
    return any(cell and ":" not in cell for cell in cells)


def _columns(table: _Table, keys: type, where: str, problems: Problems) -> dict[str, int]:
    """Where each key stands. Says what becomes of every other column."""
    columns: dict[str, int] = {}
    where, others = f"{where}:{table.number}", defaultdict[int, list[object]](list)
    for at, name in enumerate(table.headings):
        if name in keys_of(keys) and columns.setdefault(name, at) != at:
            problems.error(where, f"two columns are called {name}; remove one")
    if "points" in columns and not _has_block(table, columns, keys):  # a map's own column, older than the key
        del columns["points"]
        problems.warn(where, "the column 'points' is ignored, since no row is a block")
    known = {at for at, name in enumerate(table.headings) if name in keys_of(keys)}
    for _, row in table.rows:
        for at, cell in enumerate(row):
            if at not in known and str(cell).strip():
                others[at].append(cell)
    for at in sorted({*range(len(table.headings)), *others} - known):
        if name := table.headings[at] if at < len(table.headings) else "":
            key, notice = headers.judge(name, others[at], list(columns), keys)
            if key:
                columns[key] = at
            if notice:
                problems.warn(where, notice)
        elif others[at]:
            letter, first = sheets.column_name(at), str(others[at][0])[:30]
            problems.warn(where, f"column {letter} holds {first!r} but has no header, so it is not read; give it one")
    return columns


def _cell(name: str, cell: object, is_text: bool) -> str:
    if isinstance(cell, Unreadable):
        raise ValueError(f"{name}: {cell.why}")
    if isinstance(cell, Moment) and not is_text:
        raise ValueError(f"{name}: the spreadsheet turned this into a date or time; format the column as text")
    if isinstance(cell, float):
        if name == "address":
            sheets.refuse_lost_zero(f"{cell:.15g}")
        # A computed cell may hold 0.30000000000000004 where the sheet shows, and exports, 0.3.
        return f"{Decimal(f'{cell:.15g}'):f}" if not is_text or cell.is_integer() else str(cell)
    written = str(cell).strip()
    if written.startswith("'") and (not is_text or written.startswith(_RISKY, 1)):
        written = written[1:]
    written = escapes.undo(written)
    if is_text:
        return unicodedata.normalize("NFC", written)
    if name in _NUMBERS and not written.isascii():
        written = unicodedata.normalize("NFKC", written).replace("\u2212", "-").replace("\u2013", "-")
    return written.strip("\u200b\ufeff")


def _refuse_half_header(row: list[object], columns: dict[str, int], keys: type) -> None:
    """For a row that lacks a required key, and so is no good as data."""
    texts = [columns.get(name) for name in headers.text_columns(keys)]
    for at, cell in enumerate(row):
        name = headers.heading(str(cell))
        key = name if name in keys_of(keys) else headers.certain_key(name, keys)
        if key and key not in _TEXT and at not in texts and columns.get(key) != at:
            needed = " and ".join(sorted(headers.required(keys)))
            raise ValueError(f"{cell!r} looks like part of a header; name all columns in one row, with {needed}")


def _rows(sheet: sheets.Sheet, table: _Table, keys: type, where: str, problems: Problems) -> list[Row]:
    columns = _columns(table, keys, where, problems)
    rows, texts, required = [], headers.text_columns(keys), headers.required(keys)
    for number, row in table.rows:
        try:
            values = {
                name: cell
                for name, at in columns.items()
                if at < len(row) and (cell := _cell(name, row[at], name in texts))
            }
            if sheet.delimiter and values and any(str(cell).strip() for cell in row[len(table.headings) :]):
                raise ValueError(
                    f"the row has more cells than the header; put quotes round any with {sheet.delimiter!r}"
                )
            if not values.keys() >= required:
                _refuse_half_header(row, columns, keys)
        except ValueError as error:
            problems.error(f"{where}:{number}", str(error))
            continue
        # A row that only adds a remark to the merged cells above it is not another row.
        own = {name for name in values if columns[name] not in sheet.carried.get(number, ())}
        if not (own.difference(_TEXT) or (own & required and values.keys() >= required)):
            if "name" in own & required:  # a heading, or a forgotten address, which would move the rest of a block
                lacking = " and ".join(sorted(required - values.keys()))
                mend = "fill it in, or if the row is a heading, begin it with #"
                if not values["name"].startswith("#"):
                    problems.warn(f"{where}:{number}", f"{values['name']!r} has no {lacking}, and is skipped; {mend}")
            continue
        if all(cell.lower()[:1] == name[0] and headers.heading(cell) == name for name, cell in values.items()):
            continue
        for first, last in sheet.wide.get(number, ()):
            for name in (name for name, at in columns.items() if first < at <= last and name not in texts):
                problems.warn(f"{where}:{number}", f"{name} is merged with the cell on its left, and reads as empty")
        rows.append((number, values))
    return rows


def _settle_decimals(rows: list[Row], keys: type, delimiter: str, where: str, problems: Problems) -> list[Row]:
    """Turn decimal commas into points. 1,000 could be one or a thousand, so the rest of the file must show which."""
    numbers = [name for name in _NUMBERS if name not in headers.text_columns(keys)]
    cells = [(number, values, name) for number, values in rows for name in numbers if name in values]
    cells = [(number, values, name) for number, values, name in cells if not _GROUPED.search(values[name])]
    plain = [values[name] for _, values, name in cells if name != "unit" and not _THOUSANDS.fullmatch(values[name])]
    commas, points = any(map(_COMMA.search, plain)), any("." in cell for cell in plain)
    refused = set()
    for number, values, name in cells:
        cell = values[name]
        if name == "unit" and not re.fullmatch(r"\d+,0+", cell):
            continue
        if _THOUSANDS.fullmatch(cell):
            clear = commas and not points if "," in cell else not commas and (points or delimiter != ";")
            if not clear or name == "count":
                message = (
                    f"{name}: {cell} could be a decimal or thousands; leave out the separator, or add a fourth decimal"
                )
                problems.error(f"{where}:{number}", message)
                refused.add(number)
        if name != "count" or re.fullmatch(r"\d+,0+", cell):  # or its error would quote what nobody wrote
            values[name] = _COMMA.sub(".", cell)
    return [row for row in rows if row[0] not in refused]


def _read_sheet(sheet: sheets.Sheet, first: _Table, keys: type, where: str, problems: Problems) -> Iterator[Section]:
    rows: list[Row] = []
    for table in _tables(sheet, first, keys):
        rows += _rows(sheet, table, keys, where, problems)
        if len(rows) > sheets.MAX_ROWS:
            raise sheets.too_long(Path(where))
    for row, values in _settle_decimals(rows, keys, sheet.delimiter, where, problems):
        yield Section(values, partial(_locate, where, row), problems)


def read(path: Path, keys: type, problems: Problems) -> Iterator[Section]:
    no_header = f"no header row names the columns {' and '.join(sorted(headers.required(keys)))}"
    try:
        tried = [(sheet, _find_header(sheet, keys)) for sheet in sheets.readings(path)]
        found = [(sheet, table) for sheet, table in tried if table]
        if not found:
            raise BadFile(f"{path}:1: {no_header}; add one")
        for sheet, table in tried:
            if not (table or sheet.delimiter):
                problems.warn(str(path), f"the sheet {sheet.name!r} is skipped: {no_header}")
        for notice in dict.fromkeys(notice for sheet, _ in found for notice in sheet.notices):
            problems.warn(str(path), notice)
        for sheet, table in found[:1] if found[0][0].delimiter else found:
            where = f"{path}[{sheet.name}]" if len(tried) > 1 and sheet.name else str(path)
            yield from _read_sheet(sheet, table, keys, where, problems)
    except BadFile as error:
        if len(error.lines) > 1:
            raise
        problems.errors += error.lines


def _locate(where: str, row: int, name: str | None) -> str:
    return f"{where}:{row}"


def show_number(value: Fraction) -> str:
    """Exactly: every number here was written as a decimal."""
    places = next(places for places in itertools.count() if 10**places % value.denominator == 0)
    written = f"{Decimal(f'{value * 10**places}e-{places}'):f}"
    whole, _, decimals = written.lstrip("-").partition(".")
    if len(whole) > 40 or len(decimals) > 60:  # more digits than `number` reads
        digits = (whole + decimals).strip("0")
        exponent = Decimal(written).adjusted()
        return f"{'-' * (value < 0)}{digits[0]}{'.' * (len(digits) > 1)}{digits[1:]}e{exponent}"
    return written + "0" if _THOUSANDS.fullmatch(written) else written


def show_cell(value: object) -> str:
    """As text that a spreadsheet leaves alone."""
    if isinstance(value, str):
        return "'" * value.startswith(_RISKY) + escapes.apply(value)
    if isinstance(value, frozenset):
        shown = show_units(value)
        return shown if shown.isdigit() else "'" + shown  # or a spreadsheet makes 1-12 a date
    if isinstance(value, tuple) and isinstance(value[0], str):
        return show_cell("; ".join(value))
    if isinstance(value, tuple):
        return "'" * (len(value) > 1) + " ".join(map(show_number, value))
    if isinstance(value, Fraction):
        return show_number(value)
    if isinstance(value, float):
        shown = show_duration(value)
        return re.sub(r"(\.\d{3})(?=\D)", r"\g<1>0", shown)
    return str(value).lower()


def write(rows: Iterable[RangeKeys], keys: type) -> str:
    """CSV that loads back the same, and that a spreadsheet shows as text."""
    fields = keys_of(keys)
    first = [name for name in ("name", "serve", "from", "to") if name in fields]
    names = [*first, *(name for name in fields if name not in (*first, "comment")), "comment"]
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(names)
    for row in rows:
        values = ((name, getattr(row, fields[name].name)) for name in names)
        writer.writerow("" if value == fields[name].default else show_cell(value) for name, value in values)
    return out.getvalue()
