"""The first stage: which rows are headers, which are titles, and which hold points."""

import re
from collections.abc import Iterator
from itertools import pairwise, zip_longest

import attrs

from bridge.files.tables.sheets import column_name
from bridge.importing import headings, makers, numbering, typewords
from bridge.importing.answers import Answers
from bridge.importing.cells import Row, Titles, plain
from bridge.importing.notes import Notes
from bridge.importing.tables import ends_table, table_in_title

_DITTO = {'"', "''", "〃", "↑", "ditto", "same as above", "상동", "同上"}
_SUBHEADINGS = re.compile(r"hex.*|dec.*|1[06]진.*|r|w|read|write|high|low|from|to|plc|pdu|modicon")
_COMMENT = re.compile(r"#(?! ?\d+ ?[^\d\s])")  # "#1 pump" is a name.
_NO_HEADER = Row("", 0, [], "")


@attrs.define
class Section:
    """The rows under one header. A list without a header has one of empty cells."""

    header: Row
    rows: list[Row] = attrs.Factory(list)
    titles: list[Titles] = attrs.Factory(list)  # one for each row
    remarks: list[Row] = attrs.Factory(list)  # titles, and the rows above the header

    @property
    def width(self) -> int:
        if self.header.delimiter and any(self.header.cells):
            return len(self.header.cells)
        return max(len(row.cells) for row in (self.header, *self.rows))

    def heading(self, at: int | None) -> str:
        return self.header.text(at).replace("\t", " ")

    def column(self, at: int | None) -> list[str]:
        return [row.text(at).strip("`") for row in self.rows]

    def label(self, at: int) -> str:
        """What --column calls a column: its heading, or its letter if the heading does not tell it from the others."""
        word = plain(self.heading(at))
        is_unique = word and list(map(plain, self.header.cells)).count(word) == 1
        return " ".join(self.heading(at).split()) if is_unique else column_name(at)


def named_columns(header: Row, label: str, width: int) -> list[int]:
    """The columns that --column means by a heading, or failing that by a letter."""
    found = [at for at, cell in enumerate(header.cells) if cell and (plain(cell) or cell) == (plain(label) or label)]
    return found or [at for at in range(width) if column_name(at) == label.strip().upper()]


def _holds_data(row: Row) -> bool:
    return any(cell.isdigit() or numbering.is_address(cell) or typewords.is_exact(cell) for cell in row.cells)


def is_header(row: Row, answers: Answers, loosely: bool = False) -> bool:
    if any(map(str.isdigit, row.cells)) or (loosely and _holds_data(row)):
        return False
    chosen, found = dict(answers.columns()), []
    for key in ("address", "name"):
        if key not in chosen:
            matches = {at for at, cell in enumerate(row.cells) if headings.rank(cell, key) is not None}
            matches |= {at for at, cell in enumerate(row.cells) if loosely and headings.resembles(cell, key)}
        elif not (matches := set(named_columns(row, chosen[key], 0))) and not _holds_data(row):
            # A letter fits any row, so other cells must show that this one is a header.
            known = sum(map(headings.is_known, row.cells))
            matches = set(named_columns(row, chosen[key], len(row.cells) if known > 1 else 0))
        if not matches:
            return False
        found.append(matches)
    return len({row.cells[at] for at in found[0] | found[1]}) > 1


def _is_mostly_known(row: Row, answers: Answers) -> bool:
    """Whether other headings vouch for a header whose address or name has an unusual word."""
    return sum(map(headings.is_known, row.cells)) > 2 and is_header(row, answers, loosely=True)


def _joined(upper: Row, lower: Row) -> Row:
    """One header from two rows. A heading that is merged across columns stands over each of them."""
    cells, over = [], ""
    for first, second in zip_longest(upper.cells, lower.cells, fillvalue=""):
        over = first if first or not second else over
        cells.append(f"{over}\t{second}" if over and second and over != second else first or second)
        over = over if second else ""
    return attrs.evolve(upper, cells=cells)


def _continues(header: Row, row: Row) -> bool:
    """Whether a row next to a header is more of it."""
    if _holds_data(row) or row.cells == header.cells or abs(row.line - header.line) > 1:
        return False
    telling = [
        at
        for at, cell in enumerate(row.cells)
        if cell != header.text(at)
        and len(cell) < 30
        and (headings.is_known(cell) or headings.suspected(cell) or _SUBHEADINGS.fullmatch(plain(cell)))
    ]
    is_lone = len(set(row.cells) - {""}) == 1
    return any(not header.text(at) for at in telling) or (len(telling) > 1 and not is_lone)


def find_header(top: list[Row], answers: Answers) -> range | None:
    """Where the first header is among a sheet's first rows. The range is empty for a list without one."""
    if answers.header == "none":
        return range(0)
    if answers.header:
        found = [at for at, row in enumerate(top) if row.line in answers.header_lines]
        return range(found[0], found[-1] + 1) if found else None
    for loosely in (False, True):
        for at, row in enumerate(top):
            if is_header(row, answers, loosely) or _is_mostly_known(row, answers):
                if top[at + 1 :] and _continues(row, top[at + 1]):
                    return range(at, at + 2)
                return range(
                    at - 1 if at and _continues(row, top[at - 1]) and not _is_title(top[at - 1]) else at, at + 1
                )
    for at, (upper, lower) in enumerate(pairwise(top)):
        are_headings = not any(_is_title(row) or _holds_data(row) for row in (upper, lower))
        if are_headings and is_header(_joined(upper, lower), answers, loosely=True):
            return range(at, at + 2)
    for at, (upper, lower) in enumerate(pairwise(top)):
        below = [lower.text(column) for column, cell in enumerate(upper.cells) if headings.is_device(cell)]
        if any(map(makers.is_device, below)) and len(set(upper.cells) - {""}) > 1:
            return range(at, at + 1)
    return None


def _is_title(row: Row) -> bool:
    filled = set(row.cells) - {""}
    if len(filled) == 2 and table_in_title(row.label):  # as in "Input registers", "(read only)"
        return not _holds_data(row) and not any(map(headings.is_known, filled))
    return len(filled) == 1 and not numbering.is_address(row.label)


def _has_comments(rows: list[Row]) -> bool:
    """Whether the file writes remarks after a #, so that a row which starts with one is switched off."""
    marked = [row for row in rows if _COMMENT.match(row.cells[0])]
    remarks = sum(map(_is_title, marked))
    return remarks > 0 and not all(row.cells[0].startswith("#") for row in rows if _holds_data(row))


def _after(titles: Titles, title: str) -> Titles:
    return Titles(titles.sheet, title, title if table_in_title(title) or ends_table(title) else titles.of_table)


def _is_next_header(row: Row, header: Row, answers: Answers) -> bool:
    if answers.header == "none" or any(map(str.isdigit, row.cells)) or any(map(numbering.is_address, row.cells)):
        return False
    known = sum(map(headings.is_known, row.cells))
    # Another table may lack an address or a name. Its rows must still not be read under the header above.
    if known > 1 and row.cells[0] and row.cells[0] == header.text(0) and not _holds_data(row):
        return True
    return is_header(row, answers) or _is_mostly_known(row, answers)


def _repeat_dittos(row: Row, above: Row) -> None:
    for at, cell in enumerate(row.cells):
        if cell.lower() in _DITTO and at < len(above.cells):
            row.cells[at] = above.cells[at]


def sections(sheet: str, rows: list[Row], first: range, answers: Answers, notes: Notes) -> Iterator[Section]:
    """Cuts a sheet at its headers. `first` is what `find_header` gave."""
    titles = Titles(sheet, "", sheet if table_in_title(sheet) else "")
    own = rows[first.start : first.stop] or [attrs.evolve(rows[0], cells=[])]
    section = Section(_joined(own[0], own[-1]), remarks=rows[: first.start])
    for row in section.remarks:
        if _is_title(row):
            titles = _after(titles, row.label)
        if not (_is_title(row) and table_in_title(row.label)):
            notes.skip(row.where, row.label, "it is above the header; --header names another row")
    has_comments = _has_comments(rows)
    for row in rows[first.stop :]:
        if any(row.cells == each.cells for each in own) or not any(map(plain, row.cells)):
            continue  # a new page, or a rule
        if _is_title(row):
            titles = _after(titles, row.label)
            section.remarks.append(row)
            if not table_in_title(row.label):
                notes.skip(row.where, row.label, "it is a title or a remark")
        elif has_comments and _COMMENT.match(row.cells[0]):
            section.remarks.append(row)
            notes.skip(row.where, row.sample, "it is a comment; take its # away if it is wanted")
        elif _is_next_header(row, section.header if section.rows else _NO_HEADER, answers):
            yield section
            # A title holds for one header. If the rows above already used it, it does not carry over to this one.
            if section.titles and section.titles[-1] is titles:
                titles = Titles(sheet)
            elif section.titles and section.titles[-1].of_table == titles.of_table:
                titles = Titles(sheet, titles.last)
            section, own = Section(row), [row]
        elif not section.rows and len(own) == 1 and not answers.header and _continues(own[0], row):
            section.header, own = _joined(own[0], row), [*own, row]
        else:
            if section.rows:
                _repeat_dittos(row, section.rows[-1])
            section.rows.append(row)
            section.titles.append(titles)
    yield section
