"""Asks for a text file's encoding where its bytes leave it in doubt."""

import itertools
import re
from pathlib import Path

from bridge.files import code_pages, text
from bridge.files.problems import BadFile
from bridge.importing.answers import Answers
from bridge.importing.questions import Choice, FreeAnswer, Question, Unanswered

_SAMPLES = 3
_LINES_SEARCHED = 500
_LONGEST = 70
_HEADINGS_WITHIN = 500  # bytes
_LINE = re.compile(rb"[^\r\n]+")
_PHRASE = re.compile(r"[^,;\t|\"]+")


def _sample_lines(data: bytes) -> list[bytes]:
    """Lines that are not ASCII, each with other such bytes than the rest."""
    found: dict[bytes, bytes] = {}
    lines = (each[0] for each in _LINE.finditer(data) if not each[0].isascii())
    for line in itertools.islice(lines, _LINES_SEARCHED):
        found.setdefault(re.sub(rb"[\0-\x7f]", b"", line), line)
    return list(found.values())[:_SAMPLES]


def _shown(line: bytes, encoding: str) -> str:
    """The first cell that is not ASCII, from a little before the first such character."""
    cell = next((each for each in _PHRASE.findall(line.decode(encoding, "replace")) if not each.isascii()), "")
    first = next((at for at, letter in enumerate(cell) if not letter.isascii()), 0)
    return cell[max(first - 8, 0) :][:20].strip()


def _question(path: Path, data: bytes) -> Question:
    lines = _sample_lines(data)
    choices = [
        Choice((("encoding", name),), f"it is {language}", tuple(_shown(line, name) for line in lines))
        for name, language in code_pages.LANGUAGES.items()
        if code_pages.fits(data, name)
    ]
    return Question(
        str(path),
        "the text is not UTF-8, and does not read as Korean; which encoding is it in?",
        tuple(re.sub(rb"[\x80-\xff]", b"?", line[:_LONGEST]).decode().replace("\t", " | ") for line in lines),
        tuple(choices),
        FreeAnswer("encoding", placeholder="NAME"),
    )


def _is_japanese_export(data: bytes) -> bool:
    """GX Works' Japanese headings show the encoding, since their bytes are no words in another."""
    headings = (each.encode("cp932") for each in ("デバイス", "ラベル名"))
    return any(each in data[:_HEADINGS_WITHIN] for each in headings) and code_pages.fits(data, "cp932")


def settle(path: Path, answers: Answers) -> Answers:
    """The answers, with the encoding if the headings show it.

    Raises Unanswered if the encoding is in doubt, and BadFile if the one that is named cannot be right.
    """
    data = text.read_bytes(path)
    is_workbook = data.startswith(text.WORKBOOK_MARKS)
    if answers.encoding is not None:
        try:
            text.encoding_name(answers.encoding)
        except ValueError as error:
            raise BadFile(f"--encoding: {error}") from None
    elif not (is_workbook or data.isascii()):
        try:
            is_in_doubt = bool(text.decode(data, path).doubt)
        except text.WrongEncoding:
            if b"\0" in data[:-1]:  # This is not text in any code page.
                raise
            is_in_doubt = True
        if is_in_doubt and _is_japanese_export(data):
            return answers.adding("encoding", "cp932")
        if is_in_doubt:
            raise Unanswered(_question(path, data))
    return answers
