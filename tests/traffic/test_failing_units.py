"""A drive and twelve meters on one link, while some of them fail. Everything is judged from the link's far end."""

import pytest
import trio

from tests.fakes import FakeModbus, instead, late
from tests.rig import SCADA, STORE, device, route, transfer
from tests.wire import mbap, read_pdu, rtu, write_pdu

DRIVE, METERS = 20, range(1, 13)
STOP, RUN = 1, 2
T = 1.1  # the default timeout and guard


class Bus(FakeModbus):
    """An RTU line, or with `framing = "tcp"` a gateway that says 0B after 0.9 s."""

    def __init__(self, framing):
        super().__init__(framing, units={*METERS, DRIVE})
        self.delay, self.ignored, self.failures = 0, set(), []
        self.has_stopped = False

    async def answer(self, peer):
        reply = await super().answer(peer)
        if reply and self.asked[-1] not in self.ignored:
            return reply
        self.failures.append((trio.current_time(), self.asked[-1][0] != 3))
        if self.framing == "rtu":
            return None
        await trio.sleep(0.9)
        return mbap(bytes([self.asked[-1][0] | 0x80, 0x0B]), self.ids[-1], int.from_bytes(self.last_frame[:2]))

    def execute(self, pdu):
        reply = pdu if pdu in self.ignored else super().execute(pdu)
        self.has_stopped |= self.words[5] == STOP
        return reply

    def failing_share(self, seconds, *, writes):
        since = trio.current_time() - seconds
        cost = T if self.framing == "rtu" else 0.9
        return cost * sum(when >= since and wrote == writes for when, wrote in self.failures) / seconds


@pytest.fixture(params=["rtu", "tcp"], ids=["line", "gateway"])
async def bus(request, rig):
    return await rig.listen("bus", Bus(request.param))


def plant(bus, **drive_keys):
    def unit(name, number, **keys):
        return device(name, f"modbus-{bus.framing}", connect="127.0.0.1:$bus", unit=number, **keys)

    meters = [unit(f"m{n}", n) + transfer(f"m{n}:hr0", f"store:hr{100 + n}", every="5s") for n in METERS]
    command = transfer("store:hr0", "drive:hr5", every="1s", write="on_change", refresh="10s")
    routes = route("scada:hr0", "store:hr0", 10), route("scada:hr10", "drive:hr0", 1000)
    return SCADA, STORE, unit("drive", DRIVE, **drive_keys), command, *meters, *routes


async def running(rig, bus, *more, **drive_keys):
    await rig.start(*plant(bus, **drive_keys), *more)
    scada = await rig.connect()
    await scada.write(0, RUN)
    await trio.sleep(3)
    assert bus.words[5] == RUN
    return scada


async def wait_of_a_stop(scada, bus, at=0):
    began = trio.current_time()
    await scada.write(at, STOP)
    while not bus.has_stopped and trio.current_time() < began + 10:
        await trio.sleep(0.1)
    return trio.current_time() - began


@pytest.mark.parametrize("at", [0, 15], ids=["transfer", "client"])
@pytest.mark.parametrize("after", [50, 53.3])
async def test_a_stop_reaches_a_drive_that_is_taken_for_dead(rig, virtual_time, bus, at, after):
    scada = await running(rig, bus, transfer("drive:hr8", "store:hr8", every="5s"))
    bus.units -= {*range(1, 7), DRIVE}
    await trio.sleep(after)
    bus.units.add(DRIVE)
    assert await wait_of_a_stop(scada, bus, at) <= 1 + 2 * T


async def test_a_stop_does_not_wait_because_a_run_was_ignored(rig, virtual_time, bus):
    scada = await running(rig, bus, transfer("drive:hr8", "store:hr8", every="5s"))
    bus.ignored |= {write_pdu(5, 3), bytes.fromhex("06 0005 0003")}
    await scada.write(0, 3)
    await trio.sleep(40)
    assert bus.words[5] == RUN and await wait_of_a_stop(scada, bus) <= 1 + 2 * T


async def test_the_dead_get_their_shares_and_each_is_found_within_a_rotation(rig, virtual_time, bus):
    await running(rig, bus, transfer("drive:hr8", "store:hr8", every="5s"))
    bus.units -= {*range(1, 7), DRIVE}
    await trio.sleep(150)
    assert 0.05 < bus.failing_share(100, writes=False) <= 0.1 + T / 100
    assert 0.05 < bus.failing_share(100, writes=True) <= 0.2 + T / 100
    bus.units |= set(METERS)
    await trio.sleep(20 * T + 10)  # each that answers hands its turn to the next
    assert set(bus.ids[-40:]) >= set(METERS)
    (channel,) = rig.bridge.channels.values()
    channel.check_invariants()


async def test_a_unit_that_nobody_asks_for_is_found_all_the_same(rig, virtual_time, bus):
    await rig.start(*(part for part in plant(bus) if "drive:hr5" not in part))
    scada = await rig.connect()
    assert await scada.read(10) == [1000]
    bus.units -= {1, 2, 3, DRIVE}
    assert [await scada.read(10) for _ in range(3)] == [0x0B] * 3
    await trio.sleep(20)
    bus.units.add(DRIVE)
    await trio.sleep(4 * 10 * T + 2 * T)
    assert await scada.read(10) == [1000]


async def test_units_that_boot_late_are_found(rig, virtual_time, bus):
    bus.units = {1}
    await rig.start(*plant(bus))
    await trio.sleep(60)
    bus.units = {*METERS, DRIVE}
    await trio.sleep(11 * 10 * T)
    assert set(bus.ids[-40:]) >= set(METERS) and bus.words[5] == 0


async def test_no_probe_reads_what_a_reload_has_put_into_never_read(rig, virtual_time, bus):
    scada = await running(rig, bus)
    assert [await scada.read(10 + at) for at in (300, 40)] == [[1300], [1040]]
    await rig.reload(*plant(bus, never_read=["hr40"]))
    bus.units.remove(DRIVE)
    bus.asked.clear()
    await trio.sleep(60)
    assert read_pdu(300) in bus.asked and read_pdu(40) not in bus.asked


@pytest.mark.parametrize("ignored", [read_pdu(100), write_pdu(100, 1)], ids=["read", "write"])
async def test_an_ignored_request_is_backed_off_and_locks_nobody_out(rig, virtual_time, bus, caplog, ignored):
    bus.ignored.add(ignored)
    await rig.start(SCADA, device("bus", f"modbus-{bus.framing}"), route("scada", "bus"))
    poller, operator = await rig.connect(), await rig.connect()
    assert await operator.read(0) == [1000]
    for value in range(4):
        for _ in range(5):
            assert (await poller.ask(ignored))[1] == 0x0B
        assert (await operator.write(1, value), await operator.read(1)) == (None, [value])
        await trio.sleep(0.5)
    assert bus.asked.count(ignored) <= 4
    assert caplog.text.count("answers, but not a") == 1 and "hr100" in caplog.text


async def test_wrong_addresses_leave_the_link_to_the_rest(rig, virtual_time, bus):
    bus.holes, bus.delay = set(range(500, 600)), 0.05
    wrong = [transfer(f"m1:hr{at}", f"store:hr{at}", every="2s") for at in range(500, 548, 2)]
    await running(rig, bus, *wrong)
    await trio.sleep(10)
    bus.asked.clear()
    await trio.sleep(20)
    assert 0 < sum(int.from_bytes(pdu[1:3]) >= 500 for pdu in bus.asked) * bus.delay <= 20 / 10
    bus.holes.clear()
    await trio.sleep(20)
    bus.asked.clear()
    await trio.sleep(4)
    assert all(read_pdu(at) in bus.asked for at in range(500, 548, 2))


async def test_a_clients_new_value_is_sent_however_often_the_last_was_refused(rig, virtual_time, bus):
    scada = await running(rig, bus)
    bus.holes = {7}
    assert {await scada.write(17, 5) for _ in range(100)} == {2}
    bus.holes.clear()
    assert await scada.write(17, 6) is None


async def test_a_value_that_moves_does_not_keep_another_drives_stop_from_its_turn(rig, virtual_time, bus):
    counter = transfer("store:hr1", "m1:hr50", every="1s", heartbeat="m1:hr51")
    scada = await running(rig, bus, counter)
    bus.units -= {1, DRIVE}
    await trio.sleep(20)
    await scada.write(0, STOP)
    await trio.sleep(3)
    bus.units.add(DRIVE)
    await trio.sleep((2 + 3) * 5 * T)  # the turns of two units, and three tries that commands have borrowed
    assert bus.words[5] == STOP


async def test_a_clients_writes_to_one_dead_unit_leave_a_turn_for_the_stop_of_another(rig, virtual_time, bus):
    scada = await running(rig, bus, route("scada:hr2000", "m1:hr0", 100), transfer("drive:hr8", "store:hr8"))
    bus.units -= {1, DRIVE}
    await trio.sleep(20)
    assert {await scada.write(2000 + 2 * at, 7) for at in range(20)} == {0x0B}
    bus.units.add(DRIVE)
    assert await wait_of_a_stop(scada, bus, 15) <= 2 * T + 1


async def test_a_bit_whose_write_is_ignored_is_backed_off_though_its_read_is_answered(rig, virtual_time):
    bus = await rig.listen("bus", Bus("rtu"))
    bus.ignored |= {write_pdu(7, 1006), bytes.fromhex("06 0007 03EE")}
    await running(rig, bus, transfer("store:coil0", "m1:hr7.0", every="500ms"))
    await trio.sleep(60)
    assert 0 < bus.failing_share(40, writes=True) <= 0.2


async def test_a_unit_that_refused_and_then_lost_power_is_down(rig, virtual_time, bus):
    await running(rig, bus)
    bus.holes = {0}
    await trio.sleep(15)
    bus.units.remove(1)
    await trio.sleep(15)
    (channel,) = rig.bridge.channels.values()
    assert [channel.units.known[unit].health.state for unit in (1, 2)] == ["down", "up"]


async def test_a_late_reply_that_is_cut_short_is_not_taken_for_a_shorter_read(rig, virtual_time):
    meter = await rig.listen("far", FakeModbus("rtu"))
    await rig.start(SCADA, device("far", "modbus-rtu", retries=0), route("scada", "far"))
    scada, short = await rig.connect(), rtu("01 03 02 0BAD")

    async def late_and_short(peer, reply):
        await late(1.2)(peer, short)

    meter.script = [instead(short), late_and_short]
    assert [await scada.read(0, 2), await scada.read(0, 2), await scada.read(9)] == [0x0B, 0x0B, [1009]]


async def test_one_0b_is_retried_for_a_read_and_never_for_a_write(rig, virtual_time):
    gateway = await rig.listen("far", FakeModbus())
    await rig.start(SCADA, device("far"), route("scada", "far"))
    scada = await rig.connect()
    no_answer = instead(lambda reply: mbap(bytes([reply[7] | 0x80, 0x0B]), number=reply[1]))
    gateway.script = [no_answer]
    assert await scada.read(0) == [1000]
    gateway.script = [no_answer]
    assert await scada.write(0, 7) == 0x0B and len(gateway.asked) == 3


async def test_one_stall_fails_no_pipelined_read(rig, virtual_time):
    plc = await rig.listen("far", FakeModbus())
    await rig.start(SCADA, device("far", in_flight=8), route("scada", "far"))
    clients, found = [await rig.connect() for _ in range(6)], []
    plc.script = [late(1.3)]

    async def read(at):
        found.append(await clients[at].read(10 * at))

    async with trio.open_nursery() as nursery:
        for at in range(6):
            nursery.start_soon(read, at)
    assert sorted(found, key=str) == [[1000 + 10 * at] for at in range(6)]
