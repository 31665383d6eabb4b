"""The cells of a CSV file or a workbook."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import attrs

from bridge.settings import text
from bridge.settings.problems import BadFile

MAX_ROWS = 200_000
MAX_UNPACKED = 256 << 20
MAX_CELLS = 20_000_000
_DELIMITERS = ",;\t|"


@attrs.frozen
class Sheet:
    name: str
    rows: Iterator[tuple[int, list[object]]]  # each with its number
    delimiter: str = ""


def too_long(path: Path) -> BadFile:
    return BadFile(f"{path}: the map has more than {MAX_ROWS:,} rows, the most that is read; join ranges with count")


def _csv_rows(content: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[object]]]:
    # A quote that is never closed would swallow every later row, so that is an error, where other slips are not.
    reader = csv.reader(io.StringIO(content + "\n\0"), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    number = 0
    try:
        for number, row in enumerate(reader, 1):
            if row == ["\0"]:
                return
            if row and row[-1].endswith("\0"):
                raise BadFile(f"{path}:{number}: a quote opens here and never closes; close it")
            yield number, list(row)
    except csv.Error as error:
        raise BadFile(f"{path}:{number + 1}: this is not valid CSV ({error}); check the quotes") from None


def _check_workbook(data: bytes, path: Path) -> None:
    """The reader fills the whole rectangle, so one stray far cell could take all the memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED:
            raise BadFile(f"{path}: the workbook unpacks to more than {MAX_UNPACKED >> 20} MB, the most that is read")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                sheet = archive.read(name)
                if sheet.count(b"<row ") > MAX_ROWS + 100 and sheet.count(b"</row>") > MAX_ROWS + 100:
                    raise too_long(path)
                far = max(map(len, set(re.findall(rb'<c r="([A-Z]{2,})[^>]*[^/]>', sheet))), default=1)
                last = sheet.rfind(b"</c>")
                found = re.match(rb'<c r="[A-Z]+(\d+)', sheet[max(sheet.rfind(b"<c ", 0, last), 0) :][:40])
                if found and int(found[1]) * 26**far > MAX_CELLS:
                    raise BadFile(f"{path}: a sheet has cells very far from its table; delete them")


def _workbook(data: bytes, path: Path) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _check_workbook(data, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [(name, book.get_sheet_by_name(name).to_python(skip_empty_area=False)) for name in book.sheet_names]
    except BadFile:
        raise
    except Exception as error:  # damaged archives raise many kinds
        raise BadFile(f"{path}: the workbook cannot be read ({error}); save it again, with no password") from None
    return [Sheet(name, ((at, list(row)) for at, row in enumerate(rows, 1))) for name, rows in sheets]


def readings(path: Path) -> list[Sheet]:
    """A workbook's sheets, or a text file as each delimiter would cut it."""
    data = text.read_bytes(path)
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return _workbook(data, path)
    content = text.decode(data, path).content.replace("\r\n", "\n").replace("\r", "\n")
    if content.count("\n") > 5 * MAX_ROWS or len(re.findall(r"^[^\w\n]*\w", content, re.MULTILINE)) > MAX_ROWS + 100:
        raise too_long(path)
    return [Sheet("", _csv_rows(content, each, path), each) for each in _DELIMITERS]
