"""`status`, `help` and tables on a screen of 80 by 24."""

import unicodedata

import pytest

from bridge.console.shell import Shell
from bridge.console.syntax import may_remember
from bridge.observe.columns import fitted, measure
from tests.console.screen import shown
from tests.fakes import FakeModbus
from tests.rig import SCADA, STORE, device, table, transfer, until

POINTS = "name,address,unit\n주 전압,hr0,V\ncurrent,hr1,A\n"


async def plant(rig, buses, units, dead=0):
    """The first `dead` buses have no port."""
    (rig.folder / "points.csv").write_text(POINTS)
    parts = [SCADA, STORE]
    for number in range(buses):
        name = f"bus{number}m"
        if number >= dead:
            rig.on_line(name, FakeModbus("tcp"))
        keys = {"serial": str(rig.folder / name), "baud": 115200, "units": f"1-{units}", "points": "points.csv"}
        parts.append(device(name, "modbus-tcp", **keys, timeout="10s"))
        parts.append(transfer(name, f"store:hr{number * units * 2}", stride=2, every="1min", name=f"복사 {number}"))
    await rig.start(*parts)
    await until(lambda: all(each.health.state != "starting" for each in rig.bridge.transfers.values()))


@pytest.mark.parametrize(
    ("buses", "units", "words"),
    [(1, 1, "bus0m1 up"), (1, 13, "bus0m13 up"), (2, 20, "20 devices up"), (25, 2, "more links")],
)
async def test_a_healthy_plant_fits_one_screen(rig, buses, units, words):
    await plant(rig, buses, units)
    text = await shown(rig, "status")
    assert text.startswith("All is well") and words in text and len(text.splitlines()) <= 22
    assert ("--long" in text) == (buses > 1)
    assert f"bus{buses - 1}m{units} up" in await shown(rig, "status --long")


async def test_many_faults_come_first_and_stay_short(rig):
    await plant(rig, 25, 2, dead=20)
    lines = (await shown(rig, "status")).splitlines()
    assert lines[0].startswith("20 faults") and lines[1].startswith("! bus0m, bus1m and 18 more") and len(lines) <= 22
    assert "2 of 2 transfer rows down" in await shown(rig, "status bus0m1")


async def test_the_detail_of_each_kind_of_name(rig):
    await plant(rig, 1, 2)
    text = await shown(rig, "status BUS0M2")
    assert "주 전압 1000 V" in text and text.endswith("good") and "errors none" in text
    for name, start in [("bus0m", "Group"), ("scada", "Server"), ("store", "Device"), ("복사 0", "Transfer")]:
        assert (await shown(rig, f"status {name}")).startswith(f"{start} {name}:")
    assert "did you mean scada?" in await shown(rig, "status scadq")
    assert Shell(rig.bridge, rig.changes).complete_name("B") == ["bus0m", "bus0m1", "bus0m2"]
    assert Shell(rig.bridge, rig.changes).complete_name("복") == ["복사 0"]


async def test_a_script_still_gets_a_row_for_everything(rig):
    await plant(rig, 1, 2)
    lines = (await rig.command("console", stdin="status")).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["what", "server", "link", "unit", "unit", *["transfer"] * 4]
    assert (await rig.command("console", stdin="status --short")).stdout.startswith("All is well")


async def test_help_lists_only_what_this_bridge_has(rig):
    await rig.start(STORE, transfer("store:hr0", "store:hr1"))
    text = await shown(rig, "help")
    assert [line.split()[0] for line in text.splitlines()[1:]] == [
        "status",
        "routes",
        "read",
        "write",
        "watch",
        "trace",
        "reload",
        "help",
    ]
    assert "point" not in text.lower() and "--every" in await shown(rig, "help watch")


async def test_a_part_says_which_lines_a_history_may_keep(rig):
    await rig.start(
        SCADA,
        STORE,
        table("[smh250]", mode="ethernet-modbus", modbus="scada", pmode=0, inputs=["store:hr0", "store:hr1"]),
    )
    lines = ["set slave 3", "pass", "status x", "set pass x", "set pas x", "pass x", "sett pass x"]
    assert [line for line in lines if may_remember(line, Shell(rig.bridge, rig.changes).safe_for_history())] == lines[
        :3
    ]


@pytest.mark.parametrize("width", [30, 50, 80])
def test_no_word_is_cut(width):
    rows = [
        ["meter12:ir100..ir101", "plc:D1000..D1001", "f32 (high word first) as f32 (low word first)", "주 전압 " * 9]
    ]
    lines = fitted([], rows, width)
    assert sorted(" ".join(lines).split()) == sorted(" ".join(rows[0]).split()) and max(measure(lines)) <= width


def test_korean_names_line_up_however_they_are_composed():
    lines = fitted([], [["전압", "|"], [unicodedata.normalize("NFD", "전압"), "|"], ["abc", "|"]], 80)
    assert [line.count(" ") for line in lines] == [2, 2, 3]
