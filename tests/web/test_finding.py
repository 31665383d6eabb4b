"""What the page is told about addresses, points and signals."""

import csv
import io
import json

import pytest
import trio

from bridge.web import overview, point_detail
from bridge.web.finder import Finders
from bridge.web.trends import Trends
from tests.fakes import FakeModbus
from tests.rig import STORE, device, free_port, in_thread, route, server, table, transfer, until
from tests.web.visitors import get

POINTS = """name,address,type,swap,scale,unit,comment
전압,hr0,f32,,,V,=1+1
power,hr2,i32,cdab,0.1,kW,@x
alarm,hr4.3,bool,,,,
label,hr5,string(2),,,,
far,hr20,u16,,,,
spare,hr31,u16,,,,
"""
FINDERS = Finders()  # It sees a new configuration in each test, as it does after a reload.
MELSEC = 'device.q = { builtin = "memory", cpu = "q" }\n'
PLC = 'device.plc = { builtin = "memory" }\n'


@pytest.fixture
async def plant(rig):
    (rig.folder / "meter.csv").write_text(POINTS)
    meters = await rig.listen("meter", FakeModbus())
    for at, word in enumerate([0x3F80, 0, 1234, 0, 8, int.from_bytes(b"ok")]):
        meters.words[at] = word
    copied = ["전압", "power", "alarm", "label", "far"]
    bridge = await rig.start(
        *(STORE, PLC, MELSEC, server("scada")),
        device("meter", units="1-2", points="meter.csv", timeout="5s"),
        device("dead", connect=f"127.0.0.1:{free_port()}", points="meter.csv"),
        transfer("dead", "plc:D1020", points=copied, status="plc:M100.7", every="100ms"),
        transfer("meter", "plc:D1000", points=copied, stride=10, status="plc:M100.5", every="100ms"),
        transfer("meter1:hr30", "plc:D100", 40, name="block", heartbeat="plc:M200", every="100ms"),
        route("scada:40101", "plc:D1000", 30, name="words"),
        route("scada:coil0", "q:Y18", 16, name="outputs"),
        table("[web]", listen="127.0.0.1:$web"),
    )
    await until(lambda: all(each.health.state in ("up", "down") for each in bridge.transfers.values()))
    return meters


async def page(rig, q=""):
    return await overview.answer(rig.bridge, Trends(), FINDERS, {"q": q})


async def detail(rig, device, name):
    return await point_detail.answer(rig.bridge, Trends(), device, name)


async def eventually(is_right, ask, *arguments):
    with trio.fail_after(20):
        while not is_right(await ask(*arguments)):
            await trio.sleep(0.05)


def names(points):
    return [f"{each['device']}:{each['name']}" for each in points]


async def test_an_address_finds_its_points_in_any_spelling_and_no_others(rig, plant):
    everywhere = ["dead:power", "meter1:power", "meter2:power"]
    for q, wanted in {
        **dict.fromkeys(["40003", "400003", "4x0003", "HR2", "hr3", "hr0x2", "hr2.7"], everywhere),
        "meter:40003": everywhere[1:],
        **{q: ["meter2:power"] for q in ("meter2:40004", "meter2: hr2", "plc:D1012", "d1013", "%DW1012")},
        "scada:40113": ["meter2:power"],
        "meter1:hr1..hr2": ["meter1:전압", "meter1:power"],
        "meter1:hr4.3": ["meter1:alarm"],
        **{q: [] for q in ("meter1:hr4.2", "plc:D101", "ir2", "hr99999", "plc:", "hr3..hr1", "nobody:hr2", "..")},
    }.items():
        assert names((await page(rig, q))["points"]) == wanted, q
    assert names((await page(rig, "meter1:40032"))["unpolled"]) == ["meter1:spare"]


async def test_an_address_inside_a_range_is_given_at_both_ends(rig, plant):
    for q, kind, wanted in (
        ("plc:D139", "transfers", [["meter1:hr69", "plc:D139"]]),
        ("40033", "transfers", [["meter1:hr32", "plc:D102"]]),
        ("plc:D140", "transfers", []),
        ("400105", "routes", [["plc:D1004", "scada:hr104"]]),
        ("Y20", "routes", [["q:Y20", "scada:coil8"]]),
        ("Y28", "routes", []),
    ):
        assert [each["found"] for each in (await page(rig, q))[kind]] == wanted, q
    (block,) = (await page(rig, "40061"))["transfers"]
    assert [(each["at"], each["decimal"]) for each in block["raw"]] == [(f"hr{at}", 1000 + at) for at in range(60, 70)]


async def test_signals_are_found_and_show_what_was_confirmed(rig, plant):
    async def values(q):
        return {each["address"]: each["value"] for each in (await page(rig, q))["signals"]}

    await eventually(lambda found: list(found.values()) == [0, 1, 1], values, "%MW100")
    assert await values("M100.6") == {"plc:M100.6": 1}
    assert list((await values("%MW100")).items()) == [("plc:M100.7", 0), ("plc:M100.5", 1), ("plc:M100.6", 1)]
    assert {each["source"] for each in (await page(rig, "M100.6"))["transfers"]} == {"meter2"}
    before = (await values("%MW200"))["plc:M200"]
    await eventually(lambda found: found["plc:M200"] > before, values, "%MW200")


async def test_bad_points_come_first(rig, plant):
    now = await page(rig)
    assert [each["device"] for each in now["points"][:6]] == ["dead"] * 5 + ["meter1"]
    assert (now["bad_points"], now["point_count"], now["matched"]["unpolled"]) == (5, 15, 3)


async def test_a_point_has_its_addresses_words_and_orders(rig, plant):
    def orders(point):
        return [(each["swap"], each["value"], each["in_force"]) for each in point["orders"]]

    power = await detail(rig, "meter2", "power")
    assert [power["address"], *(each["address"] for each in power["carriers"])] == [
        *("meter2:hr2", "plc:D1012..D1013", "scada:hr112..hr113")
    ]
    assert [(each["at"], each["hex"]) for each in power["words"]] == [("hr2", "04D2"), ("hr3", "0000")]
    assert orders(power) == [
        *(("ABCD", "8087142.4 kW", False), ("BADC", "-77148979.2 kW", False)),
        *(("CDAB", "123.4 kW", True), ("DCBA", "5376.4 kW", False)),
    ]
    assert orders(await detail(rig, "meter1", "label")) == [("none", "ok", True), ("bytes", "ko", False)]
    alarm = await detail(rig, "meter1", "alarm")
    assert (alarm["words"], alarm["orders"]) == ([{"at": "hr4.3", "hex": "1", "decimal": 1}], [])
    dead = await detail(rig, "dead", "power")
    assert (dead["words"], dead["quality"]) == ([], "offline") and "cannot connect" in dead["why"]
    spare = await detail(rig, "meter1", "spare")
    assert (spare["quality"], spare["carriers"][0]["address"]) == ("not_polled", "plc:D101")
    assert orders(spare)[0] == ("none", "1031", True)
    assert await detail(rig, "meter1", "absent") is None


async def test_a_point_that_is_no_number_in_its_order_still_shows_the_others(rig, plant):
    plant.words[0], plant.words[1] = 0xFFFF, 0x4365
    await until(lambda: rig.bridge.points.latest("meter1", "전압").fault)
    point = await detail(rig, "meter1", "전압")
    assert (point["quality"], point["orders"][0]["value"]) == ("invalid", None)
    assert point["orders"][2]["value"] == "229.99998 V"


async def test_downloads_hold_no_formula_and_open_in_excel(rig):
    (rig.folder / "meter.csv").write_text(POINTS)
    meter = await rig.listen("meter", FakeModbus())
    tables = device("meter", points="meter.csv"), server("scada"), route("scada:hr50", "meter:전압")
    await rig.start(*tables, table("[web]", listen="127.0.0.1:$web"))
    for name, address in (("layout", "scada:hr50"), ("points", "hr0")):
        _, text = await in_thread(get, rig, f"/api/{name}.csv")
        assert text.startswith("\ufeff")
        first = next(csv.DictReader(io.StringIO(text[1:])))
        assert (first["name"][-2:], first["address"], first["comment"]) == ("전압", address, "'=1+1")
    assert (await in_thread(get, rig, "/api/point?device=meter"))[0] == 404
    assert json.loads((await in_thread(get, rig, "/api/point?device=meter&name=far"))[1])["words"] == []
    assert not meter.asked
