"""What a heading says that its column holds."""

import re
from functools import lru_cache

from bridge.importing.cells import plain

MULTIPLIERS = ("multiplier", "multiply", "multiplyby", "resolution", "분해능", "multiplicationfactor")
DIVISORS = ("divisor", "divider", "divideby", "divisionfactor")
FOR_PEOPLE = ("name", "unit", "comment")
_DESCRIPTIONS = "description desc 설명 설명문 내용 기능설명 기능"
_WORDS = {  # where several headings match, the one that is listed first wins
    "name": "name pointname tagname registername parametername signalname variablename 이름 명칭 변수명 태그명 항목명 "
    f"신호명 tag point variable parameter signal label field item metric 변수 항목 파라미터 {_DESCRIPTIONS}",
    "address": "address addr register reg registeraddress modbusaddress modbusregister startaddress startregister "
    "start addressstart addrstart registerstart "
    "registernumber registerno regaddr dataaddress pduaddress pointaddress hexaddress addresshex decaddress "
    "addressdec 주소 번지 어드레스 레지스터 레지스터주소 통신주소 통신번지 시작주소 모드버스주소 디바이스",
    "end": "end endaddress addressend addrend endaddr endregister registerend lastaddress lastregister 끝주소",
    "table": "table function functioncode functioncodes fc registertype objecttype 펑션코드 기능코드 영역",
    "bit": "bit bits bitno bitnumber 비트",
    "type": "datatype type dataformat format 데이터타입 데이터형 데이터형식 자료형 타입 형식",
    "size": "size length len words registers count bytes numberofregisters quantity 크기 길이 워드수",
    "swap": "swap endian endianness",
    "byteorder": "byteorder 바이트순서",
    "wordorder": "wordorder 워드순서",
    "scale": "scale scalefactor scaling scalingfactor factor gain ratio sf sfref scalefrom 배율 스케일 계수 "
    + " ".join(MULTIPLIERS + DIVISORS),
    "offset": "valueoffset",
    "invalid": "invalid invalidvalue nan",
    "unit": "unit units uom engunits engineeringunits 단위",
    "writable": "writable writeable rw access readwrite accesstype 읽기쓰기 속성 접근",
    "states": "states",
    "encoding": "encoding charset",
    "comment": f"comment comments {_DESCRIPTIONS} remarks remark notes note 비고",
}
_KNOWN = {key: words.split() for key, words in _WORDS.items()}
KEYS = tuple(_KNOWN)
_ALL = {word for words in _KNOWN.values() for word in words}
# These parts of a heading count only where no column has one of the words above, and only if the cells agree.
_LOOSE = {
    "address": r"add?r|regist(?!.*(typ|nam|count|desc))|^reg(no|nr|num)|^offset$|^hex$|^dec(imal)?$|indirizzo|direcci"
    r"|주소|번지|地址|アドレス|адрес",
    "name": r"(?<!function)name|^object$|^nom|title|descri|designation|bezeichnung|beschreibung|meaning|content"
    r"|definition|param|variab|measur|quantity|datapoint|^function$|^data$|^english$|명$|名|項目|内容|描述|имя|наимен",
    "type": r"typ|tipo|format|类型|型|тип",
    "size": r"size|length|l[aä]nge|words|bytes|(number|num|no|nb)(of)?reg|regs$|reg(ister)?count|长度|个数",
    "unit": r"unit$|^unit[eéaà]|^unidad|einheit|单位|単位",
    "writable": r"access|zugriff|^rw|读写",
}
_SUSPECTS = {
    "decimals": r"decimal[spd]|precision|^dp$|^dec$|nachkomma|소수|小数",
    "offset": r"offset|오프셋|옵셋|偏移",
    "scale": r"scal|skal|gain|fa[ck]tor(?!y)|facteur|fattore|multipl|divi[sd]|exponent|coeff|magnif"
    r"|^lsb(value|weight)?$|^(bit)?weight|per(bit|count|lsb)"
    r"|resolution|aufl[oö]s|^conversion|formula|transform|^mult?$|^div$|배율|배수|스케일|系数|倍率|增益|精度|係数",
    "signed": r"^(is|un)?sign(ed)?$|부호",
    "wordorder": r"word(swap|order)|swapword",
    "byteorder": r"byte(swap|order)|swapbyte",
    "swap": r"endian|order$|swap|엔디[안언]|스왑",
    "bit": r"^bit(pos|index|offset|nr|num)|^startbit|^(bit)?mask$",
}
LIMITS = re.compile(
    r"range|^min|^max|min$|max$|^(lo|low|lower|hi|high|upper)$|limit|default|bereich|범위|최소|최대|하한|상한|초기|范围|範囲"
)
_HARMLESS = re.compile(
    r"(?<!lsb)(?<!bit)(?<!unit)(?<!count)value$|example|initial|factory|^(no|nr|id|sn|index|idx|num|number|순번|번호)$|page|version|^rev|scan|poll|interval"
    r"|deadband|level|group|categor|priority|class|slave|unitid|phase|channel|^step|increment"
)


@lru_cache(1024)
def stems(heading: str) -> tuple[str, ...]:
    """The words to know a heading by, best first. "Address (hex)" is "address". A tab parts the rows of a heading."""
    upper, _, lower = (plain(re.sub(r"[(\[\uff08].*", "", part, flags=re.DOTALL)) for part in heading.partition("\t"))
    return (upper + lower, lower, upper) if lower else (upper,)


@lru_cache(4096)
def rank(heading: str, key: str) -> int | None:
    """How well a heading names a key; 0 is best."""
    word = next((each for each in stems(heading) if each in _ALL), "")
    return _KNOWN[key].index(word) if word in _KNOWN[key] else None


def is_known(heading: str) -> bool:
    return not _ALL.isdisjoint(stems(heading))


def is_device(heading: str) -> bool:
    return bool(re.fullmatch("(plc)?device(no|number|name)?|デバイス(番号|名)?|디바이스명", plain(heading)))


def resembles(heading: str, key: str) -> bool:
    if key == "size" and is_harmless(heading):
        return False
    return key in _LOOSE and len(heading) <= 60 and any(re.search(_LOOSE[key], each) for each in stems(heading))


def suspected(heading: str) -> str | None:
    """The key that a heading hints at, where that could change values."""
    return next((key for key, words in _SUSPECTS.items() if re.search(words, plain(heading))), None)


def is_harmless(heading: str) -> bool:
    """Whether numbers under this heading are limits, examples or labels, whatever they look like."""
    return any(LIMITS.search(each) or _HARMLESS.search(each) for each in stems(heading))
