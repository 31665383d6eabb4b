"""A vendor's table of registers: each row under a header becomes an entry, a note or a question."""

import re
from collections.abc import Iterator

import attrs

from bridge.importing import columns, factors, makers, numbering, orders
from bridge.importing.answers import Answers
from bridge.importing.cells import normal, plain, says_access
from bridge.importing.columns import Columns
from bridge.importing.entry import Entry
from bridge.importing.layout import Section
from bridge.importing.mappings import Mappings
from bridge.importing.notes import Notes, Unclear
from bridge.importing.questions import Choice, Question
from bridge.importing.record import Record
from bridge.importing.row_scales import ScaleReader
from bridge.importing.row_types import TypeReader
from bridge.values import kinds, text
from bridge.values.layout import Layout
from bridge.values.marks import Marks
from bridge.values.points import fold
from bridge.values.states import States
from protocols.modbus.addresses import NOTATION
from protocols.options import number

TITLE = "a vendor's table"
OPTIONS = (
    *("table", "base", "start", "radix", "scale", "type", "swap"),
    *("strings", "column", "header", "map", "overlap", "cpu"),
)
_FILLERS = {"reserved", "reserve", "spare", "pad", "notused", "unused", "예약", "예비", "미사용"}
_NOT_IMPLEMENTED = {"i16": "0x8000", "u16": "0xFFFF", "i32": "0x80000000", "u32": "0xFFFFFFFF", "f32": "nan"}
_NOT_IMPLEMENTED |= {"i64": "0x8000000000000000", "u64": "0xFFFFFFFFFFFFFFFF"}
_FAR = 125 * 16  # bits; a scale factor is meant to be read in one request with its value
_SUNSPEC = re.compile("sunssf|sunspec|_sf$", re.MULTILINE)
_MARK_IN_TEXT = re.compile(r"(?<![-~] )(?<![-~])\b0x(?:8000|7FFF)\b(?! ?[-~])", re.IGNORECASE)
_PACKED = re.compile(r"(?:<<|>>) ?\d+|& ?0x[\da-f]+|(?:high|upper|low|lower) byte ?[:=]", re.IGNORECASE)
_STATE_KEY = re.compile(r"(?:^|[\s;,/|]+)(-?\d+|0x[\da-f]+) ?(?:[=:]|- )\s*", re.IGNORECASE)


def _states(cell: str, entry: Entry) -> str:
    """A list such as "0: stop, 1: run", as a points file writes it. Raises ValueError."""
    before, *parts = _STATE_KEY.split(cell)
    if before or not parts:
        raise ValueError(f"{cell[:40]!r} is not a list of states, like 0=stop;1=run")
    pairs = [(key, " ".join(word.split()).strip(";,")) for key, word in zip(parts[::2], parts[1::2], strict=True)]
    if kinds.string_length(entry.type) or (entry.type == "bool" and any(number(key) not in (0, 1) for key, _ in pairs)):
        raise ValueError(f"{entry.type} cannot have the states {cell[:40]!r}")
    if entry.type != "bool":
        for key, _ in pairs:
            Layout(entry.type).raw(key)
    return States.parse(";".join(f"{key}={word}" for key, word in pairs), lambda key: float(number(key))).text


class _SectionReader:
    def __init__(self, section: Section, found: Columns, hints_sunspec: bool, answers: Answers, notes: Notes) -> None:
        self._section, self._columns, self._answers, self._notes = section, found, answers, notes
        self.is_sunspec = hints_sunspec and any(
            plain(row.text(found.at.get("type"))) == "sunssf" for row in section.rows
        )
        self._types = TypeReader(section, found, hints_sunspec, answers, notes)
        self._scales = ScaleReader(section, found, self.is_sunspec, answers, notes)
        self.wanted: list[tuple[Entry, str]] = []  # each with the name of its scale factor

    def records(self) -> Iterator[Record]:
        mappings, parent = Mappings(self._answers, self._notes), None
        for row, titles in zip(self._section.rows, self._section.titles, strict=True):
            record = Record(row, titles, self._columns, mappings)
            if record.text("address"):
                parent = record
            elif parent and record.text("bit") and parent.titles is titles:
                record = attrs.evolve(record, parent=parent)
            else:
                parent = None
            yield record

    def _order(self, record: Record, entry: Entry, of_type: str) -> str:
        cells = {key: cell for key in ("swap", "byteorder", "wordorder") if (cell := record.cell(key))}
        if order := of_type or orders.combined(cells):
            if self._answers.swap not in (None, order) and entry.has_word_order:
                found = "--swap does not change a row that gives its own order; --map swap:CELL= does"
                self._notes.say(entry.where, found, once=True)
            return order
        if any(record.text(key).lower() in ("none", "없음") for key in ("swap", "byteorder", "wordorder")):
            return "none"
        return "" if kinds.string_length(entry.type) else self._answers.swap or ""

    def _invalid(self, record: Record, entry: Entry) -> str:
        is_whole = "." not in entry.address and entry.type != "bool"
        if not (cell := record.cell("invalid")):
            if is_whole and not self.is_sunspec and (found := _MARK_IN_TEXT.search(" ".join(record.row.cells))):
                advice = f'if it means no reading, add --map "invalid:@{record.name}={found[0]}"'
                if found[0] != record.text("address"):
                    self._notes.say(entry.where, f"the row speaks of {found[0]}; {advice}", "marks")
            is_marked = self.is_sunspec and is_whole and not plain(record.cell("type")).startswith("acc")
            return _NOT_IMPLEMENTED.get(entry.type, "") if is_marked else ""
        if not is_whole:
            raise Unclear("invalid", cell, "an invalid value is imported only for whole registers")
        try:
            Marks.parse(cell, Layout(entry.type))
        except ValueError as error:
            raise Unclear("invalid", cell, str(error)) from None
        return cell

    def _labels(self, record: Record, entry: Entry) -> None:
        if (cell := record.cell("encoding")) and kinds.string_length(entry.type):
            try:
                entry.encoding = text.encoding(cell)
            except ValueError as error:
                raise Unclear("encoding", cell, str(error)) from None
        if cell := record.cell("states"):
            try:
                entry.states = _states(cell, entry)
            except ValueError as error:  # The number is right without its words, so the point stays.
                advice = "the point has no states, unless --map states:@NAME=0=stop;1=run gives them"
                self._notes.say(entry.where, f"{error}; {advice}", "states")

    def entries(self, record: Record) -> list[Entry]:
        """Raises ValueError."""
        if any(self._section.header.cells):
            record.row.check_width(self._section.header)
        name = record.mappings.apply("name", record.name, record.name, record.row)
        groups = (record.written("group"), record.titles.last, record.titles.sheet)
        for group in filter(None, groups):
            record.mappings.get("group", group)  # This raises if the group is to be left out.
        if plain(name) in _FILLERS or plain(record.cell("type")) == "pad":
            raise ValueError("it holds nothing")
        typed = self._types.read(record)
        entry = typed.entry
        entry.name, entry.titles = name, record.titles
        if self._types.is_shared(record):
            entry.cells = record.row.cells
        entry.comment = record.mappings.apply("comment", record.text("comment"), record.name, record.row)
        entry.writable = record.is_writable
        if not says_access(access := record.cell("writable")):
            advice = f'if it allows writes, add --map "writable:{access}=yes"'
            self._notes.say(entry.where, f"{access!r} is taken as read-only; {advice}", "access")
        entry.swap = self._order(record, entry, typed.order)
        factor = self._scales.read(record, entry, typed.formula)
        entry.invalid = self._invalid(record, entry)
        self._labels(record, entry)
        if "." not in entry.address and (packed := _PACKED.search(entry.comment)):
            advice = '--map "bit:@NAME=0-7" reads a part of it'
            self._notes.say(entry.where, f"{name!r} is read whole, but its text has {packed[0]!r}; {advice}", "packed")
        entries = entry.items(typed.count) if typed.count else [entry.checked()]
        self.wanted += [(each, factor) for each in entries if factor]
        return entries


def _link_scale_factors(entries: list[Entry], wanted: list[tuple[Entry, str]], notes: Notes) -> list[Entry]:
    named: dict[str, list[Entry]] = {}
    for entry in entries if wanted else ():
        named.setdefault(fold(entry.name), []).append(entry)
    lost = {id(entry) for entry, _ in wanted}
    scaled = set(lost)
    for entry, name in wanted:
        with notes.skipping(entry.where, entry.name):
            found = named.get(fold(name), [])
            if len(found) != 1:
                raise Unclear("scale", name, f"its scale, {name!r}, is neither a number nor the name of one point")
            if found[0].type != "i16" or found[0].is_scaled or id(found[0]) in scaled:
                raise ValueError(
                    f'its scale factor, {name!r}, is not a plain i16; --map "type:@{name}=i16" makes it one'
                )
            if found[0].area is not entry.area or abs(found[0].start - entry.start) > _FAR:
                far = f"the scale factor {name!r} of {entry.name!r} is far away, at {found[0].address}"
                advice = f'if it belongs to another block, --map "scale:@{entry.name}=SCALE" gives the right scale'
                notes.say(entry.where, f"{far}; {advice}", "far scale factor")
            entry.scale_from, entry.states = found[0], ""
            lost.remove(id(entry.checked()))
    return [entry for entry in entries if id(entry) not in lost]


def _check_word_order(section: Section, entries: list[Entry], notes: Notes) -> None:
    """Modbus leaves the order of words to each vendor. SunSpec and the PLCs each have one."""
    if not (wide := [each for each in entries if each.has_word_order and not each.swap and each.notation is NOTATION]):
        return
    for row in (*section.remarks, section.header, *section.rows):
        if phrase := orders.in_text(" ".join(row.cells)):
            meanings = {
                "ABCD": "the high word is first",
                "CDAB": "the low word is first",
                "DCBA": "all bytes are reversed",
            }
            choices = tuple(Choice((("swap", order),), meaning) for order, meaning in meanings.items())
            why = f"no column gives the word order, but the text has {phrase!r} (--map swap:@NAME= answers for one row)"
            notes.ask(Question(row.where, why, (row.sample,), choices))
            return
    advice = "the high word is taken to come first, as everywhere on Modbus; if it does not, add --swap CDAB"
    notes.say(wide[0].where, f"the file gives no word order for {wide[0].name!r}, so {advice}", "order", once=True)


def _note_unscaled_peers(entries: list[Entry], notes: Notes) -> None:
    """A list that gives factors only in remarks may leave them out of other rows of the same kind."""
    scaled = {(each.type_cell, each.unit): each for each in entries if each.is_scaled and each.unit}
    for entry in entries:
        if not entry.is_scaled and (peer := scaled.get((entry.type_cell, entry.unit))):
            advice = f'--map "scale:@{entry.name}=raw*{float(peer.scale):g}" scales it'
            found = f"{entry.name!r} has no scale, though {peer.name!r} of the same type and unit has"
            notes.say(entry.where, f"{found}; {advice}", "unscaled peers")


def _read_section(section: Section, found: Columns, hints_sunspec: bool, answers: Answers, notes: Notes) -> list[Entry]:
    reader, entries = _SectionReader(section, found, hints_sunspec, answers, notes), list[Entry]()
    groups: dict[str, None] = {}
    for record in reader.records():
        row = record.row
        try:
            own = reader.entries(record)
        except ValueError as error:
            notes.skip(row.where, record.name or row.label, error, row.sample)
            continue
        if not entries and (written := record.text("address")) != own[0].address:
            notes.say(row.where, f"{written} is {own[0].address}, and so on")
        entries += own
        if group := record.text("group"):
            groups[group] = None
    for row in section.remarks:
        if (hint := factors.hint_in(" ".join(row.cells))) and not any(each.is_scaled for each in entries):
            advice = "--map scale:@NAME=raw/10 scales one, and --map scale:=raw/10 all"
            notes.say(row.where, f"this speaks of {hint[0]!r}, and no point is scaled; {advice}")
    if "scale" not in found.at and any(key == "scale" for key, _, _ in answers.mappings()):
        _note_unscaled_peers(entries, notes)
    if len(groups) > 1:
        advice = '--map "group:CELL=skip" leaves one out'
        notes.say(section.header.where, f"the points are of {len(groups)} groups ({', '.join(groups)[:80]}); {advice}")
    if reader.is_sunspec:
        notes.say(section.header.where, 'these are SunSpec\'s types, so its "not implemented" values are invalid')
    lone = next((each for each in entries if fold(each.name).endswith("sf")), None) if hints_sunspec else None
    if lone and not reader.wanted:
        advice = f'--map "scale:@NAME={lone.name}" names it for one'
        notes.say(lone.where, f"no row names {lone.name!r} as its scale, so values are raw; {advice}")
    entries = _link_scale_factors(entries, reader.wanted, notes)
    if not reader.is_sunspec:
        _check_word_order(section, entries, notes)
    if (answers.table or answers.base) and entries and entries[0].notation is not NOTATION:
        read_as = f"{entries[0].address} is read as a PLC's address, to which --table and --base do not apply"
        notes.say(
            entries[0].where,
            f"{read_as}; if it is a parameter's number, --column address= names another column",
        )
    return entries


def _is_left_out(section: Section, mappings: Mappings) -> bool:
    """Whether no row is wanted, so that nothing need be asked about the columns."""
    return all(
        any(mappings.skips("group", group) for group in (titles.last, titles.sheet) if group)
        for titles in section.titles
    )


def _titles(section: Section) -> Iterator[str]:
    """What the list says of all its rows. One row's comment may speak of another maker's equipment."""
    for row in (section.header, *section.remarks):
        yield from row.cells
    yield from {titles.sheet for titles in section.titles}
    if len(section.rows) > 1:
        first = section.rows[0]
        yield from (cell for at, cell in enumerate(first.cells) if all(row.text(at) == cell for row in section.rows))


def _maker(tables: list[tuple[Section, Columns]], answers: Answers, notes: Notes) -> makers.Maker:
    devices = []
    for section, found in tables:
        addresses = section.column(found.at["address"])
        # Among numbers, or in hex, F100 is a Modbus register.
        if not (answers.radix == "16" or numbering.are_registers(section.heading(found.at["address"]), addresses)):
            rows = zip(section.rows, addresses, section.column(found.at.get("type")), strict=True)
            devices += [(row, normal(cell).upper(), kind) for row, cell, kind in rows if makers.is_device(normal(cell))]
    return makers.decide(devices, (title for section, _ in tables for title in _titles(section)), answers, notes)


def read(sections: list[Section], answers: Answers, notes: Notes) -> list[Entry]:
    rows = (row for section in sections for row in (*section.remarks, *section.rows))
    hints_sunspec = any(_SUNSPEC.search("\n".join(row.cells).lower()) for row in rows)
    tables, mappings = [], Mappings(answers, notes)
    for section in sections:
        if _is_left_out(section, mappings):
            for row in section.rows:
                notes.skip(row.where, row.label, "--map leaves it out")
        elif found := columns.find(section, answers, notes):
            tables.append((section, found))
    is_mitsubishi = _maker(tables, answers, notes) is makers.Maker.MITSUBISHI
    entries, melsec = [], makers.melsec_notation(answers) if is_mitsubishi else None
    for section, found in tables:
        entries += _read_section(section, attrs.evolve(found, melsec=melsec), hints_sunspec, answers, notes)
    if melsec and entries and entries[0].notation is melsec and not answers.cpu:
        notes.say(entries[0].where, "the addresses are read as a Mitsubishi PLC's; --cpu says otherwise")
    makers.note_radix(entries, answers, notes)
    return entries
