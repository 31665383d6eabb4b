"""Commands, fallbacks and on_exit values on a link where other things go wrong. One gateway stands for a bus."""

from collections import Counter

import pytest
import trio

from bridge.settings.load import load
from tests.fakes import FakeModbus, hang_up, late, lost
from tests.rig import STORE, device, transfer, until
from tests.wire import hx

DRIVE = 30


class Bus(FakeModbus):
    def heard(self, unit, pdu):
        return (unit, hx(pdu)) in zip(self.ids, self.asked, strict=True)


@pytest.fixture
async def plant(rig):
    bus, source = await rig.listen("bus", Bus("rtu", set(range(1, 31)))), await rig.listen("src", FakeModbus())

    async def start(*rows):
        units = (device(f"u{n}", "modbus-rtu", connect="127.0.0.1:$bus", unit=n) for n in range(31))
        await rig.start(STORE, *units, device("src"), *rows)
        await trio.sleep(2)
        return bus, source

    return start


def command(source="src:hr0", **keys):
    return transfer(source, f"u{DRIVE}:hr0", every="100ms", write="on_change", **keys)


async def test_a_command_passes_the_status_bits_of_a_dying_plc(plant, virtual_time):
    rows = [transfer(f"u{n}:hr5", f"u20:hr{10 * n}", status=f"u20:coil{n}") for n in range(1, 13)]
    bus, source = await plant(*rows, command())
    bus.units.remove(20)
    for value in range(1, 6):
        await trio.sleep(2)
        source.words[0] = value
        await until(lambda value=value: bus.heard(DRIVE, f"06 0000 {value:04X}"), 1.3)


async def test_a_fallback_waits_for_one_failed_bit_and_not_for_all(plant, virtual_time):
    rows = [transfer(f"src:hr{n}", f"u20:hr{10 * n}", status=f"u20:coil{2 * n}") for n in range(1, 13)]
    bus, _ = await plant(*rows, command("u20:hr500", on_fail="zero", status="u20:coil100"))
    bus.units.remove(20)
    await until(lambda: bus.heard(DRIVE, "06 0000 0000"), 8)


async def test_a_stop_reaches_the_drive_behind_ten_dark_ones(rig, plant, virtual_time):
    rows = [transfer(f"src:hr{n}", f"u{n}:hr0", write="on_change", on_exit="zero") for n in (*range(1, 11), DRIVE)]
    bus, _ = await plant(*rows)
    bus.units -= set(range(1, 11))
    await rig.stop()
    assert bus.heard(DRIVE, "06 0000 0000")


async def test_a_stop_tries_a_drive_that_is_taken_for_dead(rig, plant, virtual_time):
    bus, _ = await plant(transfer("src:hr0", "u1:hr0", on_exit="zero"), transfer("u1:hr9", "store:hr0"))
    bus.units.remove(1)
    await trio.sleep(45)
    bus.units.add(1)
    await rig.stop()
    assert bus.words[0] == 0


async def test_a_command_read_from_an_overfull_line_gets_through(plant, virtual_time):
    rows = [transfer(f"u{n}:hr{at}", f"store:hr{200 * n + at}") for n in range(1, 13) for at in range(10, 170, 20)]
    bus, _ = await plant(*rows, command("u20:hr1"))
    bus.delay = 0.04
    for value in range(1, 6):
        await trio.sleep(1.3)
        bus.words[1] = value
        await until(lambda value=value: bus.words[0] == value, 0.4)


async def test_a_command_goes_between_the_parts_of_a_long_write(plant, virtual_time):
    bus, source = await plant(transfer("store:hr10", "u1:hr10", 1900, every="4s"), command())
    bus.delay = 0.2
    bus.asked.clear()
    await until(lambda: bus.asked)
    source.words[0] = 7
    await until(lambda: bus.words[0] == 7, 0.6)


class TakesNoJoinedWrite(FakeModbus):
    def __init__(self, reaction):
        super().__init__()
        self.reaction = reaction

    def execute(self, pdu):
        if pdu[0] != 16:
            return super().execute(pdu)
        self.script = [self.reaction]
        return pdu[:5]


@pytest.mark.parametrize("reaction", [hang_up, lost])
async def test_writes_go_apart_to_a_device_that_hangs_up_on_a_joined_one(rig, reaction, virtual_time):
    target = await rig.listen("target", TakesNoJoinedWrite(reaction))
    await rig.start(STORE, device("target"), *(transfer(f"store:hr{n}", f"target:hr{n}") for n in (0, 1)))
    await trio.sleep(8)
    assert [pdu[0] for pdu in target.asked if pdu[0] != 3][:4] == [16, 16, 6, 6]
    assert target.words[:2] == [0, 0]


async def test_broadcasts_are_never_joined(plant, virtual_time):
    bus, _ = await plant(*(transfer(f"src:hr{n}", f"u0:hr{n}") for n in (0, 1)))
    assert {pdu[0] for pdu in bus.asked} == {6}


async def test_a_shared_bit_does_not_make_a_quick_row_write_every_cycle(plant, virtual_time):
    keys = {"write": "on_change", "status": f"u{DRIVE}:coil0", "stale_after": "1min"}
    slow = [transfer(f"u{n}:hr5", f"u{DRIVE}:hr{10 * n}", every="8s", **keys) for n in (1, 2)]
    bus, _ = await plant(*slow, transfer("src:hr0", f"u{DRIVE}:hr0", every="100ms", **keys))
    await trio.sleep(30)
    assert 3 <= bus.asked.count(hx("06 0000 03E8")) <= 8 and bus.bits[0]


async def test_a_reload_writes_the_exit_value_to_the_part_that_it_drops(rig):
    target = await rig.listen("target", FakeModbus())
    await rig.start(STORE, device("target"), transfer("store:hr0", "target:hr0", 3, preset=[4, 5, 6], on_exit="preset"))
    await until(lambda: target.words[2] == 0)
    await rig.reload(STORE, device("target"), transfer("store:hr0", "target:hr0", 2))
    assert hx("06 0002 0006") in target.asked and target.words[:3] == [0, 0, 6]


async def test_a_long_refresh_that_a_status_bit_undoes_gets_a_warning(rig):
    row = transfer("store:hr0", "drive:hr0", write="on_change", refresh="1h", status="store:coil0")
    assert (
        "within stale_after (4s)" in load(rig.write(STORE, device("drive", never_read=["hr0..hr9"]), row)).warnings[0]
    )
    assert not load(rig.write(STORE, device("drive"), row)).warnings


async def test_a_source_that_is_back_sets_no_bit_over_a_fallback_that_is_unconfirmed(rig, virtual_time):
    plc, drive, hmi = [await rig.listen(name, FakeModbus()) for name in ("plc", "drive", "hmi")]
    row = transfer("plc:hr0", "drive:hr0", every="100ms", write="on_change", preset=1, status="hmi:coil0")
    await rig.start(device("plc"), device("drive", timeout="2s"), device("hmi"), row)
    await until(lambda: hmi.bits[0])
    plc.holes, drive.script = {0}, [late(1)]
    await until(lambda: drive.words[0] == 1)
    plc.holes = set()
    await until(lambda: hmi.bits[0])
    assert drive.words[0] == 1000


@pytest.fixture
async def reversing(rig):
    """Coil 0 is forward and coil 5 is reverse. The PLC commands them in its first two registers."""
    plc, out = await rig.listen("plc", FakeModbus()), await rig.listen("out", FakeModbus())
    points = rig.path.with_name("out.csv")
    points.write_text("name,address,type,writable\nforward,coil0,bool,true\nreverse,coil5,bool,true\n")
    plc.words[:2] = 0, 0

    async def start():
        block = transfer("plc:hr0", "out", points=["forward", "reverse"], every="100ms", write="on_change")
        await rig.start(device("plc"), device("out", points=points.name), block)
        await trio.sleep(1)

    return plc, out, start


async def test_a_block_that_reverses_while_its_write_is_out_turns_off_first(reversing, virtual_time):
    plc, out, start = reversing
    await start()
    out.asked.clear()
    plc.words[0], out.script = 1, [late(0.5)]
    await until(lambda: out.bits[0])
    plc.words[:2] = 0, 1
    await until(lambda: out.bits[5])
    assert out.asked == [hx("05 0000 FF00"), hx("05 0000 0000"), hx("05 0005 FF00")]


async def test_a_point_that_the_device_lacks_does_not_hold_up_its_block(reversing, virtual_time):
    plc, out, start = reversing
    out.holes = {0}
    await start()
    plc.words[1] = 1
    await until(lambda: out.bits[5], 0.5)


async def test_a_failed_row_does_not_send_its_neighbours_to_the_back_of_the_queue(rig, virtual_time):
    plc, drive = await rig.listen("plc", FakeModbus()), await rig.listen("drive", FakeModbus())
    plc.holes, drive.delay = {3}, 0.12
    rows = (transfer(f"plc:hr{n}", f"drive:hr{10 * n}", every="100ms", on_fail="zero") for n in range(8))
    await rig.start(device("plc"), device("drive"), *rows)
    await trio.sleep(3)
    drive.asked.clear()
    await trio.sleep(10)
    turns = Counter(pdu[1:3] for pdu in drive.asked).values()
    assert len(turns) == 8 and max(turns) - min(turns) <= 1
