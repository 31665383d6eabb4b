"""Logs, scrapes and consoles never hold up the traffic."""

import itertools
import json
import os
import subprocess
import sys

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from bridge.loop import pacing
from bridge.observe.encoding import as_json
from bridge.observe.stream import NonBlockingStream
from bridge.status.statistics import snapshot
from bridge.web import metrics
from bridge.web.single_flight import SingleFlight
from tests.rig import SCADA, STORE, in_thread, need, route, server, table, together, transfer, until
from tests.web.visitors import get

WEB = table("[web]", listen="127.0.0.1:$web")
LOGGING = "import logging; from bridge.observe import logs; logs.set_up()\n"
FLOOD = "for n in range(3000): logging.info('%s %s', n, 'x' * 1000)\n"


def test_a_stalled_stream_drops_the_oldest_lines_and_tells_how_many():
    near, far = os.pipe()
    stream = NonBlockingStream(far, "utf-8", "lost {}\n".format)
    for number in range(3000):
        stream.write(f"{number} {'x' * 1000}\n")
    expected = lost = 0
    with open(near) as pipe:
        while expected < 3000:
            first, second = pipe.readline().split()
            assert first in ("lost", str(expected))
            lost += int(second) if first == "lost" else 0
            expected += int(second) if first == "lost" else 1
    os.close(far)
    assert lost == stream.dropped > 0


@pytest.mark.parametrize(("ending", "status"), [("", 0), ("raise OSError('the end')", 1)])
def test_a_log_that_nobody_reads_does_not_prevent_the_exit(ending, status):
    with subprocess.Popen([sys.executable, "-c", LOGGING + FLOOD + ending], stderr=subprocess.PIPE) as process:
        try:
            assert process.wait(20) == status
        finally:
            process.kill()


@pytest.mark.parametrize("ending", ["logging.info('the end')", "raise OSError('the end')", "exit('the end')"])
def test_the_last_lines_are_written_on_exit(ending):
    done = subprocess.run([sys.executable, "-c", LOGGING + FLOOD + ending], capture_output=True, text=True)
    assert done.stderr.endswith("the end\n")


async def test_watchers_take_turns_with_the_traffic_between_them(monkeypatch):
    monkeypatch.setattr(pacing, "_SLICE", 0)
    done = []

    async def traffic():
        while len(done) < 400:
            done.append("traffic")
            await trio.lowlevel.checkpoint()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(traffic)
        for _ in range(10):
            nursery.start_soon(pacing.paced, ["row"] * 5, done.append)
    assert done.count("row") == 50
    assert max(len(list(run)) for what, run in itertools.groupby(done) if what == "row") == 1


async def test_those_who_ask_during_an_answer_share_the_next(autojump_clock):
    numbers = itertools.count()

    @SingleFlight
    async def answer():
        await trio.sleep(1)
        return next(numbers)

    async def ask(when):
        await trio.sleep(when)
        return await answer()

    assert await together(*map(ask, (0, 0.2, 0.4, 1.5, 9))) == [0, 1, 1, 2, 3]


async def test_json_in_pieces_is_json():
    message = {"none": [], "rows": [["전력", '"'], {"a": [1]}], "pair": (1, 2.5), "null": None}
    assert json.loads(await as_json(message)) == json.loads(json.dumps(message))


async def test_a_snapshot_is_of_one_configuration_though_a_reload_falls_into_it(rig, monkeypatch):
    monkeypatch.setattr(pacing, "_SLICE", 0)
    copies = [transfer(f"spare:hr{at}", f"store:hr{at}", every="1h") for at in range(50)]
    bridge = await rig.start(STORE, SCADA, route("scada", "store"))
    small = bridge.config
    rig.write(STORE, SCADA, route("scada", "store"), table("[device.spare]", builtin="memory"), *copies)
    await rig.shell("reload")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(bridge.apply, small)
        now = await snapshot(bridge)
    assert (len(now["transfers"]), len(now["builtins"])) == (50, 2)


async def test_labels_hold_no_control_characters(rig):
    now = await snapshot(await rig.start(STORE, transfer("store:hr0", "store:hr1")))
    now["transfers"][0]["name"] = '전력\u3000"a\\b"\x1b[2J\r\n'
    families = text_string_to_metric_families(b"".join(await metrics.render(now)).decode())
    names = {each.labels.get("transfer") for family in families for each in family.samples}
    assert names == {None, '전력\u3000"a\\b"\\x1b[2J\\r\\n'}


async def test_overload_is_shown_everywhere(rig, monkeypatch):
    bridge = await rig.start(STORE, SCADA, route("scada", "store"), WEB)
    assert "overloaded" not in await rig.shell("status")
    assert "\nfieldbridge_overloaded 0.0\n" in (await in_thread(get, rig, "/metrics"))[1]
    monkeypatch.setattr(type(bridge), "overloaded", property(lambda _: True, lambda *_: None), raising=False)
    assert "overloaded" in await rig.shell("status")
    assert "\nfieldbridge_overloaded 1.0\n" in (await in_thread(get, rig, "/metrics"))[1]
    assert json.loads((await in_thread(get, rig, "/api/status"))[1])["overloaded"] is True
    status, body = await in_thread(get, rig, "/healthz?strict")
    assert (status, json.loads(body)["down"]) == (503, ["overloaded"])


async def test_idle_web_clients_leave_room_for_modbus_and_for_a_scrape(rig):
    parts = STORE, server("scada"), route("scada", "store"), WEB
    process = await rig.spawn(*parts, prefix=[need("prlimit"), "--nofile=64"])
    idle = [await trio.open_tcp_stream("127.0.0.1", rig.at["web"]) for _ in range(60)]
    assert await (await rig.connect()).read(0) == [0]
    assert (await in_thread(get, rig, "/metrics"))[0] == 200
    assert "out of file descriptors" not in process.log.read_text()
    for each in idle:
        await each.aclose()


async def test_a_scraper_that_stops_reading_does_not_prevent_the_exit(rig):
    copies = [transfer(f"store:ir{at}", f"store:hr{at}", every="1h", name=f"{at:01000}") for at in range(500)]
    process = await rig.spawn(STORE, WEB, *copies)
    async with await trio.open_tcp_stream("127.0.0.1", rig.at["web"]) as scraper:
        await scraper.send_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert await scraper.receive_some(12) == b"HTTP/1.1 200"
        process.terminate()
        await until(lambda: process.poll() is not None, 8)
    assert process.returncode == 0 and "Traceback" not in process.log.read_text()
