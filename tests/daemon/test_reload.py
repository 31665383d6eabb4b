"""A reload beside a running plant."""

import gc
import logging
import socket
import weakref

import pytest
import trio

from bridge.builtins.memory import Memory, MemorySettings
from bridge.files.problems import BadFile
from bridge.links.dial import Dialler
from tests.fakes import FakeModbus, late
from tests.rig import SCADA, STORE, device, route, server, together, transfer, until
from tests.wire import hx, mbap

WHOLE = route("scada", "d")


@pytest.mark.parametrize("keys", [{"max_queue": 9}, {"lenient_ids": True}, {"in_flight": 4}, {"idle_close": "1h"}])
async def test_a_changed_link_key_fails_no_healthy_source(rig, keys):
    meter, plc = await rig.listen("meter", FakeModbus()), await rig.listen("plc", FakeModbus())
    meter.delay = 0.03
    rows = [transfer(f"meter:hr{10 * n}", f"plc:hr{n}", every="100ms", on_fail="zero") for n in range(6)]
    await rig.start(device("meter", timeout="20s"), device("plc"), *rows)
    for now in (keys, {}, keys):
        plc.words[5] = 1
        await until(lambda: plc.words[5] == 1050)
        await rig.reload(device("meter", timeout="20s", **now), device("plc"), *rows)
    assert all(1000 <= int.from_bytes(pdu[-2:]) <= 1050 for pdu in plc.asked)
    assert (meter.connections > 1) == ("lenient_ids" in keys)


@pytest.mark.parametrize("keys", [{"guard": "600ms"}, {"guard": "500ms", "baud": 57600}])
async def test_the_guard_and_the_queue_pass_to_the_changed_link(rig, keys):
    bus = rig.on_line("bus", FakeModbus("rtu"))
    common = {"serial": "$bus", "timeout": "500ms", "retries": 0}
    await rig.start(SCADA, device("d", "modbus-rtu", **common, guard="500ms", baud=115200), WHOLE)
    first, second = await rig.connect(), await rig.connect()
    bus.script = [late(0.7)]
    await first.send(mbap("03 0001 0001"))
    await until(lambda: bus.asked)
    await second.send(mbap("03 0002 0001"))
    await rig.reload(SCADA, device("d", "modbus-rtu", **common, **{"baud": 115200} | keys), WHOLE)
    assert (await second.mbap_frame())[7:] == hx("03 02 03EA")


async def test_a_new_link_does_not_wait_for_a_dead_one_to_end(rig):
    dead, new = await rig.listen("dead", FakeModbus()), await rig.listen("new", FakeModbus())
    dead.mute = True
    await rig.start(STORE, device("dead", timeout="1h"), transfer("dead:hr0", "store:hr0"))
    await until(lambda: dead.asked)
    rig.nursery.start_soon(rig.reload, STORE, device("new"), transfer("new:hr0", "store:hr0"))
    await until(lambda: new.asked)
    assert dead.peers


async def test_a_port_is_handed_over_without_waiting_for_a_dead_link_to_end(rig):
    dead, bus = await rig.listen("dead", FakeModbus()), rig.on_line("bus", FakeModbus("rtu"))
    dead.mute = True
    old = server("line", "modbus-rtu", serial="$bus"), route("line", "store")
    await rig.start(STORE, *old, device("dead", timeout="1h"), transfer("dead:hr0", "store:hr0"))
    await until(lambda: dead.asked)
    rig.nursery.start_soon(rig.reload, STORE, device("d", "modbus-rtu", serial="$bus"), transfer("d:hr0", "store:hr0"))
    await until(lambda: bus.asked)
    assert dead.peers


async def test_a_working_port_is_not_given_up_for_a_missing_one(rig):
    rig.on_line("bus", FakeModbus("rtu"))
    await rig.start(SCADA, device("d", "modbus-rtu", serial="$bus"), WHOLE)
    with pytest.raises(BadFile, match=r"cannot open .*absent"):
        await rig.reload(SCADA, device("d", "modbus-rtu", serial="absent"), WHOLE)
    assert await (await rig.connect()).ask("03 0005 0001") == hx("03 02 03ED")


async def test_a_new_device_waits_for_its_port_and_is_the_same_once_that_has_come(rig):
    await rig.start(SCADA, STORE, route("scada", "store"))
    tables = (
        SCADA,
        STORE,
        device("d", "modbus-rtu", serial="bus"),
        transfer("store:hr0", "d:hr0", on_exit="preset", preset=7),
    )
    await rig.reload(*tables)
    bus = rig.on_line("bus", FakeModbus("rtu"))
    await until(lambda: bus.words[0] == 0)
    await rig.reload(*tables)
    assert hx("06 0000 0007") not in bus.asked


@pytest.mark.parametrize("listen", ["scada", "moved"])
async def test_a_changed_server_does_not_wait_for_transfers_to_end(rig, listen):
    dead = await rig.listen("dead", FakeModbus())
    rest = route("scada", "store"), device("dead", timeout="500ms")
    await rig.start(STORE, SCADA, *rest, transfer("store:hr0", "dead:hr0", on_exit="zero"))
    dead.mute = True
    changed = server("scada", listen=f"127.0.0.1:${listen}", read_only=True)

    async def ask():
        await until(lambda: not rig.bridge.transfers)
        assert await (await rig.connect(listen)).ask("06 0001 0001") == hx("86 01")
        return trio.current_time()

    _, answered = await together(rig.reload(STORE, changed, *rest), ask())
    assert answered < dead.times[-1], "the last try of on_exit came after it"


async def test_a_slow_name_to_listen_on_holds_up_no_client(rig):
    answered = trio.Event()

    class Slow(trio.abc.HostnameResolver):
        async def getaddrinfo(self, host, port, *rest):
            await answered.wait()
            return socket.getaddrinfo("127.0.0.1", port, type=socket.SOCK_STREAM)

        async def getnameinfo(self, *_):
            raise NotImplementedError

    async def ask():
        await trio.sleep(0.3)
        assert await (await rig.connect()).ask("03 0000 0001") == hx("03 02 0000")
        answered.set()

    await rig.start(*(tables := (SCADA, STORE, route("scada", "store"))))
    trio.socket.set_custom_hostname_resolver(Slow())
    await together(rig.reload(*tables, server("slow", listen="slow.invalid:$slow")), ask())
    assert await (await rig.connect("slow")).ask("03 0000 0001") == hx("83 0A")


def boom(*_):
    raise RuntimeError("planted")


@pytest.mark.parametrize(
    ("owner", "name"), [(MemorySettings, "build"), (Memory, "run"), (Memory, "finish"), (Dialler, "open")]
)
async def test_a_bug_in_one_part_ends_nothing_else(rig, monkeypatch, caplog, owner, name):
    await rig.listen("d", FakeModbus())
    await rig.start(SCADA, device("d"), WHOLE)
    client = await rig.connect()
    await client.ask("03 0000 0001")
    monkeypatch.setattr(owner, name, boom)
    await rig.reload(SCADA, STORE, device("d"), device("other"), WHOLE)
    await trio.sleep(0.05)
    await rig.reload(SCADA, device("d"), WHOLE)
    assert await client.ask("03 0000 0001") == hx("03 02 03E8")
    assert "planted" in caplog.text
    caplog.get_records("call")[:] = [each for each in caplog.records if each.levelno < logging.ERROR]


async def test_a_server_whose_task_fails_comes_back(rig, caplog):
    async def fail():
        boom()

    await rig.start(SCADA, STORE, route("scada", "store"))
    rig.bridge.servers["scada"].nursery.start_soon(fail)
    await until(lambda: "planted" in caplog.text)
    await trio.sleep(1.5)
    assert await (await rig.connect()).ask("03 0000 0001") == hx("03 02 0000")
    caplog.get_records("call").clear()


async def test_what_a_reload_replaces_is_freed_without_the_collector(rig):
    await rig.listen("d", FakeModbus())
    row = {"source": "d:hr0", "to": "d:hr9", "status": "d:coil0", "heartbeat": "d:hr20"}
    await rig.start(device("d"), transfer(**row))
    await until(lambda: all(each.health.state == "up" for each in rig.bridge.transfers.values()))
    polls = rig.bridge.polling.polls.values()
    old = [weakref.ref(part) for each in polls for part in (each, each._transactions._gatherer, *each.subscribers)]
    del polls
    gc.disable()
    try:
        await rig.reload(device("d"), transfer(**row | {"source": "d:hr1"}))
        await until(lambda: not any(each() for each in old), 5)
    finally:
        gc.enable()


async def dial_in_by_udp(rig, name, fake):
    sock = rig.closing.enter_context(trio.socket.socket(type=socket.SOCK_DGRAM))
    await sock.connect(("127.0.0.1", rig.at[name]))
    await sock.send(mbap("03 02 0000"))

    async def serve():
        while frame := await sock.recv(300):
            fake.asked.append(frame[7:])
            await sock.send(frame[:2] + mbap(fake.execute(frame[7:]).hex())[2:])

    rig.nursery.start_soon(serve)
    await until(lambda: all(each.connection for each in rig.bridge.channels.values()))
    return fake


async def test_a_device_that_dialled_in_by_udp_gets_its_exit_value(rig):
    row = transfer("store:hr0", "d:hr0", on_exit="preset", preset=7)
    await rig.start(STORE, device("d", connect=None, listen="udp://127.0.0.1:$old"), row)
    plc = await dial_in_by_udp(rig, "old", FakeModbus())
    await until(lambda: plc.words[0] == 0)
    await rig.reload(STORE, device("d", connect=None, listen="udp://127.0.0.1:$new"), row)
    assert plc.words[0] == 7


async def test_a_device_that_dialled_in_by_udp_outlasts_a_failed_reload(rig):
    await rig.start(SCADA, device("d", connect=None, listen="udp://127.0.0.1:$d"), WHOLE)
    await dial_in_by_udp(rig, "d", FakeModbus())
    await rig.listen("taken", FakeModbus())
    with pytest.raises(BadFile, match="cannot listen"):
        await rig.reload(SCADA, server("taken"), device("d", "xgt", connect=None, listen="udp://127.0.0.1:$d"))
    assert await (await rig.connect()).ask("03 0005 0001") == hx("03 02 03ED")


async def test_a_udp_client_hears_of_its_write_when_its_server_ends(rig):
    plc = await rig.listen("d", FakeModbus())
    await rig.start(server("scada", listen="udp://127.0.0.1:$scada"), device("d", timeout="20s"), WHOLE)
    plc.script = [late(0.5)]
    with trio.socket.socket(type=socket.SOCK_DGRAM) as client:
        await client.sendto(mbap("06 0001 0001"), ("127.0.0.1", rig.at["scada"]))
        await until(lambda: plc.asked)
        await rig.stop()
        await until(client.is_readable, 2)
        assert (await client.recv(99))[7:] == hx("06 0001 0001")


async def test_a_handshake_that_spans_a_reload_meets_the_new_rules(rig):
    keys, context = rig.certificates()
    await rig.start(STORE, server("scada", **keys), route("scada", "store"))
    plain = await rig.connect()
    await until(lambda: rig.bridge.servers["scada"].link._handshakes)
    await rig.reload(STORE, server("scada", allow=["127.0.0.2"], **keys), route("scada", "store"))
    await trio.SSLStream(plain.stream, context, server_hostname="127.0.0.1").do_handshake()
    await until(lambda: not rig.bridge.servers["scada"].link._handshakes)
    assert not rig.bridge.servers["scada"].sessions
