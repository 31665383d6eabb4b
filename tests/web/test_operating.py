"""Reading, writing, frames and counters, against devices."""

import json

import pytest

from bridge.web import frames, writing
from tests.fakes import FakeModbus, lost
from tests.rig import device, in_thread, route, server, together, transfer, until
from tests.traffic.locks import LOGIN, PASSWORD, LockedModbus
from tests.web.logins import add_user, logged_in, web

POINTS = "name,address,type,scale,unit,writable\nspeed,hr10,u16,0.1,Hz,yes\namps,hr11,u16,,A,\n"
DRIVE = device("drive", points="drive.csv", timeout="200ms")


async def plant(rig, *more):
    rig.write(POINTS, name="drive.csv")
    add_user(rig, "kim", "operate")
    drive = await rig.listen("drive", FakeModbus())
    await rig.start(web(), DRIVE, *more)
    return drive, await logged_in(rig, "operate", "kim")


def writes(drive):
    return [each for each in drive.asked if each[0] in (6, 16)]


async def prepared(visitor, value="42.04", point="speed"):
    return (await visitor.post("/api/write/prepare", {"device": "drive", "point": point, "value": value}))[1]


async def test_an_address_reads_as_in_the_console_with_its_raw_words(rig):
    drive, visitor = await plant(rig)
    drive.words[2:6], drive.bits[1] = [0, 0x4148, 0, 0xC020], 1
    _, answer = await visitor.post("/api/read", {"place": "Drive:40003", "count": 2, "type": "float", "swap": "words"})
    assert [(each["text"], each["raw"]) for each in answer["values"]] == [("12.5", [0, 0x4148]), ("-2.5", [0, 0xC020])]
    shown = "\n".join(f"{each['address']} {each['text']}" for each in answer["values"])
    assert shown == await rig.shell("read drive:40003 2 f32 --swap words")
    _, answer = await visitor.post("/api/read", {"place": "drive:00001", "count": "2"})
    assert [(each["text"], each["raw"]) for each in answer["values"]] == [("0", []), ("1", [])]
    _, answer = await visitor.post("/api/read", {"place": "drive"})
    assert [(each["text"], each["writable"]) for each in answer["points"]] == [("101.0 Hz", True), ("1011 A", False)]


async def test_a_read_that_cannot_be_served_says_why(rig):
    _, visitor = await plant(rig, device("absent"))
    for asked, status, words in [
        ({"place": "driv:hr0"}, 400, "did you mean drive"),
        ({"place": "drive:hr0", "count": 257}, 400, "256"),
        ({"place": "drive:hr0", "count": [1]}, 400, "number"),
        ({"place": "drive:hr0", "unit": 256}, 400, "255"),
        ({"place": "drive:hr0", "type": "long"}, 400, "i32"),
        ({"place": "drive:speed", "type": "f32"}, 400, "its own type"),
        ({"place": "drive:hr5000"}, 502, "address"),
        ({"place": "absent:hr0"}, 502, "refused"),
    ]:
        found, answer = await visitor.post("/api/read", asked)
        assert found == status and words in answer["message"], answer


async def test_a_write_is_shown_first_and_sent_once(rig, caplog):
    drive, visitor = await plant(rig)
    asked = await prepared(visitor)
    assert (asked["device"], asked["point"], asked["old"], asked["new"]) == ("drive", "speed", "101.0 Hz", "42.0 Hz")
    assert (await (await logged_in(rig, "operate")).post("/api/write", asked))[0] == 404
    assert writes(drive) == []
    drive.delay = 0.05
    answers = await together(*(visitor.post("/api/write", asked) for _ in range(3)))
    answers.append(await visitor.post("/api/write", asked))
    assert answers == [(200, {"outcome": "confirmed", "value": "42.0 Hz", "reason": None})] * 4
    assert (len(writes(drive)), drive.words[10]) == (1, 420)
    assert caplog.text.count("user 'kim' at 127.0.0.1 asked to write '42.0 Hz' to drive:speed (was '101.0 Hz')") == 1
    assert caplog.text.count("got the outcome confirmed") == 1


async def test_bad_values_get_no_ticket(rig):
    drive, visitor = await plant(rig)
    for value, point, words in [
        ("1", "amps", "not writable"),
        ("7000", "speed", "does not fit"),
        ("1", "hr10", "no point"),
    ]:
        assert words in (await prepared(visitor, value, point))["message"]
    assert drive.asked == []


async def test_a_lost_reply_is_unknown_and_a_refusal_is_not(rig):
    drive, visitor = await plant(rig)
    refused, silent = await prepared(visitor), await prepared(visitor, "43")
    drive.holes = {10}
    assert (await visitor.post("/api/write", refused))[1]["outcome"] == "not_written"
    drive.holes, drive.script = set(), [lost]
    assert [(await visitor.post("/api/write", silent))[1]["outcome"] for _ in range(2)] == ["unknown"] * 2
    assert len(writes(drive)) == 2


@pytest.mark.parametrize("change", ["address", "scale", "device", "time", "nothing that matters"])
async def test_a_write_is_refused_if_its_meaning_has_changed(rig, change, monkeypatch):
    drive, visitor = await plant(rig)
    asked = await prepared(visitor)
    edits = {"address": POINTS.replace("hr10", "hr20"), "scale": POINTS.replace("0.1", "0.01")}
    rig.write(edits.get(change, POINTS), name="drive.csv")
    await rig.reload(web(point_metrics=True), DRIVE + ("unit = 2\n" if change == "device" else ""))
    if change == "time":
        monkeypatch.setattr(writing, "CONFIRM_WITHIN", 0)
    expected = ("confirmed", 1) if change == "nothing that matters" else ("not_written", 0)
    assert ((await visitor.post("/api/write", asked))[1]["outcome"], len(writes(drive))) == expected


async def watch(visitor, name=""):
    connection, reply = await in_thread(visitor.open, "GET", f"/api/frames?name={name}")
    visitor.rig.closing.callback(connection.close)
    return reply


async def frames_until(reply, count):
    found = []
    while len(found) < count:
        found += json.loads(await in_thread(reply.readline))["frames"]
    return found


async def test_frames_hide_a_login_and_end_with_the_session(rig, monkeypatch):
    monkeypatch.setattr(frames, "EVERY", 0.01)
    _, visitor = await plant(rig)
    everything, own = await watch(visitor), await watch(visitor, "DRIVE")
    await rig.listen("locked", LockedModbus())
    await rig.reload(web(), DRIVE, device("locked") + LOGIN)
    for name in ("locked", "drive"):
        assert (await visitor.post("/api/read", {"place": f"{name}:hr0"}))[0] == 200
    seen = await frames_until(everything, 6)
    assert [(each["meaning"], each["data"]) for each in seen[:2]] == [("the login (hidden)", "")] * 2
    assert str(PASSWORD) not in str([each["meaning"] for each in seen]) and "5E C7" not in str(seen).upper()
    assert [(each["link"], each["sent"]) for each in await frames_until(own, 2)] == [("drive", True), ("drive", False)]
    await visitor.post("/api/logout")
    await in_thread(own.read)
    await until(lambda: not rig.bridge.taps)


async def test_watching_is_bounded_and_ends_when_the_viewer_leaves(rig, monkeypatch):
    _, visitor = await plant(rig)
    assert (await visitor.get("/api/frames?name=nothing"))[0] == 404
    viewers = [await in_thread(visitor.open, "GET", "/api/frames") for _ in range(frames.MAX_VIEWERS)]
    assert (await visitor.get("/api/frames"))[0] == 429
    for connection, reply in viewers:
        reply.close()
        connection.close()
    await until(lambda: not rig.bridge.taps)

    monkeypatch.setattr(frames, "BATCH", 1)
    monkeypatch.setattr(frames, "LONGEST", 0.8)
    reply = await watch(visitor)
    await visitor.post("/api/read", {"place": "drive:hr0", "count": 256})  # three requests, and their replies
    batches = [json.loads(line) for line in (await in_thread(reply.read)).splitlines()]
    assert max(len(each["frames"]) for each in batches) == 1
    assert sum(len(each["frames"]) + each["dropped"] for each in batches) == 6
    assert not rig.bridge.taps


async def test_zeroing_clears_every_counter(rig, caplog):
    rows = route("scada:hr0", "drive:hr0", 4, max_age="1h"), transfer("drive:hr0", "drive:hr50", every="1h")
    drive, visitor = await plant(rig, device("absent"), rows[1], server("scada"), rows[0])
    scada = await rig.connect()
    for first in (0, 0, 50):
        await scada.read(first, 2)
    await until(lambda: writes(drive))

    async def counted():
        lines = (await visitor.get("/metrics"))[1].splitlines()
        samples = [(line.partition("{")[0], float(line.split()[-1])) for line in lines if "{" in line]
        return {name for name, value in samples if value and name.endswith(("_total", "_bucket", "_sum", "_count"))}

    assert {"fieldbridge_server_errors_total", "fieldbridge_transfer_requests_total"} < await counted()
    assert await visitor.post("/api/counters/zero") == (200, {})
    assert await counted() == set()
    assert "user 'kim' at 127.0.0.1 zeroed the counters" in caplog.text
    assert (await visitor.get("/healthz"))[1]["down"] == ["absent"]
