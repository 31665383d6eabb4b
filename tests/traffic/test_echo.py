"""Lines that echo with `echo` unset, masters that give up, and devices that dial in."""

import pytest
import trio

from bridge.links.echo import Echo, ReplyEcho
from tests.fakes import FakeModbus, instead, late
from tests.rig import SCADA, device, route, server, until
from tests.wire import hx, rtu

WRITE, READ = "06 0001 0001", "03 0005 0001"


class EchoingBus(FakeModbus):
    echoes = True

    async def answer(self, peer):
        reply = await super().answer(peer)
        return self.last_frame * self.echoes + (reply or b"")


async def behind_echo(rig, link):
    bus = EchoingBus("rtu", {1})
    rig.on_line("bus", bus) if link else await rig.listen("d", bus)
    await rig.start(SCADA, device("d", "modbus-rtu", timeout="400ms", **link), route("scada", "d"))
    return bus, await rig.connect()


@pytest.mark.parametrize("link", [{}, {"serial": "$bus", "baud": 115200}], ids=["tcp", "serial"])
@pytest.mark.parametrize("first", [[READ], [WRITE, WRITE]])
async def test_a_write_to_an_absent_unit_is_not_confirmed_by_its_echo(rig, caplog, link, first):
    _, scada = await behind_echo(rig, link)
    for pdu in first:
        await scada.ask(pdu)
    await until(lambda: "set echo = true" in caplog.text)
    assert [await scada.ask(WRITE, 9), await scada.ask(WRITE), await scada.read(5)] == [hx("86 0B"), hx(WRITE), [1005]]


async def test_a_late_acknowledgement_is_no_echo(rig, virtual_time):
    bus = await rig.listen("d", FakeModbus("rtu"))
    await rig.start(SCADA, device("d", "modbus-rtu"), route("scada", "d"))
    scada, bus.script = await rig.connect(), [late(1.5)]
    assert await scada.ask(WRITE) == hx("86 0B")
    await trio.sleep(1)
    assert await scada.ask(WRITE) == hx(WRITE)


async def test_a_master_notices_that_the_echo_has_gone(rig):
    bus, scada = await behind_echo(rig, {})
    await scada.ask(READ)
    bus.echoes = False
    assert [await scada.read(5), await scada.ask(WRITE)] == [[1005], hx(WRITE)]


async def test_a_master_does_not_forget_the_echo_over_a_damaged_one(rig):
    bus, scada = await behind_echo(rig, {})
    await scada.ask(READ)
    bus.echoes, bus.script = False, [instead(lambda reply: rtu("01" + READ)[:-1] + b"?" + reply)]
    assert await scada.read(5) == [1005]
    bus.echoes = True
    assert await scada.ask(WRITE, 9) == hx("86 0B")


@pytest.mark.parametrize("misses", [1, 2])
def test_a_server_forgets_the_echo_only_when_it_is_missed_twice(misses):
    echo, reply, write = ReplyEcho(0.001, 0.0035), rtu("01 03 02 0005"), rtu("01" + WRITE)
    for heard in [reply] + [reply[:-1] + b"?"] * misses:
        echo.sent(reply, 0, is_request=False)
        echo.strip(heard, 0.01)
    echo.sent(write, 1, is_request=True)
    assert echo.strip(write, 1.03) == (b"" if misses == 1 else write)


@pytest.mark.parametrize(("serial", "first"), [(True, []), (True, [READ]), (False, [READ])])
async def test_a_server_never_takes_its_reply_for_a_request(rig, serial, first):
    plc, master = await rig.listen("d", FakeModbus()), rig.pty("line")
    link = {"serial": "$line", "baud": 300} if serial else {}
    await rig.start(server("s", "modbus-rtu", **link), device("d"), route("s", "d"))
    master = master if serial else await rig.connect("s")
    for pdu in (*first, WRITE, "06 0002 0002", READ):
        await master.send(rtu("01" + pdu))
        await master.send(await master.take(7 if pdu == READ else 8))
    assert [pdu for pdu in plc.asked if pdu[0] == 6] == [hx(WRITE), hx("06 0002 0002")]


def test_a_master_may_repeat_a_write_as_fast_as_the_line_allows():
    echo, frame = ReplyEcho(0.001, 0.0035), rtu("01" + WRITE)
    for now in range(3):
        echo.sent(frame, now, is_request=True)
        assert echo.strip(frame[:3], now + 0.015) + echo.strip(frame[3:], now + 0.02) == frame


@pytest.mark.parametrize("cut", range(1, 7))
def test_an_echo_may_come_in_pieces_and_before_a_request(cut):
    echo, reply, request = ReplyEcho(0.001, 0.0035), rtu("01 03 02 0005"), rtu("01" + READ)
    echo.sent(reply, 0, is_request=False)
    assert (echo.strip(reply[:cut], 1) + echo.strip(reply[cut:] + request, 1), echo.state) == (request, Echo.PRESENT)


async def test_a_master_over_tcp_gets_no_reply_that_it_has_given_up(rig, virtual_time):
    plc = await rig.listen("d", FakeModbus())
    await rig.start(server("s", "modbus-rtu"), device("d"), route("s", "d"))
    master, plc.script = await rig.connect("s"), [late(0.7)]
    await master.send(rtu("01 03 0001 0001"))
    await trio.sleep(0.5)
    await master.expect(rtu("01 03 0002 0001"), rtu("01 03 02 03EA"))


async def dial_in(rig, value, source=None):
    fake = FakeModbus("rtu")
    fake.words[5] = value
    rig.nursery.start_soon(fake.serve, (await rig.connect("d", source)).stream)
    await trio.sleep(0.5)
    return fake


@pytest.fixture
async def dialled(rig):
    async def start(**keys):
        await rig.start(SCADA, device("d", "modbus-rtu", listen="127.0.0.1:$d", **keys), route("scada", "d"))
        return await dial_in(rig, 1), await rig.connect()

    return start


@pytest.mark.parametrize("proven", [True, False])
async def test_a_port_check_throws_no_device_out(rig, dialled, virtual_time, proven):
    _, scada = await dialled()
    if proven:
        await scada.read(5)
        await rig.connect("d")  # and this one stays
    await (await rig.connect("d")).stream.aclose()
    await trio.sleep(5)
    assert await scada.read(5) == [1]


async def test_a_newcomer_that_answers_takes_over_with_no_failed_request(rig, dialled, virtual_time):
    old, scada = await dialled()
    await scada.read(5)
    old.mute = True
    new = await dial_in(rig, 2)
    assert (await scada.ask(WRITE), new.asked, old.peers) == (hx(WRITE), [hx(READ), hx(WRITE)], [])


@pytest.mark.parametrize("hangs_up", [True, False])
async def test_a_newcomer_that_cannot_be_asked_waits_for_the_old_one_to_fail(rig, dialled, virtual_time, hangs_up):
    old, scada = await dialled(share_reads=False)
    await scada.read(5)
    new = await dial_in(rig, 2)
    assert (await scada.read(5), new.asked) == ([1], [])
    old.mute = True
    await trio.sleep(1)
    if hangs_up:
        await old.hang_up()
    assert await scada.read(5) == [2]


@pytest.mark.parametrize(
    ("protocol", "keys"), [("modbus-rtu", {}), ("modbus-tcp", {}), ("modbus-tcp", {"lenient_ids": True})]
)
async def test_a_newcomers_late_answer_is_not_the_next_requests(rig, virtual_time, protocol, keys):
    async def dial(*script):
        fake = FakeModbus(protocol.removeprefix("modbus-"))
        fake.script = list(script)
        rig.nursery.start_soon(fake.serve, (await rig.connect("d")).stream)
        await trio.sleep(0.5)
        return fake

    await rig.start(SCADA, device("d", protocol, listen="127.0.0.1:$d", **keys), route("scada", "d"))
    old, scada = await dial(), await rig.connect()
    await scada.read(5)
    await dial(late(1.8))
    await old.hang_up()
    await trio.sleep(1.2)
    assert await scada.read(7) == [1007]


async def test_only_those_in_allow_may_dial_in(rig, dialled, virtual_time, caplog):
    _, scada = await dialled(allow=["127.0.0.1"])
    await dial_in(rig, 2, "127.0.0.2")
    assert await scada.read(5) == [1] and "turned away 127.0.0.2" in caplog.text


async def test_a_reply_that_lost_its_id_is_not_passed_on_as_a_notification(rig, virtual_time):
    plc = await rig.listen("d", FakeModbus())
    await rig.start(SCADA, device("d", retries=0), route("scada", "d"))
    asker, other = await rig.connect(), await rig.connect()
    plc.script = [instead(lambda reply: bytes(2) + reply[2:])]
    assert await asker.ask(READ) == hx("83 0B") and await other.silent()
