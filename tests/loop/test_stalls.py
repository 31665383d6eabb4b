"""The process is paused, or has more to do than it can."""

import gc
import os
import signal
import socket
import time
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
import trio

from bridge.servers.session import ClientSession
from bridge.traffic.job import Job
from tests.fakes import FakeModbus
from tests.rig import SCADA, STORE, device, route, server, transfer, until
from tests.wire import Peer, hx, mbap, rtu

WHOLE = device("plc", timeout="20s") + route("scada", "plc")


@asynccontextmanager
async def paused(process):
    process.send_signal(signal.SIGSTOP)
    await until(lambda: "(stopped)" in Path(f"/proc/{process.pid}/status").read_text())
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def write(value):
    return mbap(f"06 0001 {value:04X}")


def written(plc):
    return [int.from_bytes(pdu[3:]) for pdu in plc.asked if pdu[0] == 6]


async def test_a_request_is_as_old_as_the_kernel_says(rig):
    plc = await rig.listen("plc", FakeModbus())
    process = await rig.spawn(server("scada", max_wait="2s"), WHOLE)
    old, retrying, fresh = [await rig.connect() for _ in range(3)]
    for each in (old, retrying, fresh):
        await each.read(0)
    async with paused(process):
        new_client = await rig.connect()
        for value, client in enumerate((old, retrying, new_client), 1):
            await client.send(write(value))
        await trio.sleep(2.2)
        await retrying.send(write(4))
        await fresh.send(write(5))
    replies = [(await each.mbap_frame())[7] for each in (old, retrying, new_client, retrying, fresh)]
    assert (replies, sorted(written(plc))) == ([0x86, 0x86, 0x86, 6, 6], [4, 5])


async def test_a_write_whose_client_hung_up_meanwhile_is_not_sent(rig):
    plc = await rig.listen("plc", FakeModbus())
    process = await rig.spawn(server("scada", max_wait="1min"), WHOLE)
    client = await rig.connect()
    await client.read(0)
    async with paused(process):
        await client.send(write(1))
        await client.stream.aclose()
        await trio.sleep(0.4)
    await (await rig.connect()).write(1, 2)
    assert written(plc) in ([], [2]) and plc.words[1] == 2


@pytest.mark.parametrize("then", ["retries", "hangs up"])
async def test_a_later_tls_record_does_not_make_a_write_young(rig, then):
    keys, context = rig.certificates()
    plc = await rig.listen("plc", FakeModbus())
    process = await rig.spawn(server("scada", max_wait="1s", **keys), server("plain"), WHOLE, route("plain", "plc"))
    client = Peer(trio.SSLStream((await rig.connect()).stream, context, server_hostname="127.0.0.1"))
    await client.read(0)
    async with paused(process):
        await client.send(write(1))
        await trio.sleep(1.2)
        await (client.send(write(2)) if then == "retries" else client.stream.aclose())
    await (await rig.connect("plain")).write(1, 3)
    assert 1 not in written(plc)


async def test_a_stall_just_before_sending_is_not_counted_against_the_device(rig, monkeypatch):
    plc = await rig.listen("plc", FakeModbus())
    await rig.start(SCADA, device("plc", timeout="1s"), route("scada", "plc"))
    plc.delay, prepare = 0.05, Job.prepare
    monkeypatch.setattr(Job, "prepare", lambda job: time.sleep(1.1) or prepare(job))
    assert await (await rig.connect()).ask("06 0001 0001") == hx("06 0001 0001")


async def test_a_datagram_is_as_old_as_the_kernel_says(rig):
    plc = await rig.listen("plc", FakeModbus())
    process = await rig.spawn(server("scada", listen="udp://127.0.0.1:$scada", max_wait="2s"), WHOLE)
    with trio.socket.socket(type=socket.SOCK_DGRAM) as client:
        await client.connect(("127.0.0.1", rig.at["scada"]))
        await client.send(mbap("03 0000 0001"))  # the kernel begins to date datagrams a moment after it is asked to
        await client.recv(99)
        async with paused(process):
            await client.send(write(1))
            await trio.sleep(2.2)
            await client.send(write(2))
        assert ([(await client.recv(99))[7] for _ in range(2)], written(plc)) == ([0x86, 6], [2])


async def test_only_the_last_request_on_a_serial_line_is_still_wanted(rig):
    plc, master = await rig.listen("plc", FakeModbus()), rig.pty("line")
    process = await rig.spawn(server("scada", "modbus-rtu", serial="$line", max_wait="1min"), WHOLE)
    while await master.send(rtu("01 03 0000 0001")) or await master.silent(0.5):
        pass
    async with paused(process):
        for value in (1, 2, 3):
            await master.send(rtu(f"01 06 0001 {value:04X}"))
            await trio.sleep(0.1)
    await until(lambda: plc.words[1] == 3)
    assert written(plc) == [3]


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
async def test_a_reply_that_came_in_time_is_no_timeout(rig, framing):
    plc = await rig.listen("plc", FakeModbus(framing))
    process = await rig.spawn(SCADA, device("plc", f"modbus-{framing}", timeout="700ms"), route("scada", "plc"))

    async def answer_in_a_pause(peer, reply):
        async with paused(process):
            await peer.send(reply)
            await trio.sleep(0.8)

    client, plc.script = await rig.connect(), [answer_in_a_pause] * 2
    assert [await client.ask("06 0001 0001") for _ in range(2)] == [hx("06 0001 0001")] * 2


async def test_an_overloaded_bridge_starts_serves_says_so_and_stops(rig):
    rows = (transfer(f"store:D{n}", f"store:R{n}", every="1ms") for n in range(1000))
    process = await rig.spawn(SCADA, STORE, route("scada", "store"), *rows)
    await until(lambda: "overloaded" in process.log.read_text())
    assert await (await rig.connect()).read(0) == [0]
    process.terminate()
    await until(lambda: process.poll() == 0)


async def test_a_closed_session_is_freed_long_before_its_idle_timeout(rig):
    await rig.start(STORE, server("scada", idle_timeout="1h"), route("scada", "store"))
    for _ in range(20):
        client = await rig.connect()
        await client.read(0)
        await client.stream.aclose()
    await until(lambda: not rig.bridge.servers["scada"].sessions)
    gc.collect()
    own = [
        each for each in gc.get_objects() if type(each) is ClientSession and each._server in rig.bridge.servers.values()
    ]
    assert len(own) <= 1


async def test_replugging_a_serial_server_costs_no_descriptor(rig):
    def timers():
        with os.scandir("/proc/self/fd") as entries:
            return sum("timerfd" in os.readlink(each) for each in entries if os.path.lexists(each))

    master = rig.pty("line")
    await rig.start(STORE, server("scada", "modbus-rtu", serial="$line"), route("scada", "store"))
    counts = []
    for _ in range(4):
        await until(lambda: any(not each.connection.closed for each in rig.bridge.servers["scada"].sessions.values()))
        await master.expect(rtu("01 03 0000 0001"), rtu("01 03 02 0000"))
        counts.append(timers())
        await master.stream.aclose()
        await until(lambda: not rig.bridge.servers["scada"].sessions)
        master = rig.pty("line")
    assert counts[-1] <= counts[0]


async def test_a_pause_just_after_a_read_has_left_makes_its_data_no_younger(rig, virtual_time):
    plc = await rig.listen("plc", FakeModbus())
    bridge = await rig.start(SCADA, device("plc"), route("scada", "plc", max_age="1s"))
    (channel,), scada = bridge.channels.values(), await rig.connect()
    send = channel.connection.send
    channel.connection.send = lambda frame: (send(frame), virtual_time.jump(2))
    assert await scada.read(0, 1) == [1000]
    plc.words[0], channel.connection.send = 7, send
    assert await scada.read(0, 1) == [7]
