import itertools

import pytest
import trio

from bridge.settings.load import load
from tests.fakes import FakeModbus, FakePlc
from tests.rig import device, transfer

STATUS = "plc:M100.3"


@pytest.fixture
async def plant(rig):
    meter, plc = await rig.listen("meter", FakeModbus()), await rig.listen("plc", FakePlc())

    async def start(*transfers, **keys):
        await rig.start(device("meter", **keys), device("plc", "xgt", keep_alive="0s"), *transfers)
        await trio.sleep(0.1)
        return meter, plc

    return start


async def test_floats_land_as_reals_and_bits_as_bits(plant, virtual_time):
    meter, plc = await plant(
        transfer("meter:30001", "plc:D1000", 2, type="f32"), transfer("meter:coil3", "plc:M1.F", 3)
    )
    meter.words[:4], meter.bits[3:6] = [0x4366, 0x8000, 0xC148, 0], [1, 0, 1]
    plc.put("M", 1, 0x0001, 0x8001)
    await trio.sleep(1)
    assert plc.words("D", 1000, 5) == [0x8000, 0x4366, 0, 0xC148, 0]
    assert plc.words("M", 1, 2) == [0x8001, 0x8002]


@pytest.mark.parametrize(("delay", "period"), [(0.07, 0.25), (0.6, 0.75)])
async def test_cycles_neither_drift_nor_pile_up(plant, virtual_time, delay, period):
    meter, _ = await plant(transfer("meter:hr0", "plc:D0", every="250ms"))
    meter.delay = delay
    await trio.sleep(10)
    assert {round(b - a, 2) for a, b in itertools.pairwise(meter.times[2:])} == {period}


async def test_on_change_writes_little_and_refreshes_a_restarted_plc(plant, virtual_time):
    meter, plc = await plant(transfer("meter:hr0", "plc:D0", write="on_change", refresh="10s"))
    await trio.sleep(3)
    assert len(plc.asked) == 1
    meter.words[0] = 5
    await trio.sleep(1)
    assert plc.words("D", 0) == [5]
    plc.memory.clear()
    await trio.sleep(11)
    assert (plc.words("D", 0), len(plc.asked)) == ([5], 3)


@pytest.mark.parametrize(
    ("keys", "left"),
    [({}, [1000, 1001]), ({"on_fail": "zero"}, [0, 0]), ({"preset": -1}, [0xFFFF] * 2), ({"preset": [3, 4]}, [3, 4])],
)
async def test_a_failed_source_clears_the_status_and_then_does_as_told(plant, virtual_time, keys, left):
    meter, plc = await plant(transfer("meter:hr0", "plc:D0", 2, status=STATUS, **keys))
    assert plc.words("M", 100) == [8]
    meter.mute = True
    plc.names.clear()
    await trio.sleep(4)
    assert (plc.words("D", 0, 2), plc.words("M", 100), plc.names[0]) == (left, [0], "%MX1603")
    meter.mute = False
    await trio.sleep(6)
    assert (plc.words("D", 0, 2), plc.words("M", 100)) == ([1000, 1001], [8])


async def test_the_status_falls_while_a_slow_cycle_has_not_failed_yet(plant, virtual_time):
    meter, plc = await plant(transfer("meter:hr0", "plc:D0", status=STATUS), timeout="1h")
    meter.mute = True
    await trio.sleep(4.1)
    assert plc.words("M", 100) == [0]


async def test_the_status_is_off_while_the_copy_cannot_be_written(plant, virtual_time):
    _, plc = await plant(transfer("meter:hr0", "plc:D9000", status=STATUS))
    assert "%MX1603" in plc.names and plc.words("M", 100) == [0]


async def test_the_heartbeat_outlives_the_source_and_a_stop_clears_the_status(rig, plant, virtual_time):
    meter, plc = await plant(transfer("meter:hr0", "plc:D0", status=STATUS, heartbeat="plc:D9"))
    meter.delay = 0.9
    await trio.sleep(5)
    assert (plc.words("D", 9), plc.words("M", 100)) == ([6], [8])
    await rig.stop()
    assert plc.words("M", 100) == [0]


@pytest.mark.parametrize(("every", "warnings"), [("400ms", 0), ("300ms", 1)])
def test_a_busy_line_gets_a_warning(tmp_path, every, warnings):
    text = device("a", "modbus-rtu", serial="bus") + device("b", connect="127.0.0.1")
    # 8 + 245 characters and two silences take 271 ms at 9600 baud.
    config = load(tmp_path / "f.toml", (text + transfer("a:hr0", "b:hr0", 120, every=every)).encode())
    assert len(config.warnings) == warnings
    assert all("90%" in each for each in config.warnings)
