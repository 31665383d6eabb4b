"""Which key each column of a table holds."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache

import attrs

from protocols.options import keys_of, meant

# Other names for a key, without their spaces. These can mean nothing else.
_CERTAIN = {
    "name": "tag tagname pointname 이름 명칭 태그 태그명 변수명",
    "address": "addr 주소 어드레스 번지",
    "comment": "comments description note notes remark remarks 설명 설명문 비고 주석",
    "type": "datatype valuetype 타입 데이터타입 데이터형 데이터형식 자료형",
    "swap": "byteorder wordorder 바이트순서 워드순서 스왑",
    "scale": "multiplier 배율 스케일",
    "offset": "오프셋 옵셋",
    "read_only": "readonly 읽기전용",
    "writable": "writeable 쓰기가능",
    "every": "interval pollinterval pollinginterval period scanrate 주기 폴링주기 통신주기",
}
# These headings are related to a key, but their values may mean something else: words for values, a divisor for a
# factor, or yes for no. Such a column is never applied, and draws a warning.
_AMBIGUOUS = {
    "type": "format dataformat encoding signed 형식 포맷 부호",
    "swap": "endian endianness byteswap wordswap swapbytes swapwords order 엔디안 엔디언 바이트스왑 워드스왑",
    "scale": "scalefactor scaling factor gain divisor divider resolution ratio decimals decimalplaces "
    "계수 배수 분해능 소수점",
    "count": "length len size quantity qty words registers 개수 갯수 길이 수량 크기 워드수",
    "read_only": "access rw r/w readwrite read/write writable writeable 읽기/쓰기 접근 권한 속성",
    "writable": "access rw r/w readwrite read/write readonly 읽기/쓰기 읽기전용 접근 권한 속성",
    "every": "poll pollrate polltime cycle rate",
    "address": "bit bitno bitnumber table function functioncode fc registertype 비트 펑션코드 기능코드",
    "invalid": "nan notimplemented 무효값",
}
# A route's unit is a station's number, and a point's is V or kWh.
_STATION = "slave slaveid slaveaddress unitid station 국번 슬레이브"
_MEASURE = "units uom engunit engunits engineeringunits 단위"


@lru_cache(4096)
def heading(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", cell).strip("\ufeff\u200b \t\r\n").lower())


def text_columns(keys: type) -> tuple[str, ...]:
    """A route's unit is a number, and a point's is text, so a keys class may name its own."""
    return getattr(keys, "TEXT_COLUMNS", ("name", "comment"))


@cache
def required(keys: type) -> frozenset[str]:
    return frozenset(name for name, field in keys_of(keys).items() if field.default is attrs.NOTHING)


@cache
def _names(keys: type, certain: bool) -> dict[str, str]:
    table = dict(_CERTAIN if certain else _AMBIGUOUS)
    if certain == ("unit" in text_columns(keys)):
        table["unit"] = _MEASURE if certain else _STATION
    names = {word: key for key, words in table.items() if key in keys_of(keys) for word in words.split()}
    return names | {key.replace("_", ""): key for key in keys_of(keys) if certain}


def certain_key(name: str, keys: type) -> str | None:
    return _names(keys, True).get(name.replace("_", ""))


def likely_key(name: str, keys: type) -> str | None:
    bare = re.sub(r"[(\[].*|[_.]", "", name)  # as in "Interval (ms)"
    return _names(keys, True).get(bare) or _names(keys, False).get(bare)


def is_header(row: Sequence[object], keys: type) -> bool:
    # This runs for every row, so it first drops the cells that end in a digit, as addresses do and headings do not.
    words = [cell for cell in row if isinstance(cell, str) and cell and not cell[-1].isdigit()]
    return len(words) >= len(required(keys)) and required(keys) <= {certain_key(heading(each), keys) for each in words}


def _parses(key: str, cell: object, keys: type) -> bool:
    try:
        keys_of(keys)[key].metadata["parse"](str(cell).replace(",", "."))
    except ValueError:
        return False
    return True


def judge(name: str, cells: list[object], taken: Sequence[str], keys: type) -> tuple[str | None, str]:
    """For a column whose heading is not a key: the key to read it as, if any, and a warning or "".

    `cells` are the column's filled cells, and `taken` the keys that other columns have.
    """
    key, likely = certain_key(name, keys), likely_key(name, keys)
    if key and key not in taken:
        # Released versions ignore such columns in a map, so a stored map may list a factor that its client applies
        # itself.
        changes_a_map = "from" in keys_of(keys) and key not in text_columns(keys)
        if not changes_a_map and (not cells or any(_parses(key, cell, keys) for cell in cells)):
            return key, "" if key in text_columns(keys) else f"the column {name!r} is read as {key}"
    if cells and likely and likely not in text_columns(keys):
        if likely == "address" and not key:
            return None, f"the column {name!r} is NOT APPLIED: the address alone decides, as in ir10 or hr10.3"
        if likely in taken:
            return None, f"the column {name!r} is NOT APPLIED: the column {likely} alone decides; remove one of them"
        advice = f"rename it to {likely}, with values as {likely} takes them"
        if likely == "type" and "count" in taken:
            advice += " and count in values, not words"
        return None, f"the column {name!r} is NOT APPLIED, so every row has the default {likely}; {advice}"
    guess = meant(name, keys_of(keys))
    return None, f"the column {name!r} is ignored" + (f"; did you mean {guess}?" if guess else "")
