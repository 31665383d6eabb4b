"""The stop benchmark runs, and it can fail. Its times are not judged here."""

import re
import struct

import pytest
import trio

from benchmarks import stop
from benchmarks.stop_plant import REGISTERS, reading


async def test_a_stop_reaches_the_drive(tmp_path):
    trial = stop.Trial(tmp_path, seed=1)
    await trial.run(seconds=0)
    ((_, wait, arrived),) = trial.stops
    assert arrived and wait > 0 and not trial.wrong


@pytest.mark.parametrize(("unit", "age", "status"), [(3, 0, 0), (4, 0, 1), (3, 5, 1)])
async def test_a_value_of_another_meter_or_an_earlier_second_fails_the_run(tmp_path, capsys, unit, age, status):
    trial, now = stop.Trial(tmp_path, seed=1), trio.current_time()
    trial.stops += [stop.Stop(stop.AT_RANDOM, wait, True) for wait in (0.1, 0.2, 2 * stop.BOUND)]
    data = struct.pack(">4f", *(reading(unit, register, int(now) - age) for register in REGISTERS))
    trial.judge(list(struct.unpack(">8H", data)), 3, now, is_copy=False)
    assert stop.report(trial) == status
    assert re.search(r"^all +3 +0.20 s +4.63 s +2.00 +1$", capsys.readouterr().out, re.MULTILINE)
