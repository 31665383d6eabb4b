"""The point store, used as a new output would use it: with nothing else of the bridge."""

import time
from decimal import Decimal

import pytest
import trio

from bridge.points.reading import Quality
from bridge.points.store import UnknownName
from bridge.points.writes import Refusal, WriteRefused, any_writable
from protocols.model import Cause, Fault
from tests.fakes import FakeModbus
from tests.rig import STORE, device, transfer

POINTS = """name,address,type,scale,scale_from,invalid,writable
volts,hr0,u16,0.1,,,
setpoint,hr1,u16,0.5,,,yes
limit,hr2,i16,,,,yes
absent,hr3,u16,,,1003,
power,hr6,u16,,factor,,yes
factor,hr7,i16,,,,yes
far,hr500,u16,,,,yes
run,coil0,,,,,yes
"""
METER = device("meter", points="p.csv", retries=0)


async def start(rig, *parts, fake=None):
    (rig.folder / "p.csv").write_text(POINTS)
    meter = await rig.listen("meter", fake or FakeModbus())
    meter.words[7] = 1
    bridge = await rig.start(STORE, *(parts or [METER]))
    return meter, bridge.points


def seen(readings):
    return [(each.value, each.quality.value) for each in readings]


def names(values):
    return [each.point.name for each in values]


def test_each_cause_of_a_failed_read_is_a_quality():
    assert [Quality.of_failure(Fault(cause, "")).value for cause in Cause] == [cause.value for cause in Cause]


async def test_read_subscribe_and_latest_agree_on_value_quality_and_time(rig, virtual_time):
    meter, store = await start(rig)
    meter.holes = {500}
    wanted, rounds, began = ["VOLTS", "power", "absent", "far"], [], time.time()
    assert seen([store.latest("meter", "volts")]) == [(None, "waiting")]
    store.subscribe("meter", wanted, 1, rounds.append)
    await trio.sleep(1.5)
    for readings in (rounds[-1], await store.read("meter", wanted), [store.latest("meter", each) for each in wanted]):
        assert seen(readings) == [(100.0, "good"), (10060, "good"), (None, "invalid"), (None, "address")]
        good, _, _, failed = readings
        assert began - 1 < good.source_time <= time.time() and failed.source_time is None


async def test_latest_keeps_the_last_value_and_says_why_there_is_no_newer(rig, virtual_time):
    meter, store = await start(rig, METER, transfer("meter:limit", "store:hr0"))
    rounds = []
    store.subscribe("meter", ["volts"], 1, rounds.append)
    await trio.sleep(2)
    meter.mute = True
    await trio.sleep(6)
    assert seen(store.latest("meter", name) for name in ("volts", "limit")) == [(100.0, "timeout"), (1002, "timeout")]
    assert seen(rounds[-1]) == [(None, "timeout")]


async def test_a_value_grows_stale_while_its_read_hangs(rig, virtual_time):
    meter, store = await start(rig, device("meter", points="p.csv", timeout="30s"))
    store.subscribe("meter", ["volts"], 1, lambda readings: None)
    await trio.sleep(1.5)
    meter.mute = True
    await trio.sleep(5)
    latest = store.latest("meter", "volts")
    assert seen([latest]) == [(100.0, "stale")] and 4 < latest.age < 7


async def test_unknown_names_and_impossible_subscriptions_are_refused(rig):
    _, store = await start(rig)
    with pytest.raises(UnknownName, match="no device is called 'metre'"):
        store.latest("metre", "volts")
    with pytest.raises(UnknownName, match="meter has no point called 'amps'"):
        await store.read("meter", ["amps"])
    for wanted, every in (([], 1), (["volts"], 0), (["volts"], float("nan"))):
        with pytest.raises(ValueError, match="subscription"):
            store.subscribe("meter", wanted, every, print)


async def test_closing_the_last_subscription_ends_the_traffic(rig, virtual_time):
    meter, store = await start(rig)
    rounds = []
    subscription = store.subscribe("meter", ["volts"], 0.1, rounds.append)
    await trio.sleep(2)
    subscription.close()
    subscription.close()
    rounds.clear()
    await trio.sleep(0.5)
    meter.asked.clear()
    await trio.sleep(5)
    assert not (rounds or meter.asked or store.polled())
    rig.bridge.check_invariants()


async def test_a_subscription_follows_its_names_through_reloads(rig, virtual_time):
    _, store = await start(rig)
    rounds = []
    store.subscribe("meter", ["volts", "limit"], 1, rounds.append)

    async def after_reload(points, *parts):
        (rig.folder / "p.csv").write_text(points)
        await rig.reload(STORE, *parts)
        rounds.clear()
        await trio.sleep(3)
        rig.bridge.check_invariants()
        return {tuple(reading.value for reading in each) for each in rounds}

    assert await after_reload("name,address\nvolts,hr20\n", METER) == {(1020,)}
    assert await after_reload(POINTS) == set()
    assert await after_reload(POINTS, METER) == {(100.0, 1002)}


async def test_twelve_devices_some_dead_are_subscribed_during_a_reload(rig, virtual_time):
    group = device("meter", units="1-12", points="p.csv", timeout="50ms", retries=0)
    _, store = await start(rig, group, fake=FakeModbus(units=set(range(1, 10))))
    last = {}
    async with trio.open_nursery() as nursery:
        nursery.start_soon(rig.reload, STORE, group, transfer("meter1:volts", "store:hr0"))
        for unit in range(1, 13):
            store.subscribe(f"meter{unit}", ["volts"], 1, lambda readings: last.update({readings.device: readings}))
            rig.bridge.check_invariants()
            await trio.sleep(0.004)
    await trio.sleep(5)
    rig.bridge.check_invariants()
    values = [reading.value for unit in range(1, 13) for reading in last[f"meter{unit}"]]
    assert values == [100.0] * 9 + [None] * 3


async def test_a_listener_that_fails_stops_no_other(rig, virtual_time, caplog):
    _, store = await start(rig)
    rounds = []
    store.subscribe("meter", ["volts"], 1, lambda readings: 1 / 0)
    store.subscribe("meter", ["volts"], 1, rounds.append)
    await trio.sleep(2.5)
    assert len(rounds) >= 3 and "internal error" in caplog.text
    caplog.clear()


async def test_a_write_says_which_step_the_device_took(rig):
    meter, store = await start(rig)
    result = await store.write("meter", {"setpoint": 21.3, "power": Decimal(120), "run": True}, any_writable)
    assert [each.value for each in result.confirmed] == [21.5, 120, True] and not result.fault
    assert (meter.words[1], meter.words[6], meter.bits[0]) == (43, 12, 1)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"amps": 1}, Refusal.UNKNOWN_POINT),
        ({"volts": 1}, Refusal.NOT_WRITABLE),
        ({"far": 1}, Refusal.NOT_WRITABLE),
        ({"limit": "1"}, Refusal.WRONG_TYPE),
        ({"limit": True}, Refusal.WRONG_TYPE),
        ({"limit": float("nan")}, Refusal.WRONG_TYPE),
        ({"run": 1}, Refusal.WRONG_TYPE),
        ({"limit": 32768}, Refusal.OUT_OF_RANGE),
        ({"power": 655360}, Refusal.OUT_OF_RANGE),
        ({"power": 10, "factor": 0}, Refusal.CONFLICT),
    ],
)
async def test_one_bad_value_refuses_the_whole_write(rig, values, reason):
    meter, store = await start(rig)
    before = list(meter.words), list(meter.bits)
    with pytest.raises(WriteRefused) as refusal:
        await store.write("meter", {"setpoint": 1} | values, lambda point: point.name != "far")
    assert refusal.value.reason is reason and (meter.words, meter.bits) == before


async def test_a_failed_write_tells_what_was_confirmed(rig, virtual_time):
    meter, store = await start(rig)
    meter.holes = {500}
    refused = await store.write("meter", {"limit": 5, "far": 6, "setpoint": 7}, any_writable)
    assert (names(refused.confirmed), names(refused.unconfirmed)) == (["limit"], [])
    assert names(refused.not_written) == ["far", "setpoint"] and meter.words[1:3] == [1001, 5]
    meter.mute = True
    lost = await store.write("meter", {"limit": 8, "setpoint": 9}, any_writable)
    assert (names(lost.confirmed), names(lost.unconfirmed), names(lost.not_written)) == ([], ["limit"], ["setpoint"])


async def test_a_waiting_write_does_not_go_to_the_address_that_a_reload_took_away(rig):
    meter, store = await start(rig)
    pending = store.check_write("meter", {"limit": 5}, any_writable)
    (rig.folder / "p.csv").write_text(POINTS.replace("limit,hr2", "limit,hr20"))
    await rig.reload(STORE, METER)
    with pytest.raises(WriteRefused) as refusal:
        await pending.carry_out()
    assert refusal.value.reason is Refusal.SETTINGS_CHANGED and not meter.asked
