"""Turns a list into a points file: its layout, then a reader for its format, then the audit."""

import itertools
from collections import Counter
from pathlib import Path
from types import ModuleType

import attrs

from bridge.files.problems import BadFile
from bridge.files.tables import sheets
from bridge.importing import (
    audit,
    gxworks,
    kepware,
    layout,
    makers,
    mappings,
    modpoll,
    names,
    numbering,
    orders,
    output,
    vendor,
    xg5000,
)
from bridge.importing.answers import Answers
from bridge.importing.cells import Row, plain, rows_of
from bridge.importing.entry import Entry
from bridge.importing.notes import Notes
from bridge.importing.questions import Choice, FreeAnswer, Question, Unanswered
from bridge.values.points import fold

_START_WITHIN = 100
_FOR_EVERY_FORMAT = ("sheet", "encoding")


@attrs.frozen
class _Opened:
    """A sheet whose first rows have been read."""

    sheet: sheets.Sheet
    where: str
    top: list[Row]
    rest: "itertools.chain[Row]"
    broken: BadFile | None

    @property
    def evenness(self) -> tuple[int, int]:
        """How many rows have the same number of cells, and that number. The right delimiter gives the most."""
        widths = Counter(len(row.cells) for row in self.top if len(row.cells) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))


@attrs.frozen
class _List:
    format: ModuleType
    rows: list[Row] = attrs.Factory(list)  # of an export
    sections: list[layout.Section] = attrs.Factory(list)  # of a vendor's table


def _open(path: Path, answers: Answers) -> list[_Opened]:
    readings = sheets.readings(path, answers.encoding)
    known = [sheet.name for sheet in readings if sheet.name]
    wanted = {name.strip().casefold() for name in answers.sheet}
    for name in answers.sheet:
        if name.strip().casefold() not in (each.strip().casefold() for each in known):
            has = f"it has {', '.join(map(repr, known))}" if known else "it is not a workbook, so leave --sheet out"
            raise BadFile(f"{path}: --sheet: no sheet with rows is called {name!r}; {has}")
    found = []
    for sheet in readings:
        if not wanted or sheet.name.strip().casefold() in wanted:
            where = f"{path}[{sheet.name}]" if len(known) > 1 else str(path)
            rows, top, broken = rows_of(sheet.rows, where, sheet.delimiter), list[Row](), None
            try:
                top.extend(itertools.islice(rows, _START_WITHIN + max(answers.header_lines, default=0)))
            except BadFile as error:  # With the wrong delimiter, anything may look broken.
                broken = error
            found.append(_Opened(sheet, where, top, itertools.chain(rows), broken))
    return found if known else sorted(found, key=lambda each: each.evenness, reverse=True)


def _recognise(opened: _Opened, answers: Answers, notes: Notes) -> _List | None:
    # Read as a vendor's table, the column Address of GX Works' labels would pass for an LS PLC's.
    exports = (gxworks,) if answers.header else (xg5000, gxworks, kepware, modpoll)
    export = next(((each, at) for at, row in enumerate(opened.top) for each in exports if each.starts(row)), None)
    if not export and (comments := gxworks.comments_start(opened.top, answers)) is not None:
        export = gxworks, comments
    header = None if export or not opened.top else layout.find_header(opened.top, answers)
    if not export and header is None:
        return None
    if opened.broken:
        raise opened.broken
    for notice in opened.sheet.notices:
        notes.say(opened.where, notice)
    rows = [*opened.top, *opened.rest]
    if not export:
        assert header is not None
        return _List(vendor, sections=list(layout.sections(opened.sheet.name, rows, header, answers, notes)))
    module, start = export
    title_rows = 1 if module is gxworks else 0  # GX Works starts with the project's name.
    for row in rows[title_rows:start]:
        if plain(row.label) != "remark" and not row.label.startswith("#"):
            notes.skip(row.where, row.label, "it is above the list")
    return _List(module, rows[start:])


def _no_header(path: Path, opened: list[_Opened], answers: Answers) -> BadFile:
    """The question of where the header is, or a refusal if no row looks like a register's."""
    for each in opened:
        data = [row for row in each.top if len(row.cells) > 1 and any(map(numbering.is_address, row.cells))]
        if not data or answers.header:
            continue
        above = [row for row in each.top if row.line < data[0].line and len(set(row.cells) - {""}) > 1][-2:]
        sheet = (("sheet", each.sheet.name),) if len(opened) > 1 and each.sheet.name and not answers.sheet else ()
        choices = [Choice((*sheet, ("header", str(row.line))), f"its headings are {row.sample}") for row in above[::-1]]
        choices.append(Choice((*sheet, ("header", "none")), "the list has no header"))
        samples = tuple(f"{row.line}: {row.sample}" for row in (*above, *data[:2]))
        text = "no header row names an address and a name"
        return Unanswered(Question(each.where, text, samples, tuple(choices), FreeAnswer("header", "", "ROW")))
    if broken := next((each.broken for each in opened[:1] if each.broken), None):
        return broken
    if answers.header:
        return BadFile(f"{path}: --header: row {answers.header} is empty, or past the end")
    return BadFile(f"{path}: this is no export that import knows, and no row has an address and a name")


def _lists(path: Path, answers: Answers, notes: Notes) -> list[_List]:
    found, remarks = [], list[Row]()
    for each in (opened := _open(path, answers)):
        if known := _recognise(each, answers, notes):
            found.append(known)
            if each.sheet.delimiter:
                break
        elif each.sheet.name:
            why = "no header row names an address and a name; --sheet with --header reads it"
            notes.say(each.where, f"the sheet is skipped: {why}", "sheet", shown=20)
            remarks += [row for row in each.top if orders.in_text(" ".join(row.cells)) or makers.named_in(row.cells)]
    for section in (section for each in found for section in each.sections):
        section.remarks += remarks  # A sheet of notes may give the word order of the others, or their PLC.
    if not found:
        raise _no_header(path, opened, answers)
    return found


def _check_answers(path: Path, lists: list[_List], answers: Answers) -> None:
    for option, _ in answers.options():
        if option not in _FOR_EVERY_FORMAT and not any(option in each.format.OPTIONS for each in lists):
            raise BadFile(f"{path}: --{option} does not apply to {lists[0].format.TITLE}; leave it out")
    sections = [section for each in lists for section in each.sections]
    for key, label in answers.columns():
        if not any(layout.named_columns(section.header, label, section.width) for section in sections):
            raise BadFile(f"{path}: --column {key}: no column is called {label!r}")


def _of_one_device(entries: list[Entry], notes: Notes) -> list[Entry]:
    kept: dict[object, Entry] = {}
    factors = {id(entry.scale_from) for entry in entries}
    uses, repeats = Counter(entry.address for entry in entries), set()
    for entry in entries:
        if type(entry.notation) is not type(entries[0].notation) and not notes.questions:
            raise BadFile(
                f"{entry.where}: {entry.address} and {entries[0].address} are not of one device; split the list"
            )
        if uses[entry.address] == 1:
            continue
        key = (fold(entry.name), entry.address, entry.type, entry.swap, entry.scale, entry.offset, id(entry.scale_from))
        # A scale factor is never dropped as a repeat, since other entries refer to that very entry.
        factor = id(entry) if id(entry) in factors else None
        first = kept.setdefault((key, factor), entry)
        if first is not entry:
            notes.skip(entry.where, entry.name, f"it repeats {first.where}")
            repeats.add(id(entry))
    return [entry for entry in entries if id(entry) not in repeats]


def _entries(path: Path, answers: Answers, notes: Notes) -> tuple[list[Entry], str]:
    """The entries, and the title of their format."""
    lists = _lists(path, answers, notes)
    _check_answers(path, lists, answers)
    entries = []
    for each in lists:
        entries += each.format.read(each.sections if each.format is vendor else each.rows, answers, notes)
        each.rows.clear()  # A long list needs the memory for the later stages.
        each.sections.clear()
    notes.ask_about_unclear_cells(len(entries))
    # Until the columns and the radix are known, the addresses may be other than they seem.
    open_options = {option for each in notes.questions for choice in each.choices for option, _ in choice.options}
    if "column" in open_options and len(lists) == 1:
        return entries, ""
    entries = _of_one_device(entries, notes)
    if all(each.format is vendor for each in lists) and not open_options & {"radix", "strings"}:
        entries = audit.checked(entries, answers, notes)
    return entries, lists[0].format.TITLE


def convert(path: Path, answers: Answers) -> tuple[str, list[str]]:
    """A points file, and notes for the user. Raises Unanswered with all that it can ask so far, or BadFile."""
    notes = Notes()
    entries, title = _entries(path, answers, notes)
    unused = mappings.unused(answers, notes)
    if notes.questions:
        raise Unanswered(*notes.questions, notes=[f"{path}: so far, {each}" for each in unused])
    for message in unused:
        notes.say(str(path), message, "unused --map", shown=20)
    if not entries:
        raise BadFile(*notes.lines, f"{path}: no row makes a point")
    names.assign(entries, notes)
    notes.say(str(path), f"read as {title}; points: {len(entries):,}, rows skipped: {notes.skipped:,}")
    return output.write(entries), notes.lines
