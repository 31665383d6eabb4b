"""A map of release 1.0 loads, a map of 1.1 keeps its meaning, and a warning marks where the two differ."""

import pytest

from bridge.files.problems import BadFile
from bridge.routing.spec import RouteKeys
from bridge.settings import maps
from bridge.settings.load import load
from bridge.transfers.spec import TransferKeys
from tests.files.workbooks import xlsx
from tests.rig import device
from tests.settings.maps import ENDS, loaded, meaning

A, B = ["scada:hr0", "plc:D0"], ["scada:hr10", "plc:D10"]
PLAIN = "serve,from\nscada:hr0,plc:D0\nscada:hr10,plc:D10\n"
DEVICES = device("plc", "xgt", connect="127.0.0.1")
DEVICES += device("meter", connect="127.0.0.1", units="1-12", profile="eastron-sdm630")


def copies(heading, *cells):
    return f"from,to,{heading}\n" + "".join(f"plc:D{n},plc:M{n},{cell}\n" for n, cell in enumerate(cells))


def as_transfers(folder, content):
    (folder / "map.csv").write_text(content)
    return load(folder / "f.toml", f'transfers = "map.csv"\n{DEVICES}'.encode())


@pytest.mark.parametrize("heading", ["stride", "First Unit", "points", "stride,stride"])
@pytest.mark.parametrize("cell", ["long", "2", "0"])
def test_an_own_column_of_a_route_is_ignored(tmp_path, heading, cell):
    config = loaded(tmp_path, f"serve,from,{heading}\nscada:hr0,plc:D0,{cell}\nscada:hr10,plc:D10\n")
    (warning,) = config.warnings
    assert "map.csv:1: the column" in warning and "is ignored" in warning
    assert meaning(config) == meaning(loaded(tmp_path, PLAIN))


def test_a_whole_unit_route_is_no_block(tmp_path):
    (tmp_path / "map.csv").write_text("serve,from,Points,Stride\nscada,m,12,2\n")
    config = load(tmp_path / "f.toml", f'routes = "map.csv"\n{ENDS}[device.m]\nbuiltin = "memory"\n'.encode())
    assert [each.source.text for each in config.routes] == ["m"]


@pytest.mark.parametrize(
    ("heading", "cells", "row"),
    [
        ("on_exit", ["coast", "brake"], 2),
        ("On Exit", ["zero", "ask Kim"], 3),
        ("on_exit", ["preset", ""], 2),
        ("on_plc_stop", ["fail", "alarm"], 3),
    ],
)
def test_an_own_column_of_a_transfer_applies_to_no_row(tmp_path, heading, cells, row):
    config = as_transfers(tmp_path, copies(heading, *cells))
    assert [(each.on_exit, each.keys.on_plc_stop) for each in config.transfers] == [(None, "copy")] * 2
    (warning,) = config.warnings
    assert f"NOT APPLIED to any row, since row {row} " in warning


def test_the_keys_of_those_names_still_act(tmp_path):
    config = as_transfers(tmp_path, copies("on_exit,on_plc_stop,preset", "Zero,fail", "", "preset,,7"))
    assert [each.on_exit for each in config.transfers] == [b"\0\0", None, b"\7\0"]
    assert (config.transfers[0].keys.on_plc_stop, config.warnings) == ("fail", [])
    config = as_transfers(tmp_path, "from,to,stride,first_unit\nmeter:hr0,plc:D0,10,0\n")
    assert [each.target.text for each in config.transfers] == [f"plc:D{10 * unit}" for unit in range(1, 13)]
    assert config.warnings == []


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (copies("on_exit", "zero", "zreo"), ":3: on_exit: 'zreo' is not known"),
        ("from,to,on_exit\nmeter1:voltage_l1,plc:D0,coast\n", ":2: on_exit: 'coast' is not known"),
        ("from,to,stride\nmeter:hr0,plc:D0,long\n", ":2: stride: "),
        ("from,to,stride\nmeter:hr0,plc:D0,2\nplc:D99,plc:M0,2\n", ":3: stride: neither end is a group"),
    ],
)
def test_a_mistake_in_such_a_key_is_still_refused(tmp_path, content, words):
    with pytest.raises(BadFile, match=words):
        as_transfers(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        *(
            xlsx({"S": [["serve", "from", heading], [*A, cell], B]})
            for heading in ("Description", "Tag", "비고", "name", "comment", "stride")
            for cell in ("#N/A", "=A1")
        ),
        xlsx({"S": [["serve", "from", "scale", "name"], A, B, [None, None, "#N/A", "#N/A"]]}),
        "serve,from,Description\nscada:hr0,plc:D0\n,,pumps, and fans\nscada:hr10,plc:D10\n",
        "serve,from,value\n,,scale\nscada:hr0,plc:D0,10\nscada:hr10,plc:D10\n",
    ],
    ids=range(15),
)
def test_what_the_first_release_passed_over_stops_nothing(tmp_path, content):
    assert meaning(loaded(tmp_path, content)) == meaning(loaded(tmp_path, PLAIN))


@pytest.mark.parametrize("heading", ["Tag", "태그명"])
def test_a_tag_column_that_renames_transfers_is_warned_of(tmp_path, heading):
    config = as_transfers(tmp_path, copies(heading, "pump"))
    (warning,) = config.warnings
    assert config.transfers[0].name == "pump" and "map.csv:1: " in warning and "metrics" in warning
    for mended, name in (("name", "pump"), (f"#{heading}", "plc:D0 -> plc:M0")):
        config = as_transfers(tmp_path, copies(mended, "pump"))
        assert (config.transfers[0].name, config.warnings) == (name, [])


def test_a_column_that_renames_nothing_is_not(tmp_path):
    assert loaded(tmp_path, "serve,from,Tag\nscada:hr0,plc:D0,pump\n").warnings == []
    assert as_transfers(tmp_path, copies("Tag,Description", ",pump")).warnings == []
    assert as_transfers(tmp_path, "from,to,Tag\nmeter1:voltage_l1,plc:D0,volts\n").warnings == []


@pytest.mark.parametrize(
    ("heading", "cell", "is_warned"),
    [("scale", 10, True), ("read_only", True, True), ("scale", 1, False), ("comment", "x", False), ("x", 10, False)],
)
def test_a_merged_cell_is_warned_of_if_it_changes_a_row(tmp_path, heading, cell, is_warned):
    config = loaded(tmp_path, xlsx({"S": [["serve", "from", heading], [*A, cell], B]}, ["C2:C3"]))
    assert [f":3: {heading} " in each for each in config.warnings if "merged cell" in each] == [True] * is_warned


def test_a_column_that_only_a_further_header_names_is_warned_of(tmp_path):
    rest = "scada:hr0,plc:D0\nserve,from,scale\nscada:hr10,plc:D10,10\n"
    (warning,) = loaded(tmp_path, "serve,from\n" + rest).warnings
    assert ":3: the column 'scale' is applied" in warning
    assert loaded(tmp_path, "serve,from,scale\n" + rest).warnings == []
    assert loaded(tmp_path, "from,serve\n" + rest.replace("scada:hr0,plc:D0", "plc:D0,scada:hr0")).warnings == []


def test_an_export_keeps_its_columns_and_loads_with_no_warning(tmp_path):
    shared = "count,type,as,swap,as_swap,scale,offset,points,stride,first_unit"
    routes = maps.write([each.keys for each in loaded(tmp_path, PLAIN).routes], RouteKeys)
    assert routes.startswith(f"name,serve,from,{shared},unit,read_only,max_age,comment")
    assert maps.write([], TransferKeys).startswith(
        f"name,from,to,{shared},every,write,refresh,on_fail,preset,on_plc_stop,on_exit,status,stale_after,heartbeat,"
        "comment"
    )
    assert loaded(tmp_path, routes).warnings == []
