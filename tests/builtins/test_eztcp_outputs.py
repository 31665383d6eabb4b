"""The order among the masters of an ezTCP stand-in's outputs."""

import pytest
import trio

from bridge.cli import oneoff
from tests.builtins.eztcp import PULSE, file, gateway
from tests.fakes import FakeModbus, FakePlc
from tests.rig import device, until
from tests.wire import hx


async def outputs_after(plc, seconds):
    await trio.sleep(seconds)
    return plc.words("M", 1)[0]


async def reload(rig, clock, *parts):
    threshold, clock.autojump_threshold, clock.rate = clock.autojump_threshold, 5, 10  # the file is read in a thread
    await rig.reload(*parts)
    clock.autojump_threshold, clock.rate = threshold, 0


@pytest.mark.parametrize(("before", "value", "during"), [(3, "00", 0), (2, "FF", 1)])
async def test_a_pulse_outlasts_a_reset_and_returns_to_it(rig, virtual_time, before, value, during):
    plc = await gateway(rig, reset_on_disconnect=True)
    scada = await rig.connect()
    await scada.write(8, before)
    await scada.ask(f"69 0008 03E8 {value}")
    await scada.stream.aclose()
    assert [await outputs_after(plc, each) for each in (0.9, 0.2)] == [during, 0]


@pytest.mark.parametrize(
    ("write", "seen"), [("05 0008 FF00", [1, 1]), ("05 0008 0000", [0, 0]), ("06 0008 0003", [3, 2])]
)
async def test_a_write_during_a_pulse(rig, virtual_time, write, seen):
    plc = await gateway(rig)
    scada = await rig.connect()
    await scada.ask(PULSE)
    assert await scada.ask(write) == hx(write)
    assert [await outputs_after(plc, each) for each in (0.5, 1)] == seen


async def test_a_pulse_that_was_called_off_does_not_end_the_next(rig, virtual_time):
    plc = await gateway(rig)
    scada = await rig.connect()
    for each in (PULSE, "05 0008 0000", "69 0008 07D0 FF"):
        await scada.ask(each)
    assert [await outputs_after(plc, each) for each in (1.9, 0.2)] == [1, 0]


async def test_the_slaves_yield_to_a_pulse_but_not_to_a_client(rig, virtual_time):
    slave = await rig.listen("one", FakeModbus())
    slave.words[0] = 2
    plc = await gateway(rig, slaves=["one"], poll="300ms", reset_on_disconnect=True, more=device("one"))
    scada = await rig.connect()
    assert await outputs_after(plc, 0.35) == 2
    assert [await scada.ask(each) for each in ("05 0009 0000", PULSE)] == [hx("85 04"), hx(PULSE)]
    await scada.stream.aclose()
    assert await outputs_after(plc, 0.05) == 3
    slave.words[0] = 4
    assert [await outputs_after(plc, each) for each in (0.85, 0.2)] == [5, 4]
    slave.scope.cancel()
    assert await outputs_after(plc, 10) == 0


@pytest.mark.parametrize("reloaded", [False, True])
async def test_a_reset_while_the_plc_is_away_in_mid_pulse(rig, virtual_time, reloaded):
    plc = await gateway(rig, reset_on_disconnect=True)
    scada = await rig.connect()
    await scada.write(8, 3)
    await scada.ask("69 0008 03E8 00")
    plc.scope.cancel()
    await trio.sleep(2)
    await scada.stream.aclose()
    await trio.sleep(2)
    if reloaded:
        await reload(rig, virtual_time, *file(reset_on_disconnect=True, comment="new"))
    await rig.listen("plc", plc)
    assert await outputs_after(plc, 20) == 0


async def test_a_write_after_a_reload_replaces_the_pending_end_of_a_pulse(rig, virtual_time):
    plc = await gateway(rig)
    scada = await rig.connect()
    await scada.ask(PULSE)
    plc.scope.cancel()
    await reload(rig, virtual_time, *file(comment="new"))
    await rig.listen("plc", plc)
    while await scada.ask("05 0008 FF00") != hx("05 0008 FF00"):
        await trio.sleep(0.02)
    assert await outputs_after(plc, 20) == 1


async def test_a_pulse_ends_on_its_own_plc_when_the_name_moves(rig, virtual_time):
    plc, other = await gateway(rig), await rig.listen("other", FakePlc())
    other.put("M", 1, 1)
    await (await rig.connect()).ask("69 0008 2710 FF")
    await reload(rig, virtual_time, *(each.replace("$plc", "$other") for each in file()))
    await until(lambda: plc.words("M", 1) == [0])
    assert await outputs_after(other, 20) == 1


async def test_a_stop_resets_once_and_quietly(rig, virtual_time, caplog):
    plc = await gateway(rig, reset_on_disconnect=True)
    scada = await rig.connect()
    await scada.write(8, 3)
    await scada.ask("69 0008 03E8 00")
    await rig.stop()
    assert plc.words("M", 1) == [0] and "CANNOT" not in caplog.text and "GAVE UP" not in caplog.text


@pytest.mark.parametrize("wait", [True, False])
async def test_the_pulse_command_stays_connected_for_the_pulse(rig, virtual_time, wait):
    io = await rig.listen("io", FakeModbus())
    target = oneoff.DeviceUrl(rig.fill("modbus-tcp://127.0.0.1:$io"), {})
    rig.nursery.start_soon(oneoff.pulse, target, "coil8", "2s", True, wait)
    await until(lambda: io.asked)
    await trio.sleep(1.9)
    assert bool(io.peers) == wait
    await until(lambda: not io.peers, 0.2)
