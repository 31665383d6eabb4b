"""A vendor's list goes through `import`, with its questions as data."""

import json
from urllib.parse import urlencode

from bridge.cli import import_child
from bridge.web.editor import upload
from tests.web.editor.editing import editing

LIST = "이름,주소,타입\n전압,100,UINT16\n<b>전류</b>,101,UINT16\n".encode("cp949")


def answered(answers, data=LIST):
    return import_child.answer({"name": "list.csv", "answers": answers, "megabytes": 1}, data)


async def test_a_list_is_asked_about_shown_and_saved(rig):
    page, answers = await editing(rig), []
    before = page.on_disk()
    while questions := answered(answers)["questions"]:
        answers += questions[0]["choices"][0]["options"]
    assert answers
    status, result = await page.visitor.post(f"/api/import?{urlencode([('name', 'list.csv'), *answers])}", LIST)
    assert (status, result["count"], result["errors"], result["rows"][0][0]) == (200, 2, [], "전압")
    assert page.on_disk() == before

    meter = '[device.meter]\nprotocol = "modbus-tcp"\nconnect = "127.0.0.1:$meter"\npoints = "meter.csv"\n'
    await page.apply(await page.edited("", meter), {"name": "meter.csv", "text": result["text"], "version": None})
    assert rig.bridge.config.devices["meter"].points.get("전압")

    too_large = {"Content-Length": str(upload.MAX_BYTES + 1)}
    assert (await page.visitor.ask("POST", "/api/import?name=a.csv", b"", too_large))[0] == 413


def test_a_bad_list_or_answer_is_an_error():
    for result in (answered([], b"\0\1\2"), answered([("base", "7")]), answered([("recipe", "users")])):
        assert result["errors"] and result["text"] is None


async def test_an_import_is_limited_in_time_and_memory(monkeypatch):
    monkeypatch.setattr(upload, "MAX_MEMORY", 1 << 20)
    assert "split the list" in json.loads(await upload.imported("a.csv", LIST * 1000, []))["errors"][0]
    monkeypatch.setattr(upload, "MAX_SECONDS", 0.01)
    assert "takes more than" in json.loads(await upload.imported("a.csv", LIST, []))["errors"][0]
