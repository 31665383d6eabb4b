"""The bridge keeps every rule beside a MELSEC, and each bug that is planted in its client breaks one."""

from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import pytest

from bridge.traffic.late_replies import LateReplies
from protocols.melsec import driver, frames
from protocols.melsec.devices import CpuFamily
from protocols.melsec.driver import MelsecDriver
from tests.simulation.families import MELSEC
from tests.simulation.melsec.plant import Melsec
from tests.simulation.melsec.world import PortLink
from tests.simulation.plant import Cell, Fault, Line, Plant, Quirk, Row, Station, cells
from tests.simulation.run import run_seed

_pack_bits, _unpack_bits, _radix, _open = frames.pack_bits, frames.unpack_bits, CpuFamily.radix, PortLink.open


def _swap_halves(data):
    return bytes(byte >> 4 | byte << 4 & 0xF0 for byte in data)


async def _open_twice(link, nursery):
    await _open(link, nursery)
    return await _open(link, nursery)


def short_day(*, frame="3e", udp=False, in_flight=1):
    """An FX5 that stalls, refuses a range and goes to STOP. Two of its rows have replies that look alike."""
    plc = Melsec("plc", "melsec", Line("plc.invalid", 0.2, udp=udp, in_flight=in_flight), None, 0.01, retries=0)
    plc.cpu, plc.frame, plc.quirks = "fx5", frame, [Quirk("refuses", frozenset([Cell("plc", "R:d", 0)]))]
    drive = Station("drive", "modbus-tcp", Line("drive.invalid", 0.2), 1, 0.005)
    rows = [
        Row(cells("plc", "D:d", 0, 2), cells("drive", "hr", 0, 2), 0.5, 0.7, on_fail="zero", fails_on_stop=True),
        Row(cells("plc", "W:X", 26, 2), cells("drive", "hr", 10, 2), 0.3, 0.7),
        Row(cells("plc", "W:X", 2000, 2), cells("drive", "hr", 30, 2), 0.4, 0.7),
        Row(cells("plc", "R:d", 0, 2), cells("drive", "hr", 20, 2), 1.1, 0.7),
        Row(cells("plc", "X:o", 16, 2), cells("drive", "coil", 0, 2), 0.7, 2.3, kind="interlock"),
        Row(cells("drive", "coil", 50, 2), cells("plc", "Y:o", 16, 2), 0.7, 2.3, kind="interlock"),
    ]
    faults = [Fault("stall", "plc", 1.15 + 1.2 * at, 1.53 + 1.21 * at) for at in range(4)]
    faults.append(Fault("stop", "plc", 24, 27))
    return Plant({"plc": plc, "drive": drive}, rows, faults=faults, stop_at=28)


# The rule that must catch it, the plant's settings, and the patches.
BUGS = {
    "X and Y of an FX5 in hex": (
        "writes_stay_in_bounds",
        {},
        patch.object(CpuFamily, "radix", lambda *asked: 16 if _radix(*asked) == 8 else _radix(*asked)),
    ),
    "a late 3E reply is taken": (
        "values_land_in_their_place",
        {},
        patch.object(MelsecDriver, "reconnects_on_timeout", False),
        patch.object(LateReplies, "add", lambda *_: None),
    ),
    "a late 3E datagram is taken": (
        "values_land_in_their_place",
        {"udp": True},
        patch.object(MelsecDriver, "reconnects_on_timeout", False),
        patch.object(MelsecDriver, "new_port_each_request", False),
        patch.object(LateReplies, "add", lambda *_: None),
    ),
    "an end code is taken as data": (
        "values_land_in_their_place",
        {},
        patch.object(driver, "data_of", lambda size, body: body[2 : 2 + size]),
    ),
    "bits are read from the wrong half": (
        "values_land_in_their_place",
        {},
        patch("protocols.melsec.frames.unpack_bits", lambda data, count: _unpack_bits(_swap_halves(data), count)),
    ),
    "bits are written to the wrong half": (
        "values_land_in_their_place",
        {},
        patch("protocols.melsec.frames.pack_bits", lambda data, count: _swap_halves(_pack_bits(data, count))),
    ),
    "STOP is not noticed": (
        "p5_a_failed_source_brings_its_fallback",
        {},
        patch.object(MelsecDriver, "mode_of", lambda *_: "run"),
    ),
    "requests are sent ahead": (
        "nothing_is_sent_ahead",
        {"frame": "4e", "in_flight": 8},
        patch.object(MelsecDriver, "one_at_a_time", False),
    ),
    "a port is dialled twice": ("a_port_gets_one_connection", {}, patch.object(PortLink, "open", _open_twice)),
}


def broken_rules(plant):
    violations, _ = MELSEC.check(plant, MELSEC.simulate(plant, 1, check_every=10))
    return {each.rule for each in violations}


@pytest.mark.parametrize("settings", [{}, {"udp": True}, {"frame": "4e"}], ids=str)
def test_the_short_day_breaks_no_rule_without_a_bug(settings):
    assert not broken_rules(short_day(**settings))


@pytest.mark.parametrize("bug", BUGS)
def test_the_checker_catches_a_planted_bug(bug):
    rule, settings, *patches = BUGS[bug]
    with ExitStack() as planted:
        for each in patches:
            planted.enter_context(each)
        assert rule in broken_rules(short_day(**settings))


def test_random_plants_keep_every_rule():
    counts = Counter()
    for seed in range(1, 4):
        _, _, violations, judged = run_seed(seed, family=MELSEC)
        assert not violations, f"see python -m tests.simulation.run --family melsec --trace {seed}"
        counts += judged
    assert counts["transactions with a MELSEC"] and counts["requests of clients"]
