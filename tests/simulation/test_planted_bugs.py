"""The checker can fail: each bug that is planted in the bridge breaks a rule that the same plant otherwise keeps."""

from unittest.mock import patch

import pytest

from bridge.daemon.runtime import Bridge
from bridge.traffic.admission import Admission
from bridge.traffic.late_replies import LateReplies
from bridge.transfers.copy import Copy
from bridge.transfers.status import StatusBit
from bridge.transfers.transfer import Transfer
from tests.simulation.checker import check
from tests.simulation.generate import generate
from tests.simulation.plant import Cell, Fault, Line, Plant, Row, Station, cells
from tests.simulation.world import simulate

_fresh_until, _leave, _begin = Copy.fresh_until, Transfer.leave, StatusBit.begin


def _begin_without_waiting(bit, now):
    for copy in bit.copies:
        bit.written(copy)
    return _begin(bit, now)


def _broken_invariant(bridge):
    raise AssertionError("planted")


# By the rule that must catch it.
BUGS = {
    "p3_failures_keep_to_their_share": patch.object(Admission, "refusal", lambda *_: None),
    "cleared_in_time": patch.object(Copy, "fresh_until", lambda copy, heard: _fresh_until(copy, heard) + 1000),
    "data_before_status": patch.object(StatusBit, "begin", _begin_without_waiting),
    "zero_before_fallback": patch.object(StatusBit, "allows_fallback", lambda bit, elsewhere: True),
    "left_safe": patch.object(Transfer, "leave", lambda transfer, exit_value: _leave(transfer, None)),
    "commands_go_first": patch("bridge.traffic.queue.WRITES_IN_A_ROW", 0),
    "reads_keep_a_share": patch("bridge.traffic.queue.WRITES_IN_A_ROW", 20),
    "values_land_in_their_place": patch.object(LateReplies, "add", lambda *_: None),
    "no_internal_error": patch.object(Bridge, "check_invariants", _broken_invariant),
}


def crowded_day():
    """A full line, a slow PLC and stalls of meters whose replies look alike, which random plants seldom have."""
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
    # Stalls of many lengths, so that one ends while another request of the same meter is out.
    faults = [Fault("stall", name, 3 + at, 3.5 + 1.2 * at) for at, name in enumerate("abcdefabcd")]
    return Plant({each.name: each for each in stations}, rows, full=True, faults=faults, stop_at=16)


def plants_for(rule):
    if rule in ("reads_keep_a_share", "values_land_in_their_place"):
        yield crowded_day()
    # The plants before these do not show it.
    first = {"cleared_in_time": 4, "data_before_status": 50, "commands_go_first": 31}.get(rule, 1)
    yield from map(generate, range(first, first + 60))


def broken_rules(plant):
    violations, _ = check(plant, simulate(plant, 1, check_every=10))
    return {each.rule for each in violations}


@pytest.mark.parametrize("rule", BUGS)
def test_the_checker_catches_a_planted_bug(rule):
    for plant in plants_for(rule):
        with BUGS[rule]:
            is_caught = rule in broken_rules(plant)
        if is_caught and rule not in broken_rules(plant):
            return
    pytest.fail("no plant shows this bug")
