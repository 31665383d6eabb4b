"""Kepware's export of a Modbus device's tags.

The defaults come from other programs that read Kepware's projects, not from PTC's manual. Strings and arrays have not
been checked against a manual or a real export.
"""

import re
from collections.abc import Callable
from fractions import Fraction

import attrs

from bridge.importing.answers import Answers
from bridge.importing.cells import Row, plain, says_writable
from bridge.importing.entry import Entry
from bridge.importing.mappings import Mappings
from bridge.importing.notes import Notes
from bridge.importing.tables import BY_DIGIT
from bridge.settings.foreign_lists import KEPWARE_HEADINGS
from bridge.values import kinds
from protocols.modbus.addresses import NOTATION

TITLE = "a Kepware export"
OPTIONS = ("base", "swap", "map")
_HEADINGS = {"tagname", "address", "datatype"}
# Fewer than five digits are refused: a spreadsheet turns coil 000012 into 12, which would be an input.
_ADDRESS = re.compile(
    r"(?:(?P<table>[0134])(?P<number>\d{4,5})|H(?P<hex_table>[0134])(?P<hex>[\dA-F]{4,5}))"
    r"(?:\.(?P<bit>\d{1,2})|\.(?P<length>\d{1,3})(?P<order>[HL])| ?\[(?P<count>[1-9]\d{0,2})\])?",
    re.ASCII,
)
Cell = Callable[[str], str]


def starts(row: Row) -> bool:
    headings = set(map(plain, row.cells))
    return headings >= _HEADINGS and bool(headings & KEPWARE_HEADINGS)


def _scaling(row: Row, cell: Cell) -> tuple[Fraction, Fraction]:
    if (scaling := plain(cell("scaling"))) in ("", "none"):
        return Fraction(1), Fraction(0)
    if scaling != "linear":
        raise ValueError(f"its scaling is {cell('scaling')}, and a point's is linear")
    raw_low, raw_high, low, high = (row.number(cell(key)) for key in ("rawlow", "rawhigh", "scaledlow", "scaledhigh"))
    if raw_low == raw_high:
        raise ValueError("Raw Low and Raw High are the same")
    scale = (high - low) / (raw_high - raw_low)
    sign = -1 if _is_on(cell("negatevalue")) else 1
    return sign * scale, sign * (low - raw_low * scale)


def _is_on(cell: str) -> bool:
    return plain(cell).rstrip("0") in ("1", "yes", "true")


def _type(written: str, found: re.Match[str], is_bit: bool) -> str:
    word = plain(written).removesuffix("array")
    if found["length"] and word in ("string", "default", ""):
        return kinds.kind(f"string({int(found['length'])})")
    if found["length"]:
        raise ValueError(f"its address is a string's, and its type is {written}")
    if word in ("default", ""):
        return "bool" if is_bit else "u16"
    return "i32" if word == "long" else kinds.kind(word)


def _tag(row: Row, at: dict[str, int], answers: Answers, mappings: Mappings, notes: Notes) -> list[Entry]:
    def cell(heading: str) -> str:
        return row.value(at.get(heading))

    name = row.text(at["tagname"])
    if not (found := _ADDRESS.fullmatch(mappings.apply("address", row.address(at["address"]), name, row).upper())):
        raise ValueError(f"{cell('address')!r} is not an address of Kepware's Modbus drivers, like 40001 or 000001")
    table = BY_DIGIT[found["table"] or found["hex_table"]]
    number = int(found["hex"], 16) if found["hex"] else int(found["number"])
    first = number if answers.base == "0" else number - 1
    if first < 0:
        raise ValueError(f"{found[0]} does not exist where addresses count from 1")
    kind = _type(
        mappings.apply("type", cell("datatype"), name, row), found, table in ("coil", "di") or bool(found["bit"])
    )
    bit = f".{int(found['bit'])}" if found["bit"] else ""
    entry = Entry(row.where, NOTATION, name, f"{table}{first}{bit}", kind)
    entry.scale, entry.offset = _scaling(row, cell)
    entry.unit, entry.comment = row.text(at.get("engunits")), row.text(at.get("description"))
    entry.writable = says_writable(cell("clientaccess"))
    if found["length"]:
        entry.swap = "bytes" if found["order"] == "L" else ""
    else:
        entry.swap = answers.swap or "cdab"
    if entry.is_scaled and (_is_on(cell("clamplow")) or _is_on(cell("clamphigh"))):
        notes.say(row.where, f"Kepware clamps {entry.name!r} to its scaled range, and a point is not clamped")
    if not found["count"]:
        return [entry.checked()]
    step = kinds.size_of(kind) // 16
    return [
        attrs.evolve(entry, name=f"{entry.name}[{index}]", address=f"{table}{first + index * step}").checked()
        for index in range(int(found["count"]))
    ]


def read(rows: list[Row], answers: Answers, notes: Notes) -> list[Entry]:
    entries, header, at, mappings = [], rows[0], {}, Mappings(answers, notes)
    for row in rows:
        if ("address" in map(str.lower, row.cells) and starts(row)) or row is rows[0]:
            header, at = row, {plain(cell): index for index, cell in enumerate(row.cells)}
            continue
        with notes.skipping(row.where, row.text(at["tagname"])):
            row.check_width(header)
            entries += _tag(row, at, answers, mappings, notes)
    lacking = "the export lacks the device's settings, so Kepware's default holds"
    if not answers.base:
        notes.say(rows[0].where, f"{lacking}: 40001 is hr0; if Zero-Based Addressing was off, add --base 0")
    if not answers.swap and (wide := next((each for each in entries if each.has_word_order), None)):
        notes.say(wide.where, f"{lacking}: the low word comes first; if First Word Low was off, add --swap ABCD")
    return entries
