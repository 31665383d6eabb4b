"""Which column holds what: as the user says, else by its heading and its cells together. The rest is asked.

An unknown column of types, tables or access is used. One whose cells could change values, such as factors, decimal
places, bit numbers, signs or word orders, is asked about. So is one of short codes that follow the tables, the units or
the types (see `codes`). Any other unused column gets at most a note.
"""

import re

import attrs

from bridge.files.tables.sheets import column_name
from bridge.importing import codes, factors, headings, makers, numbering, shapes, typewords, units
from bridge.importing.answers import Answers
from bridge.importing.cells import Row, is_blank, plain
from bridge.importing.layout import Section, named_columns
from bridge.importing.notes import SKIP, Notes
from bridge.importing.questions import Choice, FreeAnswer, Question
from protocols.melsec.addresses import MelsecNotation

_JUDGED = 3000  # rows, spread evenly over the list
_LONGEST_CODE = 4
_LONGEST_VALUE = 24  # Longer cells are prose, which is searched for hints row by row.
_ORDERS = ("swap", "byteorder", "wordorder")
_MEANINGS = {
    "scale": "it holds factors",
    "decimals": "it counts decimal places",
    "offset": "it is added to the scaled value",
    "signed": "it says which values are signed",
    "bit": "it numbers bits",
    "table": "it gives the table or the function",
    "type": "it holds the types",
    "size": "it gives the sizes",
    "unit": "it holds units",
    "address": "it holds the addresses that are wanted",
    "group": 'it tells devices apart; --map "group:CELL=skip" then leaves one out',
    "ignore": "it changes no value",
} | dict.fromkeys(_ORDERS, "it gives the order of bytes or words")


@attrs.frozen
class Columns:
    at: dict[str, int]
    unused: list[int]  # those that the user has not said to ignore
    is_settled: bool  # whether no column that may change values is still asked about
    other_names: list[int]  # what can stand in for an empty name, as a description can and a remark cannot
    codes: list[int]  # the unused ones that repeat a few short words, as a column of tables does
    melsec: MelsecNotation | None = None  # It is set if the addresses are a Mitsubishi PLC's.


class _Finder:
    def __init__(self, section: Section, answers: Answers, notes: Notes) -> None:
        self._section, self._answers, self._notes = section, answers, notes
        self._rows = section.rows[:: len(section.rows) // _JUDGED + 1]
        self.at: dict[str, int] = {}
        self.free = list(range(section.width))
        self.must_wait = False
        addresses = [cell for cell in section.header.cells if headings.rank(cell, "address") is not None]
        self._has_two_tables = len(set(addresses)) < len(addresses)
        self._stated = {key for key, _ in answers.columns()}

    def _cells(self, at: int) -> list[str]:
        return [cell for row in self._rows if not is_blank(cell := row.text(at).strip("`"))]

    def _heading(self, at: int) -> str:
        return self._section.header.text(at)

    def _take(self, key: str, at: int) -> None:
        self.at[key] = at
        self.free = [each for each in self.free if each != at]
        if key == "address":  # Other rows make no points, so they say nothing about the columns.
            self._rows = [row for row in self._rows if any(map(str.isdigit, row.text(at)))] or self._rows

    def _choice(self, key: str, at: int, rows: list[Row], meaning: str = "") -> Choice:
        gives = () if key == "ignore" else tuple(f"{key} {row.text(at)[:30] or 'none'}" for row in rows)
        return Choice((("column", f"{key}={self._section.label(at)}"),), meaning, gives)

    def _ask_which(self, key: str, found: list[int]) -> None:
        rows = self._rows[:3]
        labels = " or ".join(map(self._section.label, found))
        text = f"the {key} could be {labels}" if len(found) > 1 else f"no heading says which column holds the {key}"
        choices = tuple(self._choice(key, at, rows) for at in found)
        titles = {each.last for each in self._section.titles}
        if len(titles) == 1 and (title := titles.pop()) and key not in self.at and len(found) < 2:
            choices += (Choice((("map", f"group:{title}={SKIP}"),), "these rows are not wanted"),)
        free = FreeAnswer("column", f"{key}=", "LETTER")
        self._notes.ask(Question(self._section.header.where, text, tuple(row.sample for row in rows), choices, free))

    def take_stated(self) -> None:
        for key, label in self._answers.columns():
            found = named_columns(self._section.header, label, self._section.width)
            if key == "ignore":
                self.free = [at for at in self.free if at not in found]
            elif found:
                self._take(key, found[0])
                if len(found) > 1 and key not in headings.FOR_PEOPLE and not self._is_settled(key):
                    self._ask_which(key, found)

    def _is_settled(self, key: str) -> bool:
        """Whether another answer for the key names just one column."""
        header, width = self._section.header, self._section.width
        return any(len(named_columns(header, label, width)) == 1 for k, label in self._answers.columns() if k == key)

    def _belies(self, at: int, key: str) -> bool:
        """Whether the cells show that a heading means something else, as Type does over Holding and Coil."""
        cells = self._cells(at)
        if key in ("type", "size", "table", "bit") and shapes.plainly(cells) not in (None, key):
            return key != "type" or shapes.plainly(cells) != "signed"
        if key == "table":
            return shapes.share(cells, "name") > 0.7 and len(set(cells)) > 8 and shapes.share(cells, key) < 0.3
        if key == "bit":
            return self._holds_widths(at)
        if key == "address":
            return bool(cells) and not any(char.isdigit() for cell in cells for char in cell)
        if key == "encoding":  # Lists also use the word for how a number is coded.
            return any(map(typewords.is_exact, cells)) or shapes.share(cells, "scale") > 0.3
        return key in ("end", "states") and shapes.share(cells, key) < 0.7

    def _holds_widths(self, at: int) -> bool:
        numbers = shapes.whole_numbers(self._cells(at))
        addresses = [row.text(self.at.get("address")) for row in self._rows]
        if len(set(addresses)) < len(addresses) and 32 not in numbers:
            return False  # Rows that share a register are its bits.
        return bool(numbers) and numbers <= {1, 8, 16, 32, 64} and max(numbers) > 8

    def _candidates(self, key: str) -> list[int]:
        ranked = sorted((rank, at) for at in self.free if (rank := headings.rank(self._heading(at), key)) is not None)
        found = [at for _, at in ranked if not self._belies(at, key)]
        return found if key in headings.FOR_PEOPLE else [at for at in found if self._cells(at)] or found[:1]

    def _loose_candidates(self, key: str) -> list[int]:
        found = [at for at in self.free if headings.resembles(self._heading(at), key)]
        if key == "unit":
            return found
        found = [at for at in found if not headings.is_known(self._heading(at)) or key == "name"]
        least = 0.3 if key == "type" else 0.6
        return [at for at in found if shapes.share(self._cells(at), key) > least]

    def _device_candidates(self) -> list[int]:
        """A column headed Device gives the addresses if it holds cells like M10, and not names of equipment."""
        found = [at for at in self.free if headings.is_device(self._heading(at))]
        return [at for at in found if 2 * sum(map(makers.is_device, self._cells(at))) > len(self._rows)]

    def _choose(self, key: str, found: list[int]) -> None:
        if key == "address" and len(found) > 1:
            columns = [[row.text(at) for row in self._rows] for at in found]
            if (decimal := numbering.decimal_among(columns)) is not None:
                self.free = [at for at in self.free if at not in found]
                found = [found[decimal]]
        if key == "scale" and len(found) == 2:
            kinds = {factors.meaning_of(self._heading(at)): at for at in found}
            if set(kinds) == {"multiply", "divide"}:
                self._take("divisor", kinds["divide"])
                found = [kinds["multiply"]]
        # The same heading twice may belong to two tables side by side.
        is_doubled = key != "comment" and len({self._heading(at) for at in found}) == 1 and self._has_two_tables
        if len(found) > 1 and (key not in headings.FOR_PEOPLE or is_doubled):
            self._ask_which(key, found)
            self.free = [at for at in self.free if at not in found]
            self.must_wait |= key == "address"
        if found:
            self._take(key, found[0])

    def take_by_heading(self) -> None:
        if "address" not in self.at:
            found = self._candidates("address") or self._loose_candidates("address")
            self._choose("address", found or self._device_candidates())
        for key in headings.KEYS:
            if key not in self.at:
                self._choose(key, self._candidates(key))
        for key in ("name", "type", "size", "unit", "writable"):
            if key not in self.at:
                self._choose(key, self._loose_candidates(key))

    def _is_access(self, at: int) -> bool:
        """A column of nothing but R or W could be a phase or a unit, so it needs a heading to vouch for it."""
        return headings.is_known(self._heading(at)) or set(map(plain, self._cells(at))) not in ({"r"}, {"w"})

    def take_by_cells(self) -> None:
        for at in list(self.free):
            cells, heading = self._cells(at), self._heading(at)
            key = shapes.plainly(cells)
            is_plain = key in ("type", "table") or (key == "writable" and self._is_access(at))
            if key and is_plain and key not in self.at:
                self._take(key, at)
            elif "size" not in self.at and headings.rank(heading, "bit") is not None and self._holds_widths(at):
                self._take("size", at)

    def ask_if_shifted(self) -> None:
        """Rows that lack a separator have their later cells under the wrong headings."""
        header = self._section.header
        lacking = [len(header.cells) - len(row.cells) for row in self._rows if len(row.cells) < len(header.cells)]
        at = self.at.get("type")
        if not header.delimiter or at is None or "type" in self._stated or 2 * len(lacking) <= len(self._rows):
            return
        if (cells := self._cells(at)) and not shapes.share(cells, "type"):
            near = [each for each in self.free if 0 < at - each <= max(lacking) and self._cells(each)]
            if near:
                self._ask_which("type", [*reversed(near), at])
                self.must_wait = True

    def ask_for_missing(self) -> None:
        for key in ("address", "name"):
            if key not in self.at:
                found = [at for at in self.free if shapes.share(self._cells(at), key) > 0.6]
                found.sort(key=lambda at: -len(set(self._cells(at))))
                if key == "address":
                    found = [at for at in found if 4 * len(set(self._cells(at))) > len(self._rows)] or found
                self._ask_which(key, found[:4])
                if found:  # The likeliest column stands in, so that the other questions can be asked as well.
                    self._take(key, found[0])

    def _doubts(self, at: int) -> list[str]:
        """The keys that an unused column may hold."""
        cells, heading = self._cells(at), self._heading(at)
        if not cells and any(row.is_lost(at) for row in self._rows) and not headings.is_harmless(heading):
            return [] if re.search("date|time|일자|날짜", heading.lower()) else [self._vacant("scale")]
        if not cells or (headings.suspected(heading) == "offset" and shapes.whole_numbers(cells) == {0}):
            return []
        addresses = [row.text(self.at.get("address")) for row in self._rows if row.text(at)]
        is_harmless = headings.is_harmless(heading) and not any(cell[0] in "x*/\u00d7" for cell in cells)
        keys = [] if is_harmless else shapes.possibly(cells, addresses)
        if re.search("code|cmd|command|func", heading.lower()) and shapes.whole_numbers(cells) & {3, 4}:
            keys += ["table"] if shapes.whole_numbers(cells) <= {1, 2, 3, 4, 5, 6, 15, 16} else []
        if shapes.whole_numbers(cells):  # Bare numbers are weak evidence beside a column that already has the job.
            keys = [key for key in keys if ("scale" if key == "decimals" else key) not in self.at]
        keys = [key for key in keys if key not in self.at or key in ("scale", "swap")]
        if "unit" not in self.at and shapes.share(cells, "unit") > 0.6 and any(map(units.has_step, set(cells))):
            keys = [] if headings.is_harmless(heading) else ["unit"]
        if "type" not in self._stated and self._contradicts_types(at):
            keys.append("type")
        if "address" not in self._stated and self._gives_other_addresses(at):
            keys.append("address")
        if re.search("slave|unitid|station|국번", plain(heading)) and len(shapes.whole_numbers(cells)) > 1:
            keys.append("group")
        is_rejected = any(headings.rank(heading, key) is not None for key in self._stated & {"scale", "address"})
        if is_rejected:
            return []
        if (key := headings.suspected(heading)) and not (key in ("offset", "decimals") and self._follows_address(at)):
            keys.insert(0, key)
        return list(dict.fromkeys(map(self._vacant, keys or self._doubts_of_codes(at))))

    def _column(self, at: int | None) -> list[str]:
        return ["" if is_blank(cell := row.text(at)) else cell for row in self._rows]

    def _doubts_of_codes(self, at: int) -> list[str]:
        """The keys that a column of unknown codes may hold, by what its codes go with."""
        cells, heading = self._cells(at), self._heading(at)
        if not codes.are_codes(cells) or headings.is_harmless(heading) or headings.is_known(heading):
            return []
        own, addresses, types = (self._column(each) for each in (at, self.at["address"], self.at.get("type")))
        are_bare = all(numbering.is_whole_number(cell) for cell in addresses if numbering.is_address(cell))
        has_titles = any(each.of_table for each in self._section.titles)
        is_modicon = self._answers.base in ("modicon", "modicon0") or (
            not self._answers.base and all(re.fullmatch(r"[0134]\d{4,5}|", cell) for cell in addresses)
        )
        lacks_table = "table" not in self.at and are_bare and not (has_titles or is_modicon)
        if lacks_table and (codes.part_bits_from_words(own, types) or codes.restart_addresses(own, addresses)):
            return ["table", "group"]
        if max(map(len, cells)) > _LONGEST_CODE:
            return []
        is_unscaled = self.at.keys().isdisjoint(("scale", "decimals"))
        keys = ["scale", "decimals"] if is_unscaled and codes.follow(own, self._column(self.at.get("unit"))) else []
        if "type" not in self.at and keys:
            return ["type", *keys]
        vague = ["" if typewords.read(each).kind else each for each in types]
        if "size" not in self.at and codes.follow(own, vague):
            keys += ["size", "signed"] if shapes.whole_numbers(cells) else ["signed"]
        return keys

    def code_columns(self) -> list[int]:
        found = [at for at in self.free if not headings.is_harmless(self._heading(at))]
        return [at for at in found if codes.are_codes(self._cells(at))]

    def _vacant(self, key: str) -> str:
        """A second column of factors or orders joins the first. It must not take its place."""
        if key in _ORDERS and key in self.at:
            return next((each for each in reversed(_ORDERS) if each not in self.at), key)
        return "factor" if key == "scale" and key in self.at else key

    def _contradicts_types(self, at: int) -> bool:
        pairs = {(row.text(at), row.text(self.at.get("type"))) for row in self._rows}
        return shapes.share(self._cells(at), "type") > 0.7 and any(
            typewords.is_exact(own) and typewords.read(own).kind != typewords.read(used).kind for own, used in pairs
        )

    def _gives_other_addresses(self, at: int) -> bool:
        cells, heading = self._cells(at), self._heading(at)
        if not headings.resembles(heading, "address") or headings.suspected(heading) or headings.is_known(heading):
            return False
        is_list = shapes.share(cells, "address") > 0.6 and 2 * len(set(cells)) > len(cells)
        is_same = all(row.text(at) == row.text(self.at["address"]) for row in self._rows)
        return is_list and not is_same and not self._follows_address(at)

    def _follows_address(self, at: int) -> bool:
        """Whether an Offset column only gives the addresses again, counted from elsewhere."""
        return numbering.run_together(*([row.text(each) for row in self._rows] for each in (at, self.at["address"])))

    def ask_about_unused(self) -> None:
        for at in list(self.free):
            if not (keys := self._doubts(at)):
                continue
            self.free.remove(at)
            label = self._section.label(at)
            rows = list({row.text(at): row for row in self._rows if not is_blank(row.text(at))}.values())[:3]
            meanings = _MEANINGS | {"factor": "it holds further factors"}
            choices = tuple(self._choice(key, at, rows, meanings[key]) for key in (*keys, "ignore"))
            text = f'the column {label!r} may change the values; --column "KEY={label}" says what it holds'
            self._notes.ask(Question(self._section.header.where, text, tuple(row.sample for row in rows), choices))

    def other_names(self) -> list[int]:
        comment = self.at.get("comment")
        found = [comment] if comment is not None and headings.rank(self._heading(comment), "name") is not None else []
        like = [at for at in self.free if headings.resembles(self._heading(at), "name")]
        like = [at for at in like if 2 * len(set(self._cells(at))) > len(self._cells(at))]
        return found + [at for at in like if shapes.share(self._cells(at), "name") > 0.6]

    def report(self) -> None:
        section, where = self._section, self._section.header.where
        used = ", ".join(f"{key}={section.label(at)}" for key, at in self.at.items())
        unused = [
            section.label(at) for at in range(section.width) if section.heading(at) and at not in self.at.values()
        ]
        message = f"columns: {used}; not used: {', '.join(unused)}" if unused else f"columns: {used}"
        self._notes.say(where, message, message, shown=1)
        for at in self.free:
            if not section.heading(at) and (cells := self._cells(at)):
                found, letter = f"holds {cells[0][:30]!r} but has no header", column_name(at)
                self._notes.say(where, f"column {letter} {found}; --column KEY={letter} reads it", "no header")
            elif section.heading(at):
                self._note_unused(at)

    def _note_unused(self, at: int) -> None:
        """Shows the cells of a column that was passed over, unless they are all alike, prose or limits."""
        cells, label = self._cells(at), self._section.label(at)
        is_prose = 2 * sum(len(cell) > _LONGEST_VALUE or cell.count(" ") > 1 for cell in cells) > len(cells)
        if len(set(cells)) < 2 or is_prose or headings.LIMITS.search(plain(self._heading(at))):
            return
        shown = ", ".join(repr(cell[:_LONGEST_VALUE]) for cell in list(dict.fromkeys(cells))[:4])
        key = next(iter(shapes.possibly(cells, [])), "KEY")
        message = f'the column {label!r} ({shown}) is not used; if it changes values, add --column "{key}={label}"'
        self._notes.say(self._section.header.where, message, f"unused {label}", once=True)


def find(section: Section, answers: Answers, notes: Notes) -> Columns | None:
    """None if the section cannot be read until a question is answered."""
    finder = _Finder(section, answers, notes)
    finder.take_stated()
    finder.take_by_heading()
    finder.take_by_cells()
    finder.ask_if_shifted()
    finder.ask_for_missing()
    if not {"address", "name"} <= finder.at.keys():
        return None
    count = len(finder.free)
    finder.ask_about_unused()
    if finder.must_wait:  # An answer about the cells of one column could be wrong for the other.
        return None
    finder.report()
    return Columns(finder.at, finder.free, len(finder.free) == count, finder.other_names(), finder.code_columns())
