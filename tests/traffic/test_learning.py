"""A unit that will not have a planned read or write: its parts are served at once, and the plan changes."""

import struct

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.steps import Caller
from bridge.traffic.learned_limits import REMEMBER, LearnedLimits
from bridge.traffic.planner import Run, plan_reads
from bridge.traffic.recovery import recover, search, share_out
from protocols.modbus.addresses import HR
from protocols.model import Cause, Fault, Write
from tests.fakes import FakeModbus, lost
from tests.rig import SCADA, device, route, together
from tests.traffic.specs import numbers, spec_of, words
from tests.wire import mbap, read_pdu

REFUSED, SILENT = Fault(Cause.ADDRESS, "refused"), Fault(Cause.TIMEOUT, "no reply")


def held(read):
    return b"".join(at.to_bytes(2, "little") for at in sorted(numbers(read)))


class Meter:
    """Polled by plans and searches, with no link between."""

    def __init__(self, asked, objects, fault):
        self.parts, self.objects, self.fault = [words(at) for at in sorted(asked)], objects, fault
        self.limits, self.sent = LearnedLimits(), []

    def answer(self, read):
        self.sent.append(read)
        return self.fault if self.objects(numbers(read)) else held(read)

    def cycle(self, now=0):
        self.limits.forget_old(now)
        self.sent, found = [], {}
        for transaction in plan_reads(spec_of(max_hole="auto"), self.parts, self.limits, 0.02):
            (run,) = transaction.runs
            if isinstance(result := self.answer(run.whole), bytes):
                self.limits.answered(run.whole)
                found |= share_out(run, result)
                continue
            steps = search(run, result, self.limits, now)
            try:
                read = next(steps)
                while True:
                    read = steps.send(self.answer(read))
            except StopIteration as end:
                found |= end.value
        return found

    @property
    def failures(self):
        return [read for read in self.sent if self.objects(numbers(read))]


@settings(max_examples=150)
@given(
    asked=st.sets(st.integers(0, 100), min_size=2, max_size=14),
    holes=st.sets(st.integers(0, 100), max_size=3),
    most=st.sampled_from([1, 7, 32, 125]),
    fault=st.sampled_from([REFUSED, SILENT]),
)
def test_the_parts_are_served_in_every_cycle_and_soon_no_read_fails(asked, holes, most, fault):
    meter = Meter(asked, lambda read: read & (holes - asked) or len(read) > most, fault)
    for _ in range(10):
        assert meter.cycle() == {part: held(part) for part in meter.parts}
    assert not meter.failures


@given(st.sets(st.integers(0, 100), min_size=2, max_size=14), st.integers(0, 100))
def test_one_bad_hole_costs_one_more_read_from_the_second_cycle_on(asked, hole):
    meter = Meter(asked - {hole}, lambda read: hole in read, REFUSED)
    meter.cycle(), meter.cycle()
    assert len(meter.sent) == len({at < hole for at in asked - {hole}})


@given(st.sets(st.integers(0, 11), max_size=11), st.sampled_from([REFUSED, SILENT]))
def test_rows_that_fail_by_themselves_do_not_keep_the_others_from_being_served(bad, fault):
    meter = Meter(range(12), lambda read: read & bad, fault)
    for _ in range(30):
        found = meter.cycle()
    assert found == {words(at): fault if at in bad else held(words(at)) for at in range(12)}
    assert len(meter.failures) == len(bad)


@pytest.mark.parametrize("first", range(8))
def test_an_ignored_block_of_rows_costs_the_others_no_cycle(first):
    meter = Meter(range(12), lambda read: read & set(range(first, first + 5)), SILENT)
    assert sum(isinstance(result, bytes) for result in meter.cycle().values()) == 7


def test_a_silent_unit_is_not_bisected():
    meter = Meter(range(50), lambda read: True, SILENT)
    assert set(meter.cycle().values()) == {SILENT}
    assert len(meter.sent) == 3 and not meter.limits.version


def test_a_busy_unit_is_not_asked_again():
    with pytest.raises(StopIteration):
        next(search(Run.of([words(0), words(5)]), Fault(Cause.BUSY, "busy"), LearnedLimits(), 0))


@pytest.mark.parametrize("objects", [lambda read: 15 in read, lambda read: len(read) > 25], ids=["hole", "size"])
def test_a_lesson_is_tried_again_after_an_hour(objects):
    meter = Meter([0, 10, 20, 30], objects, REFUSED)
    meter.cycle()
    meter.objects = lambda read: False
    meter.cycle(REMEMBER - 1)
    assert len(meter.sent) == 2
    meter.cycle(REMEMBER)
    assert meter.sent == [words(0, 31)]


class Fussy(FakeModbus):
    """It objects, in its own way, to reads of one register."""

    def __init__(self, framing, way, register):
        super().__init__(framing)
        self.way, self.register, self.objections = way, register, 0

    def objects(self, pdu):
        first, count = struct.unpack_from(">HH", pdu, 1)
        return first <= self.register < first + count

    def execute(self, pdu):
        if not self.objects(pdu):
            return super().execute(pdu)
        self.objections += 1
        return bytes([3, 2, 0, 0] if self.way == "cut short" else [0x83, 2])

    async def answer(self, peer):
        reply = await super().answer(peer)
        return None if self.way == "ignored" and self.objects(self.asked[-1]) else reply


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
@pytest.mark.parametrize("way", ["refused", "cut short", "ignored"])
async def test_a_bad_hole_fails_no_request_and_is_tried_again_rarely(rig, virtual_time, framing, way):
    fake, places = await rig.listen("meter", Fussy(framing, way, 25)), (0, 10, 20, 30, 40)
    routes = (route(f"scada:hr{n}", f"meter:hr{at}") for n, at in enumerate(places))
    await rig.start(SCADA, device("meter", f"modbus-{framing}", max_hole="auto", timeout="300ms"), *routes)
    scada = await rig.connect()
    for pause, objects in ((0, True), (0, False), (REMEMBER - 60, False), (60, True), (0, False)):
        await trio.sleep(pause)
        fake.objections, fake.asked = 0, []
        assert await scada.read(0, 5) == [1000 + at for at in places]
        assert fake.objections if objects else fake.asked == [read_pdu(0, 21), read_pdu(30, 11)]


@pytest.mark.parametrize("leaves", [False, True])
async def test_a_search_outlasts_the_patience_of_the_client_that_set_it_off(rig, virtual_time, leaves):
    fake = await rig.listen("meter", Fussy("tcp", "cut short", 1))
    routes = (route(f"scada:hr{n}", f"meter:hr{2 * n}") for n in range(32))
    await rig.start(SCADA, device("meter", max_hole="auto"), *routes)
    first = await rig.connect()
    await first.send(mbap(read_pdu(0, 32)))
    await trio.sleep(3)
    if leaves:
        await first.stream.aclose()
    await trio.sleep(10)
    fake.objections = 0
    assert await (await rig.connect()).read(0, 32) == list(range(1000, 1064, 2))
    assert not fake.objections


@pytest.mark.parametrize("way", ["refused", "cut short", "ignored"])
async def test_a_good_read_survives_the_neighbour_that_it_was_merged_with(rig, virtual_time, way):
    fake = await rig.listen("meter", Fussy("tcp", way, 100))
    fake.delay = 0.1
    await rig.start(SCADA, device("meter", timeout="300ms"), route("scada", "meter"))
    first, good, bad = [await rig.connect() for _ in range(3)]
    for merged in (True, False):
        fake.asked.clear()
        results = await together(first.read(50), good.read(98, 2), bad.read(100, 2))
        assert results == [[1050], [1098, 1099], 2 if way == "refused" else 0x0B]
        assert (read_pdu(98, 4) in fake.asked) == merged


async def write_each(bridge, *registers):
    results = {}
    for trip in bridge.devices["drive"].writers(None, [Write(HR, 16 * at, 16, bytes([at, 0])) for at in registers]):
        done = trio.Event()
        trip(Caller("test"), lambda found, done=done: (results.update(found), done.set()))
        await done.wait()
    return [results[number] == b"" for number in range(len(registers))]


async def test_a_refused_joined_write_goes_apart_at_once_and_for_a_while(rig, virtual_time):
    fake = await rig.listen("drive", FakeModbus())
    fake.holes = {2}
    bridge = await rig.start(SCADA, device("drive"), route("scada", "drive"))
    for pause, functions in ((0, [16, 6, 6]), (9, [6, 6]), (2, [16, 6, 6]), (50, [6, 6])):
        await trio.sleep(pause)
        fake.asked.clear()
        assert await write_each(bridge, 1, 2) == [True, False]
        assert [pdu[0] for pdu in fake.asked] == functions


async def test_a_joined_write_that_met_silence_is_not_sent_again(rig, virtual_time):
    fake = await rig.listen("drive", FakeModbus())
    fake.mute = True
    bridge = await rig.start(SCADA, device("drive"), route("scada", "drive"))
    assert await write_each(bridge, 1, 2) == [False, False]
    assert [pdu[0] for pdu in fake.asked] == [16]


@pytest.mark.parametrize(("fault", "background"), [(SILENT, False), (SILENT, True), (REFUSED, False)])
@pytest.mark.parametrize("at_once", [False, True])
def test_a_search_serves_every_part_and_outlasts_only_a_client_who_met_silence(monkeypatch, fault, background, at_once):
    monkeypatch.setattr(trio, "current_time", lambda: 0)
    parts, limits, caller = [words(0), words(2)], LearnedLimits(), Caller("client", background)
    waiting, callers, found = [], [], []

    def ask(read, asker, done):
        callers.append((asker is not caller, limits.searching))
        done(held(read)) if at_once else waiting.append((read, done))

    recover(Run.of(parts), fault, limits, caller, ask, found.append)
    for read, done in waiting:
        done(held(read))
    assert found == [{part: held(part) for part in parts}] and not limits.searching
    assert set(callers) == {(fault is SILENT and not background,) * 2}


GATEWAY = Fault(Cause.TIMEOUT, "the gateway had no reply", 0x0B)
TROUBLES = [SILENT, GATEWAY, Fault(Cause.BUSY, "busy"), Fault(Cause.DEVICE, "failure"), REFUSED]


@pytest.mark.parametrize("fault", TROUBLES)
@pytest.mark.parametrize("asked", [[0, 10], [0, 10, 20, 30], range(0, 80, 2)])
@pytest.mark.parametrize("failing", [{0}, {0, 1}, {0, 3}, set(range(5)), {0, *range(2, 1000)}, set(range(1000))])
def test_a_passing_trouble_or_a_death_teaches_no_size_and_no_hole(asked, failing, fault):
    meter = Meter(asked, lambda read: len(meter.sent) - 1 in failing, fault)
    meter.cycle()
    is_confirmed = failing == {0, 3} and len(asked) == 2  # the same read twice, with answers between and after
    assert is_confirmed or not (meter.limits.seams or meter.limits.too_large)
    if len(failing) > 5 and not fault.is_refusal:
        assert not meter.limits.refused and len(meter.sent) <= 5


@pytest.mark.parametrize("count", [2, 16, 100])
@pytest.mark.parametrize("bad", [0, 1, 61, 99])
def test_an_ignored_row_is_found_in_three_silences_however_many_share_its_read(count, bad):
    meter = Meter(range(count), lambda read: bad % count in read, SILENT)
    assert [part for part, result in meter.cycle().items() if result == SILENT] == [words(bad % count)]
    assert len(meter.failures) <= 3


def test_one_lost_reply_in_the_search_after_a_refusal_fails_no_row():
    class Lossy(Meter):
        def answer(self, read):
            result = super().answer(read)
            return SILENT if len(self.sent) == 2 else result

    meter = Lossy([0, 10], lambda read: 5 in read, REFUSED)
    assert meter.cycle() == {part: held(part) for part in meter.parts}


async def test_one_lost_reply_does_not_part_a_joined_write(rig, virtual_time):
    fake = await rig.listen("drive", FakeModbus())
    bridge = await rig.start(SCADA, device("drive"), route("scada", "drive"))
    for _ in range(2):
        fake.script = [lost]
        assert [await write_each(bridge, 1, 2) for _ in range(2)] == [[False, False], [True, True]]
    assert [pdu[0] for pdu in fake.asked] == [16] * 4
