"""The longest waits that `check` prints, against arithmetic done by hand."""

from pathlib import Path

import pytest

from bridge.cli import waits
from bridge.settings.load import load
from tests.rig import ROOT, SCADA, STORE, device, route, transfer

SERVER = SCADA.replace("$scada", "502")


def printed(*parts):
    return [line.strip() for line in waits.lines(load(Path("f.toml"), "".join((STORE, *parts)).encode()))[1:]]


def on_bus(name, unit, **keys):
    return device(name, "modbus-rtu", serial="/bus", unit=unit, **keys)


def on_network(name, port=502, **keys):
    return device(name, connect=f"127.0.0.1:{port}", **keys)


def test_twelve_meters_and_two_drives_on_a_line():
    # At 9600 baud, the write's 8 + 8 characters and a silence take 20.3 ms. With timeout and guard, T is 1.1203 s.
    assert printed(
        *(on_bus(f"m{n}", n, timeout="500ms") for n in range(1, 13)),
        *(
            transfer(f"m{n}:hr0", f"store:hr{n}", every="5s", on_fail="zero", status=f"store:coil{n}")
            for n in range(1, 13)
        ),
        *(on_bus("fan", 20), transfer("store:hr100", "fan:hr5", every="100ms")),
        *(on_bus("pump", 21), transfer("store:hr101", "pump:hr5", every="1s")),
    ) == [
        "/bus at 9600 8N1, with 14 units",
        "A request that gets no reply holds the link for 1.12 s.",
        "A new value is sent within 2.34 s (every 100ms), 3.24 s (every 1s).",
        "If the 2 written units keep failing, the newest value is sent within 11.20 s of its read.",
        "A unit that is back is found within 11.20 s if it alone was dead, and within 145.64 s if 13 were.",
        "If a source here fails, status 0 is due within 9.48 s (every 5s).",
        "If a source here fails, its fallback is due within 9.48 s (every 5s).",
    ]


@pytest.mark.parametrize(
    ("units", "timeout", "found"),
    [(1, "2s", "4.00 s"), (1, "100ms", "1.10 s"), (2, "2s", "20.00 s"), (2, "50ms", "1.05 s")],
)
def test_a_unit_is_tried_sooner_when_alone_but_never_twice_in_a_second(units, timeout, found):
    devices = [on_network(f"m{n}", unit=n + 1, timeout=timeout) for n in range(units)]
    lines = printed(*devices, *(transfer(f"m{n}:hr0", f"store:hr{n}") for n in range(units)))
    assert lines[2:] == [f"A unit that is back is found within {found}."]


def test_stale_after_hastens_the_status_but_not_the_fallback():
    def due(**keys):
        copy = transfer("m:hr0", "store:hr0", every="100ms", status="store:coil0", **keys)
        return [line.partition("fails, ")[2] for line in printed(on_network("m", retries=2), copy)[3:]]

    assert due() == ["status 0 is due within 1.30 s (every 100ms)."]
    assert due(stale_after="1m") == ["status 0 is due within 5.10 s (every 100ms)."]
    assert due(stale_after="400ms", on_fail="zero") == [
        "status 0 is due within 400 ms (every 100ms).",
        "its fallback is due within 5.10 s (every 100ms).",
    ]


def test_a_status_bit_is_a_write_on_its_own_link():
    lines = printed(on_network("plc"), transfer("store:hr0", "store:hr1", status="plc:coil0"))
    assert "A new value is sent within 3.00 s (every 1s)." in lines


def test_a_link_that_only_clients_use_has_its_waits():
    assert printed(SERVER, on_network("m"), route("scada", "m")) == [
        "127.0.0.1:502, with 1 unit",
        "A request that gets no reply holds the link for 1.00 s.",
        "A unit that is back is found within 2.00 s.",
    ]


def test_second_names_broadcasts_and_unused_devices_are_no_units():
    lines = printed(
        *(on_bus("drive", 1), on_bus("again", 1), on_bus("all", 0), on_bus("spare", 2, timeout="9s")),
        *(transfer("store:hr0", f"{name}:hr{at}") for at, name in enumerate(("drive", "again", "all"))),
    )
    assert lines[0].endswith("with 1 unit")
    assert "If the written unit keeps failing, the newest value is sent within 5.60 s of its read." in lines


def test_without_a_link_nothing_is_said():
    assert printed(on_bus("unused", 1), transfer("store:hr0", "store:hr1")) == []


def test_a_thousand_devices_stay_short_and_the_worst_is_never_hidden():
    def plant(every):
        return [on_network(f"m{n}", n + 1) + transfer(f"store:hr{n}", f"m{n}:hr0", every=every(n)) for n in range(1000)]

    alike = printed(*plant(lambda n: "1s"))
    assert (alike[0], len(alike)) == ("127.0.0.1:1 and 999 alike, each with 1 unit", 5)
    unlike = printed(*plant(lambda n: f"{n + 1}s"))
    assert (unlike[-5], len(unlike)) == ("992 more links, at worst", 45)
    assert unlike[-3].endswith("11.00 s (every 9s), 12.00 s (every 10s), 1002.00 s (slower ones).")


async def test_check_prints_what_the_manual_shows_after_the_plan(rig):
    said = (await rig.command("check", ROOT / "config/drive.toml")).stdout
    *_, plan, section, verdict = said.split("\n\n")
    assert "command waits" in plan and " is good. " in verdict
    first_link = section.partition("192.0.2.10:2004")[0]
    assert f"```\n{first_link}...\n```" in (ROOT / "docs/commands.md").read_text()
