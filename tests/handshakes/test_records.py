"""Each record reaches the target once, and `done` is never given for one that did not."""

import pytest
import trio

from bridge.status import statistics
from bridge.web import metrics, overview
from bridge.web.finder import Finders
from bridge.web.trends import Trends
from tests.fakes import FakeModbus, FakePlc, late, lost
from tests.handshakes.cell import DONE, FAILED, TRIGGER, Cell, Hooked, once, sets, until
from tests.rig import STORE, device, transfer
from tests.transfers.switched_plc import RUN, SwitchedPlc


@pytest.fixture
async def cell(rig):
    return await Cell(rig).listen()


async def test_each_rise_copies_once_in_four_transactions(cell, virtual_time):
    await cell.start()
    assert {pdu[0] for pdu in cell.plc.asked} == {1}
    for number in (7, 7, 8):
        cell.plc.asked.clear()
        cell.offer(number)
        assert await cell.answer() == "done"
        assert [pdu[0] for pdu in cell.plc.asked][:3] == [1, 3, 5]
        await trio.sleep(1)
        await cell.release()
    assert cell.mes.records == [7, 7, 8] and len(cell.mes.asked) == 3


@pytest.mark.parametrize(
    ("before", "records", "after"),
    [
        ([1, 0, 0], [1100], [1, 1, 0]),
        ([1, 1, 0], [], [1, 1, 0]),
        ([1, 0, 1], [], [1, 0, 1]),
        ([0, 1, 1], [], [0, 0, 0]),
    ],
)
async def test_the_bits_at_start(cell, virtual_time, before, records, after):
    cell.plc.bits[:3] = before
    await cell.start()
    assert (cell.mes.records, cell.plc.bits[:3]) == (records, after)


async def test_answers_far_from_the_trigger_are_read_at_start(cell, virtual_time):
    cell.plc.bits[TRIGGER] = cell.plc.bits[50] = 1
    await cell.start(done="plc:coil50", failed="mes:coil9")
    assert not cell.mes.records
    cell.plc.bits[TRIGGER] = 0
    await until(lambda: not cell.plc.bits[50])


async def test_a_distant_answer_that_appears_while_the_trigger_is_0_is_cleared(cell, virtual_time):
    await cell.start(done="plc:coil50", every="1s")
    cell.plc.bits[50] = 1
    await trio.sleep(7)
    assert not cell.plc.bits[50]


async def test_a_write_of_unknown_fate_fails_and_is_never_repeated(cell, virtual_time):
    await cell.start(every="300ms")
    cell.mes.script = [lost]
    cell.offer(1)
    with trio.fail_after(1.5):
        assert await cell.answer() == "failed"
    await cell.mes.hang_up()
    await trio.sleep(12)
    await cell.release()
    assert await cell.record(2) == "done"
    assert cell.mes.records == [1, 2]


async def test_a_dead_target_fails_promptly_and_is_used_when_it_is_back(cell, virtual_time):
    await cell.start(every="200ms")
    cell.mes.mute = True
    for number in range(4):
        with trio.fail_after(1.6):
            assert await cell.record(number) == "failed"
    cell.mes.mute = False
    await trio.sleep(6)
    assert await cell.record(9) == "done"
    assert len(cell.mes.records) == len(set(cell.mes.records))


@pytest.mark.parametrize("hook", ["before", "after"])
@pytest.mark.parametrize("value", [1, 0])
async def test_a_lost_write_of_done_repeats_no_record(cell, virtual_time, hook, value):
    await cell.start()
    setattr(cell.plc, hook, once(sets(DONE, value)))
    assert [await cell.record(1), await cell.record(2)] == ["done", "done"]
    assert cell.mes.records == [1, 2]


@pytest.mark.parametrize("hook", ["before", "after"])
async def test_a_repeated_done_does_not_confirm_the_next_record(cell, virtual_time, hook):
    def go_on():
        cell.plc.bits[DONE] = 0
        cell.offer(2)

    await cell.start()
    setattr(cell.plc, hook, once(sets(DONE), go_on))
    cell.offer(1)
    assert await cell.answer() == "done"
    assert cell.mes.records == [1, 2]


@pytest.mark.parametrize(("number", "records"), [(1, [1]), (2, [1, 2])])
async def test_a_plc_that_loses_done_gets_it_again_for_the_record_that_it_holds(cell, virtual_time, number, records):
    await cell.start()
    cell.offer(1)
    await cell.answer()
    cell.plc.bits[DONE] = 0
    cell.offer(number)
    assert await cell.answer() == "done"
    assert cell.mes.records == records


def keep_moving(plc):
    """One word of the record changes at every request, like a clock or a measurement."""
    execute = plc.execute

    def moved(pdu):
        plc.words[101] += 1
        return execute(pdu)

    plc.execute = moved


async def test_a_moving_source_is_copied_once_however_often_done_is_refused(cell, virtual_time):
    await cell.start()
    keep_moving(cell.plc)
    execute, refusals = cell.plc.execute, [b"\x85\x06"] * 4
    cell.plc.execute = lambda pdu: refusals.pop() if pdu == sets(DONE) and refusals else execute(pdu)
    assert await cell.record(1) == "done"
    assert cell.mes.records == [1] and not refusals


async def test_a_moving_source_is_copied_once_if_done_is_ignored(cell, virtual_time):
    await cell.start()
    keep_moving(cell.plc)
    for number in (1, 2):
        cell.plc.before = once(sets(DONE))
        assert await cell.record(number) == "done"
    assert cell.mes.records == [1, 2]


async def test_a_plc_that_clears_done_itself_loses_no_sample_with_a_reply(cell, virtual_time):
    await cell.start()
    keep_moving(cell.plc)
    cell.offer(1)
    await cell.answer()
    cell.plc.bits[:2] = 0, 0
    await trio.sleep(0.3)
    cell.plc.after = once(sets(DONE), lambda: cell.plc.bits.__setitem__(DONE, 0))
    cell.offer(1)
    await cell.answer()
    assert cell.mes.records == [1, 1, 1]


@pytest.mark.parametrize(("number", "records"), [(1, [1]), (2, [1, 2])])
async def test_after_an_outage_the_still_words_tell_the_record(cell, virtual_time, number, records):
    await cell.start(every="300ms")
    keep_moving(cell.plc)
    cell.mes.script = [late(0.8)]
    cell.offer(1)
    await until(lambda: cell.mes.records)
    cell.plc.mute = True
    await trio.sleep(1.5)
    cell.plc.mute = False
    cell.offer(number)
    assert await cell.answer() == "done"
    assert cell.mes.records == records


async def test_a_reload_of_the_plc_and_the_source_compares_the_old_source(cell, virtual_time):
    await cell.start(every="300ms")
    cell.plc.before = lambda pdu: pdu != sets(DONE)
    cell.offer(1)
    await until(lambda: sets(DONE) in cell.plc.asked)
    await cell.rig.reload(cell.file().replace("timeout = '300ms'", "timeout = '400ms'").replace("hr100", "hr200"))
    await cell.plc.hang_up()
    cell.plc.before = lambda pdu: None
    assert await cell.answer() == "done"
    assert cell.mes.records == [1]


async def test_two_recipes_may_have_one_target(cell, virtual_time):
    other = transfer("plc:hr200", "mes:hr0", 4, every="100ms", trigger="plc:coil4", done="plc:coil5")
    await cell.rig.start(cell.file(), other)
    await cell.record(1)
    cell.plc.bits[4] = 1
    await until(lambda: cell.plc.bits[5])
    await cell.record(1)
    assert cell.mes.records == [1, 1200, 1]


async def test_the_three_bits_may_be_a_word_of_the_record(cell, virtual_time):
    cell.plc.words[103] = 0x100
    await cell.start(trigger="plc:hr103.0", done="plc:hr103.4", failed="plc:hr103.5")
    cell.plc.words[100], cell.plc.words[103] = 1, 0x101
    await until(lambda: cell.plc.words[103] == 0x111)
    assert (cell.mes.records, cell.mes.words[3]) == ([1], 0x101)


@pytest.mark.parametrize("is_seen", [True, False])
async def test_a_record_that_the_plc_gave_up_does_not_answer_for_the_next(cell, virtual_time, is_seen):
    await cell.start()
    cell.mes.script = [late(0.8)]
    cell.offer(1)
    await until(lambda: cell.mes.records)
    cell.plc.bits[TRIGGER], cell.plc.mute = 0, not is_seen
    await trio.sleep(0.7)
    cell.plc.mute = False
    cell.offer(2)
    assert await cell.answer() == "done"
    assert cell.mes.records == [1, 2]


async def test_a_trigger_alone_copies_once_for_each_rise_through_an_outage(cell, virtual_time):
    await cell.start(done=None, failed=None)
    for number in (1, 2):
        cell.offer(number)
        await trio.sleep(0.3)
        cell.plc.words[100] = 99
        await cell.plc.hang_up()
        await trio.sleep(2)
        cell.plc.bits[TRIGGER] = 0
        await trio.sleep(0.2)
    assert cell.mes.records == [1, 2]


async def test_without_failed_a_failure_gives_no_answer_and_no_second_try(cell, virtual_time):
    await cell.start(failed=None)
    cell.mes.holes = {0}
    cell.offer(1)
    await trio.sleep(2)
    assert (cell.plc.bits[:3], len(cell.mes.asked)) == ([1, 0, 0], 1)


@pytest.mark.parametrize("change", ["nothing", "period", "target", "timeout", "removed"])
async def test_a_reload_during_the_write_repeats_and_loses_nothing(cell, virtual_time, change):
    await cell.start()
    cell.mes.script = [late(0.5)]
    cell.offer(1)
    await until(lambda: cell.mes.records)
    files = {
        "nothing": cell.file(),
        "period": cell.file(every="80ms", name="other"),
        "target": cell.file(to="mes:hr50"),
        "timeout": cell.file().replace("300ms", "400ms").replace("'1s'", "'2s'"),
        "removed": cell.devices,
    }
    await cell.rig.reload(files[change])
    assert await cell.answer() == "done"
    await trio.sleep(0.5)
    await cell.release()
    await trio.sleep(0.2)
    cell.rig.bridge.check_invariants()
    cell.offer(2)
    await trio.sleep(0.5)
    assert cell.mes.records == ([1] if change == "removed" else [1, 2])


async def test_a_reload_that_moves_done_answers_there_and_clears_both(cell, virtual_time):
    await cell.start()
    keep_moving(cell.plc)
    cell.offer(1)
    await cell.answer()
    await cell.rig.reload(cell.file(done="plc:coil5"))
    await until(lambda: cell.plc.bits[5])
    await cell.release()
    assert not cell.plc.bits[5] and cell.mes.records == [1]


async def test_on_exit_spares_a_target_that_has_got_a_trigger(cell, virtual_time):
    await cell.rig.start(cell.devices, transfer("plc:hr100", "mes:hr0", 4, on_exit="zero"))
    await until(lambda: cell.mes.records)
    await cell.rig.reload(cell.file())
    await trio.sleep(2)
    assert cell.mes.records == [1100]


async def test_a_stop_during_the_write_still_gives_done(cell, virtual_time):
    await cell.start()
    cell.mes.script = [late(0.5)]
    cell.offer(1)
    await until(lambda: cell.mes.records)
    await cell.rig.stop()
    assert (cell.plc.bits[:3], cell.mes.records) == ([1, 1, 0], [1])


async def test_a_plc_in_stop_fails_its_record_if_the_row_says_so(rig, virtual_time):
    plc = await rig.listen("plc", SwitchedPlc())
    bits = {"trigger": "plc:M10.0", "done": "plc:M10.1", "failed": "plc:M10.2"}
    await rig.start(device("plc", "xgt"), transfer("plc:D100", "plc:D200", 2, every="50ms", on_plc_stop="fail", **bits))
    plc.put("D", 100, 5, 6)
    plc.put("M", 10, 1)
    await until(lambda: plc.words("M", 10) == [5])
    assert plc.words("D", 200, 2) == [0, 0]
    plc.info = RUN
    plc.put("M", 10, 4)
    await until(lambda: plc.words("M", 10) == [0])
    plc.put("M", 10, 1)
    await until(lambda: plc.words("M", 10) == [3])
    assert plc.words("D", 200, 2) == [5, 6]


async def test_a_block_by_name_is_one_record_and_is_checked_whole(rig, virtual_time):
    points = "name,address,type,writable,scale_from\nspeed,hr0,u16,yes,sf\nrun,coil3,bool,yes,\nsf,hr9,i16,no,\n"
    rig.write(points, name="drive.csv")
    rig.write("name,address,type,writable\ngo,coil0,bool,no\nok,coil1,bool,yes\nbad,coil2,bool,yes\n", name="plc.csv")
    cell = await Cell(rig).listen()
    cell.mes.words[9] = 0xFFFF
    bits = {"trigger": "plc:go", "done": "plc:ok", "failed": "plc:bad"}
    row = transfer("plc:hr100", "mes", points=["speed", "run"], type="u16", every="50ms", **bits)
    await rig.start(device("plc", points="plc.csv"), device("mes", points="drive.csv"), row)
    cell.offer(60000)
    assert await cell.answer() == "failed"
    assert (cell.mes.words[0], cell.mes.bits[3]) == (1000, 0)
    await cell.release()
    cell.offer(50)
    assert await cell.answer() == "done"
    assert (cell.mes.words[0], cell.mes.bits[3]) == (500, 1)


async def test_twelve_units_have_their_own_bits_and_the_dead_ones_fail(rig, virtual_time):
    plc, dead = await rig.listen("plc", FakePlc()), {3, 7, 12}
    line = await rig.listen("line", FakeModbus("rtu", units=set(range(1, 13)) - dead))
    bits = {"trigger": "plc:M10.0", "done": "plc:M11.0", "failed": "plc:M12.0"}
    parts = (
        device("plc", "xgt"),
        device("drive", "modbus-rtu", connect="127.0.0.1:$line", units="1-12", timeout="100ms"),
    )
    row = transfer("plc:D100", "drive:hr0", 2, stride=10, every="500ms", **bits)
    await rig.start(*parts, row)
    plc.put("M", 10, 0xFFF)
    await until(lambda: line.ids)
    await rig.reload(*parts, row + "name = 'recipe'\n")
    await until(lambda: sum(plc.words("M", 11, 2)) == 0xFFF)
    assert plc.words("M", 12) == [sum(1 << unit - 1 for unit in dead)]
    await trio.sleep(3)
    assert sorted(unit for unit, pdu in zip(line.ids, line.asked, strict=True) if pdu[0] == 16) == list(range(1, 13))
    assert "12 handshakes" in await rig.shell("status --short")
    plc.put("M", 10, 0)
    await until(lambda: plc.words("M", 11, 2) == [0, 0])


async def test_bits_on_a_third_device_and_a_built_in_source(rig, virtual_time):
    mes, panel = await rig.listen("mes", Hooked()), await rig.listen("panel", Hooked())
    row = transfer("store:hr0", "mes:hr0", 2, every="50ms", trigger="panel:hr0.0", done="panel:hr0.1")
    panel.words[0] = 0x101
    await rig.start(STORE, device("mes"), device("panel"), row)
    await until(lambda: panel.words[0] == 0x103)
    assert mes.records == [0]


async def test_the_step_and_the_counts_are_shown(cell, virtual_time):
    await cell.start(name="lot")
    await cell.record(1)
    cell.mes.holes = {0}
    cell.offer(2)
    await until(lambda: cell.plc.bits[FAILED])
    await trio.sleep(0.1)
    now = await statistics.snapshot(cell.rig.bridge)
    (row,) = now["handshakes"]
    assert (row["step"], row["records_done"], row["records_failed"]) == ("failed", 1, 1)
    assert ["cannot write mes:hr0" in each["message"] for each in now["causes"]] == [True]
    for line in ("status", "status lot"):
        assert "lot plc:coil0 failed 1 1" in await cell.rig.shell(line)
    text = b"".join(await metrics.render(now)).decode()
    assert 'fieldbridge_handshake_done_total{done="plc:coil1",handshake="lot",trigger="plc:coil0"} 1.0' in text
    assert 'trigger="plc:coil0",step="failed"} 1.0' in text
    page = await overview.answer(cell.rig.bridge, Trends(), Finders(), {})
    assert [each["name"] for each in (*page["handshakes"], *page["transfers"])] == ["lot", "lot"]
