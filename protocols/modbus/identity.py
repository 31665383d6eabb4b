"""FC 43/14, read device identification: serving objects in pages, and collecting them."""

from collections.abc import Generator, Mapping

from protocols import __version__
from protocols.adapter import Identity
from protocols.modbus.functions import DIALECT, MAX_PDU
from protocols.model import Cause, Fault, Native, Result

PREFIX = b"\x2b\x0e"
OWN = {0: b"fieldbridge", 1: b"fieldbridge", 2: __version__.encode(), 4: b"fieldbridge protocol bridge"}
_NAMES = ("vendor name", "product code", "revision", "vendor URL", "product name", "model name", "application name")
_LAST_OF_STREAM = {1: 0x02, 2: 0x7F, 3: 0xFF}


def answer(
    pdu: bytes,
    objects: Mapping[int, bytes],
    conformity: int,
    stream: list[int] | None = None,
    page_starts: tuple[int, ...] = (),
) -> Result:
    """The reply to a request. `stream` replaces the objects that its code covers by default."""
    code, wanted = pdu[2], pdu[3]
    if code == 4:
        if wanted not in objects:
            return Fault(Cause.ADDRESS, f"there is no identification object {wanted:02X}")
        ids = [wanted]
    elif code in _LAST_OF_STREAM:
        ids = stream or [each for each in sorted(objects) if each <= _LAST_OF_STREAM[code]]
        ids = ids[ids.index(wanted) :] if wanted in ids else ids
    else:
        return Fault(Cause.VALUE, f"identification code {code} is not from 1 to 4")
    page, count = b"", 0
    for each in ids:
        item = bytes([each, len(objects[each])]) + objects[each]
        if page and (each in page_starts or 7 + len(page) + len(item) > MAX_PDU):
            return PREFIX + bytes([code, conformity, 0xFF, each, count]) + page
        page, count = page + item, count + 1
    return PREFIX + bytes([code, conformity, 0, 0, count]) + page


def _show(value: bytes) -> str:
    for encoding in ("utf-8", "cp949"):
        try:
            words = value.decode(encoding)
        except UnicodeDecodeError:
            continue
        if words.isprintable():
            return words
    return value.hex(" ").upper()


def collect() -> Generator[Native, Result, Identity | Fault]:
    """Ask for every page of the three streams. Some devices give each stream only its own objects."""
    objects: dict[int, bytes] = {}
    for code, wanted in ((1, 0), (2, 0), (3, 0)):
        asked = set()
        while wanted not in asked:  # a device whose pages loop must not hold us for ever
            asked.add(wanted)
            pdu = yield Native(DIALECT, PREFIX + bytes([code, wanted]), writes=False)
            if isinstance(pdu, Fault):
                if code == 1 or not pdu.is_refusal:
                    return pdu
                break
            at = 7
            for _ in range(pdu[6]):
                objects[pdu[at]] = pdu[at + 2 : at + 2 + pdu[at + 1]]
                at += 2 + pdu[at + 1]
            if pdu[4] == 0xFF:
                wanted = pdu[5]
    return [
        (_NAMES[each] if each < len(_NAMES) else f"object {each:02X}", _show(value))
        for each, value in sorted(objects.items())
    ]
