"""The labels and the device comments that GX Works2, GX Works3 and GX Developer export.

The column Address of a list of labels is never read. It gives the device again in Mitsubishi's IEC spelling, where
%MW0.10 is D10. On an LS PLC, the same text is a bit of M0.

Other programs' readers and manuals confirm the English and Japanese words. The Korean headings and the spacing of
string arrays are unconfirmed, and no original export has been tried.
"""

import re
from collections.abc import Iterator

import attrs

from bridge.files.problems import BadFile
from bridge.importing import headings, makers
from bridge.importing.answers import Answers
from bridge.importing.cells import Row, plain
from bridge.importing.entry import Entry
from bridge.importing.gxworks_types import LabelType, label_type
from bridge.importing.mappings import Mappings
from bridge.importing.notes import Notes
from bridge.importing.questions import Choice, Question
from bridge.values.kinds import size_of
from protocols.melsec.addresses import MelsecNotation
from protocols.melsec.devices import FAMILIES

TITLE = "a GX Works export"
OPTIONS = ("map", "type", "cpu")
_WORDS = {
    "class": "class クラス 클래스",
    "label": "labelname ラベル名 라벨명 라벨이름 레이블명",
    "type": "datatype データ型 데이터형 데이터타입 데이터형식",
    "constant": "constant 定数 定数値 상수 상수값",
    "assign": "assigndevicelabel 割付けデバイスラベル 割付デバイスラベル 할당디바이스라벨 할당디바이스레이블",
    "device": "device デバイス 디바이스",
    "devicename": "devicename デバイス名 디바이스명 디바이스이름",
    "alias": "label alias 機器名 기기명",
    "comment": "comment コメント 코멘트 주석 설명문",
}
_HEADINGS = {word: key for key, words in _WORDS.items() for word in words.split()}
# GX Works3 has a column of comments for each language.
_FURTHER_COMMENT = re.compile(
    r"(comment|コメント|코멘트)\d+|reserved\d+|(japanese|english|chinese|korean|german|italian).*"
)
_TIMER = re.compile(r"([TC])(\d+)")
_BEYOND_OCTAL = re.compile(r"(?:K\d)?[XY][0-7]*[89A-F][0-9A-F]*")
_OCTAL = MelsecNotation(FAMILIES["fx5"])


def _key(heading: str) -> str:
    return "comment" if _FURTHER_COMMENT.fullmatch(word := plain(heading)) else _HEADINGS.get(word, "")


def starts(row: Row) -> bool:
    """Whether the row heads a list of labels."""
    keys = set(map(_key, row.cells))
    is_declaration = "class" in keys and not keys.isdisjoint(("device", "constant"))
    return {"label", "type"} <= keys and ("assign" in keys or is_declaration)


def _may_change_values(heading: str) -> bool:
    keys = (key for key in headings.KEYS if key not in ("name", "comment"))
    is_key = any(headings.rank(heading, key) is not None or headings.resembles(heading, key) for key in keys)
    return is_key or bool(headings.suspected(heading))


def _heads_comments(row: Row) -> bool:
    """A user may have added a column of notes. With a column like Type or Scale, it is a vendor's table."""
    keys = set(map(_key, row.cells)) - {""}
    if "comment" not in keys or any(_may_change_values(cell) for cell in row.cells if not _key(cell)):
        return False
    return keys in ({"devicename", "comment"}, {"device", "alias", "comment"}, {"devicename", "alias", "comment"})


def comments_start(top: list[Row], answers: Answers) -> int | None:
    """Where a list of device comments starts. Its headings are common words, so an LS PLC's list may have them too."""
    at = next((at for at, row in enumerate(top) if _heads_comments(row)), None)
    if at is None or answers.header or answers.column or answers.cpu in makers.LS_CPUS:
        return None
    # GX Works' title is the project's name, which may be anything. GX Developer writes none.
    titles = [] if "devicename" in map(_key, top[at].cells) else top[:at]
    has_ls_title = makers.Maker.LS in makers.named_in(cell for row in titles for cell in row.cells)
    return None if has_ls_title or any(makers.is_ls_bit_or_name(row.label) for row in top[at + 1 :]) else at


def _points(row: Row, notation: MelsecNotation, name: str, device: str, typed: LabelType) -> Iterator[Entry]:
    """One point, or one for each item of an array. Raises ValueError."""
    first = notation.parse(makers.without_timer(device, typed.kind == "bool"))
    if typed.kind != "bool":
        makers.check_digits(device, typed.kind)
    for step, index in enumerate(typed.indexes or [None]):
        at = attrs.evolve(first, start=first.start + step * typed.stride)
        if at.start >= at.area.size:
            raise ValueError("it runs past the last address")
        item = name if index is None else f"{name}[{index}]"
        address = notation.format(at)
        if device.startswith("K8"):
            address = address.replace("K4", "K8")
        yield Entry(row.where, notation, item, address, typed.kind, unit=typed.unit, encoding=typed.encoding).checked()


def _timer_points(row: Row, notation: MelsecNotation, name: str, device: str, typed: LabelType) -> Iterator[Entry]:
    """The contact and the value of a timer or a counter, named as GX Works names these members. Raises ValueError."""
    if not (found := _TIMER.fullmatch(device)) or found[1] != typed.timer:
        raise ValueError(f"its type needs a device like {typed.timer}0, and it has {device}")
    for member, kind in (("S", "bool"), ("N", "u16")):
        own = attrs.evolve(typed, kind=kind, stride=size_of(kind) if member == "N" else 1)
        for entry in _points(row, notation, name, f"{typed.timer}{member}{found[2]}", own):
            entry.name += f".{member}" if name else ""
            yield entry


class _Reader:
    """Reads the rows under one header."""

    def __init__(self, header: Row, answers: Answers, notes: Notes, *, may_be_octal: bool) -> None:
        self._header, self._answers, self._notes, self._may_be_octal = header, answers, notes, may_be_octal
        keys = list(map(_key, header.cells))
        self._at = {key: keys.index(key) for key in keys}
        self._device_at = next((self._at[key] for key in ("assign", "devicename", "device") if key in self._at), None)
        self._comments_at = [at for at, key in enumerate(keys) if key == "comment"]
        self._mappings, self._notation = Mappings(answers, notes), makers.melsec_notation(answers)

    def _comment(self, row: Row) -> str:
        return next(filter(None, map(row.text, self._comments_at)), "")

    def name(self, row: Row) -> str:
        if "label" in self._at:
            return row.text(self._at["label"])
        return row.text(self._at.get("alias")) or self._comment(row)

    def _type_of_device(self, row: Row, device: str) -> str:
        """A comment gives no type, but only a word leaves it open. Raises ValueError."""
        if timer := _TIMER.fullmatch(device):
            return "Timer" if timer[1] == "T" else "Counter"
        if self._notation.parse(device).is_bit:
            return "bool"
        if not self._answers.type:
            text = "device comments give no types; which have the words? (--map type:@NAME=f32 answers for one)"
            choices = tuple(Choice((("type", each),)) for each in ("i16", "u16"))
            self._notes.ask(Question(row.where, text, (row.sample,), choices))
        return self._answers.type or "i16"

    def _ask_family(self, row: Row, name: str, device: str, typed: LabelType, in_hex: list[Entry]) -> None:
        """A single X or Y keeps its spelling on every family, but the items of an array may not."""
        last, octal = in_hex[-1], list(_points(row, _OCTAL, name, device, typed))[-1]
        if last.address != octal.address:
            choices = tuple(
                Choice((("cpu", cpu),), "", (f"{last.name} at {(octal if family.octal else last).address}",))
                for cpu, family in FAMILIES.items()
            )
            text = "the file does not name the CPU, and an FX5 counts X and Y in octal where the others count in hex"
            self._notes.ask(Question(row.where, text, (row.sample,), choices))

    def entries(self, row: Row) -> list[Entry]:
        """Raises ValueError."""
        row.check_width(self._header)
        name = self.name(row)
        if "CONSTANT" in row.text(self._at.get("class")).upper():
            raise ValueError("it is a constant, which has no device")
        device = self._mappings.apply("address", row.value(self._device_at), name, row).upper()
        if not device:
            raise ValueError("it has no device; assign one in GX Works, and export again")
        written = self._mappings.apply("type", row.value(self._at.get("type")), name, row)
        typed = label_type(written if written or "type" in self._at else self._type_of_device(row, device))
        entries = list((_timer_points if typed.timer else _points)(row, self._notation, name, device, typed))
        if self._may_be_octal and len(entries) > 1 and makers.is_input_or_output(entries[0]):
            self._ask_family(row, name, device, typed, entries)
        for entry in entries:
            entry.comment = self._comment(row)
        return entries

    def shows_hex(self, row: Row) -> bool:
        return bool(_BEYOND_OCTAL.fullmatch(row.text(self._device_at).upper()))


def read(rows: list[Row], answers: Answers, notes: Notes) -> list[Entry]:
    if answers.cpu in makers.LS_CPUS:
        raise BadFile(f"{rows[0].where}: this is {TITLE}, so --cpu takes {' or '.join(FAMILIES)}")
    reader, entries = _Reader(rows[0], answers, notes, may_be_octal=False), list[Entry]()
    may_be_octal = not answers.cpu and not any(map(reader.shows_hex, rows))
    for row in rows:
        if starts(row) or _heads_comments(row):
            reader = _Reader(row, answers, notes, may_be_octal=may_be_octal)
            continue
        with notes.skipping(row.where, reader.name(row) or row.label):
            entries += reader.entries(row)
    makers.note_radix(entries, answers, notes)
    if text := next((each for each in entries if each.type.startswith("string") and not each.encoding), None):
        notes.say(text.where, "the export gives no encoding for strings; for Japanese text, set encoding to cp932")
    notes.say(rows[0].where, "no point is writable; set writable on those that the bridge may write")
    return entries
