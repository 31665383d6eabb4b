"""modpoll's configuration: a device, its polls, and the references in each.

The rules come from examples/config_template.csv and the source in github.com/gavinying/modpoll.
"""

import re

import attrs

from bridge.importing.answers import Answers
from bridge.importing.cells import Row, plain, says_writable
from bridge.importing.entry import Entry
from bridge.importing.mappings import Mappings
from bridge.importing.notes import Notes
from bridge.importing.questions import Choice, Question
from bridge.values import kinds
from protocols.modbus.addresses import NOTATION

TITLE = "a modpoll file"
OPTIONS = ("device", "map")
_TABLES = {"coil": "coil", "discreteinput": "di", "inputregister": "ir", "holdingregister": "hr"}
_ORDERS = {"bebe": "", "bele": "cdab", "lebe": "badc", "lele": "dcba"}  # of bytes, then of words
_BIT_GROUPS = {"bool": 8, "bool8": 8, "bool16": 16}


@attrs.frozen
class _Poll:
    table: str
    start: int
    end: int
    swap: str


def starts(row: Row) -> bool:
    first, _, third, *_ = [*map(plain, filter(None, row.cells)), "", ""]
    return first == "device" and third[:1].isdigit() and len([*filter(None, row.cells)]) == 3


def _whole(row: Row, written: str) -> int:
    if (value := row.number(written)).denominator != 1 or value < 0:
        raise ValueError(f"{written} is not a whole number")
    return int(value)


def _poll(row: Row) -> _Poll:
    table, order = _TABLES.get(plain(row.value(1))), _ORDERS.get(plain(row.value(4)))
    if table is None or order is None:
        raise ValueError("a poll is written like poll,holding_register,0,10,BE_BE")
    start = _whole(row, row.value(2))
    return _Poll(table, start, start + _whole(row, row.value(3)), order)


def _reference(row: Row, poll: _Poll | None, mappings: Mappings) -> list[Entry]:
    if not poll:
        raise ValueError("no good poll above it gives its table")
    written, _, bit = mappings.apply("address", row.value(2), row.text(1), row).partition(":")
    index, word = _whole(row, written), plain(mappings.apply("type", row.value(3), row.text(1), row))
    if not poll.start <= index < poll.end:
        raise ValueError(f"{index} is outside its poll")
    entry = Entry(row.where, NOTATION, row.text(1), f"{poll.table}{index}", "bool", unit=row.text(5))
    entry.writable = says_writable(row.value(4))
    if word in _BIT_GROUPS and poll.table in ("coil", "di") and not bit:
        first = poll.start + (index - poll.start) * 8  # here the address counts bytes of the reply
        if not (bits := [f"{poll.table}{at}" for at in range(first, min(first + _BIT_GROUPS[word], poll.end))]):
            raise ValueError(f"byte {index - poll.start} is outside its poll")
        return [attrs.evolve(entry, name=f"{entry.name}.{each}", address=each).checked() for each in bits]
    if word in _BIT_GROUPS and not (bit and word == "bool"):
        raise ValueError(f"{word} in a register is a list; give each bit a row, as {index}:0 of type bool")
    if bit:
        if (place := _whole(row, bit)) < 16 and poll.swap in ("badc", "dcba"):
            place ^= 8
        entry.address += f".{place}"
    entry.type = kinds.kind(re.sub(r"^string(\d+)$", r"string(\1)", word))
    entry.swap = "" if bit or kinds.string_length(entry.type) else poll.swap
    if row.value(6):
        entry.scale = row.number(row.value(6))
    return [entry.checked()]


def read(rows: list[Row], answers: Answers, notes: Notes) -> list[Entry]:
    margin = rows[0].cells.index(rows[0].label)
    rows = [attrs.evolve(row, cells=row.cells[margin:]) for row in rows if not row.label.startswith("#")]
    devices = list(dict.fromkeys(row.text(1) for row in rows if plain(row.text(0)) == "device"))
    chosen = answers.device or devices[0]
    if chosen not in devices or (len(devices) > 1 and not answers.device):
        choices = tuple(Choice((("device", each),)) for each in devices)
        notes.ask(
            Question(rows[0].where, f"a points file is for one device: --device {'|'.join(devices)}", (), choices)
        )
    entries, device, poll, mappings = [], "", None, Mappings(answers, notes)
    for row in rows:
        with notes.skipping(row.where, row.text(1)):
            if (word := plain(row.text(0))) == "device":
                device, poll = row.text(1), None
            elif device != chosen:
                raise ValueError(f"it belongs to {device}")
            elif word == "poll":
                poll = None  # so that a bad poll's references do not join the one before
                poll = _poll(row)
            elif word == "ref":
                entries += _reference(row, poll, mappings)
            else:
                raise ValueError("it is no device, poll or ref")
    return entries
