"""Decodes a text file in any encoding that Windows or Linux editors save, and encodes it again the same way."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import attrs

from bridge.files import code_pages
from bridge.files.problems import BadFile
from bridge.links.files import read_file

MAX_MEGABYTES = 64
WORKBOOK_MARKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # These are the first bytes of an .xlsx and of an .xls file.
NAME_IT = "give a TOML file, and name this one in it with routes =, transfers = or, in a device, points ="
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_CHARACTER_SETS = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7", "charmap")


class WrongEncoding(BadFile):
    """The bytes are not text in any of the encodings that were tried."""


@attrs.frozen
class Text:
    """A file's content with LF line ends, and what is needed to save it with its own encoding, BOM and line ends."""

    content: str
    encoding: str = "utf-8"
    mark: bytes = b""
    newline: str = "\n"
    doubt: str = ""  # a warning, if the encoding may be the wrong one

    def encode(self) -> bytes:
        return self.mark + self.content.replace("\n", self.newline).encode(self.encoding)


Reader = Callable[[Path], bytes]
_reader: ContextVar[Reader | None] = ContextVar("reader", default=None)


@contextmanager
def reading_with(reader: Reader) -> Iterator[None]:
    """In this block and this thread, `read_bytes` asks `reader`. So files can be checked before they are saved."""
    token = _reader.set(reader)
    try:
        yield
    finally:
        _reader.reset(token)


def read_bytes(path: Path) -> bytes:
    return (_reader.get() or read_from_disk)(path)


def read_from_disk(path: Path) -> bytes:
    try:
        return read_file(path, MAX_MEGABYTES)
    except ValueError as error:
        raise BadFile(f"{path}: {error}") from None


def _line_end_of(content: str) -> str:
    if "\r\n" in content:
        return "\r\n"
    if "\r" in content and "\n" not in content:
        return "\r"
    return "\n"


def encoding_name(value: object) -> str:
    """The name as it was written, if it is that of a character set. Raises ValueError."""
    name = str(value).strip().lower()
    try:
        "a".encode(name)  # This refuses codecs that are not for text, such as zlib.
        if codecs.lookup(name).name not in _NOT_CHARACTER_SETS:
            return name
    except (LookupError, ValueError):
        pass
    raise ValueError(f"{value!r} is not an encoding; some are utf-8, utf-16, {', '.join(code_pages.LANGUAGES)}")


def _encodings_to_try(data: bytes, mark: bytes, named: str | None) -> list[str]:
    if mark:  # A mark is certain, so it holds even where the user names another encoding.
        return [_MARKS[mark]]
    # UTF-16 without a BOM shows as ASCII characters that alternate with zeros. Their position gives the byte order.
    # The quick test for a zero comes first, because searching a large file holds up the thread that runs the traffic.
    if named in (None, "utf-16") and b"\0" in data and re.search(rb"(\0[\t -~]){4}|([\t -~]\0){4}", data):
        return ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    return [named] if named else ["utf-8", "cp949"]


def _doubt(data: bytes, content: str, used: str, named: str | None) -> str:
    if not named:
        if used == "cp949" and (word := code_pages.unlike_korean(content)):
            return f"the text is read as Korean (CP949), which gives {word!r}; if that is wrong, save the file as UTF-8"
    elif not (used.startswith("utf") or data.isascii()) and code_pages.fits(data, "utf-8"):
        return f"the text is read as {used}, but it looks like UTF-8; check the names and units"
    return ""


def decode(data: bytes, path: Path, named: str | None = None) -> Text:
    """`named` is the encoding, if the user has given one. Raises BadFile."""
    if data.startswith(WORKBOOK_MARKS):
        raise BadFile(f"{path}: this is a workbook, not a configuration; {NAME_IT}")
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    named = named and codecs.lookup(named).name
    lines = []
    for encoding in _encodings_to_try(data, mark, named):
        # XG5000 ends its exports with one zero. More than one is damage.
        has_odd_zero = encoding.startswith("utf-16") and len(data) % 2 and data.endswith(b"\0")
        body = data[len(mark) : -1] if has_odd_zero else data[len(mark) :]
        try:
            content = body.decode(encoding).removesuffix("\0")
        except UnicodeDecodeError as error:
            lines.append(data.count(b"\n", 0, error.start) + 1)
            continue
        newline = _line_end_of(content)
        content = content.replace(newline, "\n")
        if "\0" in content:  # A power cut while the file was being saved can leave zeros in place of rows.
            line = content.count("\n", 0, content.index("\0")) + 1
            raise BadFile(f"{path}:{line}: there is a zero byte here, so the file is damaged; restore or repair it")
        return Text(content, encoding, mark, newline, _doubt(data, content, encoding, named))
    if named and not mark:
        raise WrongEncoding(f"{path}:{max(lines)}: the text is not {named}; name another encoding")
    error_type = BadFile if mark else WrongEncoding
    raise error_type(f"{path}:{max(lines)}: the text is not UTF-8, UTF-16 or CP949; save the file as UTF-8")
