"""When a transfer writes and when it does not, and what it tells the link."""

import pytest
import trio

from bridge.builtins.memory import Memory
from bridge.devices.base import Device
from bridge.steps import constant
from protocols.model import Cause, Fault
from tests.fakes import FakeModbus
from tests.rig import STORE, device, transfer, until
from tests.wire import hx


class Picky(FakeModbus):
    """`objects` gives the reply to a request that it does not carry out: an exception code, or 0 for silence."""

    def objects(self, pdu):
        return None

    def execute(self, pdu):
        self.code = self.objects(pdu)
        return super().execute(pdu) if self.code is None else bytes([pdu[0] | 0x80, self.code])

    async def answer(self, peer):
        reply = await super().answer(peer)
        return None if self.code == 0 else reply


@pytest.fixture
async def plant(rig):
    plc, drive = await rig.listen("plc", Picky()), await rig.listen("drive", Picky())

    async def start(*rows, **keys):
        await rig.start(device("plc"), device("drive", timeout="200ms", **keys), *rows)
        await trio.sleep(1)
        return plc, drive

    return start


def command(source="plc:hr0", to="drive:hr5", **keys):
    return transfer(source, to, **{"every": "500ms", "write": "on_change", "refresh": "1h"} | keys)


@pytest.mark.parametrize("status", ["drive:coil0", "plc:coil0"])
@pytest.mark.parametrize(("code", "falls_back"), [(1, True), (2, True), (6, False)])
async def test_a_bit_that_has_gone_frees_the_fallback_and_a_busy_one_does_not(
    plant, status, code, falls_back, virtual_time
):
    plc, drive = await plant(command(preset=1, status=status))
    drive.objects = lambda pdu: code if pdu[0] == 5 else None
    plc.objects = lambda pdu: code if pdu[0] == 5 else 4
    await trio.sleep(1)
    assert (drive.words[5] == 1) == falls_back
    drive.objects, plc.objects = lambda pdu: None, lambda pdu: None if pdu[0] == 5 else 4
    await until(lambda: drive.words[5] == 1, 5)


async def test_a_parameter_is_written_once_whatever_fails_around_it(plant, virtual_time):
    plc, drive = await plant(command(status="plc:coil0"), command("plc:hr9", "drive:hr9", status="plc:coil0"))
    for holes in ({9}, set(), {9}, set()):
        plc.holes = holes
        await trio.sleep(3)
        assert plc.bits[0] == (not holes)
    plc.objects = lambda pdu: 4 if pdu[0] == 3 else None
    await trio.sleep(3)
    plc.objects = lambda pdu: None
    await trio.sleep(10)
    assert drive.asked.count(hx("06 0005 03E8")) == 1 and plc.bits[0]


async def test_a_restarted_target_is_written_at_once(plant, virtual_time):
    _, drive = await plant(command(every="1min"))
    drive.words[5] = 0
    await drive.hang_up()
    await until(lambda: drive.words[5] == 1000, 1)


@pytest.mark.parametrize("keys", [{}, {"never_read": ["hr5..hr5"]}])
async def test_a_target_that_cannot_be_read_is_written_to_hear_from_it(rig, keys, virtual_time):
    plc, drive = await rig.listen("plc", Picky()), await rig.listen("drive", Picky())
    drive.objects = lambda pdu: 2 if pdu[0] == 3 else None
    await rig.start(device("plc"), device("drive", **keys), command(status="plc:coil0"))
    await trio.sleep(10)
    assert [pdu[3] for pdu in plc.asked if pdu[0] == 5] == [0, 0xFF]
    assert sum(pdu[0] == 3 for pdu in drive.asked) == (0 if keys else 1)


@pytest.mark.parametrize("code", [2, 0])
async def test_a_failing_row_is_not_joined_with_the_row_beside_it(plant, code, virtual_time):
    plc, drive = await plant(command(), command("plc:hr1", "drive:hr6"), transfer("drive:hr50", "plc:hr50"))
    drive.objects = lambda pdu: code if pdu[0] == 16 or pdu[:3] == hx("06 0006") else None
    plc.words[:2] = 1, 1
    await until(lambda: drive.words[5] == 1)
    await trio.sleep(2)
    drive.asked.clear()
    for value in range(2, 6):
        plc.words[:2] = value, value
        await until(lambda value=value: drive.words[5] == value, 1.2)
        await trio.sleep(8)
    assert not any(pdu[0] == 16 for pdu in drive.asked)


async def test_a_retry_posts_the_newest_values_before_it_returns(rig, monkeypatch, virtual_time):
    posted, refusing = [], True

    def writer(self, unit, write):
        def step(caller, done):
            posted.append((write.size, write.data, caller))
            constant(Fault(Cause.TIMEOUT, "no reply") if refusing else b"")(caller, done)

        return step

    monkeypatch.setattr(Memory, "writer", writer)
    monkeypatch.setattr(Memory, "writers", Device.writers)
    await rig.listen("plc", FakeModbus())
    await rig.start(STORE, device("plc"), command(to="store:hr0", every="1min", status="store:coil0"))
    await trio.sleep(5.3)
    callers = {size: caller for size, _, caller in posted}
    assert [each.period for each in callers.values()] == [60, 60]
    posted.clear()
    callers[1].retry()
    refusing = False
    callers[16].retry()
    assert [each[:2] for each in posted[:2]] == [(1, b"\0"), (16, (1000).to_bytes(2, "little"))]
    await trio.sleep(2)
    posted.clear()
    callers[1].retry(), callers[16].retry()
    assert not posted
