"""The page without a login, in Chromium."""

import re
import socket

from playwright.sync_api import expect

from tests.fakes import FakeModbus
from tests.rig import STORE, device, in_thread, table, transfer
from tests.web.visitors import browser

MARKUP = "<img src=x onerror=alert(1)>"
POINTS = f"name,address,type,unit,comment\nvolts,hr0,u16,V,\n<i>&#1?,hr2,u32,<b>,{MARKUP}\n"
KOREAN = {
    "cannot read: exception 02 (illegal data address) (m:hr0 -> p:D0)": (
        "읽기 실패: 예외 코드 02(잘못된 데이터 주소) (m:hr0 -> p:D0)"
    ),
    "plc: the PLC is in STOP": "plc: PLC가 STOP 상태입니다",
    "something else": "something else",
}


def find_and_open_by_keyboard(page):
    expect(page.locator("h1")).to_have_text(socket.gethostname())
    expect(page).to_have_title(re.compile(f"^{re.escape(socket.gethostname())} - "))
    page.keyboard.type("/meter1:40004")
    expect(page.locator(".point .what")).to_have_text(["meter1 <i>&#1?"])
    expect(page.locator("#transfers mark")).to_have_text(["meter1:hr2..hr3"])
    page.locator(".point-name").press("Enter")
    expect(page.locator("#point-value")).to_contain_text(MARKUP)
    expect(page.locator("#point-words b")).to_have_text(["03EA", "03EB"])
    expect(page.locator(".in-force")).to_contain_text('65668075 <b>swap = "ABCD"')
    expect(page.locator("main img, main i")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.go_back()
    expect(page.locator("#search")).to_have_value("meter1:40004")
    page.go_back()
    expect(page.locator("#search")).to_have_value("")
    expect(page.locator(".point")).to_have_count(4)


def keep_the_place_while_points_move(page, meters):
    page.locator("summary", has_text="Transfers").click()
    chosen = page.locator(".point", has_text="meter2 volts").locator(".point-name")
    chosen.focus()
    chosen.evaluate("node => getSelection().selectAllChildren(node)")
    meters.units = {1}
    expect(page.locator(".point").first).to_contain_text("meter2 volts")
    expect(chosen).to_be_focused()
    assert page.evaluate("String(getSelection())") == "volts"
    expect(page.locator("#transfers table")).to_be_visible()


def switch_to_korean(page):
    page.locator("#language").click()
    expect(page.locator(".cause")).to_contain_text("국번 2에서 응답이 없습니다. 기기의 동작 상태")
    page.reload()
    expect(page.locator(".point .pill").first).to_have_text("타임아웃")
    translate = "async texts => texts.map((await import('./phrases.js')).phrase)"
    assert page.evaluate(translate, list(KOREAN)) == list(KOREAN.values())


def wake_with_no_answer(page):
    """No call fails here: one just has not ended, and the values are from before the laptop slept."""
    page.route("**/api/page*", lambda route: None)
    page.clock.set_system_time(page.evaluate("Date.now()") / 1000 + 600)
    expect(page.locator("#gone")).to_contain_text("현재 값이 아닙니다", timeout=4000)
    expect(page.locator("#view-overview")).to_have_css("filter", "grayscale(1)")


async def test_a_visit_on_a_phone(rig):
    (rig.folder / "meter.csv").write_text(POINTS)
    meters = await rig.listen("meter", FakeModbus(units={1, 2}))
    await rig.start(
        STORE,
        device("meter", units="1-2", points="meter.csv", timeout="200ms"),
        transfer("meter", "store:hr100", stride=10, every="200ms"),
        table("[web]", listen="127.0.0.1:$web"),
    )

    def visit():
        errors = []
        with browser() as page:
            page.on("pageerror", lambda error: errors.append(error))
            page.set_viewport_size({"width": 360, "height": 700})
            page.clock.install()
            page.goto(f"http://127.0.0.1:{rig.at['web']}/")
            find_and_open_by_keyboard(page)
            keep_the_place_while_points_move(page, meters)
            switch_to_korean(page)
            wake_with_no_answer(page)
        assert not errors

    await in_thread(visit)
