"""Refuses another program's list, named as a points file, where its values would come out wrong.

Such a list loads whenever it has columns for a name and an address, and its other columns are passed over. That is
right only if none of them changes a value. So each point is compared with the cells that were passed over in its row,
and a list that agrees with them loads as it is.

A file whose header says `name` and `address`, letter for letter as the manual does, was written as a points file. Its
other columns are its owner's, so it gets a warning and always opens.
"""

import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import attrs

from bridge.files.problems import Problems, Section
from bridge.files.shell import import_command, quoted
from bridge.settings.older_maps import Table
from bridge.values import kinds
from bridge.values.points import Point

KEPWARE_HEADINGS = {"respectdatatype", "clientaccess", "scanrate"}  # Only Kepware's exports have these.
_NUMBER = r"\d*[.,]?\d+(?:e[+-]?\d+)?"
_FACTOR = re.compile(rf"(?:[a-z]+ ?(?=[*/×÷])|1(?=/))?[*/x×÷]? ?([+-]?{_NUMBER})")  # noqa: RUF001
_FORMULA = re.compile(rf"(?:(?:value|raw|val|x) ?[*/×÷+-]|[*/×÷]) ?{_NUMBER}(?: ?[*/+-] ?{_NUMBER})*")  # noqa: RUF001
_STEP = re.compile(r"(0[.,]\d+|10+)\s?[^\d\s]")  # as in "0.1 V"
_UNCHANGED = re.compile(r"[-\u2013\u2014/]*|n/?a|none|no|off|false|raw|value|x|없음")
_YES = re.compile(r"y|yes|true|on|1|o|예|있음")
_LOW_FIRST = re.compile(r"little|\ble\b|^l(ow|s[bw])|intel|cdab|dcba|리틀|^하위")
_HIGH_FIRST = re.compile(r"big|\bbe\b|^(high|ms[bw])|motorola|abcd|빅|^상위")
_TABLES = {
    "hr": r"holding.*|(fc|0x)?0*3|4x+|hr",
    "ir": r"inputreg.*|(fc|0x)?0*4|3x+|ir",
    "coil": r"coils?|(fc|0x)?0*1",
    "di": r"discrete.*|(fc|0x)?0*2|1x+|di",
}


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def _is_number(point: Point) -> bool:
    return not point.layout.is_text and point.layout.kind != "bool"


def _has_word_order(point: Point) -> bool:
    return _is_number(point) and point.layout.size > 16


def _is_other_than(cell: str, neutral: int) -> bool:
    """Whether the cell is a number or a factor, and not this one. Lists write 0 for "no factor" too."""
    found = _FACTOR.fullmatch(cell)
    return found is not None and float(found[1].replace(",", ".")) not in (0, neutral)


def _scales(cell: str, point: Point) -> bool:
    if not _is_number(point) or point.is_scaled:
        return False
    if _FACTOR.fullmatch(cell):
        return _is_other_than(cell, 1)
    return bool(re.search(rf"^linear|^square|_sf$|^10 ?\^|^{_NUMBER} ?[^\d ]\S*$|[*/] ?\d", cell))


def _shifts_decimals(cell: str, point: Point) -> bool:
    return _is_number(point) and point.layout.kind[0] != "f" and not point.is_scaled and _is_other_than(cell, 0)


def _offsets(cell: str, point: Point) -> bool:
    return _is_number(point) and _is_other_than(cell, 0)


def _negates(cell: str, point: Point) -> bool:
    return _is_number(point) and bool(_YES.fullmatch(cell))


def _reorders(cell: str, point: Point) -> bool:
    if not _has_word_order(point):
        return _is_number(point) and not point.layout.bytes_swapped and cell in ("ba", "badc", "dcba")
    if "swap" in cell and not cell.startswith("no"):
        return point.layout.high_word_first == point.address.area.high_word_first
    if cell in ("badc", "dcba") and not point.layout.bytes_swapped:
        return True
    return bool((_LOW_FIRST if point.layout.high_word_first else _HIGH_FIRST).search(cell))


def _swaps_bytes(cell: str, point: Point) -> bool:
    is_little = point.address.area.high_word_first and cell.startswith(("little", "리틀"))
    return _reorders(cell, point) or (is_little and _is_number(point) and not point.layout.bytes_swapped)


def _asks_for_word_swap(cell: str, point: Point) -> bool:
    return _reorders("swap" if _YES.fullmatch(cell) else cell, point)


def _asks_for_byte_swap(cell: str, point: Point) -> bool:
    return bool(_YES.fullmatch(cell)) and point.layout.kind != "bool" and not point.layout.bytes_swapped


def _retypes(cell: str, point: Point) -> bool:
    if kinds.is_kind(cell):
        return not point.address.is_bit and kinds.kind(cell) != point.layout.kind
    return not point.address.is_bit and bool(re.search(r"^signed|long|string|ascii|^[a-z]+ ?(32|64)|^[si]8", cell))


def _signs(cell: str, point: Point) -> bool:
    return point.layout.kind[0] == "u" and (cell in ("s", "signed") or bool(_YES.fullmatch(cell)))


def _widens(cell: str, point: Point) -> bool:
    return not point.address.is_bit and _is_other_than(cell, 1)


def _names_bit(cell: str, point: Point) -> bool:
    return not point.layout.width and bool(re.fullmatch(r"(bit ?|b)?(1[0-5]|\d)( ?[-~] ?\d\d?)?", cell))


def _names_table(cell: str, point: Point) -> bool:
    first = _letters(re.split(r"[/,]", cell)[0]).removeprefix("modbus")
    named = next((table for table, words in _TABLES.items() if re.fullmatch(words, first)), None)
    rivals = ("hr", "ir") if point.address.area.grain > 1 else ("coil", "di")
    return point.address.area.name in rivals and named in rivals and named != point.address.area.name


def _names_table_in_words(cell: str, point: Point) -> bool:
    return not cell.isdigit() and _names_table(cell, point)


def _marks_no_reading(cell: str, point: Point) -> bool:
    return bool(re.fullmatch(r"-?\d+|0x[\da-f]+", cell))


@attrs.frozen
class _Rule:
    headings: str  # a pattern for the heading's letters
    settled_by: str  # In a table that has a column for this key, the user has already said what holds.
    contradicts: Callable[[str, Point], bool]


_SCALE = _Rule(
    "gain|(scal(e|ing)|division|conversion)?factor|scal(e|ing)|sf|ratio|multipl.*|divi(sor|der|deby)|resolution"
    "|coefficient|transform(ation)?|conversion|formula|배율|배수|계수|스케일|분해능",
    "scale",
    _scales,
)
_RULES = (
    _SCALE,
    _Rule("decimals|decimal(places|points?)|exponent|소수점.*", "scale", _shifts_decimals),
    _Rule("valueoffset", "offset", _offsets),
    _Rule("negatevalue", "scale", _negates),
    _Rule("byteorder|endian(ness)?|바이트순서|엔디[안언]", "swap", _swaps_bytes),
    _Rule("(word|register)?order|워드순서", "swap", _reorders),
    _Rule("wordswap|swapwords|워드스왑|스왑", "swap", _asks_for_word_swap),
    _Rule("byteswap|swapbytes|바이트스왑", "swap", _asks_for_byte_swap),
    _Rule("(data|value)?(type|format)|sizeofvariable|형식|포맷|타입|자료형|데이터(형|형식|타입)", "type", _retypes),
    _Rule("sign(ed)?|부호", "type", _signs),
    _Rule("size|length|words|(numberof)?registers|워드수|크기|길이", "type", _widens),
    _Rule("bit(no|number)?|비트", "", _names_bit),
    _Rule("function(codes?)?|fc|펑션코드|기능코드", "", _names_table),
    _Rule("table|(register|object)type", "", _names_table_in_words),
    _Rule("invalidvalue|nan|notimplemented|무효값", "invalid", _marks_no_reading),
)


@attrs.frozen
class _Column:
    heading: str
    rule: _Rule
    cells: Mapping[str, str]  # by the place of their row


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).lower().removeprefix("'")


def _rule_for(heading: str, cells: Iterable[str]) -> _Rule | None:
    bare = _letters(re.sub(r"[(\[].*", "", heading))
    if rule := next((each for each in _RULES if re.fullmatch(each.headings, bare)), None):
        return rule
    # Whatever its heading, a column in which most cells are like "value * 0.1" holds scales.
    acting = [cell for cell in map(_plain, cells) if not _UNCHANGED.fullmatch(cell)]
    return _SCALE if 2 * sum(bool(_FORMULA.fullmatch(cell)) for cell in acting) > len(acting) else None


def _advice(path: Path) -> str:
    """The command converts the list into a file that does not exist yet."""
    names = (f"{path.stem}-points{number if number > 1 else ''}.csv" for number in itertools.count(1))
    target = next(path.parent / name for name in names if not os.path.lexists(path.parent / name))
    return f"name the file that this command makes: {import_command(path)} > {quoted(str(target))}"


def hint(path: Path) -> str:
    """A line to follow the errors of a file that may be no points file at all."""
    return f"{path}: if this is another program's export or a vendor's table, {_advice(path)}"


class PassedOver:
    """What one file's tables say beyond the columns that are read."""

    def __init__(self, path: Path, problems: Problems) -> None:
        self._path, self._problems = path, problems
        self._columns: list[_Column] = []
        self._kepware_rows: set[str] = set()
        self._has_table = self._has_others = self._is_foreign = False

    def note(self, where: str, table: Table, read: Mapping[str, int]) -> None:
        """`read` has the column of each key that is read."""
        self._has_table = True
        self._is_foreign |= not {"name", "address"} <= set(table.as_written)
        headings = {_letters(each) for each in table.headings}
        if {"tagname", "datatype"} <= headings and headings & KEPWARE_HEADINGS and "swap" not in read:
            self._kepware_rows.update(f"{where}:{number}" for number, _ in table.rows)
        # An empty column settles nothing, and neither does "Byte order" for a "Word order" beside it.
        settled = {key for key, at in read.items() if (key != "swap" or table.headings[at] == key) and table.filled(at)}
        for at, heading in enumerate(table.headings):
            if at in read.values() or heading.startswith("#") or not (filled := table.filled(at)):
                continue
            self._has_others = True
            rule = _rule_for(heading, (cell for _, cell in filled))
            if rule and rule.settled_by not in settled:
                self._columns.append(_Column(heading, rule, {f"{where}:{number}": cell for number, cell in filled}))

    def _faults(self, point: Point, where: str) -> Iterator[str]:
        if where in self._kepware_rows and _has_word_order(point) and point.layout.high_word_first:
            yield f"this is a Kepware export, where {point.name!r} has its low word first, unlike in a points file"
        for column in self._columns:
            if (cell := column.cells.get(where)) and column.rule.contradicts(_plain(cell), point):
                yield (
                    f"{cell[:30]!r} in the column {column.heading!r} would change {point.name!r}, and a points file "
                    "has no such column (if it is only your own note, begin its heading with #)"
                )

    def check(self, points: Mapping[str, Point], rows: Mapping[str, Section], *, has_errors: bool) -> None:
        """Report the first point that would be wrong. Both mappings have the same keys."""
        for own, point in points.items() if self._columns or self._kepware_rows else ():
            if fault := next(self._faults(point, rows[own].locate(None)), None):
                report = rows[own].error if self._is_foreign else rows[own].warn
                report(None, f"{fault}; {_advice(self._path)}")
                return
        if has_errors and (self._has_others or not self._has_table) and os.path.isfile(self._path):
            self._problems.errors.append(hint(self._path))
        elif self._kepware_rows:
            message = f"this is a Kepware export; to apply its Client Access, {_advice(self._path)}"
            self._problems.warn(str(self._path), message)
        for own, point in points.items():
            if _STEP.match(point.unit) and not point.is_scaled:
                message = f"unit: {point.unit!r} is only a label, so values are not scaled; to apply such steps"
                rows[own].warn("unit", f"{message}, {_advice(self._path)}")
                return
