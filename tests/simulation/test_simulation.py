"""The bridge in simulated plants, and the checker against bugs that are planted in it."""

from unittest.mock import patch

import pytest

from bridge.polling.copy import Copy
from bridge.polling.status import StatusBit
from bridge.polling.transfer import Transfer
from bridge.traffic.admission import Admission
from bridge.traffic.debts import Debts
from tests.simulation.checker import check
from tests.simulation.generate import generate
from tests.simulation.plant import Cell, Fault, Line, Plant, Row, Station, cells
from tests.simulation.run import run_seed
from tests.simulation.world import simulate

_fresh_until, _leave, _begin = Copy.fresh_until, Transfer.leave, StatusBit.begin


def _begin_without_waiting(bit, now):
    for copy in bit.copies:
        bit.written(copy)
    return _begin(bit, now)


# By the rule that must catch it.
BUGS = {
    "cleared_in_time": patch.object(Copy, "fresh_until", lambda copy, heard: _fresh_until(copy, heard) + 1000),
    "data_before_status": patch.object(StatusBit, "begin", _begin_without_waiting),
    "zero_before_fallback": patch.object(StatusBit, "allows_fallback", lambda bit, elsewhere: True),
    "left_safe": patch.object(Transfer, "leave", lambda transfer, last_word: _leave(transfer, None)),
    "commands_go_first": patch("bridge.traffic.turns.WRITES_IN_A_ROW", 0),
    "reads_keep_a_share": patch("bridge.traffic.turns.WRITES_IN_A_ROW", 20),
    "the_dead_take_a_tenth": patch.object(Admission, "refusal", lambda *_: None),
    "values_land_in_their_place": patch.object(Debts, "add", lambda *_: None),
}


def bad_day():
    """Meters, a drive and a slow PLC, with the faults in which random plants show a bug only rarely."""
    bus = Line("bus", 0.2, 19200)
    stations = [Station("plc", "modbus-tcp", Line("plc.invalid", 0.3), 1, 0.06)]
    stations += [Station(name, "modbus-rtu", bus, unit, 0.02) for unit, name in enumerate(("drive", *"abcdef"), 1)]
    rows = [Row(cells("plc", "hr", 0, 1), cells("drive", "hr", 0, 1), 0.1, 0.9, command=True, on_change=True)]
    for name in "abcdef":
        for at in (0, 200, 400):
            row = Row(cells(name, "ir", at, 2), cells("plc", "hr", 10 * len(rows), 2), 0.3, 3.1, on_change=at < 400)
            row.status, row.on_fail, row.on_exit = Cell("plc", "coil", 10 * len(rows)), "zero", "preset"
            row.preset = 7
            rows.append(row)
    faults = [Fault("stall", name, 3 + 2 * at, 3.7 + 2.2 * at) for at, name in enumerate("abcabc")]
    faults += [Fault("restart", "plc", 34, 34.1), *(Fault("off", name, 20, 40) for name in "abc")]
    return Plant({each.name: each for each in stations}, rows, full=True, faults=faults, stop_at=38)


def broken_rules(plant):
    violations, _ = check(plant, simulate(plant, 1))
    return {each.rule for each in violations}


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_random_plant_keeps_every_rule(seed):
    _, _, violations, judged = run_seed(seed)
    assert not violations, f"see python -m tests.simulation.run --trace {seed}"
    assert judged["values written"] and judged["commands"]


def test_a_bad_day_keeps_every_rule():
    assert broken_rules(bad_day()) == set()


@pytest.mark.parametrize("rule", BUGS)
def test_the_checker_catches_a_planted_bug(rule):
    plants = [bad_day(), *map(generate, range(1, 31))]
    with BUGS[rule]:
        assert any(rule in broken_rules(plant) for plant in plants)
