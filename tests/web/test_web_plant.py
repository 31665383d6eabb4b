"""Points over HTTP, and the page of a plant with many devices."""

import json
import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from bridge.points.reading import Quality
from bridge.web import trends
from tests.fakes import FakeModbus
from tests.rig import STORE, device, in_thread, table, transfer, until
from tests.web.visitors import browser, get

POINTS = """name,address,type,scale,invalid,unit
전압,hr0,u16,0.1,,V
power,hr1,u16,,,"<img src=x>""\\"
label,hr2,string(2),,,
spare,hr3,u16,,1003,
"""


async def plant(rig, units=12, silent=(), points=("전압", "power"), every="200ms", **keys):
    (rig.folder / "meter.csv").write_text(POINTS)
    meters = await rig.listen("meter", FakeModbus(units=set(range(1, units + 1)) - set(silent)))
    meters.words[2] = int.from_bytes(b"ok")
    bridge = await rig.start(
        STORE,
        device("meter", units=f"1-{units}", points="meter.csv", timeout="300ms"),
        transfer("meter", "store:hr0", points=list(points), stride=10, every=every),
        table("[web]", listen="127.0.0.1:$web", **keys),
    )
    await until(lambda: all(each.reading().quality is not Quality.WAITING for each in bridge.points.polled()))
    return meters, bridge


async def ask(rig, path):
    return json.loads((await in_thread(get, rig, path))[1])


def samples(text, prefix):
    found = (each for family in text_string_to_metric_families(text) for each in family.samples)
    return {(each.name[12:], *each.labels.values()): each.value for each in found if prefix in each.name}


async def test_points_have_value_time_and_quality(rig):
    await plant(rig, 2, silent=[2], points=["*"])
    points = {(each["device"], each["name"]): each for each in (await ask(rig, "/api/points"))["points"]}
    assert [(each["value"], each["quality"]) for each in points.values()][:5] == [
        *((100.0, "good"), (1001, "good"), ("ok", "good"), (None, "invalid"), (None, "timeout"))
    ]
    good, never = points["meter1", "전압"], points["meter2", "전압"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", good["time"]) and good["unit"] == "V"
    assert (never["time"], never["age"]) == (None, None)


async def test_points_are_filtered_and_limited(rig):
    await plant(rig)
    for query, matched, names in (
        ("q=METER1+power&limit=2", 4, ["meter1:power", "meter10:power"]),
        ("q=meter1:", 2, ["meter1:전압", "meter1:power"]),
        (f"device=meter2&q={quote('전압')}", 1, ["meter2:전압"]),
        ("limit=0", 24, []),
    ):
        found = await ask(rig, f"/api/points?{query}")
        assert (found["total"], found["matched"]) == (24, matched)
        assert [f"{each['device']}:{each['name']}" for each in found["points"]] == names
    for path in ("points?limit=-1", "points?limit=%C2%B2", f"points?q={'x' * 201}", "page?devices=all"):
        assert (await in_thread(get, rig, f"/api/{path}"))[0] == 400


async def test_a_trend_is_bounded_has_gaps_and_goes_with_its_point(rig):
    meters, bridge = await plant(rig, 1)
    kept, latest = trends.Trends(), bridge.points.polled()[0]
    for _ in range(trends.SAMPLES + 5):
        await kept.sample([latest])
    meters.units = {2}
    await until(lambda: latest.reading().fault)
    await kept.sample([latest])
    assert kept.of(latest) == [100.0] * (trends.SAMPLES - 1) + [None]
    await kept.sample([])
    assert kept.of(latest) == []


@pytest.mark.parametrize("wanted", [True, None])
async def test_only_good_numbers_become_metrics_and_only_if_wanted(rig, wanted):
    meters, bridge = await plant(rig, 2, points=["*"], point_metrics=wanted)
    meters.units = {1}
    await until(lambda: all(each.reading().fault for each in bridge.points.polled()[4:]))
    text = (await in_thread(get, rig, "/metrics"))[1]
    values = {("point_value", "meter1", "전압", "V"): 100, ("point_value", "meter1", "power", '<img src=x>"\\'): 1001}
    assert samples(text, "point_value") == (values if wanted else {})
    assert list(samples(text, "point_good").values()) == ([1, 1, 1, 0, 0, 0, 0, 0] if wanted else [])


async def test_one_dead_meter_is_one_trouble(rig):
    meters, _ = await plant(rig, silent=[7])

    def look():
        with browser() as page:
            page.goto(f"http://127.0.0.1:{rig.at['web']}/")
            expect(page.locator(".cause")).to_have_text([re.compile("meter7.*stops 2 transfer rows")])
            expect(page.locator("#verdict")).to_have_text("1 in trouble")
            expect(page.locator(".device.down .name")).to_have_text(["meter7"])
            expect(page.locator(".point.old").first).to_contain_text("meter7 전압")
            expect(page.locator("#points")).to_contain_text("<img src=x>")
            meters.units = None
            expect(page.locator("#verdict")).to_have_text("All is well")
            expect(page.locator("#trouble")).to_be_hidden()

    await in_thread(look)
    assert (await ask(rig, "/api/page"))["history"][-1]["devices"]["timeouts"] > 0


async def test_devices_in_trouble_are_among_the_few_rows_sent(rig):
    _, bridge = await plant(rig, 40, silent=[39], every="1s")
    await until(lambda: any(each.health.state == "down" for each in bridge.transfers.values()))
    now = await ask(rig, "/api/page?devices=3&transfers=2")
    assert [each["name"] for each in now["links"][0]["members"]] == ["meter39", "meter1", "meter2"]
    assert (len(now["cells"]), len(now["transfers"]), now["matched"]["transfers"]) == (40, 2, 80)
    now = await ask(rig, "/api/page?devices=2")
    assert [each["name"] for each in now["links"][0]["members"]] == ["meter39"]


async def test_search_finds_what_is_not_shown_and_keeps_the_focus(rig):
    meters, _ = await plant(rig, 100, every="1s")

    def look():
        with browser() as page:
            page.goto(f"http://127.0.0.1:{rig.at['web']}/")
            expect(page.locator(".map span")).to_have_count(100)
            expect(page.locator("main")).not_to_contain_text("meter97")
            page.locator("#search").press_sequentially("meter97")
            expect(page.locator(".device .name")).to_have_text(["meter97"])
            meters.words[1] = 4321
            expect(page.locator(".point .value")).to_have_text(["100", "4321"])
            page.keyboard.type(" 전압")
            expect(page.locator(".point .what")).to_have_text(["meter97 전압"])
            page.locator("#search").clear()
            page.locator("#devices .more").click()
            expect(page.locator("#devices")).to_contain_text("meter60")
            page.locator(".map span").first.click()
            expect(page.locator(".device .name")).to_have_text(["meter1"])

    await in_thread(look)
