"""A unit's cell, which may hold a step too, as in 0.1 V."""

import re
import unicodedata
from fractions import Fraction

from bridge.importing.cells import Row
from bridge.importing.notes import Unclear

AS_WRITTEN = "as written"  # the answer that keeps a cell as the unit, with no scale from it
_NUMBER = r"-?(?:\d+(?:[.,]\d+)?|\.\d+)"
_STEP = re.compile(
    rf"([x\u00d7*] ?)?(1/[1-9]\d*|(?:10|2)\^-?\d\d?|\d[eE][-+]?\d|{_NUMBER})(?![\d.,])"
    r" ?([^\d\s=;:/,.~^-][^=;:~]{0,20})?"
)
_MARKED = re.compile(
    r"(.*?)[ (\[]*(?:[x\u00d7*/\u00f7] ?|1/|(?<=[ (\[])(?=0[.,]|10))(10+|0[.,]\d+)[)\] ]*(.*)", re.IGNORECASE
)
_IN_WORDS = re.compile(
    r"(?:(tenth|hundredth|thousandth)s?(?: of)?(?: an?)?|(deci|centi)(?=volt|amp|deg|watt|hertz))\s*(.*)"
)
_PARTS = {"tenth": 10, "deci": 10, "hundredth": 100, "centi": 100, "thousandth": 1000}
_UNITS = re.compile(
    r"[mkµμ]?(?:v|a|w|va|var|hz|pa|bar|ohms?|Ω|g|l|m|s|j|nm)[hr]?(?: ?[ad]c)?|%(?:rh)?|[°º]? ?[cfk]"
    r"|°|deg\w*(?: ?[cf])?|rpm"
    r"|sec\w*|min\w*|h|hours?|days?|ppm|psi|m[23]|volts?|amps?|watts?|초|분|시간",
    re.IGNORECASE,
)
_RATIO = re.compile(
    r"([1-9]\d{0,6}) ?(?:bit|lsb|count)? ?= ?(\d+(?:\.\d+)?|0,\d+) ?([^\d=;,][^=;,]{0,9}|)", re.IGNORECASE
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(rf"\d\d?-{_MONTH}|{_MONTH}-\d\d|\d\d?월 ?\d\d?일", re.IGNORECASE)
_SECOND_STEP = re.compile(r" ?(?:[/,]|or) ?(0[.,] ?\d+|10+(?= ?[^\W\d])) ?(.*)")  # as in 0.1V/0.01Hz and 1W/10W
_PER_COUNT = re.compile(r" ?(?:/|per )(?:bit|lsb|digit|count)$", re.IGNORECASE)


def has_step(cell: str) -> bool:
    return bool(_STEP.fullmatch(cell))


def is_unit(cell: str) -> bool:
    rest = (found[3] or "") if (found := _STEP.fullmatch(cell)) else cell
    return bool(_UNITS.fullmatch(_PER_COUNT.sub("", rest).partition("/")[0].strip()))


def ratio(cell: str) -> tuple[str, Fraction] | None:
    """The unit and the step of a cell like 100 = 1 Hz."""
    found = _RATIO.fullmatch(cell)
    return (found[3], Fraction(found[2].replace(",", ".")) / int(found[1])) if found else None


def same(written: str, unit: str) -> bool:
    return unicodedata.normalize("NFKC", written) == unit


def beside_scale(cell: str, scale: Fraction) -> str:
    """What --map calls a unit that disagrees with a scale. Rows with the same unit and no such scale are not meant."""
    return f"{cell} with scale {float(scale):g}"


def _doubt(cell: str, unit: str, *steps: Fraction) -> Unclear:
    values = (f"{float(step):g} {unit}".strip() for step in dict.fromkeys(steps))
    return Unclear("unit", cell, f"the unit {cell!r} does not say what one count is worth", *values, AS_WRITTEN)


def split(row: Row, cell: str, scale: Fraction = Fraction(1), is_answer: bool = False) -> tuple[str, Fraction]:
    """The unit alone, and the scale that holds once its step is counted. Raises Unclear."""
    if len(cell) < 5 and cell.isalpha():  # Most units are like this, and hold no step.
        return cell, scale
    if _DATE.fullmatch(cell):
        raise Unclear("unit", cell, f"the unit {cell!r} may be a fraction that a spreadsheet took for a date")
    if re.search(r"/ ?100 ?(?:km|m[il]?|k?g)$|^\d[ -]?(?i:phase|wire|pole)", cell):  # as in l/100km and 3 phase
        return cell, scale
    cell = re.sub(r"^(\d{1,3}) (?=000\b)", r"\1", cell)
    if pair := ratio(cell):  # It could also be the meaning of one value, as in 1 = 50 Hz.
        if pair[1] in (1, scale):
            return pair[0], scale
        raise _doubt(cell, *pair, Fraction(1))
    if (found := _STEP.fullmatch(cell)) and not re.match(r"(to|or)\b|\S*\s?-\s?\d|[x*\u00d7]|bits?\b", found[3] or ""):
        unit = _PER_COUNT.sub("", found[3] or "")
        if "^" in found[2]:
            base, _, exponent = found[2].partition("^")
            step = Fraction(base) ** int(exponent)
        elif re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", found[2]) or (row.delimiter == ";" and found[2] == "1.000"):
            raise _doubt(cell, unit, step := Fraction(found[2].replace(",", ".")), step * 1000)
        else:
            step = Fraction(found[2].replace(",", "."))
        if not step:
            return cell, scale
        if not is_answer and (other := _SECOND_STEP.search(unit)):
            second = f"{other[1].replace(' ', '')} {other[2]}"
            first = f"{found[2]} {unit[: other.start()]}"
            raise Unclear("unit", cell, f"the unit {cell!r} has two steps", first, second, "1")
        if is_answer and not found[1] and scale == 1:
            return unit, step
        if step == scale != 1:
            return unit, scale
        if found[1] and step > 1:
            if scale == 1 / step:
                return unit, scale
            raise _doubt(cell, unit, 1 / step, step, Fraction(1))
        # A spreadsheet shows 0.01 as 1.00% in a cell that it takes for a percentage.
        if unit == "%" and scale == 1 and re.fullmatch(r"\d+[.,]\d0", found[2]):
            raise _doubt(cell, unit, step / 100, step)
        if step == 1:
            return unit, scale
        if scale != 1:
            why = f"its unit of {cell} and its scale, which comes to {float(scale):g}, disagree"
            if is_answer:
                raise ValueError(f"{why}; --map unit:@NAME= or scale:@NAME= corrects one")
            values = (f"{float(each):.10g} {unit}".strip() for each in dict.fromkeys((step, scale, step * scale)))
            raise Unclear("unit", beside_scale(cell, scale), why, *values)
        if step > 1 and not re.fullmatch("10+", found[2]) and not is_unit(cell):
            raise _doubt(cell, unit, step, Fraction(1))
        return unit, step
    if (found := _MARKED.fullmatch(cell)) and not re.search(r"\d$|\d ?\S{0,3} ?[-~]$|^\d.* to$", found[1]):
        unit, step = f"{found[1]} {found[3]}".strip(), Fraction(found[2].replace(",", "."))
    elif found := re.fullmatch(r"(10+|0[.,]0*1) ?[x*\u00d7] ?(.*)", cell):
        unit, step = found[2], Fraction(found[1].replace(",", "."))
    elif found := re.fullmatch(r"(\D+?)(?: ?[*/\u00d7\u00f7]| x) ?([1-9]\d*(?:\.\d+)?)", cell):
        unit, step = found[1], Fraction(found[2])
    elif found := _IN_WORDS.fullmatch(cell.lower()):
        unit, step = cell[found.start(3) :], Fraction(1, _PARTS[found[1] or found[2]])
    else:
        return cell, scale
    if is_answer or not step or scale in (step, 1 / step):
        return unit, scale
    raise _doubt(cell, unit, min(step, 1 / step), max(step, 1 / step), Fraction(1))
