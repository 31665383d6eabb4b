"""Where a row's value lies: its table, its register and its bits."""

import re
from bisect import bisect_right
from collections import Counter
from contextlib import suppress
from functools import cached_property

import attrs

from bridge.importing import numbering
from bridge.importing.answers import Answers
from bridge.importing.cells import is_blank, plain
from bridge.importing.columns import Columns
from bridge.importing.layout import Section
from bridge.importing.mappings import Mapped
from bridge.importing.notes import Notes, Unclear
from bridge.importing.numbering import Place
from bridge.importing.questions import Choice, Question
from bridge.importing.record import Record
from bridge.importing.tables import counts_bits, names_table, table_in_cell, table_in_title

_TABLES = ("hr", "ir", "coil", "di")
_BIT = re.compile(r"(?:bits?|b)? ?(\d\d?)(?: ?(?:[-~:]|\.\.+|to) ?(?:bit|b)? ?(\d\d?))?")
_NAMED_BIT = re.compile(r"(?<![a-z\d])bit[ _]?(\d\d?(?: ?[-~] ?\d\d?)?)(?!\d)", re.IGNORECASE)
_BIT_AFTER_TYPE = re.compile(rf"[(\[,] ?{_NAMED_BIT.pattern}", re.IGNORECASE)
_BIT_AS_TYPE = re.compile(r"bit[ _]?(\d\d)", re.IGNORECASE)  # With one digit, as in BIT8, it may be a width.
_PARAMETER = re.compile(r"[PF]\d{1,4}", re.IGNORECASE)  # An LS PLC has words like these too.
_BYTES = {"highbyte": "8-15", "lowbyte": "0-7", "상위바이트": "8-15", "하위바이트": "0-7"}


def _bit_elsewhere(record: Record) -> str:
    """The bits that a row gives in place of a unit, or with its type as in "bool (bit 4)" and "BIT04"."""
    if not numbering.is_whole_number(record.cell("address")):
        return ""
    found = _NAMED_BIT.fullmatch(record.text("unit")) or _BIT_AFTER_TYPE.search(record.text("type"))
    found = found or _BIT_AS_TYPE.fullmatch(record.text("type"))
    return found[1] if found and found[1] not in ("16", "32", "64") else ""


class PlaceReader:
    def __init__(self, section: Section, columns: Columns, hints_sunspec: bool, answers: Answers, notes: Notes) -> None:
        self._section, self._at, self._answers, self._notes = section, columns.at, answers, notes
        self._codes = columns.codes
        cells = list(zip(section.rows, section.column(self._at["address"]), strict=True))
        found = numbering.work_out(section.heading(self._at.get("address")), cells, hints_sunspec, answers, notes)
        self.numbering = attrs.evolve(found, melsec=columns.melsec)
        # Where every address is like 100.0, a program wrote them as floats.
        self._is_padded = all(numbering.unpadded(cell) != cell for _, cell in cells if re.fullmatch(r"[\d.,]+", cell))

    @cached_property
    def _starts(self) -> list[int]:
        return sorted(
            {
                number
                for cell in self._section.column(self._at.get("address"))
                if (number := self.numbering.number(cell)) is not None
            }
        )

    def room(self, cell: str) -> int:
        """The registers from an address to the next one of the list, or 0."""
        if (number := self.numbering.number(cell)) is None:
            return 0
        after = bisect_right(self._starts, number)
        return self._starts[after] - number if after < len(self._starts) else 0

    def _table(self, record: Record) -> str | None:
        if cell := record.cell("table"):
            try:
                return table_in_cell(cell, self._section.heading(self._at.get("table")))
            except ValueError as error:
                raise Unclear("table", cell, str(error), *_TABLES) from None
        if names_table(cell := record.text("type")):  # One column may mix tables and types: Coil, Integer.
            with suppress(ValueError):
                return table_in_cell(cell, "")
        titles = record.titles
        for title in filter(None, (titles.last, titles.of_table, titles.sheet)):
            if mapped := record.mappings.get("table", title):
                return table_in_cell(mapped, "")
            if title == titles.of_table and (named := table_in_title(title)):
                if named in ("ir", "di") and titles.last not in ("", title) and record.is_writable:
                    why = f"the rows below {titles.last!r} can be written, so {title!r} may not hold for them"
                    record.ask(self._notes, Unclear("table", titles.last, why, *_TABLES))
                self._notes.say(record.row.where, f"the rows below {title!r} are in {named}", f"in {title}", once=True)
                return named
        return table_in_title(self._section.heading(self._at["address"])) or self._answers.table

    def _ask_table(self, record: Record) -> None:
        text, title = "the file does not say which Modbus table this is in", record.titles.of_table
        choices = tuple(Choice((("map", f"table:{title}={each}") if title else ("table", each),)) for each in _TABLES)
        for at in self._codes:
            option = ("column", f"table={self._section.label(at)}")
            choices += (Choice((option,), "this column gives it", (record.row.text(at),)),)
        text = f"the title {title!r} names no one Modbus table, and no --table is given" if title else text
        self._notes.ask(Question(record.row.where, text, (record.row.sample,), choices))

    @cached_property
    def _counts_bits_from_1(self) -> bool:
        bits = {
            found[1] for cell in self._section.column(self._at.get("bit")) if (found := _BIT.fullmatch(cell.lower()))
        }
        return "16" in bits and not bits & {"0", "00", "17"}

    @cached_property
    def _shared(self) -> set[str]:
        return {cell for cell, count in Counter(self._section.column(self._at["address"])).items() if count > 1}

    def is_shared(self, record: Record) -> bool:
        """Whether another row has the same address cell."""
        return record.text("address").strip("`") in self._shared

    def _bit_in_name(self, record: Record, is_bit: bool) -> str:
        """The bit of a row like "Bit 3: tripped", if its type is a bit or other rows have its register too."""
        if not (is_bit or self.is_shared(record)):
            return ""
        found = _NAMED_BIT.findall(record.name) or _NAMED_BIT.findall(record.text("comment") if is_bit else "")
        address = record.text("address")
        if len(found) != 1 or not numbering.is_whole_number(address) or self._table(record) in ("coil", "di"):
            return ""
        is_coil = self.numbering.base in ("modicon", "modicon0") and (address[0] in "01" or len(address) < 5)
        return "" if is_coil else found[0]

    def _bit(self, record: Record, is_bit: bool) -> str:
        if not (cell := record.cell("bit") or _bit_elsewhere(record)):
            return "" if "bit" in self._at else self._bit_in_name(record, is_bit)
        if not (found := _BIT.fullmatch(_BYTES.get(plain(cell), cell.lower()))):
            raise Unclear("bit", cell, f"{cell!r} is not a bit, like 3 or 4-7")
        first = 0
        if self._counts_bits_from_1 and not isinstance(cell, Mapped):
            why = "the bits run to 16 and none is 0, so the lowest may be called 1"
            first = int(record.answer("bit", "lowest", why, "1", "0"))
        return "-".join(str(end - first) for end in sorted({int(end) for end in found.groups() if end}))

    @cached_property
    def _registers_with_bits(self) -> set[str]:
        return {cell.partition(".")[0] for cell in self._section.column(self._at["address"]) if "." in cell}

    def _lost_bit(self, record: Record) -> str:
        """A workbook holds 100.0 as 100. Beside 100.2, only a type tells bit 0 from the whole register."""
        if record.cell("type"):
            return ""
        why = f"{record.text('address')} could be the whole register, or bit 0 without its .0"
        answer = record.answer_now(self._notes, "bit", "whole number", why, "0", "none")
        return "" if is_blank(answer) else answer

    @cached_property
    def _holds_masks(self) -> bool:
        """Whether each supposed address is only the weight of the row's bit, as in a table of one register's bits."""
        if "bit" not in self._at:
            return False
        cells = zip(self._section.column(self._at["bit"]), self._section.column(self._at["address"]), strict=True)
        pairs = {(int(bit), cell) for bit, cell in cells if re.fullmatch(r"[0-9]{1,2}", bit) and cell}
        return len(pairs) > 1 and all(self.numbering.number(cell) == 1 << bit for bit, cell in pairs)

    def _register_of_masks(self, record: Record, cell: str) -> str:
        title = record.titles.last
        why = f"the column {self._section.heading(self._at['address'])!r} holds bit masks; which register has the bits?"
        likely = [word for word in re.findall(r"\w{3,}", title) if numbering.is_address(word)]
        phrase = f"bits of {title or record.titles.sheet or 'the list'}"
        answer = record.answer_now(self._notes, "address", phrase, why, *likely, "as written")
        return cell if answer in ("", "as written") else answer

    def read(self, record: Record, is_bit: bool) -> Place:
        if not (cell := record.cell("address")):
            raise ValueError("it has no address")
        if self._holds_masks and not isinstance(cell, Mapped):
            cell = self._register_of_masks(record, cell)
        table, bit = self._table(record), self._bit(record, is_bit)
        if self._is_padded and not isinstance(cell, Mapped):
            is_in_bit_table = table in ("coil", "di") or (self.numbering.base == "modicon" and cell[0] in "01")
            cell = numbering.unpadded(cell) if bit or not is_bit or is_in_bit_table else cell
        if not bit and record.row.is_numeric(self._at["address"]) and cell in self._registers_with_bits:
            bit = "0" if is_bit else self._lost_bit(record)
        if table in ("hr", "ir") and cell.isdigit() and counts_bits(record.text("table")):
            cell = f"{int(cell) // 100}.{int(cell) % 100}"
        place = self.numbering.parse(cell, table, is_bit)
        if (self._answers.table or self._answers.base) and _PARAMETER.fullmatch(cell) and place.address[0].isupper():
            why = f"{cell} may be a drive's parameter and no address; --map address:{cell}= gives its register"
            if record.answer_now(self._notes, "address", "like a parameter", why, "PLC word") not in ("", "PLC word"):
                raise Unclear("address", cell, f"{cell} needs an address of its own")
        if not place.has_table and not self.numbering.may_name_table:
            self._ask_table(record)
        if (last := self.numbering.number(record.cell("end"))) and (first := self.numbering.number(cell)) is not None:
            place = attrs.evolve(place, span=max(last - first + 1, 0))
        if bit and place.bit not in ("", bit):
            raise ValueError(
                f"its address gives bit {place.bit}, and its bit column {bit}; --map bit:@NAME= corrects one"
            )
        return attrs.evolve(place, bit=bit) if bit else place
