"""No column, row or sheet of a map is passed over in silence."""

import pytest

from bridge.files.problems import BadFile
from tests.files.workbooks import xlsx
from tests.settings.maps import loaded, meaning

A, B = ["scada:hr0", "plc:D0"], ["scada:hr10", "plc:D10"]
ENDS = ["serve", "from"]
PLAIN = "serve,from,type,swap,read_only\nscada:hr0,plc:D0,f32,CDAB,true\nscada:hr10,plc:D10,f32,CDAB,true\n"
VALUES = ["f32", "CDAB", True]
KEYS = ["type", "swap", "read_only"]


@pytest.mark.parametrize(
    ("rows", "merge"),
    [
        ([ENDS + KEYS, A + VALUES, [], (ENDS + KEYS)[::-1], (B + VALUES)[::-1]], []),
        ([ENDS + KEYS, A + VALUES, B], ["C2:C3", "D2:D3", "E2:E3"]),
        (
            [[*ENDS, "value", None, "read_only"], [None, None, "type", "swap"], A + VALUES, B + VALUES],
            ["A1:A2", "B1:B2"],
        ),
        ([[*ENDS, *KEYS, "comment"], A + VALUES, [None] * 5 + ["more"], B + VALUES], [f"{x}2:{x}3" for x in "ABCDE"]),
        ([[*ENDS, *KEYS, "price"], [*A, *VALUES, "#REF!"], [*B, *VALUES, "=1/0"]], []),
    ],
)
def test_a_table_means_what_it_shows(tmp_path, rows, merge):
    assert meaning(loaded(tmp_path, xlsx({"S": rows}, merge))) == meaning(loaded(tmp_path, PLAIN))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (xlsx({"S": [ENDS, A], "Line2": [["serve", "source"], B]}), "the sheet 'Line2' is skipped"),
        (xlsx({"S": [ENDS, A], "Old": [ENDS, B]}, hide=["Old"]), "the sheet 'Old' is hidden"),
        (xlsx({"S": [ENDS, [*A, None, 0.1]]}), "column D holds '0.1' but has no header"),
        (xlsx({"S": [[*ENDS, "type", "as"], [*A, "i16"]]}, ["C2:D2"]), ":2: as is merged"),
        ("serve,,from\nscada:hr0,f32,plc:D0\n", "column B holds 'f32'"),
        ("serve,from,Gain\nscada:hr0,plc:D0,10\n", "'gain' is NOT APPLIED, so every row has the default scale"),
        ("serve,from,count,Data Type\nscada:hr0,plc:D0,2,f32\n", "'data_type' is NOT APPLIED"),
        ("serve,from,Byte Order\nscada:hr0,plc:D0,Motorola?\n", "'byte_order' is NOT APPLIED"),
        ("serve,from,자료형,type\nscada:hr0,plc:D0,f32,i16\n", "the column type alone decides"),
        ("serve,from,Multiplier\nscada:hr0,plc:D0,0.1\n", "'multiplier' is NOT APPLIED"),
        ("serve,from,읽기 전용\nscada:hr0,plc:D0,true\n", "has the default read_only"),
        ("serve,from,Points\nscada:hr0,plc:D0,1\n", "'points' is ignored"),
        ("serve,from,#value\n,,scale\nscada:hr0,plc:D0,10\n", ":2: this row is NOT APPLIED: 'scale' looks like"),
    ],
    ids=range(13),
)
def test_what_is_not_read_is_named(tmp_path, content, words):
    (warning,) = loaded(tmp_path, content).warnings
    assert words in warning


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (xlsx({"S": [[*ENDS, "scale"], [*A, "#DIV/0!"]]}), ":2: scale: the cell shows the error #DIV/0!"),
        (xlsx({"S": [[*ENDS, "scale"], [*A, "=1/10"]]}), ":2: scale: the formula =1/10 was never calculated"),
        ("serve,from,type\n,,scale\nscada:hr0,plc:D0,i16\n", ":2: 'scale' looks like part of a header"),
        ('serve,from,scale\nscada:hr0,plc:D0,"1,250.5"\n', "'1,250.5' has a thousands separator; write 1250.5"),
        ("serve;from;scale\nscada:hr0;plc:D0;1.250,5\n", "'1.250,5' is not a number"),
        ("serve;from;count\nscada:hr0;plc:D0;1,5\n", "'1,5' is not a whole number"),
    ],
    ids=range(6),
)
def test_a_bad_cell_is_refused_once_and_as_written(tmp_path, content, words):
    with pytest.raises(BadFile) as caught:
        loaded(tmp_path, content)
    (error,) = caught.value.lines
    assert words in error
