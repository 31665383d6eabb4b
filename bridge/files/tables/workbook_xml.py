"""Reads from a workbook's XML what calamine leaves out.

Calamine reads an error, or a formula with no value, as an empty cell, and does not report merged cells in OpenDocument.
This module runs in the child process, and imports nothing of the bridge.
"""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

Span = tuple[tuple[int, int], tuple[int, int]]  # the first and the last (row, column), from 0
Faults = dict[tuple[int, int], str]  # an error as it is shown, or a formula with its "="

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# Parsing the XML doubles the time, so it is done only for sheets in which these patterns find a possible fault.
_XLSX_SUSPECT = re.compile(rb"""=\s*["']e["']|</(?:\w+:)?f>(?!<v>(?!0<)[^<])|<(?:\w+:)?f\b[^>]*/>(?!<v>(?!0<)[^<])""")
_ODS_SUSPECT = re.compile(rb"-spanned|:formula|value-type=.error")


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _column(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number - 1


def _xlsx_fault(cell: Element, space: str, stale: bool) -> str:
    kind, value = cell.get("t"), cell.findtext(space + "v")
    if kind == "e":
        return value or "#N/A"
    formula = cell.findtext(space + "f")
    if formula is None or (kind == "str" and value == "") or cell.find(space + "is") is not None:
        return ""
    is_uncalculated = not value or (stale and value == "0")
    return "=" + (formula or "…") if is_uncalculated else ""


def _xlsx_sheet(content: bytes, stale: bool) -> Iterator[tuple[tuple[int, int], str]]:
    number = 0
    for _, row in ElementTree.iterparse(io.BytesIO(content)):
        if row.tag.endswith("}row"):
            number, space = int(row.get("r", number + 1)), row.tag.removesuffix("row")
            named, further = "", 0  # a cell with no reference follows the one before it
            for cell in row:
                if reference := cell.get("r"):
                    named, further = reference, 0
                else:
                    further += 1
                if fault := _xlsx_fault(cell, space, stale):
                    yield (number - 1, _column(named) + further), fault
            row.clear()


def _ods_fault(cell: Element) -> str:
    formula = cell.get(_TABLE + "formula")
    shown = "".join(text for part in cell if _local(part.tag) == "p" for text in part.itertext())
    if cell.get(_CALC + "value-type") == "error":
        return shown or "#N/A"
    if formula and not cell.get(_OFFICE + "value-type") and not cell.findall("{*}p"):
        return "=" + formula.partition("=")[2]
    return ""


class Details:
    def __init__(self, data: bytes) -> None:
        self.format = "xls"
        self.spans: dict[str, list[Span]] = defaultdict(list)
        self.faults: dict[str, Faults] = defaultdict(dict)
        if data.startswith(b"PK"):
            self._archive = zipfile.ZipFile(io.BytesIO(data))
            self._parts = {name.lower().replace("\\", "/"): name for name in self._archive.namelist()}
            if "content.xml" in self._parts:
                self.format = "ods"
                self._read_ods()
            elif book := next((name for name in self._parts if name.rpartition("/")[2] == "workbook.xml"), None):
                self.format = "xlsx"
                self._read_xlsx(book.removesuffix("workbook.xml"))
            else:
                self.format = "xlsb"

    def _part(self, name: str) -> bytes:
        found = self._parts.get(name.lower())
        return self._archive.read(found) if found else b""

    def _read_xlsx(self, folder: str) -> None:
        book = ElementTree.fromstring(self._part(folder + "workbook.xml"))
        links = ElementTree.fromstring(self._part(folder + "_rels/workbook.xml.rels"))
        targets = {each.get("Id"): each.get("Target", "") for each in links}
        # A program that cannot calculate stores 0 for every formula, and asks whoever opens the file to do the work.
        stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            target = targets.get({_local(name): value for name, value in sheet.items()}.get("id"), "")
            content = self._part(folder + target) or self._part(target.lstrip("/"))
            if _XLSX_SUSPECT.search(content):
                self.faults[sheet.get("name", "")] = dict(_xlsx_sheet(content, stale))

    def _read_ods(self) -> None:
        content = self._part("content.xml")
        if not _ODS_SUSPECT.search(content):
            return
        spans: list[Span] = []
        faults: Faults = {}
        top = 0
        for _, element in ElementTree.iterparse(io.BytesIO(content)):
            if element.tag == _TABLE + "table":
                name = element.get(_TABLE + "name", "")
                self.spans[name], self.faults[name] = spans, faults
                spans, faults, top = [], {}, 0
            elif element.tag == _TABLE + "table-row":
                left, rows = 0, int(element.get(_TABLE + "number-rows-repeated", 1))
                for cell in element:
                    columns = int(cell.get(_TABLE + "number-columns-repeated", 1))
                    high, wide = (int(cell.get(f"{_TABLE}number-{each}-spanned", 1)) for each in ("rows", "columns"))
                    if high * wide > 1:
                        spans.append(((top, left), (top + high - 1, left + wide - 1)))
                    if fault := _ods_fault(cell):
                        faults |= {(top + y, left + x): fault for y in range(rows) for x in range(columns)}
                    left += columns
                top += rows
                element.clear()
