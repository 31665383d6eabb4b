"""Settings declared as attrs fields. A parser returns the value, or raises a ValueError that says what to write."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import cache
from typing import Any, TypeVar

import attrs

T = TypeVar("T")
Parser = Callable[[Any], T]
Report = Callable[[str | None, str], None]


class OptionError(ValueError):
    """Raised by a settings class whose keys do not fit together. The error is reported at the key `name`."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


def key(parse: Parser[Any], default: Any = attrs.NOTHING, *, hint: str = "", shared: bool = False) -> Any:
    """Declare a key. With no default it is required, and `hint` says what to write.

    Devices on one link must agree on a `shared` key. A trailing underscore is not part of the key's name.
    """
    return attrs.field(default=default, kw_only=True, metadata={"parse": parse, "hint": hint, "shared": shared})


def _keys_of(cls: type) -> "dict[str, attrs.Attribute[Any]]":
    return {field.name.rstrip("_"): field for field in attrs.fields(cls) if "parse" in field.metadata}


keys_of: "Callable[[type], dict[str, attrs.Attribute[Any]]]" = cache(_keys_of)


def read_options(cls: type[T], table: Mapping[str, object], report: Report) -> T | None:
    """Build `cls` from the keys of `table` that it declares, or report every fault and return None."""
    values, good = {}, True
    for name, field in keys_of(cls).items():
        if name in table:
            try:
                values[field.name] = field.metadata["parse"](table[name])
            except ValueError as error:
                report(name, f"{name}: {error}")
                good = False
        elif field.default is attrs.NOTHING:
            report(None, f"{name} is missing; add {field.metadata['hint'] or name}")
            good = False
    try:
        return cls(**values) if good else None
    except OptionError as error:
        report(error.name, f"{error.name}: {error}")
        return None


def _one_slip(word: str, name: str) -> bool:
    """Whether one character was dropped, added, mistyped or swapped with the next.

    A different digit does not count, since meter1 and meter2 are different things.
    """
    if abs(len(word) - len(name)) > 1:
        return False
    at = next(at for at in range(len(word) + 1) if at == len(word) or word[at] != name[at : at + 1])
    ours, theirs = word[at:], name[at:]
    if len(ours) != len(theirs):
        return ours[1:] == theirs or ours == theirs[1:]
    if ours[:1].isdigit() and theirs[:1].isdigit():
        return False
    return ours[1::-1] + ours[2:] == theirs or (len(word) > 3 and ours[1:] == theirs[1:])


def meant(word: str, known: Iterable[str]) -> str | None:
    """The one known name that `word` is a typing mistake for. Words that only look alike, as udp and tcp, are not."""
    plain = {re.sub(r"[\s_-]", "", name).lower(): name for name in known}
    word = re.sub(r"[\s_-]", "", word).lower()
    close = [word] if word in plain else [name for name in plain if _one_slip(word, name)]
    return plain[close[0]] if len(close) == 1 else None


def nearest(word: str, known: Iterable[str]) -> str:
    """Advice for a word that is not one of `known`."""
    names = list(dict.fromkeys(known))
    if guess := meant(word, names):
        return f"did you mean {guess}?"
    if len(names) > 12:
        closest = difflib.get_close_matches(word.lower(), names, n=5, cutoff=0)
        return f"use one of the {len(names):,} that there are, such as {', '.join(closest)}"
    return f"use one of: {', '.join(names)}" if names else "none is defined"


def text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("write some text, in quotes")
    if not value.strip():
        raise ValueError("it is empty; write its value between the quotes")
    if found := re.search(r"[\0\ud800-\udfff]", value):  # no path or host name can hold these
        raise ValueError(f"{found[0]!a} cannot stand in this text; delete it")
    return value.strip()


def label(value: object) -> str:
    """Free text, which may be empty."""
    if isinstance(value, list | dict):
        raise ValueError("write some text, in quotes")
    return str(value).strip()


def boolean(value: object) -> bool:
    word = str(value).strip().lower()
    if word in ("true", "yes", "1", "1.0"):
        return True
    if word in ("false", "no", "0", "0.0"):
        return False
    raise ValueError(f"{value!r} is neither true nor false")


_DECIMAL = re.compile(r"[+-]?(\d{1,40}\.?\d{0,60}|\.\d{1,60})(e[+-]?\d{1,3})?", re.ASCII)
_HEX = re.compile(r"[+-]?0x[0-9a-f]{1,16}")


def number(value: object) -> Fraction:
    """A number exactly as written: 0.1 is one tenth, not the float nearest to it."""
    word = str(value).strip().lower()
    if _HEX.fullmatch(word):
        return Fraction(int(word, 16))
    if re.fullmatch(r"[+-]?\d{1,3}((,\d{3})+\.\d+|(,\d{3}){2,})", word):
        raise ValueError(f"{value!r} has a thousands separator; write {word.replace(',', '')}")
    if not _DECIMAL.fullmatch(word) or not math.isfinite(float(word)):
        shown = repr(value) if isinstance(value, str) else value
        raise ValueError(f"{shown} is not a number; write it like 10 or 0.25")
    return Fraction(word)


def integer(low: int, high: int) -> Parser[int]:
    def parse(value: object) -> int:
        try:
            exact = value if type(value) is int else number(value)
            if exact.denominator == 1 and low <= exact <= high:
                return int(exact)
        except ValueError:
            pass
        raise ValueError(f"{value!r} is not a whole number from {low} to {high}")

    return parse


_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}


def duration(value: object) -> float:
    found = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?)\s*([a-z]+)", str(value).strip().lower(), re.ASCII)
    if not found or found[2] not in _SECONDS:
        raise ValueError(f'{value!r} is not a duration; write a number and a unit, like "500ms" or "2s"')
    return round(float(found[1]) * _SECONDS[found[2]], 9)


def period(value: object) -> float:
    seconds = duration(value)
    if seconds < 0.001:
        raise ValueError(f'{value!r} is too short; write "1ms" or more')
    return seconds


def show_duration(seconds: float) -> str:
    count, unit = (seconds, "s") if seconds >= 1 else (seconds * 1000, "ms")
    return f"{count:.6f}".rstrip("0").rstrip(".") + unit


def choice(*names: str) -> Parser[str]:
    def parse(value: object) -> str:
        # A Korean keyboard may type full-width letters.
        word = unicodedata.normalize("NFKC", str(value)).strip().lower()
        if word not in names:
            raise ValueError(f"{value!r} is not known; {nearest(word, names)}")
        return word

    return parse


def listed(parse: Parser[T]) -> Parser[tuple[T, ...]]:
    """A list of values; one value stands for a list of one."""
    return lambda value: tuple(map(parse, value if isinstance(value, list) else [value]))


def table_of(parse_key: Parser[Any], parse_value: Parser[T]) -> Parser[tuple[tuple[Any, T], ...]]:
    def parse(value: object) -> tuple[tuple[Any, T], ...]:
        if not isinstance(value, dict):
            raise ValueError('write a table, like { name = "value" }')
        return tuple((parse_key(name), parse_value(item)) for name, item in value.items())

    return parse
