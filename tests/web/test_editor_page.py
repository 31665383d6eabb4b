"""The editor in Chromium, in Korean: its templates, and that nothing loses the user's typing."""

import re

from playwright.sync_api import expect

from tests.rig import STORE, in_thread
from tests.web.engineer import at_the_page
from tests.web.logins import add_user, web


def compose(engineer, *syllables):
    """Types as a Korean input method does: each syllable takes several forms before it is committed."""
    keyboard = engineer.page.context.new_cdp_session(engineer.page)
    for forms in syllables:
        for form in forms:
            keyboard.send("Input.imeSetComposition", {"text": form, "selectionStart": 1, "selectionEnd": 1})
        engineer.sees_no_error()  # The check's answer comes in the middle of the syllable.
        keyboard.send("Input.insertText", {"text": forms[-1]})


def survives_leaving(engineer, typed):
    page = engineer.page
    page.click("#views a[href^='#overview']")
    engineer.open_editor()
    expect(engineer.text).to_contain_text(typed)

    asked = []
    page.once("dialog", lambda dialog: (asked.append(dialog.type), dialog.accept()))
    page.reload()
    engineer.sees_no_error()
    expect(engineer.text).to_contain_text(typed)
    assert asked == ["beforeunload"]

    page.context.clear_cookies()
    engineer.type_at_end("!")
    engineer.log_in("kim")
    expect(engineer.text).to_contain_text(typed + "!")
    engineer.sees_no_error()


def keeps_both_changes(engineer, path):
    page = engineer.page
    theirs = "# from a colleague\n" + path.read_text()
    path.write_text(theirs)
    page.click("#editor-apply")
    expect(page.locator("#editor-conflicts .added")).to_contain_text("# from a colleague")
    engineer.shot("10-changed-meanwhile")
    assert path.read_text() == theirs
    page.click("#editor-conflicts .primary")
    assert engineer.apply() == ["# 온도!"]
    assert path.read_text().rstrip("\n") == theirs + "# 온도!"


def leaves_a_clash_to_the_user(engineer, path):
    page = engineer.page
    theirs = path.read_text().replace("a colleague", "Lee")
    path.write_text(theirs)
    engineer.text.press("Control+Home")
    engineer.replace_line("# from Kim")
    page.click("#editor-conflicts .primary")
    expect(engineer.text).to_contain_text(re.compile("<<<<<<< .*# from Kim=======# from Lee>>>>>>> "))
    page.click("#editor-apply")
    expect(page.locator("#editor-outcome .error")).to_be_visible()
    page.click("#editor-discard")
    page.click("dialog .danger")
    expect(engineer.text).to_have_text(theirs.replace("\n", ""))
    assert path.read_text() == theirs


def templates_pass_only_when_filled_in(engineer):
    """Nothing is applied, so the examples' addresses are never dialled."""
    page = engineer.page
    for template in page.locator(".templates button").all():
        template.click()
    expect(page.locator("#editor-verdict .down")).to_be_visible()
    engineer.shot("11-templates")
    (draft,) = page.evaluate("JSON.parse(sessionStorage.getItem('fieldbridge.drafts.kim'))")
    filled, count = re.subn(r'= "".*(".*")$', r"= \1", draft["text"], flags=re.MULTILINE)
    assert count == 10
    engineer.text.press("Control+a")
    page.keyboard.insert_text(re.sub(r"^# (count|type|status|heartbeat) =", r"\1 =", filled, flags=re.MULTILINE))
    engineer.sees_no_error()


async def test_typing_is_kept_and_templates_work(rig):
    add_user(rig, "kim", "configure")
    await rig.start(STORE, web())

    def work():
        with at_the_page(rig, "kim", "ko") as engineer:
            engineer.open_editor()
            engineer.type_at_end("# ")
            compose(engineer, "ㅇ오온", "ㄷ도")
            survives_leaving(engineer, "# 온도")
            keeps_both_changes(engineer, rig.path)
            leaves_a_clash_to_the_user(engineer, rig.path)
            templates_pass_only_when_filled_in(engineer)
            # Chromium reports each refusal that was provoked here.
            assert [text for text in engineer.errors if not re.search("status of (401|403|409)", text)] == []

    await in_thread(work)
