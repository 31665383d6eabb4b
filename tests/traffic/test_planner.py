"""Plans for Modbus reads and writes, and the keys that shape them."""

from itertools import pairwise, product
from pathlib import Path

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from bridge.files.problems import BadFile
from bridge.settings.load import load
from bridge.traffic.learned_limits import LearnedLimits
from bridge.traffic.planner import fetches, plan_reads, plan_writes
from protocols.modbus.addresses import COIL, HR, IR
from protocols.model import Read, Write
from tests.fakes import FakeModbus
from tests.rig import SCADA, device, route, together
from tests.traffic.specs import file_with, numbers, spec_of, words
from tests.wire import read_pdu

rows = st.lists(st.builds(words, st.integers(0, 60), st.integers(1, 12), st.sampled_from([HR, IR])), max_size=12)


def planned(spec, reads, turnaround=0.02):
    parts = [part for read in reads for part in fetches(spec, read)]
    return [run.whole for each in plan_reads(spec, parts, LearnedLimits(), turnaround) for run in each.runs]


def registers(reads):
    return {(read.area, number) for read in reads for number in numbers(read)}


@given(rows, st.sampled_from([None, 8]))
def test_default_keys_read_only_the_registers_asked_for(reads, max_read):
    plan = planned(spec_of(max_read=max_read), reads)
    assert registers(plan) == registers(reads)
    assert all(len(numbers(read)) <= (max_read or 125) for read in plan)


@given(st.sets(st.integers(0, 40)))
def test_default_keys_read_only_the_coils_asked_for(coils):
    plan = planned(spec_of(), [Read(COIL, at, 1) for at in coils])
    assert [at for read in plan for at in range(read.start, read.start + read.size)] == sorted(coils)
    assert len(plan) == sum(at - 1 not in coils for at in coils)


@given(rows, st.sampled_from([3, "auto"]))
def test_holes_keep_out_of_never_read_and_read_whole_is_read_exactly(reads, max_hole):
    spec = spec_of(max_hole=max_hole, max_read=30, never_read=["hr20..hr24", "ir9"], read_whole=["hr40..hr47"])
    plan, whole = planned(spec, reads), words(40, 8)
    assert registers(plan) >= registers(reads)
    assert not (registers(plan) - registers(reads)) & registers([words(20, 5), words(9, area=IR)])
    fetched = [numbers(read) for read in plan if read.overlaps(whole)]
    assert fetched == [numbers(whole)] * any(read.overlaps(whole) for read in reads)


@pytest.mark.parametrize(("second", "trips"), [(4, 1), (5, 2)])
def test_max_hole_counts_unasked_words(second, trips):
    assert len(planned(spec_of(max_hole=3), [words(0), words(second)])) == trips


@given(
    st.lists(st.integers(0, 150), min_size=1, max_size=8, unique=True).map(sorted),
    st.sampled_from([1200, 9600, 115200]),
    st.sampled_from([0.04, 0.1]),
)
def test_auto_takes_no_longer_on_the_wire_than_any_other_plan(floats, baud, turnaround):
    def time(counts):
        silence = max(35 / baud, 0.00175)
        return sum((8 + 5 + 2 * count) * 10 / baud + turnaround + silence for count in counts)

    def plans():
        for cuts in product([False, True], repeat=len(floats) - 1):
            edges = [0, *(at + 1 for at, cut in enumerate(cuts) if cut), len(floats)]
            yield [2 * (floats[end - 1] - floats[first] + 1) for first, end in pairwise(edges)]

    spec = spec_of("modbus-rtu", serial="/dev/ttyX", baud=baud, max_hole="auto", max_read=80)
    plan = planned(spec, [words(2 * at, 2) for at in floats], turnaround)
    best = min(time(counts) for counts in plans() if max(counts) <= 80)
    assert time(read.size // 16 for read in plan) == pytest.approx(best, rel=0.002)


@st.composite
def separate_writes(draw):
    writes = []
    for area, sizes in ((HR, [1, 3, 16, 16, 32, 64]), (COIL, [1, 5])):
        at = 0
        for skip, size in draw(st.lists(st.tuples(st.sampled_from([0, 0, 1, 16]), st.sampled_from(sizes)), max_size=8)):
            at += skip + (-(at + skip) % 16 if size >= 16 else 0)
            data = draw(st.integers(0, 2**size - 1)).to_bytes(-(-size // 8), "little")
            writes.append(Write(area, at, size, data))
            at += size
    return draw(st.permutations(writes))


def changes(writes):
    value = int.from_bytes
    return sorted(
        (w.area.name, w.start + at, value(w.data, "little") >> at & 1) for w in writes for at in range(w.size)
    )


@given(separate_writes())
def test_a_joined_write_changes_exactly_the_bits_of_its_parts_and_fits_one_transaction(writes):
    groups = plan_writes(spec_of(max_write=4), writes)
    assert sorted(number for group in groups for number in group.numbers) == list(range(len(writes)))
    for group in groups:
        assert changes(group.ranges) == changes(writes[number] for number in group.numbers)
        assert group.ranges[0].size <= 64


@pytest.mark.parametrize(
    ("keys", "groups"),
    [
        ({}, [[1, 0], [2]]),
        ({"max_hole": "auto"}, [[1, 0], [2]]),
        ({"write_function": "single"}, [[1], [0], [2]]),
        ({"share_reads": False}, [[0], [1], [2]]),
    ],
)
def test_only_writes_that_touch_go_as_one(keys, groups):
    writes = [Write(HR, 16 * at, 16, b"\1\0") for at in (1, 0, 3)]
    assert [group.numbers for group in plan_writes(spec_of(**keys), writes)] == groups


@pytest.mark.parametrize(
    ("keys", "sent"),
    [
        ({}, [(0, 2), (5, 1), (9, 1)]),
        ({"max_hole": 3}, [(0, 10)]),
        ({"max_hole": "auto", "never_read": "hr7"}, [(0, 6), (9, 1)]),
        ({"max_hole": "auto", "read_whole": ["hr4..hr6"]}, [(0, 2), (9, 1), (4, 3)]),
        ({"max_hole": "auto", "share_reads": False}, [(0, 1), (1, 1), (5, 1), (9, 1)]),
    ],
)
async def test_a_request_across_scattered_routes_is_planned(rig, keys, sent):
    fake = await rig.listen("meter", FakeModbus())
    routes = (route(f"scada:hr{n}", f"meter:hr{at}") for n, at in enumerate((0, 1, 5, 9)))
    await rig.start(SCADA, device("meter", **keys), *routes)
    assert await (await rig.connect()).read(0, 4) == [1000, 1001, 1005, 1009]
    assert fake.asked == [read_pdu(*each) for each in sent]


async def test_clients_reads_fetch_exactly_the_whole_range_and_merge_with_no_neighbour(rig, virtual_time):
    fake = await rig.listen("meter", FakeModbus())
    fake.delay = 0.1
    await rig.start(SCADA, device("meter", read_whole="hr4..hr7"), route("scada", "meter"))
    clients = [await rig.connect() for _ in range(4)]
    results = await together(*(client.read(at) for client, at in zip(clients, (900, 5, 7, 8), strict=True)))
    assert results == [[1900], [1005], [1007], [1008]]
    assert await clients[0].read(2, 7) == list(range(1002, 1009))
    assert fake.asked[1:] == [read_pdu(*each) for each in [(4, 4), (8, 1), (2, 2), (4, 4), (8, 1)]]


@pytest.mark.parametrize(
    ("keys", "sent"),
    [({}, {read_pdu(0)}), ({"read_whole": "ir8..ir15"}, {read_pdu(8, 8, code=4)}), ({"never_read": "hr0"}, set())],
)
async def test_what_a_keep_alive_reads(rig, virtual_time, keys, sent):
    fake = await rig.listen("meter", FakeModbus())
    await rig.start(SCADA, device("meter", keep_alive="2s", **keys), route("scada", "meter"))
    await trio.sleep(7)
    assert set(fake.asked) == sent


@pytest.mark.parametrize(
    ("keys", "mend"),
    [
        ({"max_hole": -1}, '"auto"'),
        ({"max_hole": "all"}, '"auto"'),
        ({"max_hole": True}, '"auto"'),
        ({"max_hole": 1.5}, '"auto"'),
        ({"never_read": ["hr40-hr49"]}, '"hr40..hr49"'),
        ({"never_read": ["hr40.."]}, '"hr40..hr49"'),
        ({"never_read": ["hr1..hr5..hr9"]}, '"hr40..hr49"'),
        ({"never_read": ["D500"]}, '"hr40..hr49"'),
        ({"never_read": ["hr49..hr40"]}, "upwards"),
        ({"read_whole": ["hr0..ir7"]}, "one area"),
        ({"read_whole": ["hr0..hr125"]}, "one read"),
        ({"read_whole": ["hr0..hr8"], "max_read": 8}, "one read"),
        ({"read_whole": ["hr0..hr7", "hr7..hr9"]}, "overlaps"),
    ],
)
def test_a_bad_value_is_refused_on_its_line_with_the_mend(keys, mend):
    text, key = file_with(**keys), next(iter(keys))
    with pytest.raises(BadFile) as caught:
        load(Path("f.toml"), text)
    (error,) = caught.value.lines
    line = text[: text.index(key.encode())].count(b"\n") + 1
    assert error.startswith(f"f.toml:{line}: ") and key in error and mend in error
