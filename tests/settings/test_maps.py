"""Register maps as people save them."""

import csv
import datetime
import io

import pytest

from bridge.files.problems import BadFile
from bridge.files.tables import sheets
from bridge.routing.spec import RouteKeys
from bridge.settings import maps
from bridge.settings.load import load
from bridge.transfers.spec import TransferKeys
from tests.files.workbooks import workbook
from tests.rig import route, transfer
from tests.settings.maps import ENDS, loaded, meaning

CLEAN = "name,serve,from,count,scale,read_only\n전압,scada:40001,plc:D0,100,0.5,true\n,scada:40201,plc:D200,,,\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.replace("\n", "\r\n").encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp949")),
        CLEAN.replace(",", ";").replace("0.5", "0,5"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("0.5", '"0,5"'),
        "1호기 맵, rev 2\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n"),
        CLEAN.upper().replace(",", " , ").replace("READ_ONLY", "Read only"),
        CLEAN.replace("100,", "100.0,"),
        workbook(
            ["제목"],
            [],
            CLEAN.split()[0].split(","),
            ["전압", "scada:40001", "plc:D0", 100.0, 0.5, True],
            [None, "scada:40201", "plc:D200"],
        ),
    ],
    ids=range(10),
)
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, content):
    expected = meaning(loaded(tmp_path, CLEAN))
    assert len(expected) == 2
    assert meaning(loaded(tmp_path, content)) == expected


def test_another_column_is_ignored_with_a_notice(tmp_path):
    (notice,) = loaded(tmp_path, "serve,from,scael\nscada:hr0,plc:D0,10\n").warnings
    assert "'scael' is ignored; did you mean scale?" in notice


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("serve;from;scale\nscada:hr0;plc:D0;1,000\n", ":2: scale: 1,000 could be a decimal or thousands"),
        ("serve,from,scale\nscada:hr0,plc:D0,0,5\n", ":2: the row has more cells"),
        ("serve,from,count\n\nscada:hr0,plc:D0,1.5\n", ":3: count: '1.5' is not a whole number"),
        ("serve,from,from\n", ":1: two columns are called from"),
        ('serve,from,name\nscada:hr0,plc:D0,"open\nscada:hr1,plc:D1,\n', ":2: a quote opens here"),
        ("a,b\n", ":1: no header row"),
        ("serve,from\nscada:hr0,\n", ":2: from is missing"),
        (
            workbook(["serve", "from", "unit"], ["scada:hr0", "plc:D0", datetime.date(2026, 1, 12)]),
            ":2: unit: the spreadsheet",
        ),
        (b"PK\3\4 damaged", ": the workbook cannot be read"),
        ("serve,from\n" + "a,b\n" * (sheets.MAX_ROWS + 200), ": the map has more than 200,000 rows"),
    ],
    ids=range(10),
)
def test_what_is_ambiguous_is_refused_with_file_row_and_cause(tmp_path, content, words):
    with pytest.raises(BadFile) as caught:
        loaded(tmp_path, content)
    assert f"map.csv{words}" in str(caught.value)


@pytest.mark.parametrize("name", ["=1+1", "+82", "-x", "@SUM(A1)", "'quoted", 'a,"b";c', "두 줄\n이름"])
def test_the_written_table_loads_back_the_same_and_runs_no_formula(tmp_path, name):
    named = name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    text = ENDS + route("scada:40001", "plc:D0", 2, type="f32", scale=1.234, offset=-40, unit="1-12", max_age="1.234s")
    text += f'name = "{named}"\n' + transfer("plc:D0", "plc:D9", 2, preset=[-1, 2], every="250ms", status="plc:M0.0")
    config = load(tmp_path / "f.toml", text.encode())
    for kind, keys in (("routes", RouteKeys), ("transfers", TransferKeys)):
        written = maps.write((each.keys for each in getattr(config, kind)), keys)
        assert getattr(loaded(tmp_path, written, kind=kind), kind) == getattr(config, kind)
        cells = {cell for row in csv.reader(io.StringIO(written)) for cell in row}
        assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} <= {"-40"}
