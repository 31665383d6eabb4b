"""What the user has said about a list that the list itself does not say."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import attrs

from bridge.values.kinds import kind, order
from protocols.melsec import devices
from protocols.xgt import families

KEYS = (
    *("name", "address", "table", "bit", "type", "size", "swap"),
    *("scale", "offset", "invalid", "unit", "writable", "comment"),
    *("states", "encoding", "decimals", "signed", "byteorder", "wordorder"),
    *("end", "factor", "divisor", "group"),
)
REPEATABLE = ("sheet", "column", "map")
# A cell may hold "=" too, so the value starts at the last one. Only a list of states has its own,
# and a ratio like "100 = 1 Hz".
_MAP = re.compile(r"\s*(\w+):(.*)=([^=]*)", re.DOTALL)
_RATIO_MAP = re.compile(r"\s*(scale|unit):(.*\S)=(\d+ = [^=]+)", re.DOTALL)
_STATES_MAP = re.compile(r"\s*(states):(.*?)=((?:-?\w+=[^=;]+(?:;|$))*)", re.DOTALL)


def _one_of(option: str, *choices: str) -> Any:
    def convert(value: object) -> str | None:
        if value is not None and str(value).lower() not in choices:
            raise ValueError(f"--{option} takes {' or '.join(choices)}, not {value!r}")
        return None if value is None else str(value).lower()

    return attrs.field(default=None, converter=convert)


def _each(check: Callable[[str], object]) -> Any:
    def convert(values: Iterable[str]) -> tuple[str, ...]:
        for value in (found := tuple(dict.fromkeys(values))):
            check(value)
        return found

    return attrs.field(default=(), converter=convert)


def _header(value: object) -> str | None:
    if value is not None and not re.fullmatch(r"none|[1-9]\d{0,5}(-[1-9]\d{0,5})?", str(value).lower(), re.ASCII):
        raise ValueError(f"--header takes none, a row's number, or two like 3-4, not {value!r}")
    return None if value is None else str(value).lower()


def _start(value: object) -> str | None:
    if value is not None and not re.fullmatch(r"\d{1,5}", str(value), re.ASCII):
        raise ValueError(f"--start takes a register's number on the wire, like 40070, not {value!r}")
    return None if value is None else str(value)


def _column(pair: str) -> tuple[str, str]:
    key, _, heading = pair.partition("=")
    if (key := key.strip().lower()) not in (*KEYS, "ignore") or not heading:
        raise ValueError(f"--column takes KEY=HEADING or KEY=LETTER, where KEY is one of: {', '.join(KEYS)}, ignore")
    return key, heading


def _mapping(written: str) -> tuple[str, str, str]:
    found = _STATES_MAP.fullmatch(written) or _RATIO_MAP.fullmatch(written) or _MAP.fullmatch(written)
    if not found or found[1].lower() not in KEYS:
        raise ValueError(f"--map takes KEY:CELL=VALUE, like type:UL=u32, where KEY is one of: {', '.join(KEYS)}")
    return found[1].lower(), found[2].strip(), found[3].strip()


@attrs.frozen
class Answers:
    """Each field is the option of the same name. A value that the option does not take raises ValueError."""

    table: str | None = _one_of("table", "hr", "ir", "coil", "di")
    base: str | None = _one_of("base", "0", "1", "modicon", "modicon0")
    radix: str | None = _one_of("radix", "10", "16")
    scale: str | None = _one_of("scale", "multiply", "divide", "power")
    type: str | None = attrs.field(default=None, converter=attrs.converters.optional(kind))
    swap: str | None = attrs.field(default=None, converter=attrs.converters.optional(order))
    strings: str | None = _one_of("strings", "bytes", "words")
    device: str | None = None
    column: tuple[str, ...] = _each(_column)
    sheet: tuple[str, ...] = _each(str)
    header: str | None = attrs.field(default=None, converter=_header)
    encoding: str | None = None
    map: tuple[str, ...] = _each(_mapping)
    start: str | None = attrs.field(default=None, converter=_start)
    overlap: str | None = _one_of("overlap", "keep", "first")
    cpu: str | None = _one_of("cpu", *devices.FAMILIES, *families.FAMILIES)

    @property
    def header_lines(self) -> list[int]:
        return [int(each) for each in (self.header or "").split("-") if each.isdigit()]

    def adding(self, option: str, value: str) -> "Answers":
        """These answers and one more. `option` has no dashes. Raises ValueError."""
        if option not in attrs.fields_dict(Answers):
            raise ValueError(f"--{option} is not an option of import")
        changes: dict[str, Any] = {option: (*getattr(self, option), value) if option in REPEATABLE else value}
        return attrs.evolve(self, **changes)

    def options(self) -> list[tuple[str, str]]:
        """The pairs of an option and a value that `adding` builds these answers from."""
        return [
            (option, value)
            for option, given in attrs.asdict(self).items()
            for value in (given if option in REPEATABLE else [given])
            if value is not None
        ]

    def columns(self) -> list[tuple[str, str]]:
        """Each --column, as its key and its heading or letter."""
        return [_column(each) for each in self.column]

    def mappings(self) -> list[tuple[str, str, str]]:
        """Each --map, as its key, its cell and its value."""
        return [_mapping(each) for each in self.map]
