"""XG5000's export of variables.

Bytes, TIME and STRING have not been checked against a manual or a real export.
"""

import re

from bridge.importing.answers import Answers
from bridge.importing.cells import Row, plain
from bridge.importing.entry import Entry
from bridge.importing.mappings import Mappings
from bridge.importing.notes import Notes
from bridge.values import kinds
from protocols.xgt.addresses import XgtNotation
from protocols.xgt.families import FAMILIES

TITLE = "an XG5000 export"
OPTIONS = ("map",)
_HEADINGS = ("type", "scope", "variable", "address", "datatype")
# The list of global variables has other headings, in the language of the XG5000 that saved it.
_GLOBAL_HEADINGS = {
    "변수종류": "kind",
    "변수": "variable",
    "타입": "datatype",
    "메모리할당": "address",
    "설명문": "comment",
}
_GLOBAL_HEADINGS |= {"variablekind": "kind", "variable": "variable", "type": "datatype", "address": "address"}
_GLOBAL_HEADINGS |= {"memoryallocation": "address"}
# An address is printed so that it means the same on every family that has its spelling.
_IEC, _CLASSIC = XgtNotation(FAMILIES["xgi"]), XgtNotation(FAMILIES["xgk"])
_BYTES = {"BYTE": "u16", "USINT": "u16", "SINT": "i16"}
_OWN_TYPES = {"TIME": "u32", "STRING": "string(31)"}


def starts(row: Row) -> bool:
    return set(_HEADINGS) <= set(map(plain, row.cells)) or _is_global_list(row)


def _is_global_list(row: Row) -> bool:
    return {"kind", "variable", "address", "datatype"} <= {_GLOBAL_HEADINGS.get(plain(cell)) for cell in row.cells}


def _columns(header: Row) -> dict[str, int]:
    renamed = _GLOBAL_HEADINGS if _is_global_list(header) else {}
    return {renamed.get(plain(cell), plain(cell)): index for index, cell in enumerate(header.cells)}


def _type(written: str) -> str:
    try:
        return _OWN_TYPES.get(written) or kinds.kind(written)
    except ValueError:
        raise ValueError(f"{written or 'an empty type'} is not one number, bit or string") from None


def _place(address: str, written_type: str) -> tuple[XgtNotation, str, str]:
    if not address:
        raise ValueError("it has no address")
    notation = _IEC if address.startswith("%") else _CLASSIC
    if written_type in _BYTES and (found := re.fullmatch(r"%([A-Z])B(\d{1,9})", address)):
        word, is_high = divmod(int(found[2]), 2)
        return notation, f"%{found[1]}W{word}.{'8-15' if is_high else '0-7'}", _BYTES[written_type]
    if written_type == "BIT/WORD" and address[0] in "TC":
        written_type = "WORD"
    kind = _type(written_type)
    if kind == "bool" and (found := re.fullmatch(r"([PMKFL])(\d+)([\dA-F])", address)):
        address = f"{found[1]}{found[2]}.{found[3]}"  # only the type tells bit P2.0 from word P20
    elif kind == "bool" and re.fullmatch(r"[TC]\d{1,9}", address):
        address = f"%{address[0]}X{int(address[1:])}"
    return notation, address if notation is _IEC else notation.format(notation.parse(address)), kind


def read(rows: list[Row], answers: Answers, notes: Notes) -> list[Entry]:
    entries, header, at, mappings = [], rows[0], {}, Mappings(answers, notes)
    for row in rows:
        if plain(row.label) == "remark":
            continue
        if "tag" not in map(plain, row.cells[:2]) and starts(row):
            header, at = row, _columns(row)
            continue
        name = row.text(at["variable"])
        with notes.skipping(row.where, name or row.label):
            row.check_width(header)
            written_type = mappings.apply("type", row.value(at["datatype"]), name, row).upper()
            written_address = mappings.apply("address", row.value(at["address"]), name, row).upper()
            notation, address, kind = _place(written_address, written_type)
            entry = Entry(row.where, notation, name, address, kind, comment=row.text(at.get("comment")))
            entry.unit = "ms" if written_type == "TIME" else ""
            entry.scope = row.text(at.get("scope")).rpartition("\\")[2]
            entries.append(entry.checked())
    if moving := [each for each in entries if each.address.startswith("%A")]:
        advice = "XG5000 chooses the addresses in %A, and may move them; import again when the program changes"
        notes.say(moving[0].where, advice)
    notes.say(rows[0].where, "no point is writable; set writable on those that the bridge may write")
    return entries
