"""Check, diff, apply and undo."""

import codecs
import errno
import json
import logging
import os
import random
import re
import socket
import stat

import pytest
import trio

from bridge.files.problems import BadFile
from bridge.settings.load import load
from bridge.web.editor import diff
from tests.rig import server, table, until
from tests.web.editor.editing import CONFIG, POINTS, Editing, editing, new_file
from tests.web.logins import Visitor, logged_in

MORE = table("[device.more]", builtin="memory", points="more.csv")


async def restart(rig):
    await rig.stop()
    rig._stop, rig._stopped = trio.Event(), trio.Event()
    await rig.start()


async def test_a_change_of_several_files_is_checked_applied_and_taken_back_after_a_restart(rig, caplog):
    caplog.set_level(logging.INFO)
    page = await editing(rig)
    before, running = page.on_disk(), rig.bridge.config
    config, points = await page.edited("", MORE), await page.edited("volts", "amps", "points.csv")

    answer = await page.send("check", config, points, new_file("more.csv", "name,address\na,D1\nb,nowhere\n"))
    assert [(each["level"], each["file"], each["line"]) for each in answer["findings"]] == [("error", "more.csv", 3)]
    assert answer["diffs"][1] == {"name": "points.csv", "diff": "@@ -1,2 +1,2 @@\n name,address\n-volts,D1\n+amps,D1\n"}
    assert not answer["ok"] and page.on_disk() == before and rig.bridge.config is running
    assert not list(rig.folder.glob(".*"))

    await page.apply(config, points, new_file("more.csv"))
    assert rig.bridge.config.devices["store"].points.get("amps") and "more" in rig.bridge.devices
    assert "user 'kim' at 127.0.0.1 applied a change: bridge.toml, points.csv, more.csv" in caplog.text
    listed = (await page.visitor.get("/api/files"))[1]
    assert [each["name"] for each in listed["files"]] == [CONFIG, "more.csv", "points.csv"]
    assert listed["undo"]["user"] == "kim"

    await restart(rig)
    await (page := Editing(rig, Visitor(rig))).visitor.log_in("kim")
    assert await page.undo() == (200, {"ok": True, "findings": []})
    assert page.on_disk() == before and "more" not in rig.bridge.devices
    assert "user 'kim' at 127.0.0.1 took back the last change" in caplog.text
    assert (await page.undo())[1]["ok"] and (rig.folder / "more.csv").read_text() == POINTS


async def test_the_findings_are_those_of_check(rig):
    page = await editing(rig)
    for added in ('[[transfer]]\nfrom = "store:D0"\nto = "nobody:D1"\nevry = "1s"\n', "[[transfer\n"):
        file = await page.edited("", added)
        with pytest.raises(BadFile) as error:
            load(rig.path, file["text"].encode())
        found = (await page.send("check", file))["findings"]
        assert tuple(f"{rig.path}:{each['line']}: {each['text']}" for each in found) == error.value.lines


async def test_a_change_made_meanwhile_is_not_overwritten(rig):
    page = await editing(rig)
    first, second = await page.edited("", "# one\n"), await page.edited("", "# two\n")
    await page.apply(first)
    stale = (await page.visitor.get("/api/files"))[1]["undo"]["id"]
    for action in ("check", "apply"):
        assert (await page.send(action, second, status=409))["name"] == CONFIG
    await page.send("apply", new_file("points.csv"), status=409)
    await page.apply(await page.edited("", "amps,D2\n", "points.csv"))
    assert (await page.visitor.post("/api/files/undo", {"id": stale}))[0] == 409
    rig.write(POINTS + "ssh,D3\n", name="points.csv")
    assert (await page.undo())[0] == 409
    assert "ssh" in (rig.folder / "points.csv").read_text() and rig.path.read_text().endswith("# one\n")


async def test_encoding_line_ends_mode_and_owner_are_kept(rig):
    page = await editing(rig)
    path, text = rig.folder / "points.csv", "name,address\r\n전압,D1\r\n"
    owner = (1234, 5678) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    forms = [(b"", "cp949", text), (codecs.BOM_UTF8, "utf-8", text), (codecs.BOM_UTF16_LE, "utf-16-le", text)]
    for mark, encoding, written in [*forms, (b"", "cp949", text.replace("\r", "", 1))]:
        path.write_bytes(mark + written.encode(encoding))
        path.chmod(0o604)
        os.chown(path, *owner)
        await page.apply(await page.edited("", "전류,D2\n", "points.csv"))
        assert path.read_bytes() == mark + (written + "전류,D2\r\n").encode(encoding)
        assert stat.S_IMODE(path.stat().st_mode) == 0o604 and (path.stat().st_uid, path.stat().st_gid) == owner
    refusal = await page.refusal(await page.edited("", "a😀,D3\n", "points.csv"))
    assert refusal.startswith("points.csv:4: the file's encoding, cp949")


async def test_a_port_that_is_taken_leaves_the_old_files_in_force(rig):
    page = await editing(rig)
    with socket.create_server(("127.0.0.1", rig.at["taken"])):
        config = await page.edited("", MORE + server("taken"))
        assert str(rig.at["taken"]) in await page.refusal(config, new_file("more.csv"))
        assert str(rig.at["taken"]) in await page.refusal(await page.edited("$web", "$taken"))
    assert (await page.visitor.get("/api/files"))[1]["undo"] is None


async def test_a_disk_that_fails_halfway_leaves_the_old_files_in_force_and_a_start_puts_them_back(rig, monkeypatch):
    page, replace = await editing(rig), os.replace
    before, config = page.on_disk(), await page.edited("", MORE)

    def fail_after_the_config(source, target):
        if rig.path.read_bytes() != before[CONFIG]:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail_after_the_config)
        assert "cannot save" in (await page.send("apply", config, new_file("more.csv")))["findings"][0]["text"]
        await rig.changes.reload()
    assert "more" not in rig.bridge.devices and page.on_disk() != before
    await restart(rig)
    assert "more" not in rig.bridge.devices and page.on_disk() == before


async def test_an_apply_goes_on_when_the_browser_leaves(rig):
    page = await editing(rig)
    body = json.dumps({"files": [await page.edited("", MORE), new_file("more.csv")]})
    headers = page.visitor.headers | {"Host": f"127.0.0.1:{rig.at['web']}", "Content-Length": len(body)}
    request = "".join(["POST /api/files/apply HTTP/1.1\r\n", *(f"{a}: {b}\r\n" for a, b in headers.items()), "\r\n"])
    async with rig.changes.paused(), await trio.open_tcp_stream("127.0.0.1", rig.at["web"]) as stream:
        await stream.send_all((request + body).encode())
        await until(lambda: rig.changes._lock.statistics().tasks_waiting)
    await until(lambda: "more" in rig.bridge.devices)
    assert "more" in load(rig.path).devices


async def test_web_may_change_but_not_lock_the_user_out(rig):
    page = await editing(rig, hosts=["box.example"])
    for old, new in [("[web]", '[web]\nallow = "192.0.2.0/24"'), ("127.0.0.1:", "127.0.0.2:")]:
        assert "lock you out" in await page.refusal(await page.edited(old, new))
    config = await page.open()
    assert "users_file" in await page.refusal(config | {"text": config["text"].partition("[device")[1] + ".a]\n"})
    by_name = {"Host": f"box.example:{rig.at['web']}", "Origin": f"http://box.example:{rig.at['web']}"}
    body = {"files": [await page.edited("box.example", "other.example")]}
    assert "lock you out" in str(await page.visitor.ask("POST", "/api/files/check", body, by_name))

    answer = await page.apply(await page.edited("$web", "$moved"))
    assert f"moves to port {rig.at['moved']}" in answer["findings"][0]["text"]
    assert (await Visitor(rig, "moved").get("/healthz"))[0] == 200


async def test_the_console_and_the_page_keep_each_others_changes(rig):
    page = await editing(rig, server("scada"), table("[smh250]", mode="ethernet-modbus", modbus="scada"))
    await rig.shell("set slave 7")
    stale = await page.edited("", "# late\n")
    assert "unsaved settings (slave)" in str(await page.apply(await page.edited("", "# mine\n")))
    assert "Applied and saved" in await rig.shell("apply")
    assert "# mine" in rig.path.read_text() and "slave = 7" in rig.path.read_text()
    await page.send("apply", stale, status=409)
    assert (await page.undo())[0] == 409


async def test_each_route_needs_its_role_and_a_sound_body(rig):
    page = await editing(rig)
    operator = await logged_in(rig, "operate")
    for visitor, status in ((Visitor(rig), 401), (operator, 403)):
        assert [(await visitor.get(path))[0] for path in ("/api/files", f"/api/file?name={CONFIG}")] == [status] * 2
    for path in ("files/check", "files/apply", "files/undo", "import"):
        assert (await operator.post(f"/api/{path}", {"files": []}))[0] == 403
    for files in (None, 3, [3], [{"name": "a.csv"}], [new_file("a.csv", 3)], [new_file("a.csv")] * 2):
        assert (await page.visitor.post("/api/files/check", {"files": files}))[0] == 400


def test_a_diff_turns_the_old_text_into_the_new_one():
    chance = random.Random(1)
    for _ in range(200):
        old = [f"{chance.randrange(30)}\n" for _ in range(chance.randrange(40))]
        new = [each for line in old for each in chance.choices([[line], [], [line, "x\n"]], [10, 1, 1])[0]]
        result, at = [], 0
        for line in diff.unified("".join(old), "".join(new)).splitlines(keepends=True):
            if hunk := re.match(r"@@ -(\d+),(\d+)", line):
                start = int(hunk[1]) - (hunk[2] != "0")
                result, at = result + old[at:start], start
                continue
            if line[0] in " -":
                assert old[at] == line[1:]
                at += 1
            if line[0] in " +":
                result.append(line[1:])
        assert result + old[at:] == new
