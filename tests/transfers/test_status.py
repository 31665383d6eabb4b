"""Status bits, fallbacks and on_exit values, on the running bridge."""

import itertools

import pytest
import trio

from bridge.files.problems import BadFile
from bridge.settings.load import load
from bridge.status.statistics import failing, snapshot
from tests.fakes import FakeModbus, FakePlc, hang_up, instead
from tests.rig import device, transfer, until
from tests.wire import hx

SET, CLEAR, ZERO = hx("05 0000 FF00"), hx("05 0000 0000"), hx("06 0064 0000")
DATA = hx("06 0064 03E8")
DEVICES = device("meter"), device("other"), device("plc")


def copy(source="meter:hr0", to="plc:hr100", **keys):
    return transfer(source, to, **{"status": "plc:coil0"} | keys)


def busy(reply):
    return reply[:4] + bytes([0, 3, reply[6], reply[7] | 0x80, 6])


@pytest.fixture
async def plant(rig):
    fakes = [await rig.listen(name, FakeModbus()) for name in ("meter", "other", "plc")]

    async def start(*rows):
        await rig.start(*DEVICES, *rows)
        await until(lambda: all(each.health.state != "starting" for each in rig.bridge.transfers.values()))
        await trio.sleep(0.3)
        return fakes

    return start


async def test_the_bit_is_cleared_first_and_set_after_each_write_of_the_data(plant, virtual_time):
    _, _, plc = await plant(copy())
    await trio.sleep(1)
    assert plc.asked == [CLEAR, DATA, SET, DATA, SET]


async def test_a_reconnected_target_gets_its_data_before_its_bit(plant, virtual_time):
    _, _, plc = await plant(copy(write="on_change", every="1min", refresh="1h"))
    await trio.sleep(5)
    plc.asked.clear()
    await plc.hang_up()
    await trio.sleep(1)
    assert plc.asked == [DATA, SET]


async def test_a_refresh_is_counted_from_the_last_change_and_the_bit_follows_it(plant, virtual_time):
    meter, _, plc = await plant(copy(write="on_change", refresh="10s", stale_after="1h"))
    await trio.sleep(5)
    meter.words[0] = 7
    await trio.sleep(2)
    plc.asked.clear()
    await trio.sleep(7)
    assert plc.asked == []
    await trio.sleep(3)
    assert plc.asked == [hx("06 0064 0007"), SET]


async def test_the_fallback_waits_for_a_confirmed_zero(plant, virtual_time):
    meter, _, plc = await plant(copy(on_fail="zero", every="5s"))
    meter.holes, plc.script = {0}, [instead(busy)] * 2
    plc.asked.clear()
    await trio.sleep(6)
    assert plc.asked == [CLEAR, CLEAR, CLEAR, ZERO]


async def test_a_fallback_that_failed_does_not_wait_for_the_next_cycle(plant, virtual_time):
    meter, _, plc = await plant(copy(on_fail="zero", every="1min", status=None))
    meter.holes, plc.script = {0}, [hang_up, instead(busy)]
    plc.asked.clear()
    await trio.sleep(65)
    assert plc.asked == [ZERO] * 3


@pytest.mark.parametrize("status", ["other:coil0", "plc:coil9000"])
async def test_a_bit_that_cannot_be_written_does_not_keep_the_fallback_back(plant, status, virtual_time):
    meter, other, plc = await plant(copy(on_fail="zero", status=status))
    meter.holes, other.mute = {0}, True
    await trio.sleep(3)
    assert plc.words[100] == 0


async def test_a_silent_target_is_noticed_although_nothing_changes(rig, plant, virtual_time):
    _, other, plc = await plant(copy(write="on_change", refresh="1h", status="other:coil0"))
    await trio.sleep(20)
    assert (other.bits[0], other.asked.count(CLEAR)) == (1, 1)
    plc.mute = True
    await trio.sleep(4)
    assert other.bits[0] == 0


async def test_one_read_keeps_in_touch_for_all_the_rows_of_a_target(plant, virtual_time):
    rows = [copy(f"meter:hr{n}", f"plc:hr{100 + 2 * n}", write="on_change", refresh="1h") for n in range(10)]
    _, _, plc = await plant(*rows)
    plc.asked.clear()
    await trio.sleep(20)
    assert ([pdu[0] for pdu in plc.asked], plc.bits[0]) == ([3] * 10, 1)


async def test_a_shared_bit_is_one_only_while_all_are_fresh(plant, virtual_time):
    meter, other, plc = await plant(copy(), copy("other:hr0", "plc:hr200", every="1h"))
    assert plc.bits[0] == 1
    meter.holes = {0}
    await trio.sleep(1)
    assert plc.bits[0] == 0
    meter.holes, plc.words[200] = set(), 0
    await trio.sleep(1.5)
    assert (plc.bits[0], plc.words[200], len(other.asked)) == (1, 1000, 1)


async def test_a_dead_meter_is_one_line_in_the_log(plant, caplog, virtual_time):
    meter, _, _ = await plant(*(copy(f"meter:hr{2 * n}", f"plc:hr{100 + n}") for n in range(10)))
    meter.mute = True
    await trio.sleep(30)
    about_rows = [each.getMessage() for each in caplog.records if each.name.startswith("bridge.transfers")]
    assert len(about_rows) <= 1 and caplog.text.count("no reply") == 1


async def test_a_refusal_is_logged_once_and_so_is_its_end(plant, caplog, virtual_time):
    meter, _, _ = await plant(*(copy(f"meter:hr{2 * n}", f"plc:hr{100 + n}") for n in range(10)))
    meter.holes = set(range(20))
    await trio.sleep(5)
    meter.holes = set()
    await trio.sleep(5)
    assert (caplog.text.count("cannot read"), caplog.text.count("copies again")) == (1, 1)


async def test_a_copy_that_is_only_late_is_down(rig, virtual_time):
    meter, _ = await rig.listen("meter", FakeModbus()), await rig.listen("plc", FakeModbus())
    await rig.start(device("meter", timeout="1h"), device("plc"), copy(status=None, name="late"))
    await trio.sleep(0.5)
    meter.mute = True
    await trio.sleep(3)
    assert not failing(rig.bridge)
    await trio.sleep(1)
    assert (
        failing(rig.bridge) == ["late"]
        and "older than 4s" in (await snapshot(rig.bridge))["transfers"][0]["last_error"]
    )


async def test_polls_of_one_period_spread_out_after_the_first_round(rig, virtual_time):
    bus = await rig.listen("bus", FakeModbus())
    units = [device(f"m{n}", connect="127.0.0.1:$bus", unit=n) for n in range(1, 5)]
    rows = [transfer(f"m{n}:hr0", f"store:hr{n}", every="8s") for n in range(1, 5)]
    await rig.start('device.store = { builtin = "memory" }\n', *units, *rows)
    await trio.sleep(25)
    assert [round(b - a) for a, b in itertools.pairwise(bus.times)][:9] == [0, 0, 0, 8, 2, 2, 2, 2, 2]


@pytest.mark.parametrize(("key", "left"), [("copy", 2), ("fail", 1)])
async def test_a_plc_in_stop_fails_only_where_asked(rig, key, left, virtual_time):
    plc, drive = await rig.listen("plc", FakePlc()), await rig.listen("drive", FakeModbus())
    plc.put("D", 0, 2)
    await rig.start(device("plc", "xgt"), device("drive"), transfer("plc:D0", "drive:hr5", preset=1, on_plc_stop=key))

    def in_stop(reply):
        return reply[:11] + b"\x02" + reply[12:19] + b"\0" + reply[20:]

    await trio.sleep(0.5)
    plc.script = [instead(in_stop)]
    await trio.sleep(1)
    assert drive.words[5] == left
    await trio.sleep(1)
    assert drive.words[5] == 2


@pytest.mark.parametrize(
    ("keys", "last"),
    [
        ({}, []),
        ({"on_exit": "zero"}, [ZERO]),
        ({"on_exit": "preset", "preset": 9, "on_fail": "hold"}, [hx("06 0064 0009")]),
    ],
)
async def test_a_clean_stop_clears_the_bit_and_then_writes_its_exit_value(rig, plant, keys, last, virtual_time):
    _, _, plc = await plant(copy(**keys))
    plc.asked.clear()
    await rig.stop()
    assert plc.asked == [CLEAR, *last]


async def test_a_exit_value_that_is_not_confirmed_is_logged(rig, plant, caplog, virtual_time):
    _, _, plc = await plant(copy(on_exit="zero", status=None))
    plc.mute = True
    await rig.stop()
    assert plc.asked[-2:] == [ZERO] * 2 and "on_exit value was not confirmed" in caplog.text


@pytest.mark.parametrize(
    ("after", "zeroed"), [(copy(on_exit="zero", every="2s"), False), (copy(to="plc:hr101"), True), ("", True)]
)
async def test_a_reload_writes_the_exit_value_only_where_nothing_takes_over(rig, plant, after, zeroed):
    _, _, plc = await plant(copy(on_exit="zero"))
    await rig.reload(*DEVICES, after)
    await until(lambda: plc.bits[0] == bool(after))
    assert (ZERO in plc.asked) == zeroed


async def test_a_target_that_is_pointed_elsewhere_is_left_safe(rig, plant):
    _, other, plc = await plant(copy(on_exit="zero"))
    await rig.reload(device("meter"), device("plc", connect="127.0.0.1:$other"), copy(on_exit="zero"))
    await until(lambda: other.bits[0])
    assert (plc.bits[0], plc.words[100], other.bits[0], other.words[100]) == (0, 0, 1, 1000)


async def test_a_reload_leaves_the_other_rows_of_a_bit_alone(rig, plant):
    _, _, plc = await plant(copy(), copy("meter:hr9", "plc:hr200"))
    plc.asked.clear()
    await rig.reload(device("meter", retries=2), *DEVICES[1:], copy())
    await until(lambda: SET in plc.asked)
    assert set(plc.asked) == {DATA, SET}


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (copy(on_exit="preset"), 'on_exit = "preset" and preset = VALUE go together'),
        (copy(on_fail="hold", preset=1), "go together"),
        (copy() + transfer("meter:coil0", "plc:coil0"), "is also written"),
    ],
)
async def test_keys_that_do_not_fit_are_refused(rig, rows, words):
    with pytest.raises(BadFile, match=words):
        load(rig.write(*DEVICES, rows))


async def test_on_plc_stop_warns_where_the_source_cannot_tell(rig):
    assert "does not tell RUN from STOP" in load(rig.write(*DEVICES, copy(on_plc_stop="fail"))).warnings[0]
