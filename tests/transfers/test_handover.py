"""What a reload does to running transfers, judged by what the devices are asked."""

import pytest
import trio

from bridge.files.problems import BadFile
from tests.fakes import FakeModbus
from tests.rig import device, together, transfer, until
from tests.wire import hx

DEVICES = device("plc"), device("drive")
SET, CLEAR = hx("05 0000 FF00"), hx("05 0000 0000")
DEAD = [device(f"old{n}", "modbus-rtu", connect="127.0.0.1:$bus", unit=n) for n in (1, 2, 3)]
TO_THE_DEAD = [transfer(f"plc:hr{100 + n}", f"old{n}:hr5", on_exit="zero") for n in (1, 2, 3)]


async def soon(condition, seconds):
    """For long waits: each look costs real time."""
    with trio.fail_after(seconds):
        while not condition():
            await trio.sleep(0.25)


def command(source="plc:hr0", to="drive:hr5", count=None, **keys):
    usual = {"every": "500ms", "write": "on_change", "refresh": "1h", "status": "drive:coil0", "on_exit": "zero"}
    return transfer(source, to, count, **usual | keys)


def writes(fake):
    return [pdu for pdu in fake.asked if pdu[0] in (5, 6, 15, 16, 22)]


@pytest.fixture
async def plant(rig):
    """A PLC, a drive and a bus, with nothing asked of them yet once all runs. The invariants are checked throughout."""
    plc, drive = await rig.listen("plc", FakeModbus()), await rig.listen("drive", FakeModbus())
    bus = await rig.listen("bus", FakeModbus("rtu", set(range(1, 13))))

    async def check():
        while True:
            rig.bridge.check_invariants()
            await trio.sleep(0.35)

    async def start(*tables, devices=DEVICES):
        await rig.start(*devices, *tables)
        rig.nursery.start_soon(check)
        await trio.sleep(2.25)
        for fake in (plc, drive, bus):
            fake.asked.clear(), fake.ids.clear()
        return plc, drive, bus

    return start


NEIGHBOUR = transfer("plc:hr1", "plc:hr900", every="500ms")
SAME_ON_THE_WIRE = {
    "comment": (*DEVICES, command(comment="ramp time")),
    "name": (*DEVICES, command(name="ramp")),
    "neighbour": (*DEVICES, NEIGHBOUR, command()),
    "period": (*DEVICES, command(every="250ms")),
    "long period": (*DEVICES, command(every="8s")),
    "refresh": (*DEVICES, command(refresh="2h")),
    "fallback": (*DEVICES, command(preset=1, on_exit=None)),
    "plc mode": (*DEVICES, command(on_plc_stop="fail")),
    "device keys": (device("plc", retries=2), device("drive", timeout="2s"), command()),
    "device names": (
        device("a", connect="127.0.0.1:$plc"),
        device("b", connect="127.0.0.1:$drive"),
        command("a:hr0", "b:hr5", status="b:coil0"),
    ),
}


@pytest.mark.parametrize("edit", SAME_ON_THE_WIRE)
async def test_a_row_that_means_the_same_writes_nothing_and_goes_on(rig, plant, edit, virtual_time):
    plc, drive, _ = await plant(command())
    await rig.reload(*SAME_ON_THE_WIRE[edit])
    await trio.sleep(3)
    assert writes(drive) == []
    plc.words[0] = 60
    await soon(lambda: drive.words[5] == 60, 9)
    assert [row.health.name for row in rig.bridge.transfers.values()] == [row.name for row in rig.bridge.transfers]


async def test_an_edited_points_file_disturbs_no_row(rig, plant, virtual_time):
    points, devices = "name,address,type,writable,comment\n", (device("plc"), device("drive", points="p.csv"))
    rig.write(points + "speed,hr5,u16,true,old\n", name="p.csv")
    _, drive, _ = await plant(command(to="drive:speed"), devices=devices)
    rig.write(points + "amps,hr9,u16,,\nhertz,hr5,u16,true,new\n", name="p.csv")
    await rig.reload(*devices, command(to="drive:hertz"))
    await trio.sleep(3)
    assert writes(drive) == []


async def test_reloads_neither_hurry_nor_postpone_a_refresh_or_a_cycle(rig, plant, virtual_time):
    rows = command(every="10s", refresh="30s", status=None), transfer("plc:hr1", "drive:hr50", every="10s")
    _, drive, _ = await plant(*rows)
    for n in range(11):
        await rig.reload(*DEVICES, *rows, transfer(f"plc:hr{10 + n}", "plc:hr900", every="10s"))
        await trio.sleep(3)
    assert sorted(pdu[2] for pdu in writes(drive)) == [5, 50, 50, 50]


async def test_a_shorter_period_does_not_make_the_copy_stale(rig, plant, virtual_time):
    plc, drive, _ = await plant(command(every="1min"))
    await trio.sleep(30)
    plc.delay = 0.2
    await rig.reload(*DEVICES, command())
    await trio.sleep(3)
    assert writes(drive) == []


async def test_a_failed_row_stays_failed_and_gets_its_new_fallback(rig, plant, virtual_time):
    plc, drive, _ = await plant(command(preset=1, every="1min"))
    plc.holes = {0}
    await trio.sleep(60)
    assert drive.words[5] == 1
    drive.asked.clear()
    await rig.reload(*DEVICES, command(preset=2, every="1min"))
    await trio.sleep(1)
    assert writes(drive) == [hx("06 0005 0002")]


@pytest.mark.parametrize(
    ("edit", "asked"),
    [({"scale": 2}, [hx("06 0005 07D0")]), ({"source": "plc:hr1"}, [CLEAR, hx("06 0005 03E9"), SET])],
)
async def test_a_new_conversion_or_source_is_written_at_once_with_no_on_exit(rig, plant, edit, asked, virtual_time):
    _, drive, _ = await plant(command(every="1min", type="u16"))
    await rig.reload(*DEVICES, command(every="1min", type="u16", **edit))
    await trio.sleep(1)
    assert writes(drive) == asked


async def test_a_moved_status_bit_is_cleared_and_the_data_stays(rig, plant, virtual_time):
    _, drive, _ = await plant(command())
    await rig.reload(*DEVICES, command(status="drive:coil7"))
    await trio.sleep(1)
    assert sorted(writes(drive)) == [CLEAR, hx("05 0007 FF00")]


async def test_a_heartbeat_counts_on(rig, plant, virtual_time):
    _, drive, _ = await plant(command(heartbeat="drive:hr20"))
    before = drive.words[20]
    await rig.reload(*DEVICES, command("plc:hr1", heartbeat="drive:hr20", every="200ms"))
    await trio.sleep(1)
    counts = [int.from_bytes(pdu[3:]) for pdu in writes(drive) if pdu[:3] == hx("06 0014")]
    assert counts == list(range(before + 1, before + 1 + len(counts))) and len(counts) >= 4


@pytest.mark.parametrize("kept", [[(2, 2)], [(0, 2)], [(1, 1), (4, 1)], [(0, 3), (3, 3)]])
async def test_on_exit_spares_exactly_what_other_rows_keep(rig, plant, kept, virtual_time):
    _, drive, _ = await plant(command(to="drive:hr0", count=6))
    await rig.reload(*DEVICES, *(command(f"plc:hr{at}", f"drive:hr{at}", count) for at, count in kept))
    await trio.sleep(1)
    spared = {at + n for at, count in kept for n in range(count)}
    assert drive.words[:6] == [1000 + n if n in spared else 0 for n in range(6)]
    assert sum(1 if pdu[0] == 6 else pdu[4] for pdu in writes(drive)) == 6 - len(spared) and drive.bits[0]


async def test_on_exit_spares_coils_that_become_data_or_a_status_bit(rig, plant, virtual_time):
    plc, drive, _ = await plant(command("plc:coil0", "drive:coil8", 12, status=None, on_exit="preset", preset=1))
    plc.holes = {0}
    await trio.sleep(1)
    plc.holes = set()
    await trio.sleep(1)
    plc.holes = {50}
    await rig.reload(
        *DEVICES, command("plc:coil3", "drive:coil11", status=None), command("plc:hr50", status="drive:coil15")
    )
    await trio.sleep(1)
    assert drive.bits[8:20] == [1, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 1]


async def test_on_exit_spares_the_half_of_a_value_that_another_row_keeps(rig, plant, virtual_time):
    _, drive, _ = await plant(command(type="u32", status=None))
    await rig.reload(*DEVICES, command("plc:hr1", "drive:hr6", status=None))
    await trio.sleep(1)
    assert writes(drive) == [hx("06 0005 0000")] and drive.words[6] == 1001


async def test_a_row_that_leaves_does_not_clear_the_bit_of_its_neighbour(rig, plant, virtual_time):
    _, drive, _ = await plant(command(), command("plc:hr9", "drive:hr9"))
    await rig.reload(*DEVICES, command())
    await trio.sleep(1)
    assert writes(drive) == [hx("06 0009 0000")]


async def test_a_unit_leaves_a_group_of_twelve_alone(rig, plant, virtual_time):
    def group(units):
        drives = device("d", "modbus-rtu", connect="127.0.0.1:$bus", units=units)
        return drives, command(to="d:hr5", stride=1, status="plc:coil0")

    plc, _, bus = await plant(*group("1-12"))
    await rig.reload(*DEVICES, *group("2-12"))
    await trio.sleep(2)
    assert [(unit, pdu) for unit, pdu in zip(bus.ids, bus.asked, strict=True) if pdu[0] != 3] == [
        (1, hx("06 0005 0000"))
    ]
    assert writes(plc) == [CLEAR]
    assert not any("d1" in channel.names for channel in rig.bridge.channels.values())


async def test_a_new_row_waits_for_the_write_of_the_old_one_in_its_place(rig, plant, virtual_time):
    devices = device("plc"), device("drive", in_flight=4, timeout="5s")
    plc, drive, _ = await plant(command(status=None), devices=devices)
    drive.delay, plc.words[0] = 1, 7
    await until(lambda: drive.asked)
    await rig.reload(*devices, command("plc:hr1", status=None))
    await trio.sleep(3)
    assert writes(drive) == [hx("06 0005 0007"), hx("06 0005 03E9")]


async def test_a_new_address_of_the_same_machine_ends_with_the_new_values(rig, plant, virtual_time):
    plc, drive, _ = await plant(command())
    await rig.listen("alias", alias := FakeModbus())
    alias.words, alias.bits, drive.delay = drive.words, drive.bits, 0.3
    await rig.reload(device("plc"), device("drive", connect="127.0.0.1:$alias"), command())
    await trio.sleep(3)
    assert (drive.words[5], drive.bits[0]) == (plc.words[0], 1)


async def test_a_new_unit_id_of_the_same_machine_ends_with_the_new_values(rig, plant, virtual_time):
    hmi, row = await rig.listen("hmi", FakeModbus()), command(status="hmi:coil0")
    plc, drive, _ = await plant(row, devices=(*DEVICES, device("hmi")))
    hmi.delay = 0.2
    await rig.reload(device("plc"), device("drive", unit=255), device("hmi"), row)
    await trio.sleep(3)
    assert hx("06 0005 0000") in drive.asked
    assert (drive.words[5], hmi.bits[0]) == (plc.words[0], 1)


async def test_no_bit_is_set_while_the_old_address_is_still_waiting_for_its_exit_value(rig, plant, virtual_time):
    _, drive, _ = await plant(command())
    await rig.listen("alias", alias := FakeModbus())
    drive.mute = True
    rig.nursery.start_soon(rig.reload, device("plc"), device("drive", connect="127.0.0.1:$alias"), command())
    await until(lambda: hx("06 0005 03E8") in alias.asked)
    await trio.sleep(0.5)
    assert not alias.bits[0]
    await soon(lambda: alias.bits[0], 6)


async def test_a_exit_value_at_the_old_address_rewrites_only_its_own_place(rig, plant, virtual_time):
    rows = [command(f"plc:hr{n}", f"drive:hr{2 * n}", status=None) for n in range(12)]
    plc, drive, _ = await plant(*rows)
    await rig.listen("alias", alias := FakeModbus())
    alias.words, drive.delay = drive.words, 0.3
    await rig.reload(device("plc"), device("drive", connect="127.0.0.1:$alias"), *rows)
    await trio.sleep(0.1)
    assert drive.words[:24:2] == plc.words[:12]
    assert len(writes(alias)) == 2 * len(rows)


@pytest.fixture
async def retiring(rig, plant):
    """A reload has changed the command's period, and is still trying to leave three dead drives safe."""

    async def start():
        plc, drive, bus = await plant(*DEAD, *TO_THE_DEAD, command())
        bus.units = {12}
        rig.nursery.start_soon(rig.reload, *DEVICES, command(every="150ms"))
        await until(lambda: len(rig.bridge.transfers) == 1)
        bus.asked.clear(), bus.ids.clear()
        return plc, drive, bus

    return start


async def test_a_stop_goes_through_while_dead_drives_retire(retiring, virtual_time):
    plc, drive, bus = await retiring()
    plc.words[0] = 1
    await until(lambda: drive.words[5] == 1, 0.2)
    await soon(lambda: set(bus.ids) == {1, 2, 3}, 20)
    assert set(writes(bus)) == {hx("06 0005 0000")}
    assert writes(drive) == [hx("06 0005 0001")]


async def test_a_second_reload_does_not_wait_for_the_first(rig, retiring, virtual_time):
    _, drive, bus = await retiring()
    living = device("new", "modbus-rtu", connect="127.0.0.1:$bus", unit=12), transfer("plc:hr7", "new:hr70")
    with trio.fail_after(1):
        await rig.reload(*DEVICES, command("plc:hr1"), *living)
        await until(lambda: drive.words[5] == 1001)
    await soon(lambda: bus.words[70] == 1007, 8)
    await trio.sleep(20)
    assert len(bus.peers) == 1 and [channel.names for channel in rig.bridge.channels.values()][-1] == ("new",)


async def test_a_second_reload_that_brings_the_rows_back_calls_off_their_on_exit(rig, retiring, virtual_time):
    _, _, bus = await retiring()
    await rig.reload(*DEVICES, *DEAD, *TO_THE_DEAD, command())
    await trio.sleep(0.1)
    bus.asked.clear()
    bus.units = {1, 2, 3}
    await soon(lambda: all(row.health.state == "up" for row in rig.bridge.transfers.values()), 60)
    assert hx("06 0005 0000") not in bus.asked


async def test_a_shutdown_during_a_reload_stops_the_living_at_once_and_tries_the_dead(rig, retiring, virtual_time):
    _, drive, bus = await retiring()

    async def reload_too_late():
        await until(lambda: drive.words[5] == 0, 0.5)
        with pytest.raises(BadFile, match="the bridge is stopping"):
            await rig.reload(*DEVICES, command())

    with trio.fail_after(21):
        await together(rig.stop(), reload_too_late())
    assert writes(drive) == [CLEAR, hx("06 0005 0000")] and set(bus.ids) == {1, 2, 3}
