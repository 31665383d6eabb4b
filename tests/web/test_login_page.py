"""The views behind the login, in a real browser."""

from playwright.sync_api import expect

from tests.fakes import FakeModbus
from tests.rig import device, in_thread, until
from tests.web.logins import PASSWORD, add_user, web
from tests.web.visitors import browser

MARKUP = "<img src=x onerror=alert(1)> 속도"


async def test_an_operator_writes_once_watches_and_is_logged_out(rig):
    def operate():
        with browser() as page:
            page.goto(f"http://127.0.0.1:{rig.at['web']}/#read")
            page.click("#login-open")
            page.fill("#login-name", "<b>kim")
            page.fill("#login-password", PASSWORD)
            page.click("#login-submit")
            expect(page.locator("#account")).to_contain_text("<b>kim operate")

            page.fill("#read-place", "drive")
            page.click("#read-submit")
            page.click("button.write")
            page.fill("#write-value", "42")
            page.click("#write-next")
            expect(page.locator("dialog dd")).to_have_text(["drive", MARKUP, "1010 Hz", "42 Hz"])
            page.dispatch_event("#write-confirm", "click", {"detail": 2})  # the rest of a double click on Next
            expect(page.locator("#write-confirm")).to_be_visible()
            page.dblclick("#write-confirm")
            expect(page.locator("#write-result")).to_have_text("The device confirmed 42 Hz.")
            page.keyboard.press("Escape")

            page.click('a[href="#frames"]')
            with page.expect_response("**/api/frames*"):
                page.click("#frames-start")
            page.click('a[href="#overview"]')
            page.click("#zero")
            add_user(rig, "<b>kim", None)
            page.click("dialog .primary")
            expect(page.locator("#login-name")).to_be_visible()
            expect(page.locator("#zero, img")).to_have_count(0)

    rig.write(f"name,address,unit,writable\n{MARKUP},hr10,Hz,yes\n", name="drive.csv")
    add_user(rig, "<b>kim", "operate")
    drive = await rig.listen("drive", FakeModbus())
    await rig.start(web(), device("drive", points="drive.csv"))
    await in_thread(operate)
    assert (drive.words[10], sum(each[0] in (6, 16) for each in drive.asked)) == (42, 1)
    await until(lambda: not rig.bridge.taps)
