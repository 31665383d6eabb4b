"""From an unknown bus to values in the PLC and back, with the real commands and Chromium."""

import re
import signal
import time

import pytest
from playwright.sync_api import expect
from pymodbus.client import ModbusSerialClient
from pyXGTClient.client import XGTClient

from tests import preloaded
from tests.rig import device, in_thread, until
from tests.web.engineer import SHOTS, at_the_page
from tests.web.logins import PASSWORD, web

MARKUP = "<img src=x onerror=alert(1)>"
PARSED_MARKUP = "img[src=x], b:text-is('oven'), b:text-is('Alarm')"
# What the simulated controller really holds. The bridge learns of it only from the vendor's list.
CONTROLLER = "name,address,type,scale,unit,writable\ntemperature,hr0,i16,0.1,°C,\nsetpoint,hr1,u16,0.1,°C,true\n"
VENDORS_LIST = f"""Name,Address,Type,Unit,Scale,Access,Description
Temperature,40001,INT16,°C,10,R,{MARKUP}
Setpoint,40002,UINT16,°C,10,RW,설정 온도
<b>Alarm</b>,40003,UINT16,,,R,
"""
TRANSFER = f"""
# {MARKUP} 온도
[[transfer]]
name = "<b>oven</b>"
from = "unit1:40001"
to = "pcl:D1000"
count = 2
every = "200ms"
status = "plc:M100.0"
"""


async def simulate(rig):
    """Plays a PLC, and a controller and a meter on one serial line. Gives the line's port."""
    (rig.folder / ".world").mkdir()  # The editor does not list a hidden folder.
    rig.write(CONTROLLER, name=".world/controller.csv")
    world = rig.write(
        device("plc", "xgt"),
        device("controller", "modbus-rtu", serial="line", unit=1, points="controller.csv"),
        device("meter", "modbus-rtu", serial="line", unit=2, profile="eastron-sdm630"),
        name=".world/world.toml",
    )
    log = world.with_name("log")
    with log.open("w") as out:
        process = preloaded.Process(["simulate", world], stdout=out, stderr=out)
    rig.closing.callback(process.wait)
    rig.closing.callback(process.send_signal, signal.SIGTERM)
    await until(lambda: "Ready." in log.read_text() or process.poll() is not None)
    return re.search(r'serial = "(.*)"', log.read_text())[1]


def plc_words(rig):
    """D1000, D1001 and M100, read by a client that shares no code with the bridge."""
    client = XGTClient("127.0.0.1", rig.at["plc"], timeout=10)
    client.open()
    words = client.readData(["%DW1000", "%DW1001", "%MW100"])
    client.close()
    return dict(zip(("temperature", "setpoint", "status"), words, strict=True))


def plc_comes_to(rig, condition):
    deadline = time.monotonic() + 20
    while not condition(words := plc_words(rig)):
        assert time.monotonic() < deadline, words
        time.sleep(0.05)
    return words


def upload_the_list(engineer):
    page, upload = engineer.page, engineer.page.locator("#editor-upload")
    file = {"name": "oven.csv", "mimeType": "text/csv", "buffer": VENDORS_LIST.encode("cp949")}
    page.set_input_files("#view-editor input[type=file]", file)
    expect(upload.locator(".question")).to_contain_text(MARKUP)
    engineer.shot("2-question")
    upload.locator(".choice", has_text="--scale divide").click()
    upload.locator("form .primary").click()
    expect(upload.locator("tbody tr")).to_have_count(3)
    row = upload.locator("tbody tr").first.locator("td").all_text_contents()
    assert row[:4] == ["Temperature", "hr0", "i16", "0.1"] and MARKUP in row
    expect(upload.locator(".notes")).to_contain_text("'<b>Alarm</b>' is b_Alarm_b")
    upload.locator("select:has(option:text-is('unit1'))").select_option("unit1")
    engineer.shot("3-points")
    assert not page.locator(PARSED_MARKUP).count()
    upload.locator("form .primary").click()
    expect(page.locator("#editor-tabs button", has_text="oven.csv")).to_be_visible()
    expect(engineer.text).to_contain_text('points = "oven.csv"')


def add_a_transfer_and_mend_it(engineer, rig):
    page = engineer.page
    engineer.text.press("Control+End")
    page.keyboard.press("Enter")
    page.keyboard.insert_text(rig.fill(device("plc", "xgt")) + TRANSFER)
    expect(page.locator(".cm-lintRange-error")).to_have_count(1)
    expect(page.locator(".cm-line:has(.cm-lintRange-error)")).to_have_text('to = "pcl:D1000"')
    engineer.shot("4-error")
    page.locator("button.finding", has_text="pcl").click()
    expect(engineer.text).to_be_focused()
    engineer.replace_line('to = "plc:D1000"')
    engineer.sees_no_error()
    expect(page.locator(".cm-lintRange-error")).to_have_count(0)


def write_the_setpoint(engineer):
    page = engineer.page
    page.evaluate("location.hash = '#point?device=unit1&name=Setpoint'")
    page.click("#view-point button.write")
    page.fill("#write-value", "72.5")
    page.click("#write-next")
    expect(page.locator("#write-confirm")).to_be_visible()
    engineer.shot("8-write")
    page.click("#write-confirm")
    expect(page.locator("#write-result.success")).to_contain_text("72.5")
    page.keyboard.press("Escape")


@pytest.mark.parametrize("language", ["en", "ko"] if SHOTS else ["en"])
async def test_the_whole_way(rig, language):
    port = await simulate(rig)
    found = await rig.command("discover", port, "--units", "1-2", "--bauds", "9600")
    # As Notepad saves it, so that going back has line ends to restore.
    original = (rig.fill(web()) + "\n" + found.stdout).replace("\n", "\r\n").encode()
    rig.path.write_bytes(original)
    added = await rig.command("user", "add", "users", "kim", "--role", "configure", stdin=PASSWORD + "\n")
    assert (found.returncode, added.returncode) == (0, 0)
    bridge = await rig.spawn()

    def commission():
        with at_the_page(rig, "kim", language) as engineer:
            page = engineer.page
            assert not [url for url in engineer.requests if "codemirror" in url]
            engineer.open_editor()
            engineer.sees_no_error()
            engineer.shot("1-editor")
            upload_the_list(engineer)
            add_a_transfer_and_mend_it(engineer, rig)
            assert rig.path.read_bytes() == original and not (rig.folder / "oven.csv").exists()
            assert plc_words(rig) == {"temperature": 0, "setpoint": 0, "status": 0}

            assert {f"# {MARKUP} 온도", 'to = "plc:D1000"', 'points = "oven.csv"'} <= set(engineer.apply("5-diff"))
            assert b'"eastron-sdm630"\r\n\r\n[device.plc]\r\n' in rig.path.read_bytes()
            engineer.shot("6-applied")
            first = plc_comes_to(rig, lambda words: words["status"] == 1)
            assert first["temperature"] != 0 and first["setpoint"] != 725
            plc_comes_to(rig, lambda words: words["temperature"] != first["temperature"])

            page.click("#views a[href^='#overview']")
            expect(page.locator("#transfers")).to_contain_text("<b>oven</b>")
            engineer.shot("7-running")
            write_the_setpoint(engineer)
            plc_comes_to(rig, lambda words: words["setpoint"] == 725)
            assert not page.locator(PARSED_MARKUP).count()

            engineer.open_editor()
            page.dblclick("#editor-history button")  # The second click must do nothing.
            expect(page.locator("#editor-outcome .success")).to_be_visible()
            expect(engineer.text).not_to_contain_text("oven.csv")
            engineer.shot("9-back")
            assert rig.path.read_bytes() == original and not (rig.folder / "oven.csv").exists()
            plc_comes_to(rig, lambda words: words["status"] == 0)

            box = f"http://127.0.0.1:{rig.at['web']}/"
            assert [url for url in engineer.requests if not url.startswith((box, "data:"))] == []
            assert engineer.errors == []

    await in_thread(commission)
    bridge.terminate()
    await until(lambda: bridge.poll() is not None)

    def read_the_setpoint():
        with ModbusSerialClient(port, baudrate=9600) as client:
            return client.read_holding_registers(1, device_id=1).registers

    assert await in_thread(read_the_setpoint) == [725]
