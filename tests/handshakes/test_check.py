"""What `check` refuses, what it counts, and the maps that were written before handshakes."""

import pytest

from bridge.cli import plan
from bridge.files.problems import BadFile
from bridge.settings.load import load
from tests.handshakes.cell import BITS
from tests.rig import device, transfer

DEVICES = (
    device("plc", connect="192.0.2.1")
    + device("mes", connect="192.0.2.2")
    + device("unit", "modbus-rtu", serial="/dev/ttyS9", baud=9600, units="1-4")
    + device("all", "modbus-rtu", serial="/dev/ttyS9", baud=9600, unit=0)
)


def row(source="plc:hr100", to="mes:hr0", **keys):
    return transfer(source, to, 4, **BITS | keys)


def loaded(folder, text, table=None):
    (folder / "map.csv").write_text(table or "")
    (folder / "bridge.toml").write_text(("transfers = 'map.csv'\n" if table else "") + DEVICES + text)
    return load(folder / "bridge.toml")


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (row(done="plc:coil0"), "done: plc:coil0 is also its trigger"),
        (row(failed="plc:coil1"), "failed: plc:coil1 is also its done"),
        (row(done="mes:hr3.15"), "is also written as the target"),
        (row(trigger="mes:hr1.0"), "would write its own trigger"),
        (row(name="a") + row(to="mes:hr9", name="a"), "is also the done of another row"),
        (row() + transfer("plc:hr0", "mes:hr9", status="plc:coil1"), "is also written as the status"),
        (row(to="unit:hr0", stride=4), "leave as many bits between the keys"),
        (row() + row(done="plc:coil5", failed=None), "is also written as mes:hr0"),
        (row() + transfer("plc:hr0", "mes:hr1"), "is also written as mes:hr0"),
        (row(trigger=None), "done: it is the answer to a trigger"),
        (row(done="plc:di1"), "cannot be written"),
        (row(trigger="plc:hr1"), "a bit is needed"),
        (row(to="all:hr0"), "a broadcast, which confirms nothing"),
        (row(write="on_change"), "write: it cannot go with trigger"),
        (row(on_fail="zero"), "on_fail: it cannot go with trigger"),
        (row(on_exit="zero"), "on_exit: it cannot go with trigger"),
        (row(preset=1), "preset: it cannot go with trigger"),
        (row(refresh="1s"), "refresh: it cannot go with trigger"),
        (row(status="plc:coil9"), "status: it cannot go with trigger"),
        (row(stale_after="9s"), "stale_after: it cannot go with trigger"),
        (row(heartbeat="plc:hr9"), "heartbeat: it cannot go with trigger"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, text, why):
    with pytest.raises(BadFile, match=why):
        loaded(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (row(done="plc:hr103.2"), "lies in the record"),
        (row() + row("plc:hr200", trigger="plc:coil4", done="plc:coil5", failed=None), "never have both triggers"),
    ],
)
def test_what_works_with_care_draws_a_warning(tmp_path, text, why):
    assert [why in each for each in loaded(tmp_path, text).warnings].count(True) == 1


def test_bits_may_lie_on_each_unit_of_a_group(tmp_path):
    config = loaded(tmp_path, row("unit:hr0", stride=4, trigger="unit:coil0", done="unit:coil1", failed="plc:coil8"))
    assert [[place.text for place in each.places] for each in config.handshakes][3] == [
        "unit4:coil1",
        "plc:coil11",
        "unit4:coil0",
    ]


def test_triggers_that_a_write_of_done_could_undo_draw_a_warning(tmp_path):
    config = loaded(tmp_path, row(to="unit:hr0", stride=4, trigger="plc:hr0.0", done="plc:hr0.8", failed=None))
    assert ["mask_write" in each for each in config.warnings].count(True) == 1


@pytest.mark.parametrize(("every", "is_full"), [("10ms", True), ("100ms", False)])
def test_the_trigger_is_the_steady_load(tmp_path, every, is_full):
    config = loaded(tmp_path, transfer("unit1:hr0", "mes:hr0", 500, every=every, trigger="unit1:coil0"))
    assert any("the transfers need" in each for each in config.warnings) == is_full
    assert any(line.split()[:2] == ["record", "4"] for line in plan.lines(config))


@pytest.mark.parametrize(
    "table",
    [
        "from,to,trigger,done,failed\nplc:hr0,mes:hr0,rising edge,yes,2024-05-01 10:30\n",
        "from,to,done,done\nplc:hr0,mes:hr0,plc:coil1,10:30\n",
        "from,to,trigger,done\nplc:hr0,mes:hr0,M10.0,M10.1\n",
        "from,to,trigger,write\nplc:hr0,mes:hr0,plc:coil0,on_change\n",
    ],
)
def test_a_map_with_its_own_columns_of_these_names_opens_as_before(tmp_path, table):
    config = loaded(tmp_path, "", table)
    assert len(config.transfers) == 1 and not config.handshakes
    assert any("NOT APPLIED" in each for each in config.warnings)


def test_map_rows_take_a_handshake_and_a_slip_is_refused(tmp_path):
    table = "from,to,trigger,done\nplc:hr0,mes:hr0,plc:coil0,plc:coil1\nplc:hr1,mes:hr1,,\n"
    assert [bool(each.handshake) for each in loaded(tmp_path, "", table).transfers] == [True, False]
    with pytest.raises(BadFile, match="there is no device 'plk'"):
        loaded(tmp_path, "", table.replace("plc:coil0", "plk:coil0"))


@pytest.mark.parametrize("output", ['[mqtt]\nconnect = "192.0.2.9"\nprefix = "a"\n[[publish]]', "[opcua]\n[[expose]]"])
@pytest.mark.parametrize(
    ("writable", "said"),
    [
        ("ack", ["writes ack changes cell:ack, the done bit"]),
        ("flags", ["writes flags changes cell:hr9.3, the failed bit"]),
        ("*", ["writes ack changes cell:ack, the done bit"]),
        ("ready", []),
        ("speed", []),
    ],
)
def test_an_answer_that_clients_may_write_draws_a_warning(tmp_path, output, writable, said):
    points = "ready,coil0", "ack,coil1", "flags,hr9", "speed,hr10"
    (tmp_path / "cell.csv").write_text("name,address,writable\n" + "".join(f"{each},true\n" for each in points))
    text = '[device.cell]\nprotocol = "modbus-tcp"\nconnect = "192.0.2.7"\npoints = "cell.csv"\n'
    text += row(trigger="cell:ready", done="cell:ack", failed="cell:hr9.3")
    text += f'{output}\nfrom = "cell"\nwritable = ["{writable}"]\n'
    warnings = [each for each in loaded(tmp_path, text).warnings if "bit of a handshake" in each]
    assert len(warnings) == len(said) and all(part in each for part, each in zip(said, warnings, strict=True))
