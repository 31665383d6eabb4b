"""What a workbook holds besides plain values."""

import io
import zipfile

import pytest

from bridge.files.problems import BadFile
from bridge.files.tables import sheets
from bridge.files.tables.workbook import Unreadable
from tests.files.workbooks import xlsx


def zipped(parts):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return out.getvalue()


def cells(folder, content):
    (folder / "map").write_bytes(content)
    rows = sheets.readings(folder / "map")[0].rows
    return {at: [("bad", each) if isinstance(each, Unreadable) else each for each in row] for at, row in rows}


def test_a_merged_cell_is_repeated_down_but_not_across_or_into_empty_rows(tmp_path):
    content = xlsx({"S": [["title"], ["a", 5], ["b"], [], ["c"], ["d"]]}, merge=["A1:B1", "B2:B5"])
    assert cells(tmp_path, content) == {1: ["title"], 2: ["a", 5], 3: ["b", 5], 5: ["c", 5], 6: ["d"]}


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ('<c r="B1" t="e"><f>1/0</f><v>#DIV/0!</v></c>', [("bad", "#DIV/0!")]),
        ('<c t="e"><v>#REF!</v></c>', [("bad", "#REF!")]),
        ('<c r="B1"><f>1/10</f><v/></c>', [("bad", "=1/10")]),
        ('<c r="B1"><f>1/10</f><v>0</v></c>', [("bad", "=1/10")]),
        ('<c r="B1"><f t="shared" si="0"/></c>', [("bad", "=…")]),
        ('<c r="B1"><f>1/10</f><v>0.1</v></c>', [0.1]),
        ('<c r="B1" t="str"><f>""</f><v></v></c>', []),
    ],
)
def test_a_cell_with_no_value_is_told_from_an_empty_one(tmp_path, written, read):
    archive = zipfile.ZipFile(io.BytesIO(xlsx({"S": [[7]]})))
    parts = {name: archive.read(name).replace(b"</row>", f"{written}</row>".encode()) for name in archive.namelist()}
    assert cells(tmp_path, zipped(parts)) == {1: [7, *read]}


def test_opendocument_shows_merged_cells_errors_and_formulas_too(tmp_path):
    kind, oasis = "application/vnd.oasis.opendocument.spreadsheet", "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{each}="{oasis}:{each}:1.0"' for each in ("office", "table", "text"))
    spaces += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    rows = [
        '<table:table-cell table:number-rows-spanned="2" office:value-type="float" office:value="5"/>'
        '<table:table-cell table:number-columns-repeated="2"/><table:table-cell table:formula="of:=1/10"/>',
        '<table:covered-table-cell/><table:table-cell table:formula="of:=1/0" office:value-type="string" '
        'office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>',
    ]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    body = f'<office:spreadsheet><table:table table:name="S">{table}</table:table></office:spreadsheet>'
    content = f"<office:document-content {spaces}><office:body>{body}</office:body></office:document-content>"
    book = zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})
    assert cells(tmp_path, book) == {1: [5, "", "", ("bad", "=1/10")], 2: [5, ("bad", "#DIV/0!")]}


@pytest.mark.parametrize(
    "content", ["가,b\r\n\0".encode("cp949"), "가,b\n\0".encode("utf-16"), "가,b".encode("utf-16") + b"\0"]
)
def test_one_zero_at_the_end_is_no_damage(tmp_path, content):
    assert cells(tmp_path, content)[1] == ["가", "b"]


def test_a_run_of_zeros_at_the_end_is_damage(tmp_path):
    with pytest.raises(BadFile, match="zero byte"):
        cells(tmp_path, b"a,b\n" + bytes(20))
