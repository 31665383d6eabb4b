"""Someone who works in the page's editor, in either language.

With FIELDBRIDGE_SHOTS set to a folder, `shot` saves the page there at a desktop's width and at a phone's.
"""

import os
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect

from tests.web.logins import PASSWORD
from tests.web.visitors import browser

SHOTS = os.environ.get("FIELDBRIDGE_SHOTS")
SIZES = {"phone": {"width": 360, "height": 740}, "desktop": {"width": 1280, "height": 860}}


class Engineer:
    def __init__(self, page, language):
        self.page, self.language = page, language
        self.text = page.locator(".cm-content")
        self.requests, self.errors = [], []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        page.set_viewport_size(SIZES["desktop"])

    def log_in(self, name, password=PASSWORD):
        self.page.fill("#login-name", name)
        self.page.fill("#login-password", password)
        self.page.click("#login-submit")
        expect(self.page.locator("#logout")).to_be_visible()

    def open_editor(self):
        self.page.click("#views a[href='#editor']")
        expect(self.page.locator("#editor-tabs button").first).to_be_visible()
        expect(self.text).to_be_editable()

    def type_at_end(self, text):
        self.text.press("Control+End")
        self.page.keyboard.insert_text(text)

    def replace_line(self, text):
        """The line that has the cursor."""
        self.page.keyboard.press("Home")
        self.page.keyboard.press("Shift+End")
        self.page.keyboard.insert_text(text)

    def sees_no_error(self):
        expect(self.page.locator("#editor-verdict .up")).to_be_visible()

    def apply(self, shot=None):
        """Gives the added lines of the diff that was shown."""
        self.page.click("#editor-apply")
        expect(self.page.locator("dialog .diff").first).to_be_visible()
        added = self.page.locator("dialog .added > :last-child").all_text_contents()
        if shot:
            self.shot(shot)
        self.page.click("dialog .primary")
        expect(self.page.locator("#editor-outcome .success")).to_be_visible()
        expect(self.page.locator("#editor-apply")).to_be_disabled()
        return added

    def shot(self, name):
        """The page must fit each width, whether or not it is saved."""
        for kind, size in SIZES.items():
            self.page.set_viewport_size(size)
            assert self.page.evaluate("document.documentElement.scrollWidth") <= size["width"], name
            if SHOTS:
                whole = not self.page.locator("dialog").count()
                self.page.evaluate("scrollTo(0, 0)")
                self.page.screenshot(path=Path(SHOTS, f"{name}-{self.language}-{kind}.png"), full_page=whole)


@contextmanager
def at_the_page(rig, name, language):
    with browser() as page:
        engineer = Engineer(page, language)
        page.goto(f"http://127.0.0.1:{rig.at['web']}/?lang={language}")
        page.click("#login-open")
        engineer.log_in(name)
        yield engineer
