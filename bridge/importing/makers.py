"""Whose PLC a list is of. M10 is a word on an LS PLC and a bit on a Mitsubishi, while D10 is the same on both."""

import enum
import re
from collections.abc import Iterable, Sequence

from bridge.importing import typewords
from bridge.importing.answers import Answers
from bridge.importing.cells import Row
from bridge.importing.entry import Entry
from bridge.importing.notes import Notes
from bridge.importing.questions import Choice, Question
from bridge.values.kinds import size_of
from protocols.melsec import devices
from protocols.melsec.addresses import MelsecNotation
from protocols.xgt import families

LS_CPUS = tuple(families.FAMILIES)


class Maker(enum.Enum):
    LS = enum.auto()
    MITSUBISHI = enum.auto()


_NAMES = {
    # LS alone is also a limit switch, and both makers sell drives that the other's PLC may run.
    Maker.LS: r"xg[kbirt](?![a-z])|x[be][cm](?![a-z])|xg5000|master-?k|glofa|lsis|엘에스"
    r"|ls(?![a-z\d])(?![ _-]*(\d|byte|word|bit|inverter|drive|vfd|인버터))|ls(plc|electric)",
    Maker.MITSUBISHI: r"melsec|gx ?(works|developer)|iq-[rf]|fx[35][ugs]|[qlr]\d\d[a-z]*cpu|q\d\dud"
    r"|(mitsubishi|三菱|미[쓰츠쯔]비시)(?![ _-]*(inverter|drive|vfd|servo|인버터|서보|インバータ|サーボ))|멜섹",
}
_NAMED = {maker: re.compile(rf"(?<![a-z])(?:{words})", re.IGNORECASE) for maker, words in _NAMES.items()}
_LS_BIT_OR_NAME = r"%.+|[PMKFL]\d+(\.[\dA-F]|[A-F])|U[\dA-F]{1,2}\.\d.*"
_SPELLED_ONLY_BY = {
    Maker.LS: re.compile(rf"{_LS_BIT_OR_NAME}|[PK]\d+"),
    Maker.MITSUBISHI: re.compile(
        r"([XY]|S[BW])\d[\dA-F]*|(S[MD]|[TC][NSC])\d+|K[1-8][MLXYB]\d[\dA-F]*|W\d+[A-F][\dA-F]*"
    ),
}
_WORD_OR_BIT = re.compile(r"[MLF]\d+")
_IN_EITHER_RADIX = re.compile(r"W\d+")  # It is decimal on an XGI, and hex on a Mitsubishi.
_LINK_RELAY = re.compile(r"B\d[\dA-F]*")  # It may also be a Modbus register in hex, so it proves nothing.
_DEVICE = re.compile(r"(?:K\d)?[A-Z]{1,2}\d[\dA-F]*(?:\.\w+)?|%.+", re.IGNORECASE)


def is_device(cell: str) -> bool:
    return bool(_DEVICE.fullmatch(cell))


def is_ls_bit_or_name(cell: str) -> bool:
    return bool(re.fullmatch(_LS_BIT_OR_NAME, cell.upper()))


def named_in(texts: Iterable[str]) -> set[Maker]:
    return {maker for text in texts for maker, words in _NAMED.items() if words.search(text)}


def melsec_notation(answers: Answers) -> MelsecNotation:
    """A Q has every spelling of the other families, so it stands in for one that is not known."""
    return MelsecNotation(devices.FAMILIES[answers.cpu or "q"])


def without_timer(device: str, is_bit: bool) -> str:
    """A program's T0 or C0 is the contact where a bit is needed, and the value elsewhere."""
    return re.sub(r"^([TC])(?=\d+$)", r"\1S" if is_bit else r"\1N", device)


def check_digits(device: str, kind: str) -> None:
    """Raises ValueError if a group of bits like K4M0 has another width than its type."""
    if (found := re.match(r"K(\d)[A-Z]", device)) and (bits := 4 * int(found[1])) != size_of(kind):
        raise ValueError(f"{device} has {bits} bits, and {kind} has {size_of(kind)}")


def is_input_or_output(entry: Entry) -> bool:
    return entry.area in (devices.AREAS["X"], devices.AREAS["Y"])


def note_radix(entries: list[Entry], answers: Answers, notes: Notes) -> None:
    if first := next(filter(is_input_or_output, entries), None):
        cpu = f'cpu = "{answers.cpu}"' if answers.cpu else "the cpu of this very PLC"
        why = "an FX5 counts X and Y in octal and the others in hex, so another cpu may reach other points"
        notes.say(first.where, f"use these points only with {cpu}: {why}", "radix of X and Y", once=True)


def _is_in_doubt(address: str, written_type: str) -> bool:
    """A row that gives M10 a type of number is right as it is on an LS PLC, and a Mitsubishi device refuses it."""
    if _WORD_OR_BIT.fullmatch(address):
        word = typewords.read(written_type)
        return word.kind == "bool" or not (word.kind or word.family)
    return bool(_IN_EITHER_RADIX.fullmatch(address) or _LINK_RELAY.fullmatch(address))


def decide(cells: Sequence[tuple[Row, str, str]], titles: Iterable[str], answers: Answers, notes: Notes) -> Maker:
    """`cells` has each row whose address is like a device, with that address and its type. A doubt is asked."""
    if answers.cpu:
        return Maker.LS if answers.cpu in LS_CPUS else Maker.MITSUBISHI
    if not cells:
        return Maker.LS
    named = named_in(titles)
    spelled = {maker for maker, only in _SPELLED_ONLY_BY.items() if any(only.fullmatch(cell) for _, cell, _ in cells)}
    if named == {Maker.LS} and Maker.LS in spelled:
        return Maker.LS
    if len(shown := spelled | (named if len(named) == 1 else set())) == 1:
        return shown.pop()
    if doubts := [(row, cell) for row, cell, written in cells if _is_in_doubt(cell, written)][:3]:
        choices = [
            Choice((("cpu", cpu),), f"it is a Mitsubishi {each.label}") for cpu, each in devices.FAMILIES.items()
        ]
        choices.append(Choice((("cpu", "xgk"),), "it is an LS PLC of any family"))
        text = f"the file does not say whose PLC it is of, and {doubts[0][1]} is not the same on LS and on Mitsubishi"
        notes.ask(Question(doubts[0][0].where, text, tuple(row.sample for row, _ in doubts), tuple(choices)), True)
        return Maker.MITSUBISHI  # Read in this way, such rows bring up no questions that the answer makes needless.
    return Maker.LS
