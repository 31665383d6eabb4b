"""A row's scale, offset and unit, from every cell that may hold a factor."""

import re
from fractions import Fraction
from functools import cached_property

from bridge.importing import factors, headings, shapes, units
from bridge.importing.answers import Answers
from bridge.importing.cells import is_blank, plain
from bridge.importing.columns import Columns
from bridge.importing.entry import Entry
from bridge.importing.layout import Section
from bridge.importing.mappings import Mapped
from bridge.importing.notes import Notes, Unclear
from bridge.importing.questions import Choice, Question
from bridge.importing.record import Record
from bridge.values.kinds import size_of
from bridge.values.points import fold

_RAW = 1234  # the reading that shows what an answer would do
_RANGE_END = re.compile(r"range|^m(in|ax)|(min|max|low|high|lo|hi|zero|full)$|범위|최소|최대")


def _formulas(value: Fraction) -> tuple[str, str]:
    large = f"{float(max(value, 1 / value)):.10g}"
    return f"raw/{large}", f"raw*{large}"


def _ends(text: str) -> tuple[str, str] | None:
    """The two ends of a range like -40~120 or 0-4000."""
    found = re.findall(r"(?:(?<!\d)(?<!\d )-)?\d+(?:\.\d+)?", text)
    return (found[0], found[1]) if len(found) == 2 and float(found[0]) != float(found[1]) else None


class ScaleReader:
    def __init__(self, section: Section, columns: Columns, is_sunspec: bool, answers: Answers, notes: Notes) -> None:
        self._section, self._at, self._answers, self._notes = section, columns.at, answers, notes
        self._is_sunspec = is_sunspec
        ends = [at for at in columns.unused if _RANGE_END.search(plain(section.heading(at)))]
        raw = [at for at in ends if re.search("raw|원시", plain(section.heading(at)))]
        self._range_columns = (raw, [at for at in ends if at not in raw])
        self._unit_heading = section.heading(self._at.get("unit"))
        self._limits = [
            at for at in columns.unused if re.search(f"{headings.LIMITS.pattern}|^step", plain(section.heading(at)))
        ]
        self._texts = [self._at[key] for key in ("name", "comment", "encoding") if key in self._at]
        self._texts += [
            at for at in columns.unused if not headings.is_harmless(section.heading(at)) or at in self._limits
        ]

    @cached_property
    def _names(self) -> set[str]:
        return {fold(row.text(self._at["name"]).strip("`*")) for row in self._section.rows}

    @cached_property
    def _formulas_convert(self) -> bool:
        """Whether one formula shrinks the value, which shows that the column turns raw values into real ones."""
        rows = {row.text(self._at.get("scale")): row for row in self._section.rows}
        found = (factors.read(row, cell) for cell, row in rows.items() if factors.is_formula(cell))
        return any(each and abs(each.value) < 1 for each in found)

    @cached_property
    def _may_hold_exponents(self) -> bool:
        cells = [cell for cell in self._section.column(self._at.get("scale")) if not is_blank(cell)]
        numbers = shapes.whole_numbers(cells)
        return bool(numbers) and min(numbers) < 0 and numbers <= set(range(-9, 10))

    @cached_property
    def _scale_cells(self) -> set[str]:
        return set(map(str.lower, self._section.column(self._at.get("scale"))))

    def _meaning(self, record: Record, key: str, cell: str, factor: factors.Factor) -> str | None:
        if key == "divisor" or (key == "scale" and "divisor" in self._at):
            return "divide" if key == "divisor" else "multiply"
        if factor.is_settled or (factors.is_formula(cell) and self._formulas_convert):
            return "multiply"
        if isinstance(cell, Mapped) and 0 < factor.value < 1:  # Whoever writes 0.1 means a tenth.
            return "multiply"
        by_heading = factors.meaning_of(self._section.header.text(self._at.get(key)))
        if key == "scale" and self._may_hold_exponents:
            by_heading = None
        if key == "factor":
            return by_heading or self._answers.scale or self._ask_meaning(record, cell, factor)
        if meaning := self._answers.scale or by_heading or ("power" if self._is_sunspec else None):
            return meaning
        return None if isinstance(cell, Mapped) else self._ask_meaning(record, cell, factor)

    def _ask_meaning(self, record: Record, cell: str, factor: factors.Factor) -> str | None:
        if factor.value == 1 and not re.search(r"\^|exp|power", self._section.heading(self._at.get("scale")).lower()):
            return None
        choices = []
        for meaning in factors.MEANINGS:
            try:
                gives = f"{_RAW} is {float(_RAW * factor.under(meaning)):.10g}"
            except ValueError:
                gives = "no point"
            choices.append(
                Choice((("scale", meaning),), "it is an exponent of ten" if meaning == "power" else "", (gives,))
            )
        # Even x10 may tell what the device did, or what the reader must do.
        text = f"the file does not say what a scale of {cell} does to the raw value"
        self._notes.ask(Question(record.row.where, text, (record.row.sample,), tuple(choices)))
        return "multiply" if factor.value else "power"

    def _apply(self, record: Record, entry: Entry, key: str, cell: str) -> None:
        try:
            factor = factors.read(record.row, cell)
        except ValueError as error:
            raise Unclear(key, cell, str(error)) from None
        if plain(cell) == "bcd":
            if entry.type.startswith(("bcd", "u16")):  # A u16 has been asked about with its type.
                return
            as_type = (("map", f"type:@{entry.name}=bcd{size_of(entry.type)}"),)
            why = f"its scale says BCD, but its type is {entry.type}"
            raise Unclear(key, cell, why, "raw", others=(Choice(as_type, "it is BCD"),))
        if not factor and factors.says_unscaled(cell):
            if re.search("[=:]", cell):
                entry.comment = "; ".join(filter(None, (entry.comment, cell)))
            return
        if not factor:
            # To offer no scale for the name of a missing scale factor would invite a wrong value.
            likely: tuple[str, ...] = () if "_" in cell else (f"1 {cell}",) if units.is_unit(cell) else ("raw",)
            if hint := factors.hint_in(cell):
                likely = (*_formulas(hint[1]), "raw")
            raise Unclear(key, cell, f"its scale, {cell!r}, is no number, formula or name of a point", *likely)
        if not (value := factor.under(self._meaning(record, key, cell, factor))):
            raise Unclear(key, cell, "its scale is 0", "raw")
        if 0 < factor.value < 1 < value and self._answers.scale == "divide":
            advice = f'if it is a multiplier, add --map "{key}:{cell}=raw*{float(factor.value):g}"'
            self._notes.say(entry.where, f"dividing by {cell} makes the value larger; {advice}", f"by {cell}", shown=1)
        entry.scale, entry.offset = entry.scale * value, entry.offset * value + factor.offset
        entry.unit = factor.unit or entry.unit

    def _numbers(self, record: Record, entry: Entry) -> None:
        for key in ("decimals", "offset"):
            if cell := record.cell(key):
                if key == "decimals" and (mask := shapes.MASK.fullmatch(cell)):
                    cell = str(len(mask[1] or ""))
                try:
                    value = record.row.number(cell)
                except ValueError:
                    raise Unclear(key, cell, f"{cell!r} is not a number") from None
                if key == "offset":
                    entry.offset += value
                elif value.denominator != 1 or not 0 <= value < 10:
                    raise Unclear(key, cell, f"{cell} is no count of decimal places")
                elif entry.type[0] != "f" and entry.scale == 1:  # Otherwise it says only how to show the value.
                    entry.scale /= 10 ** int(value)

    def _unit(self, record: Record, entry: Entry) -> bool:
        """Says whether the unit settles the scale."""
        cell = record.cell("unit")
        if entry.scale != 1 and (worth := record.mappings.get("unit", units.beside_scale(cell, entry.scale))):
            cell, entry.scale = worth, Fraction(1)
        if isinstance(cell, Mapped) and cell == units.AS_WRITTEN:
            entry.unit = record.text("unit")
            return True
        shown = cell if isinstance(cell, Mapped) else record.text("unit")
        lists_states = "=" in cell or re.match(r"\d+ ?[:-] ?[^\d\s-].*\d ?[:-]", cell)
        if lists_states and not units.ratio(cell):
            entry.comment = "; ".join(filter(None, (shown, entry.comment)))
            return False
        if is_blank(cell) or re.fullmatch(r"(?i)bit ?\d[\d ~-]*", cell):
            return isinstance(cell, Mapped)
        try:
            unit, entry.scale = units.split(record.row, cell, entry.scale, is_answer=isinstance(cell, Mapped))
        except Unclear as doubt:
            record.ask(self._notes, doubt)
            return True
        # The cell was read in a normal form, but ℃ and m³ are printed as the list has them.
        entry.unit = (
            shown
            if unit == cell
            else next((shown[at:] for at in range(len(shown)) if units.same(shown[at:], unit)), unit)
        )
        return unit != cell or isinstance(cell, Mapped)

    def _hints(self, record: Record, entry: Entry) -> None:
        """Asks about a factor that only a name, a remark, a title or the limits speak of."""
        if all(self._range_columns) and self._ranges(record, entry):
            return
        row = record.row
        texts = (*map(row.text, self._texts), entry.unit, record.titles.last, self._unit_heading)
        hint = next(filter(None, map(factors.hint_in, texts)), None)
        hint = hint or factors.hint_in_limits(" ".join(filter(None, map(row.text, self._limits))))
        if hint:
            phrase, value = hint
            why = f"the row has no scale, but its text has {phrase!r}"
            if phrase.lower() in self._scale_cells:  # The answer must not reach the rows that have this scale.
                phrase += " in the text"
            if answer := record.answer_now(self._notes, "scale", phrase, why, *_formulas(value), "raw"):
                self._apply(record, entry, "scale", answer)

    def _ranges(self, record: Record, entry: Entry) -> bool:
        """Asks about a raw range beside a range in units, as tag lists have. Says whether the row has both."""
        raw, real = (_ends(" ~ ".join(map(record.row.text, columns))) for columns in self._range_columns)
        if not (raw and real) or raw == real:
            return False
        (low, high), (bottom, top) = raw, real
        formula = f"(raw-{low})*({top}-{bottom})/({high}-{low})+{bottom}"
        phrase = f"{low} to {high} as {bottom} to {top}"
        why = f"the row has no scale, but its ranges show {phrase}"
        if answer := record.answer_now(self._notes, "scale", phrase, why, formula, "raw"):
            self._apply(record, entry, "scale", answer)
        return True

    def _offset_hint(self, record: Record, entry: Entry) -> None:
        if hint := factors.offset_in(" | ".join(map(record.row.text, self._texts))):
            phrase, size = hint
            why = f"the row's text has {phrase!r}; what is added to the scaled value?"
            if answer := record.answer_now(self._notes, "offset", phrase, why, f"-{size}", size, "0"):
                entry.offset = record.row.number(answer)

    def read(self, record: Record, entry: Entry, formula: str) -> str:
        """Fills in the entry. Gives the name of a scale factor, if the row has one. Raises ValueError."""
        named, is_stated = "", False
        cells = [(key, record.cell(key)) for key in ("scale", "factor", "divisor")]
        for key, cell in (*cells, ("scale", formula)):
            is_stated = is_stated or bool(cell) or isinstance(cell, Mapped)
            if (
                cell
                and key == "scale"
                and not re.match(r"[\d.+-]", cell)
                and fold(cell) in self._names
                and not factors.read(record.row, cell)
            ):
                named = cell
            elif cell and not (entry.is_unscalable and (cell in ("0", "1") or not record.text(key))):
                self._apply(record, entry, key, cell)
        self._numbers(record, entry)
        is_stated = self._unit(record, entry) or is_stated or bool(record.cell("decimals"))
        if (
            not (is_stated or entry.is_unscalable or entry.type[0] == "f" or self._is_sunspec)
            and record.columns.is_settled
        ):
            self._hints(record, entry)
        if not (entry.offset or entry.is_unscalable or "offset" in self._at or self._is_sunspec):
            self._offset_hint(record, entry)
        return named
