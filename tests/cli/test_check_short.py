"""What `check` prints for a person at a terminal, and what it keeps for scripts."""

import csv
import io
import re
import sys

import pytest

from bridge.cli.main import main
from tests.rig import device, route, server, transfer

PLANT = device("meter", "modbus-rtu", serial="/bus", units="1-12", profile="eastron-sdm630")
PLANT += device("plc", "xgt", connect="127.0.0.1:2004")
SCADA = server("scada").replace("$scada", "502")
POINTS = ["voltage_l?", "energy"]
READINGS = transfer("meter", "plc:D1000", points=POINTS, stride=10, every="2s")


@pytest.fixture
def check(tmp_path, capsys):
    def run(text, *options):
        (tmp_path / "plant.toml").write_text(PLANT + text)
        main(["check", str(tmp_path / "plant.toml"), *options], standalone_mode=False)
        return capsys.readouterr().out

    return run


def cells(text):
    return [re.split(r"  +", line) for line in text.splitlines()]


def test_a_terminal_gets_the_short_form_and_a_pipe_every_row_and_column(check, monkeypatch):
    piped = check(READINGS)
    assert len(re.findall(r"^meter\d+:", piped, re.MULTILINE)) == 48 and "command waits" in piped
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert check(READINGS) == check(READINGS, "--short") != piped
    assert check(READINGS, "--long") == piped


def test_a_group_shows_its_first_device_and_where_it_ends(check):
    devices, transfers, plan, *_ = check(READINGS + transfer("meter3:ir0", "plc:D0"), "--short").split("\n\n")
    assert cells(devices)[0] == ["device", "meter1..meter12", "modbus-rtu", "/bus at 9600 8N1, units 1-12"]
    assert [row[1] for row in cells(transfers)[4:]] == [
        "plc:D1006..D1007",
        "43 more rows of this group; --long shows them",
        "plc:D1116..D1117",
        "plc:D0",
    ]
    assert "baud rate" in plan and "estimate" in plan


def test_the_routes_of_a_group_are_folded_too(check):
    assert "43 more rows" in check(SCADA + route("scada:hr0", "meter", points=POINTS, stride=10), "--short")


@pytest.mark.parametrize(
    ("more", "links"),
    [
        ("", []),
        (SCADA + route("scada:hr0", "plc:D0", read_only=True), []),
        (SCADA + route("scada:hr0", "plc:D0"), ["127.0.0.1:2004"]),
        (transfer("plc:D0", "meter1:hr0", every="2s"), ["/bus at 9600 8N1"]),
        (transfer("meter1:energy", "plc:D0", every="2s", on_fail="zero"), ["127.0.0.1:2004"]),
    ],
    ids=["readings", "read-only route", "writable route", "setpoint", "fallback"],
)
def test_only_a_link_that_may_carry_commands_has_their_waits(check, more, links):
    heading, *rows = cells(check(READINGS + more, "--short").split("\n\n")[-3])
    assert ("command waits" in heading) == bool(links)
    assert [row[0] for row in rows if len(row) > 6] == links


def test_the_layout_says_what_the_bridge_does_in_its_last_column(check, tmp_path):
    (tmp_path / "drive.csv").write_text("name,address,type,writable\nspeed,hr0,u16,true\n")
    text = device("drive", connect="127.0.0.1", points="drive.csv") + SCADA + route("scada:hr0", "meter1:energy")
    text += transfer("meter1:energy", "plc:D0") + transfer("plc:D10", "drive:speed")
    heading, *rows = csv.reader(io.StringIO(check(text, "--csv", "layout")))
    assert [(row[1], row[heading.index("access")], row[-1]) for row in rows] == [
        ("scada:hr0", "read", "serves"),
        ("plc:D0", "read", "writes"),
        ("plc:D10", "write", "reads"),
    ]
