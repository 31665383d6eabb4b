"""The installed command."""

import json
import re
import socket

import pytest

from tests.fakes import FakeModbus, FakePlc
from tests.rig import PANEL, ROOT, SCADA, STORE, device, route

COMMANDS = [
    "simulate",
    "discover",
    "import",
    "run",
    "check",
    "demo",
    "read",
    "write",
    "scan",
    "identify",
    "pulse",
    "console",
    "profiles",
    "user",
]


async def test_help_and_version(rig):
    assert re.findall(r"^  (\w+)  ", (await rig.command("--help")).stdout, re.MULTILINE) == sorted(COMMANDS)
    assert re.fullmatch(r"fieldbridge \d+\.\d+\.\d+\n", (await rig.command("--version")).stdout)


async def test_check_resolves_both_ends_and_opens_nothing(rig):
    plc = await rig.listen("plc", FakePlc())
    rig.closing.enter_context(socket.create_server(("127.0.0.1", rig.at["scada"])))
    path = rig.write(SCADA, device("plc", "xgt"), route("scada:40001", "plc:%DB1000", 100))
    done = await rig.command("check", path)
    assert (done.returncode, plc.connections) == (0, 0)
    assert "scada:hr0..hr99  any   plc:D500..D599" in done.stdout
    done = await rig.command("run", path)
    assert done.returncode == 1 and "another program has the port" in done.stderr


async def test_check_writes_a_map_and_estimates_the_bus_load(rig):
    example = ROOT / "config/meters-to-plc.toml"
    assert re.search(r"/dev/ttyUSB0 at 19200 8N1 +\d+%", (await rig.command("check", example)).stdout)
    assert "\r\n주반 전압,main:30001,plc:D1000,3,f32" in (await rig.command("check", example, "--csv")).stdout


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("run absent.toml", 2, "cannot read it"),
        ("run bridge.toml", 2, "bridge.toml:2: unknown key 'rout'; did you mean route?"),
        ("read 127.0.0.1 hr0", 2, "is not a URL"),
        ("read modbus-tpc://127.0.0.1 hr0", 2, "did you mean modbus-tcp?"),
        ("read modbus-tcp://127.0.0.1:$none 4001", 2, "not a Modbus address"),
        ("write modbus-tcp://127.0.0.1:$none hr0 70000", 2, "does not fit"),
        ("write xgt://127.0.0.1:$none M10.A 1", 2, "add --cpu"),
        ("pulse modbus-tcp://127.0.0.1:$none coil8 11s", 2, "a pulse lasts"),
        ("read modbus-tcp://127.0.0.1:$none hr0", 1, "check its power, cable, address and port"),
        ("read modbus-rtu://./absent hr0", 1, "plug the adapter in"),
        ("console --socket absent", 1, "is the bridge running?"),
    ],
)
async def test_a_mistake_gets_words_and_its_exit_status(rig, arguments, status, words):
    rig.write(SCADA, "rout = 1\n")
    done = await rig.command(*arguments.split())
    assert done.returncode == status and words in done.stderr


async def test_read_and_write(rig):
    plc = await rig.listen("plc", FakePlc("xgb"))
    url = "xgt://127.0.0.1:$plc"
    await rig.command("write", url, "D500", "-12.5", "0.1", "--type", "f32")
    await rig.command("write", url, "M172.C", "on", "--cpu", "xgb")
    assert (plc.words("D", 500, 2), plc.words("M", 172)) == ([0, 0xC148], [0x1000])
    assert (await rig.command("read", url, "D500", "2")).stdout == "D500  0\nD501  49480\n"
    assert json.loads((await rig.command("read", url, "D500", "2", "--type", "f32", "--json")).stdout)["values"] == [
        -12.5,
        0.1,
    ]


async def test_scan_finds_the_units_even_those_that_refuse(rig):
    rig.on_line("bus", FakeModbus("rtu", units={3, 5})).holes = {0}
    done = await rig.command("scan", "modbus-rtu://$bus?baud=115200", "--units", "2-5", "--timeout", "700ms", "--json")
    assert json.loads(done.stdout) == {"units": [3, 5]}


async def test_identify_tells_a_plcs_family_and_state(rig):
    await rig.start(PANEL.replace(" }", ', cpu = "xgi" }'), STORE, route("panel", "store"))
    found = json.loads((await rig.command("identify", "xgt://127.0.0.1:$panel", "--json")).stdout)
    assert (found["family"], found["state"]) == ("XGI", "run")


async def test_the_demo_shows_values_moving(demo_ports, rig):
    done = await rig.command("demo", "--seconds", "4")
    assert done.returncode == 0 and "console --socket" in done.stdout
    assert "OPC UA is at opc.tcp://127.0.0.1:" in done.stdout
    assert len(set(re.findall(r"as REALs +(2\d\d\.\d)", done.stdout))) > 1
    assert re.search(r"in tenths +2\d{3}  2\d{3}  2\d{3}\n", done.stdout)
    assert re.search(r"as a block +(2\d\d\.\d  ){3}30\d\d\.", done.stdout)
    assert re.search(r"are fresh +1(  1){11}", done.stdout)
