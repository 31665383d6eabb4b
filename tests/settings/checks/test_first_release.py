"""Exactly the settings that did something else in release 1.0 are warned of, and saying what is meant ends that."""

import pytest

from bridge.observe.logs import RateLimit
from bridge.settings.load import load
from tests.rig import SCADA, STORE, device, route, server, table, transfer


def warnings(rig, *tables):
    return [each for each in load(rig.write(*tables)).warnings if "release 1.0" in each]


def line_of(rig, warning):
    path, number, _ = warning.split(":", 2)
    return (rig.folder / path).read_text().splitlines()[int(number) - 1].replace("'", '"')


def plc(cpu):
    return device("plc", "xgt", cpu=cpu)


async def test_a_server_with_no_cpu_that_is_routed_whole_to_an_xgb(rig):
    (warning,) = warnings(rig, plc("xgb"), server("panel", "xgt"), route("panel", "plc"))
    assert line_of(rig, warning) == "[server.panel]"
    assert 'cpu = "xgk"' in warning and 'cpu = "xgb"' in warning


@pytest.mark.parametrize(
    "tables",
    [
        *((plc("xgb"), server("panel", "xgt", cpu=cpu), route("panel", "plc")) for cpu in ("xgk", "xgb")),
        *((plc(cpu), server("panel", "xgt"), route("panel", "plc")) for cpu in ("xgk", "xgi", "xec")),
        (plc("xgb"), server("panel", "xgt"), route("panel:M0.0", "plc:M0.0")),
        (device("plc", "xgt-cnet", cpu="xgb", unit=0), server("panel", "xgt"), route("panel", "plc")),
        (plc("xgb"), server("panel", "xgt-cnet"), route("panel", "plc")),
        (STORE, server("panel", "xgt"), route("panel", "store")),
    ],
)
async def test_other_xgt_routes_kept_their_bits(rig, tables):
    assert warnings(rig, *tables) == []


@pytest.mark.parametrize(
    ("tables", "line"),
    [
        ((SCADA, plc("xgk"), route("scada:hr0", "plc:F1023", 2)), 'from = "plc:F1023"'),
        ((SCADA, plc("xgb"), route("scada:coil0", "plc:F1024.0")), 'from = "plc:F1024.0"'),
        ((SCADA, plc("xgi"), route("scada:hr0", "plc:%FW5")), 'from = "plc:%FW5"'),
        ((server("panel", "xgt"), device("meter"), route("panel:F0", "meter:hr0")), 'serve = "panel:F0"'),
    ],
)
async def test_a_route_that_lets_clients_write_in_f(rig, tables, line):
    (warning,) = warnings(rig, *tables)
    assert line_of(rig, warning) == line
    for stated in ("true", "false"):
        assert warnings(rig, *tables, f"read_only = {stated}\n") == []


@pytest.mark.parametrize(
    "tables",
    [
        (SCADA, plc("xgk"), route("scada:hr0", "plc:F1024")),
        (SCADA, plc("xgk"), route("scada:ir0", "plc:F0")),
        (server("scada", read_only=True), plc("xgk"), route("scada:hr0", "plc:F0")),
        (server("scada", allow_write=[]), plc("xgk"), route("scada:hr0", "plc:F0")),
        (server("panel", "xgt"), device("meter"), route("panel:F0", "meter:ir0")),
        (SCADA, STORE, route("scada:hr0", "store:F0")),
        (SCADA, device("plc", "xgt-cnet", cpu="xgb", unit=0), route("scada:hr0", "plc:F0")),
        (server("panel", "xgt"), device("plc", "melsec", cpu="q"), route("panel:F0", "plc:D0")),
        (server("hmi", "melsec", cpu="q"), plc("xgk"), route("hmi:D0", "plc:F0")),
    ],
)
async def test_other_routes_in_f_write_what_they_wrote(rig, tables):
    assert warnings(rig, *tables) == []


NEIGHBOURS = transfer("store:D0", "drive:hr4"), transfer("store:D9", "drive:hr5")


@pytest.mark.parametrize(
    ("rows", "line", "function"),
    [
        (NEIGHBOURS, 'to = "drive:hr4"', 16),
        ((transfer("store:D0", "drive:hr0", 4), transfer("store:D9", "drive:hr4")), 'to = "drive:hr4"', 16),
        ([transfer(f"store:M0.{n}", f"drive:coil{n}") for n in range(9)], 'to = "drive:coil0"', 15),
        ([transfer("store:D0", f"store:M{n}", status=f"drive:coil{n}") for n in (0, 1)], 'status = "drive:coil0"', 15),
    ],
)
async def test_single_writes_that_are_joined(rig, rows, line, function):
    (warning,) = warnings(rig, STORE, device("drive"), *rows)
    assert line_of(rig, warning) == line and f"by function {function}," in warning
    for stated in ("keep", "single", "multiple"):
        assert warnings(rig, STORE, device("drive", write_function=stated), *rows) == []


@pytest.mark.parametrize(
    "tables",
    [
        (device("drive", share_reads=False), *NEIGHBOURS),
        (device("drive", max_write=1), *NEIGHBOURS),
        (device("drive"), NEIGHBOURS[0], transfer("store:D9", "drive:hr6")),
        (device("drive"), NEIGHBOURS[0], transfer("store:D9", "drive:hr5", every="2s")),
        (device("drive"), transfer("store:D0", "drive:hr0", 2), transfer("store:D9", "drive:hr2", 2)),
        (device("drive"), transfer("store:M0.0", "drive:hr0.0"), transfer("store:M0.1", "drive:hr0.1")),
        (device("drive", units="1-12"), transfer("store:D0", "drive:hr0", stride=1)),
        (plc("xgk"), transfer("store:D0", "plc:D0"), transfer("store:D9", "plc:D1")),
    ],
)
async def test_other_writes_kept_their_function(rig, tables):
    assert warnings(rig, STORE, *tables) == []


@pytest.mark.parametrize(
    ("keys", "unit", "is_warned"),
    [
        ({"notify": True}, {"unit": 5}, True),
        ({"notify": True, "family": "sig"}, {"unit": 1}, True),
        ({"notify": True, "notify_unit": 5}, {"unit": 5}, False),
        ({"notify": True}, {"unit": "1-5"}, False),
        ({"notify": True}, {}, False),
        ({}, {"unit": 5}, False),
    ],
)
async def test_notifications_under_another_unit_id(rig, keys, unit, is_warned):
    module = table("[device.io]", builtin="eztcp", inputs="store:M0.0", **keys)
    found = warnings(rig, SCADA, STORE, module, route("scada", "io", **unit))
    assert [line_of(rig, each) for each in found] == ["[device.io]"] * is_warned


async def test_the_log_has_the_warning_after_every_reload(rig, caplog):
    await rig.start(plc("xgb"), server("panel", "xgt"), route("panel", "plc"))
    caplog.clear()
    for _ in range(5):
        await rig.changes.reload()
    limit = RateLimit()
    assert sum("M276.4" in each.getMessage() and limit.filter(each) for each in caplog.records) == 5
