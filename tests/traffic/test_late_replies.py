"""Getting back in step after a timeout, where replies carry no number."""

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from bridge.traffic.late_replies import Asked, LateReplies, Verdict
from protocols.modbus.addresses import HR
from protocols.model import Write
from tests.fakes import FakeModbus, late, lost
from tests.rig import SCADA, device, route
from tests.traffic.specs import spec_of, words

DRIVER = spec_of("modbus-rtu").driver


def reading(first, count=1):
    return Asked(DRIVER.read(words(first, count)), object())


def writing(value):
    return Asked(next(DRIVER.write(Write(HR, 0, 32, bytes([value, 0, 0, 0])))), object())


def reply_to(asked):
    return FakeModbus().execute(asked.exchange.body)


requests = st.builds(reading, st.integers(0, 9), st.integers(1, 2)) | st.builds(writing, st.integers(0, 2))


@given(st.lists(st.tuples(requests, st.booleans(), st.sampled_from([1, 16, 3600])), min_size=1, max_size=8), requests)
def test_no_late_reply_passes_for_another_reads_whatever_the_unit_skips(missed, current):
    debts, now = LateReplies(), 0
    for asked, _, pause in missed:
        debts.add(1, asked, 1, now)
        now += pause
    for asked in [asked for asked, skipped, _ in missed if not skipped]:
        verdict = debts.judge(1, reply_to(asked), current, now)
        if current and verdict is Verdict.TRUSTED and current.fits(reply_to(asked)):
            assert current.exchange.writes
            current = reading(20)


def test_more_debts_than_are_kept_are_all_doubted():
    debts = LateReplies()
    for now in range(200):
        debts.add(1, reading(now), 1, now)
    assert {debts.judge(1, reply_to(reading(at)), reading(500), 200) for at in range(200)} == {Verdict.AMBIGUOUS}
    debts.cancel(1)
    assert debts.judge(1, reply_to(reading(500)), reading(500), 202) is Verdict.TRUSTED


def test_a_reply_of_another_size_settles_everything():
    debts = LateReplies()
    debts.add(1, reading(0), 1, 0)
    assert debts.judge(1, reply_to(reading(5, 2)), reading(5, 2), 1) is Verdict.TRUSTED
    assert not debts.outstanding


@pytest.mark.parametrize(("after", "verdict"), [(2, Verdict.AMBIGUOUS), (12, Verdict.TRUSTED)])
def test_the_debt_that_an_answered_retry_leaves_lapses(after, verdict):
    debts, retried = LateReplies(), reading(0)
    debts.add(1, retried, 1, 0)
    assert debts.judge(1, reply_to(retried), retried, 1) is Verdict.TRUSTED
    assert debts.judge(1, reply_to(retried), reading(5), after) is verdict


@pytest.mark.parametrize(
    ("value", "after", "verdict"), [(1, 1, Verdict.TRUSTED), (2, 1, Verdict.AMBIGUOUS), (2, 60, Verdict.TRUSTED)]
)
def test_an_acknowledgement_is_doubted_only_soon_after_another_write_to_the_same_place(value, after, verdict):
    debts = LateReplies()
    debts.add(1, writing(1), 1, 0)
    assert debts.judge(1, reply_to(writing(value)), writing(value), after) is verdict


class SerialServer(FakeModbus):
    """One unit, which works through its requests in order. Its replies go to whoever is connected by then."""

    def __init__(self, framing, nursery, stalls):
        super().__init__(framing)
        self.replies, waiting = trio.open_memory_channel(1000)
        nursery.start_soon(self.work, waiting, list(stalls))

    async def answer(self, peer):
        if self.framing == "rtu":
            reply = await super().answer(peer)
        else:
            message = bytes.fromhex((await peer.until("\r\n"))[1:])
            message = message[:1] + self.execute(message[1:-1])
            reply = f":{(message + bytes([-sum(message) & 0xFF])).hex().upper()}\r\n".encode()
        self.replies.send_nowait(reply)

    async def work(self, waiting, stalls):
        async for reply in waiting:
            await trio.sleep(stalls.pop(0) if stalls else 0.02)
            if self.peers:
                await self.peers[-1].send(reply)


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
@pytest.mark.parametrize(("stall", "retries"), [(1.05, 0), (1.5, 0), (2.3, 1), (4.6, 1), (12, 0), (60, 1)])
async def test_a_stall_behind_a_serial_server_shifts_no_value(rig, virtual_time, framing, stall, retries):
    await rig.listen("far", SerialServer(framing, rig.nursery, [0.02, stall]))
    await rig.start(SCADA, device("far", f"modbus-{framing}", retries=retries), route("scada", "far"))
    scada, began = await rig.connect(), trio.current_time()
    assert await scada.read(0) == [1000]
    assert await scada.read(1) in ([1001], 0x0B)
    await trio.sleep_until(began + stall - 0.5)
    results = [await scada.read(at) for at in range(2, 7)]
    assert all(result in ([1000 + at], 0x0B) for at, result in enumerate(results, 2)), results
    await trio.sleep(17)
    assert [await scada.read(at) for at in (7, 8)] == [[1007], [1008]]


async def test_a_stall_on_a_serial_line_shifts_no_value(rig):
    fake = rig.on_line("far", FakeModbus("rtu"))
    fake.script, fake.delay = [late(0.5)], 0.01
    keys = {"serial": "$far", "baud": 115200, "timeout": "200ms", "guard": "20ms"}
    await rig.start(SCADA, device("far", "modbus-rtu", **keys), route("scada", "far"))
    scada = await rig.connect()
    results = [await scada.read(at) for at in range(8)]
    assert all(result in ([1000 + at], 0x0B) for at, result in enumerate(results)), results
    assert any(result != 0x0B for result in results)


@pytest.mark.parametrize(("share_reads", "result", "reads"), [(True, [1002], 3), (False, 0x0B, 2)])
async def test_a_doubted_read_is_asked_anew_unless_it_may_change_the_device(
    rig, virtual_time, share_reads, result, reads
):
    fake = await rig.listen("far", FakeModbus("rtu"))
    fake.script = [lost]
    await rig.start(SCADA, device("far", "modbus-rtu", retries=0, share_reads=share_reads), route("scada", "far"))
    scada = await rig.connect()
    assert [await scada.read(at) for at in (1, 2)] == [0x0B, result]
    assert len(fake.asked) == reads
    assert await scada.read(3) == [1003]


def test_each_late_reply_pays_one_debt_and_a_stray_frame_pays_none():
    debts, current = LateReplies(), reading(9)
    for at in range(2):
        debts.add(1, reading(at), 1, at)
    debts.judge(1, reply_to(reading(0, 2)), current, 2)
    verdicts = [debts.judge(1, reply_to(each), current, 2) for each in (reading(0), reading(1), current)]
    assert verdicts == [Verdict.AMBIGUOUS, Verdict.AMBIGUOUS, Verdict.TRUSTED] and not debts.outstanding


@pytest.mark.parametrize(("now", "verdict"), [(39, Verdict.AMBIGUOUS), (41, Verdict.TRUSTED)])
def test_debts_lapse_ten_timeouts_after_the_unit_has_spoken(now, verdict):
    debts = LateReplies()
    for at in range(2):
        debts.add(1, reading(at), 3, at)
    assert debts.judge(1, reply_to(reading(0)), reading(9, 2), 10) is Verdict.OLD
    assert debts.judge(1, reply_to(reading(1)), reading(9), now) is verdict


@pytest.mark.parametrize(("garbled", "verdict"), [(0, Verdict.AMBIGUOUS), (1, Verdict.TRUSTED)])
def test_a_garbled_reply_pays_a_debt(garbled, verdict):
    debts = LateReplies()
    debts.add(1, reading(0), 1, 0, garbled)
    assert debts.judge(1, reply_to(reading(9)), reading(9), 1) is verdict
