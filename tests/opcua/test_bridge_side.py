"""The bridge's side of the OPC UA server, judged by what reaches the server's process and the devices."""

import json
import signal
import socket
import time
import urllib.request
from functools import partial

import pytest
import trio

from bridge.files.problems import BadFile
from bridge.opcua import certificates, process
from bridge.opcua import messages as m
from bridge.opcua import service as service_module
from bridge.opcua.mapping import STATUSES
from bridge.points.reading import Quality
from tests.fakes import FakeModbus, late, lost
from tests.opcua.rig import OPEN, expose, opcua, service, until_serving
from tests.opcua.stand_in import RELAY, StandIn, is_running
from tests.rig import SCADA, device, in_thread, route, table, until

POINTS = """name,address,type,scale,unit,writable,comment,states
speed,hr0,u16,0.1,Hz,true,목표,
mode,hr1,u16,,,true,,1001=auto
energy,hr2,u32,0.001,kWh,,,
ratio,hr4,f32,,,true,,
tag,hr6,string(4),,,,,
count,hr8,bcd16,,,,,
forward,coil0,bool,,,true,,
reverse,coil1,bool,,,true,,
"""
PLC = device("plc", points="points.csv", timeout="100ms", retries=0)
ALL = expose("plc", every="50ms", writable=["speed", "mode", "ratio", "forward", "reverse"])
ONLY_WRITTEN = expose("plc", points=[], every="1h", writable=["speed", "mode", "ratio", "forward", "reverse"])


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    """One key for all the tests, since making one is slow."""
    return tmp_path_factory.mktemp("state")


@pytest.fixture
async def server(rig, state, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(state))
    monkeypatch.setattr(process, "COMMAND", ["-S", "-c", RELAY % rig.at["stand_in"]])
    monkeypatch.setattr(service_module, "FIRST_PAUSE", 0.05)
    rig.write(POINTS, name="points.csv")
    return await rig.listen("stand_in", StandIn())


@pytest.fixture
async def plc(rig):
    return await rig.listen("plc", FakeModbus())


async def start(rig, *parts):
    await rig.start(*parts, opcua(**OPEN))
    await until_serving(rig)


def writes(plc):
    return [pdu.hex() for pdu in plc.asked if pdu[0] > 4]


def test_every_quality_has_a_status_and_only_one_is_good():
    assert [each for each in Quality if STATUSES[each] is m.Status.Good] == [Quality.GOOD]


async def test_nodes_exist_before_listening_and_only_changes_follow(rig, server, plc):
    plc.words[2:9] = [0x05F5, 0xE0FF, 0x3FC0, 0, 0x4142, 0x4344, 0x12AB]
    await start(rig, PLC, ALL)
    assert len(server.at_listen) == 8
    await server.shows("plc.speed", 100.0)
    types = {each.name: each.data_type.name for each in server.variables.values()}
    assert " ".join(types.values()) == "Double UInt16 Double Float String UInt16 Boolean Boolean"
    speed = server.variable("plc.speed")
    assert (speed.unit, speed.comment, speed.writable) == ("Hz", "목표", True)
    assert server.variable("plc.mode").states == ((1001, "auto"),)
    assert type(server.shown["plc.speed"][0]) is float
    assert [server.shown[f"plc.{name}"][0] for name in ("energy", "ratio", "tag")] == [99999.999, 1.5, "ABCD"]
    assert server.shown["plc.count"] == (None, m.Status.BadSensorFailure)

    server.changes.clear()
    plc.words[1] = 7
    await server.shows("plc.mode", 7)
    await trio.sleep(0.15)
    assert server.changes == [("plc.mode", 7, m.Status.Good)]

    await server.send(m.ValuesDropped())
    await until(lambda: len(server.changes) == 8)
    assert ("plc.speed", 100.0, m.Status.Good) in server.changes

    plc.holes.add(1)
    await server.shows("plc.mode", None, "BadDeviceFailure")
    plc.mute = True
    await server.shows("plc.speed", None, "BadNoCommunication")


async def test_a_poll_that_hangs_is_bad_within_its_staleness(rig, server, plc):
    await start(rig, device("plc", points="points.csv", timeout="30s"), expose("plc", points=["mode"], every="50ms"))
    await server.shows("plc.mode", 1001)
    plc.script.append(late(1.5))
    await server.shows("plc.mode", None, "BadNoCommunication")
    await server.shows("plc.mode", 1001)


async def test_a_group_with_dead_units_and_a_point_in_two_tables(rig, server):
    await rig.listen("meter", FakeModbus(units=set(range(1, 11))))
    meters = device("meter", points="points.csv", units="1-12", timeout="50ms", retries=0)
    tables = expose("meter", points=["mode", "speed"]), expose("meter3", points=[], every="50ms", writable=["mode"])
    await start(rig, meters, *tables)
    assert len(server.variables) == 24
    await server.shows("meter10.mode", 1001)
    await server.shows("meter12.mode", None, "BadNoCommunication")
    assert [(each.node_id, each.every) for each in server.variables.values() if each.writable] == [
        ("meter3.mode", 0.05)
    ]


async def test_a_reload_changes_nodes_in_the_running_process(rig, server, plc):
    await start(rig, PLC, expose("plc", points=["speed", "mode", "energy"], every="1h", writable=["speed"]))
    await server.shows("plc.mode", 1001)
    handle = server.variable("plc.mode").handle
    server.changes.clear()
    rig.write(POINTS.replace("mode,hr1,u16", "mode,hr9,i16").replace("목표", "target"), name="points.csv")
    await rig.reload(opcua(**OPEN), PLC, expose("plc", points=["speed", "tag"], every="1h", writable=["mode"]))
    await server.shows("plc.mode", 1009)
    assert set(server.shown) == {"plc.speed", "plc.mode", "plc.tag"} and len(server.pids) == 1
    mode = server.variable("plc.mode")
    assert (mode.handle, mode.data_type, mode.writable) == (handle, m.DataType.Int16, True)
    assert [value for id, value, _ in server.changes if id == "plc.mode"] == [None, 1009]
    assert "plc.speed" not in [id for id, _, _ in server.changes] and server.variable("plc.speed").comment == "target"
    assert await server.write(("plc.speed", 1.0), ("plc.mode", -1)) == ["BadNotWritable", "Good"]


async def test_a_device_that_a_reload_moves_never_shows_the_old_machines_value(rig, server, plc):
    other = await rig.listen("other", FakeModbus())
    other.mute = True
    stays = device("stays", points="points.csv", connect="127.0.0.1:$plc", timeout="100ms", retries=0)
    tables = [expose(name, points=["mode"], every="1h") for name in ("plc", "stays")]
    await start(rig, PLC, stays, *tables)
    await server.shows("plc.mode", 1001)
    await server.shows("stays.mode", 1001)
    server.changes.clear()
    moved = device("plc", points="points.csv", connect="127.0.0.1:$other", timeout="1min")
    await rig.reload(opcua(**OPEN), moved, stays, *tables)
    await server.shows("plc.mode", None, "BadWaitingForInitialData")
    await server.send(m.ValuesDropped())
    await until(lambda: len(server.changes) > 1)
    assert server.changes == [
        ("plc.mode", None, m.Status.BadWaitingForInitialData),
        ("stays.mode", 1001, m.Status.Good),
    ]


async def test_a_source_that_a_reload_has_ended_leaves_the_feed_no_endless_work(rig, server, plc):
    await start(rig, PLC, ONLY_WRITTEN)
    await server.shows("plc.mode", 1001)
    intake = service(rig)._intake
    (ended,) = intake.sources.values()
    await rig.reload(opcua(**OPEN), PLC, expose("plc", points=["tag"]))
    ended.rewind()  # As the feed does if the reload came while it waited for a stalled server.
    assert ended not in intake.waiting


async def test_what_starts_the_process_again_and_what_does_not(rig, server, plc):
    files = {"tls_cert": "own.pem", "tls_key": "own.key"}
    await rig.start(opcua(**OPEN, **files), PLC, ALL)
    await until_serving(rig)
    await rig.changes.reload()
    with socket.create_server(("127.0.0.1", rig.at["taken"])), pytest.raises(BadFile, match="another program has"):
        await rig.reload(opcua(**OPEN, listen="127.0.0.1:$taken"), PLC, expose("plc", points=["tag"]))
    plc.words[1] = 5
    await server.shows("plc.mode", 5)
    assert len(server.pids) == 1

    (rig.folder / "own.pem").unlink()
    certificates.load_or_make(rig.folder / "own.pem", rig.folder / "own.key", "127.0.0.1")
    await rig.reload(opcua(**OPEN, **files), PLC, ALL)
    await until(lambda: len(server.pids) == 2)
    await rig.reload(opcua(anonymous="read", **files), PLC, ALL)
    await until(lambda: server.start.anonymous == "read")
    await server.shows("plc.mode", 5)

    await rig.reload(PLC)
    assert not any(map(is_running, server.pids)) and not rig.bridge.points.collectors


async def test_each_value_of_a_write_has_its_own_result_and_is_logged(rig, server, plc, caplog):
    await start(rig, PLC, ONLY_WRITTEN)
    items = ("plc.mode", 70000), ("plc.speed", -1.0), ("plc.speed", 42.5), ("plc.forward", 1)
    assert await server.write(*items) == ["BadOutOfRange", "BadOutOfRange", "Good", "BadTypeMismatch"]
    assert plc.words[:2] == [425, 1001] and len(writes(plc)) == 1
    assert "kim at 127.0.0.1:50000 wrote plc.speed = 42.5" in caplog.text
    assert "kim at 127.0.0.1:50000 failed to write plc.mode = 70000" in caplog.text

    plc.asked.clear()
    assert await server.write(("plc.reverse", True), ("plc.forward", False)) == ["Good", "Good"]
    assert await server.write(("plc.forward", True), ("plc.forward", False)) == ["Good", "Good"]
    assert writes(plc) == ["0500000000", "050001ff00", "050000ff00", "0500000000"]

    plc.holes.add(0)
    items = ("plc.reverse", True), ("plc.forward", False), ("plc.mode", 3)
    assert await server.write(*items) == ["BadOperationAbandoned", "BadDeviceFailure", "Good"]


async def test_a_write_is_sent_once_or_never_and_never_late(rig, server, plc):
    await start(rig, device("plc", points="points.csv", timeout="300ms", retries=3), ONLY_WRITTEN)
    await server.shows("plc.mode", 1001)
    plc.script.append(lost)
    unconfirmed = await server.ask(("plc.mode", 1), ("plc.speed", 1.0))
    behind_it = await server.ask(("plc.mode", 2), patience=0.1)
    too_many = await server.ask(*[("plc.mode", 3)] * 1001)
    assert await server.reply(unconfirmed) == ["BadNoCommunication", "BadOperationAbandoned"]
    assert await server.reply(behind_it) == ["BadTimeout"]
    assert set(await server.reply(too_many)) == {"BadTooManyOperations"}
    assert writes(plc) == ["0600010001"]


async def test_a_stop_is_tried_behind_a_stream_of_setpoints_to_a_silent_device(rig, server, plc):
    await start(rig, device("plc", points="points.csv", timeout="200ms", retries=0), ONLY_WRITTEN)
    await server.shows("plc.mode", 1001)
    plc.script += [lost] * 30
    slider = [await server.ask(("plc.mode", value), patience=2) for value in range(1, 21)]
    assert await server.write(("plc.forward", False), patience=2) == ["BadNoCommunication"]
    assert writes(plc) == ["0600010001", "0600010014", "0500000000"]
    assert await server.reply(slider[1]) == ["BadOperationAbandoned"]


async def test_a_process_that_dies_takes_its_waiting_writes_with_it(rig, server, plc):
    await start(rig, device("plc", points="points.csv", timeout="5s"), ONLY_WRITTEN)
    await server.shows("plc.mode", 1001)
    released = trio.Event()

    async def held(peer, reply):
        await released.wait()
        await peer.send(reply)

    plc.script.append(held)
    await server.ask(("plc.mode", 1))
    await server.ask(("plc.mode", 2))
    await until(lambda: writes(plc))
    server.signal(signal.SIGKILL)
    await until(lambda: len(server.pids) == 2)
    await server.shows("plc.speed", 100.0)  # The next poll is an hour away.
    released.set()
    assert await server.write(("plc.mode", 3)) == ["Good"]
    assert writes(plc) == ["0600010001", "0600010003"] and list(server.replies) == [3]


async def test_a_write_that_may_have_waited_through_a_stall_is_not_sent(rig, server, plc, monkeypatch):
    monkeypatch.setattr(process, "_STALL", 0.1)
    await start(rig, PLC, ONLY_WRITTEN)
    server.signal(signal.SIGSTOP)
    await trio.sleep(0.3)
    server.signal(signal.SIGCONT)
    assert await server.write(("plc.mode", 1), patience=0.2) == ["BadTimeout"] and not writes(plc)


async def test_a_hung_process_delays_nothing_costs_no_memory_and_is_replaced(rig, server, monkeypatch, caplog):
    monkeypatch.setattr(process, "HUNG_AFTER", 1.5)
    rows = "".join(f"text{at},D0,string(200)\n" for at in range(100))
    rig.write("name,address,type\n", rows, name="many.csv")
    store = table("[device.store]", builtin="memory", points="many.csv")
    await start(rig, SCADA, store, route("scada:hr0", "store:D0", 100), expose("store", every="10ms"))
    scada, unsent = await rig.connect(), []
    monkeypatch.setattr(process.ServerProcess, "queue", spying(process.ServerProcess.queue, unsent))
    server.signal(signal.SIGSTOP)
    value = 0
    with trio.fail_after(20):
        while len(server.pids) == 1:
            value += 1
            await scada.write(0, *[0x4141 + value % 20] * 100)
            await trio.sleep(0.01)
    assert 60_000 < max(unsent) < 100_000
    assert not is_running(server.pids[0]) and "has not answered for 1.5 s" in caplog.text
    await scada.write(0, 0x4242, 0)
    await server.shows("store.text99", "BB")


def spying(send, sizes):
    def spy(self, message):
        send(self, message)
        sizes.append(len(self._unsent))

    return spy


async def test_failures_back_off_and_sessions_are_shown(rig, server, plc):
    async def get(path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return await in_thread(lambda: opener.open(f"http://127.0.0.1:{rig.at['web']}{path}").read().decode())

    server.failure = "cannot listen"
    began = time.monotonic()
    await rig.start(opcua(**OPEN), PLC, ALL, table("[web]", listen="127.0.0.1:$web"))
    await until(lambda: len(server.pids) == 4)
    assert time.monotonic() - began > 0.05 + 0.1 + 0.2
    assert json.loads(await get("/healthz"))["down"] == ["opcua"] and "cannot listen" in await rig.shell("status")

    session = partial(m.ClientSession, user="kim", address="127.0.0.1:50000", policy="none", since=time.time())
    server.failure, server.report = None, m.Report((session("MES\x1b[2J", subscriptions=1, monitored_items=8),), 5)
    await server_has_sessions(rig)
    await server.send(m.Refused("127.0.0.1:50001", "wrong password"))
    await until(lambda: service(rig).status().errors)
    shown = await rig.shell("status opcua")
    assert "kim at 127.0.0.1:50000, MES\\x1b[2J, none, 8 items in 1 subscription" in shown and "wrong password" in shown
    assert json.loads(await get("/healthz")) == {"status": "ok", "down": [], "opcua": {"state": "up", "sessions": 1}}
    assert json.loads(await get("/api/status"))["opcua"]["sessions"][0]["user"] == "kim"
    assert "kim at 127.0.0.1:50000" in await get("/api/page")
    metrics = await get("/metrics")
    assert all(f"fieldbridge_opcua_{each}" in metrics for each in ("up 1", "sessions 1", "requests_total 5"))


async def server_has_sessions(rig):
    await until_serving(rig)
    await until(lambda: service(rig).status().fields["sessions"])
