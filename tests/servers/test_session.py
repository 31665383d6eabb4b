"""A client's session keeps its invariants, and the bridge's check notices when it does not."""

import pytest
import trio

from tests.fakes import FakeModbus, late
from tests.rig import SCADA, device, route, until
from tests.wire import hx

READ, WRITE = "03 0005 0001", "06 0005 0007"


@pytest.fixture
async def pipelined(rig):
    """Two reads of a slow device are running, and a write and a third read wait behind them."""
    plc = await rig.listen("d", FakeModbus())
    await rig.start(SCADA, device("d", timeout="30s"), route("scada", "d"))
    scada, plc.script = await rig.connect(), [late(2)]
    pdus = [READ, READ, WRITE, READ]
    await scada.send(b"".join(hx(f"000{number} 0000 0006 01 {pdu}") for number, pdu in enumerate(pdus)))
    sessions = rig.bridge.servers["scada"].sessions
    await until(lambda: any(len(each.unanswered) == 4 for each in sessions.values()))
    return scada, sessions[0]


async def test_a_write_runs_alone_between_the_reads_around_it(rig, virtual_time, pipelined):
    scada, session = pipelined
    assert session.running == 2
    while session.unanswered:
        rig.bridge.check_invariants()
        await trio.sleep(0.05)
    replies = [(await scada.mbap_frame())[7:] for _ in range(4)]
    assert replies == [hx("03 02 03ED"), hx("03 02 03ED"), hx(WRITE), hx("03 02 0007")]


async def test_the_bridge_notices_a_write_that_starts_beside_reads(rig, virtual_time, pipelined):
    _, session = pipelined
    session._start(session._waiting.popleft())
    with pytest.raises(AssertionError, match="a write does not run alone"):
        rig.bridge.check_invariants()
