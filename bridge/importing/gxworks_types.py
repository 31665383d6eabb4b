"""The data types of GX Works' labels, in English, Japanese and Korean."""

import re

import attrs

from bridge.importing.cells import plain
from bridge.values import kinds

_MOST_ITEMS = 10_000
_UNSIGNED = "(unsigned|符号なし|부호없음)((bitstring|ビット列|비트열)(16|32)(bit|ビット|비트))?"
_SIGNED = "(signed|符号付き|부호있음|부호포함)"
_WORD, _DOUBLE_WORD = "(word|ワード|워드)", "(doubleword|ダブルワード|더블워드)"
_STRING, _WIDE_STRING = "string|文字列|문자열", "wstring|(string|文字列|문자열)(unicode|유니코드)"
_RANGE = r"-?\d{1,10} ?\.\. ?-?\d{1,10}"
_ARRAY = re.compile(rf"(?P<item>.+?) ?\((?P<ranges>{_RANGE}(?:, ?{_RANGE})*)\)")
_IEC_ARRAY = re.compile(rf"array ?\[(?P<ranges>{_RANGE}(?:, ?{_RANGE})*)\] ?of (?P<item>.+)", re.IGNORECASE)
_WITH_LENGTH = re.compile(r"(.+?) ?[(\[](\d{1,4})[)\]]")


@attrs.frozen
class LabelType:
    kind: str
    stride: int  # in bits, from one item of an array to the next
    unit: str = ""
    encoding: str = ""
    timer: str = ""  # T for a timer and C for a counter, which have a contact and a value
    indexes: range | None = None  # of an array


_TYPES = {
    "bit|bool|ビット|비트": LabelType("bool", 1),
    _WORD + _SIGNED: LabelType("i16", 16),
    _WORD + _UNSIGNED: LabelType("u16", 16),
    _DOUBLE_WORD + _SIGNED: LabelType("i32", 32),
    _DOUBLE_WORD + _UNSIGNED: LabelType("u32", 32),
    "floatsingleprecision|単精度実数|단정(밀)?도실수": LabelType("f32", 32),
    "floatdoubleprecision|倍精度実数|배정(밀)?도실수": LabelType("f64", 64),
    "time|時間|시간": LabelType("i32", 32, unit="ms"),
    "timer|タイマー?|타이머": LabelType("", 0, timer="T"),
    "counter|カウンター?|카운터": LabelType("", 0, timer="C"),
}


def _item(written: str) -> LabelType:
    if found := _WITH_LENGTH.fullmatch(written):
        # A string is followed by a zero, and fills whole words.
        word, length = plain(found[1]), int(found[2])
        if re.fullmatch(_STRING, word):
            return LabelType(kinds.kind(f"string({length})"), 16 * (length // 2 + 1))
        if re.fullmatch(_WIDE_STRING, word):
            return LabelType(kinds.kind(f"string({2 * length})"), 16 * (length + 1), encoding="utf-16")
    if known := next((each for words, each in _TYPES.items() if re.fullmatch(words, plain(written))), None):
        return known
    if not written:
        raise ValueError("it has no type")
    if not kinds.is_kind(written):
        advice = "--map type:CELL=TYPE explains another word for a plain type"
        raise ValueError(f"{written!r} is a structure, a function block or another type that makes no point; {advice}")
    return LabelType(kind := kinds.kind(written), kinds.size_of(kind))


def label_type(written: str) -> LabelType:
    """Raises ValueError."""
    if not (found := _ARRAY.fullmatch(written) or _IEC_ARRAY.fullmatch(written)):
        return _item(written)
    item = _item(found["item"])
    if "," in found["ranges"]:
        raise ValueError("it is an array of several dimensions, whose layout the export does not give")
    first, last = map(int, found["ranges"].split(".."))
    if not 0 <= last - first < _MOST_ITEMS:
        raise ValueError(f"an array is imported if it has from 1 to {_MOST_ITEMS:,} items")
    return attrs.evolve(item, indexes=range(first, last + 1))
