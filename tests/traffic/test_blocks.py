"""Scattered XGT words and bits as the blocks of one frame."""

import random
import struct

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.traffic.learned_limits import LearnedLimits
from bridge.traffic.planner import fetches, plan_reads, plan_writes
from protocols.model import Read, Write
from protocols.xgt.families import AREAS, CONTACTS, FAMILIES
from tests.fake_cnet import FakeStation
from tests.fakes import FakePlc, lost
from tests.rig import SCADA, device, route
from tests.traffic.specs import spec_of, words
from tests.wire import hx, xgt, xgt_read, xgt_write

M = AREAS["M"]
NOISE = random.Random(1).randbytes(8192)


def plc_of(cpu, protocol):
    plc = FakePlc(cpu) if protocol == "xgt" else FakeStation(cpu)
    plc.memory["M"][:] = plc.memory["R"][:] = NOISE
    return plc


def carry_out(plc, exchange):
    if isinstance(plc, FakeStation):
        reply = plc.reply_to("01" + exchange.body.decode())
        result = exchange.parse(reply[:1] + reply[3:-3])
    else:
        assert exchange.body[6] <= 16
        result = exchange.parse(xgt(plc.execute(exchange.body), source=0x11))
    assert isinstance(result, bytes), result
    return result


def value(data, start, size):
    return int.from_bytes(data, "little") >> start & (1 << size) - 1


@st.composite
def separate_ranges(draw):
    """Area, start, size and atom: bits, words and longer values, some touching and some far apart."""
    found, at = [], 0
    shapes = st.sampled_from([(1, 1), (3, 1), (16, 1), (16, 16), (32, 32), (64, 64), (96, 32), (400, 1)])
    for skip, (size, atom) in draw(st.lists(st.tuples(st.sampled_from([0, 0, 5, 2000]), shapes), max_size=24)):
        at += skip + (-(at + skip) % 16 if size >= 16 else 0)
        found.append((AREAS[draw(st.sampled_from("MMMR"))], at, size, atom))
        at += size
    return found


@pytest.mark.parametrize("protocol", ["xgt", "xgt-cnet"])
@pytest.mark.parametrize("cpu", FAMILIES)
@settings(max_examples=40)
@given(ranges=separate_ranges(), max_hole=st.sampled_from([0, "auto"]))
def test_planned_reads_give_what_the_plc_holds(protocol, cpu, ranges, max_hole):
    spec, plc = spec_of(protocol, cpu=cpu, max_hole=max_hole), plc_of(cpu, protocol)
    parts, served = {part for each in ranges for part in fetches(spec, Read(*each))}, set()
    for transaction in plan_reads(spec, sorted(parts, key=lambda part: part.start), LearnedLimits(), 0.02):
        wholes = [run.whole for run in transaction.runs]
        wanted = b"".join(NOISE[each.start // 8 : (each.start + each.size) // 8] for each in wholes)
        assert carry_out(plc, transaction.exchange) == wanted
        served |= {part for run in transaction.runs for part in run.parts}
    assert served == parts


@pytest.mark.parametrize("protocol", ["xgt", "xgt-cnet"])
@pytest.mark.parametrize("cpu", FAMILIES)
@settings(max_examples=40)
@given(ranges=separate_ranges())
def test_planned_writes_flip_their_own_bits_and_no_other(protocol, cpu, ranges):
    spec, plc, writes, flipped = spec_of(protocol, cpu=cpu), plc_of(cpu, protocol), [], {"M": 0, "R": 0}
    for area, start, size, atom in ranges:
        data = (value(NOISE, start, size) ^ (1 << size) - 1).to_bytes(-(-size // 8), "little")
        writes.append(Write(area, start, size, data, atom))
        flipped[area.name] |= (1 << size) - 1 << start
    for group in plan_writes(spec, writes):
        for exchange in [group.exchange] if group.exchange else spec.driver.write(group.ranges[0]):
            carry_out(plc, exchange)
    assert all(value(plc.memory[name], 0, 65536) ^ value(NOISE, 0, 65536) == flipped[name] for name in flipped)


@pytest.mark.parametrize(
    ("cpu", "name"), [("xgk", "%MX172"), ("xgb", "%MX10C"), ("xec", "%MX172"), ("xgi", "%MX172"), ("xgr", "%MX172")]
)
def test_scattered_bits_are_written_in_one_frame_by_their_familys_names(cpu, name):
    (group,) = plan_writes(spec_of("xgt", cpu=cpu), [Write(M, 172, 1, b"\1"), Write(M, 500, 1, b"\0")])
    assert group.exchange.body == xgt_write({name: "01", "%MX314" if cpu == "xgb" else "%MX500": "00"})


def test_a_bit_of_a_timers_word_is_never_written_as_its_contact():
    groups = plan_writes(spec_of("xgt"), [Write(AREAS["T"], at, 1, b"\1") for at in (3, 40)])
    assert [group.exchange for group in groups] == [None, None]


def test_scattered_contacts_share_a_frame():
    reads = [Read(CONTACTS["T"], 3, 1), Read(CONTACTS["C"], 900, 1)]
    (only,) = plan_reads(spec_of("xgt"), reads, LearnedLimits(), 0.02)
    assert only.exchange.body == xgt_read("%TX3", "%CX900")


@pytest.mark.parametrize("writing", [False, True])
def test_a_value_between_two_neighbours_is_not_cut_into_blocks(writing):
    reads = [words(0, area=M), words(1, 2, M, atom=32), words(3, area=M), words(3000, 2, M, atom=32)]
    if writing:
        writes = [Write(M, each.start, each.size, bytes(each.size // 8), each.atom) for each in reads]
        frames = [group.exchange for group in plan_writes(spec_of("xgt"), writes) if group.exchange]
    else:
        frames = [each.exchange for each in plan_reads(spec_of("xgt"), reads, LearnedLimits(), 0.02)]
    assert not any(b"%MD0" in frame.body for frame in frames)


async def scattered(rig, plc, count, **keys):
    await rig.listen("plc", plc)
    plc.memory["D"] = bytearray(2000 * count)
    for n in range(count):
        plc.put("D", 1000 * n, n)
    routes = (route(f"scada:hr{n}", f"plc:D{1000 * n}") for n in range(count))
    await rig.start(SCADA, device("plc", "xgt", keep_alive="1000h", **keys), *routes)
    return await rig.connect()


@pytest.mark.parametrize(
    ("count", "keys", "frames"), [(16, {}, 1), (17, {}, 2), (16, {"max_read": 8}, 2), (5, {"share_reads": False}, 5)]
)
async def test_scattered_words_share_a_frame(rig, count, keys, frames):
    scada = await scattered(rig, plc := FakePlc(), count, **keys)
    assert await scada.read(0, count) == list(range(count))
    assert len(plc.asked) == frames


async def test_a_plc_that_refuses_blocks_is_read_by_ranges_at_once_and_after_a_second_refusal_always(rig):
    class OneBlockOnly(FakePlc):
        def execute(self, body):
            return super().execute(body) if body[6] == 1 else struct.pack("<3H", 0x55, 2, 0) + hx("FFFF 0100")

    scada = await scattered(rig, plc := OneBlockOnly(), 3)
    assert [await scada.read(0, 3) for _ in range(3)] == [[0, 1, 2]] * 3
    assert [body[6] for body in plc.asked] == [3, 1, 1, 1, 3, *[1] * 6]


async def test_an_address_that_the_plc_lacks_does_not_end_the_sharing_of_frames(rig):
    scada = await scattered(rig, plc := FakePlc(), 4)
    del plc.memory["D"][5000:]
    assert await scada.read(0, 4) == 2
    plc.asked.clear()
    assert await scada.read(0, 4) == 2
    assert [body[6] for body in plc.asked] == [3, 1]


def test_bit_fields_that_touch_are_not_torn_between_frames():
    fields = [Write(M, 164, 12, hx("FF0F")), Write(M, 176, 12, hx("FF0F"))]
    assert [group.ranges for group in plan_writes(spec_of("xgt"), fields)] == [[each] for each in fields]


async def test_one_stall_does_not_end_the_sharing_of_frames(rig, virtual_time):
    scada = await scattered(rig, plc := FakePlc(), 3, retries=0)
    plc.script = [lost]
    assert await scada.read(0, 3) == [0, 1, 2]
    plc.asked.clear()
    assert await scada.read(0, 3) == [0, 1, 2]
    assert [body[6] for body in plc.asked] == [3]


@pytest.mark.parametrize("retries", [0, 1, 2])
async def test_a_silent_plc_is_not_asked_for_each_of_its_blocks(rig, virtual_time, retries):
    scada = await scattered(rig, plc := FakePlc(), 12, retries=retries, timeout="300ms")
    plc.mute = True
    began = trio.current_time()
    assert await scada.read(0, 12) == 0x0B
    assert trio.current_time() - began < (retries + 3) * 0.3 + 0.1
