"""config/drive.toml stops the motor as its comments say."""

import itertools
import re

import pytest
import trio

from tests.fakes import FakeModbus
from tests.rig import ROOT
from tests.transfers.switched_plc import RUN, STOP, SwitchedPlc

RUNNING, STOPPED = [3000, 2], [0, 1]


@pytest.fixture
async def plant(rig):
    text = (ROOT / "config/drive.toml").read_text()
    text = re.sub(r"(?m)^connect = .*", 'connect = "127.0.0.1:$plc"', text)
    text = re.sub(r"(?m)^serial = .*(\nbaud = .*)?", 'connect = "127.0.0.1:$bus"', text)
    plc, drive = await rig.listen("plc", SwitchedPlc("xgb")), await rig.listen("bus", FakeModbus("rtu"))
    plc.info = RUN
    plc.put("D", 100, *RUNNING)
    await rig.start(text)
    await trio.sleep(2)
    assert (drive.words[4:6], plc.words("M", 100)) == (RUNNING, [0b111])
    return plc, drive


async def test_a_plc_in_stop_stops_the_motor_until_it_runs_again(plant, virtual_time):
    plc, drive = plant
    plc.info = STOP
    await trio.sleep(0.2)
    assert (drive.words[4:6], plc.words("M", 100)) == (STOPPED, [0b110])
    plc.info = RUN
    await trio.sleep(0.2)
    assert drive.words[4:6] == RUNNING


async def test_a_lost_plc_stops_the_motor(plant, virtual_time):
    plc, drive = plant
    plc.mute = True
    await trio.sleep(1.4)
    assert drive.words[4:6] == STOPPED


async def test_a_clean_stop_stops_the_motor(rig, plant, virtual_time):
    await rig.stop()
    assert plant[1].words[4:6] == STOPPED


async def test_an_unchanged_command_is_repeated_for_the_drives_own_timeout(plant, virtual_time):
    _, drive = plant
    await trio.sleep(5)
    times = [when for when, pdu in zip(drive.times, drive.asked, strict=True) if pdu[0] == 16]
    assert max(b - a for a, b in itertools.pairwise([*times, trio.current_time()])) < 0.61
