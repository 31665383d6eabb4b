"""RUN, STOP and ERROR, from a reply's header to wherever people look."""

import json

import pytest
import trio
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from bridge.status.statistics import snapshot
from bridge.web import metrics
from protocols.xgt.driver import XgtDriver
from tests.fakes import FakeModbus
from tests.rig import device, in_thread, table, transfer
from tests.transfers.switched_plc import RUN, STOP, SwitchedPlc, with_info
from tests.web.visitors import browser
from tests.wire import xgt


@pytest.mark.parametrize(
    ("info", "mode"),
    [
        *((RUN, "run"), (STOP, "stop"), ("0404", "error"), ("0408", "debug"), ("0000", None)),
        *(("8401", "error"), ("0406", "error"), ("4401", "run"), ("04E1", "run")),
    ],
)
def test_the_header_tells_the_mode(info, mode):
    assert XgtDriver(cpu="xgk").codec().decode(with_info(xgt("5500", source=0x11), info)).mode == mode


async def test_console_snapshot_and_metrics_follow_the_plc_and_forget_a_lost_one(rig, virtual_time):
    plc, _ = await rig.listen("plc", SwitchedPlc()), await rig.listen("meter", FakeModbus())
    bridge = await rig.start(device("plc", "xgt"), device("meter"), transfer("meter:hr0", "plc:D0"))

    async def modes():
        links = (await snapshot(bridge))["links"]
        return {link["name"]: unit["plc_mode"] for link in links for unit in link["units"]}

    async def gauges():
        families = text_string_to_metric_families(b"".join(await metrics.render(await snapshot(bridge))).decode())
        (family,) = (each for each in families if each.name == "fieldbridge_unit_plc_mode")
        return {(each.labels["link"], each.labels["mode"]): each.value for each in family.samples}

    await trio.sleep(5)
    assert await modes() == {"plc": "stop", "meter": None}
    assert await gauges() == {("plc", "run"): 0, ("plc", "stop"): 1, ("plc", "error"): 0, ("plc", "debug"): 0}
    assert "up, STOP" in await rig.shell("status")
    plc.info = RUN
    await trio.sleep(5)
    assert (await gauges())["plc", "run"]
    assert "up, RUN" in await rig.shell("status")
    plc.scope.cancel()
    await plc.hang_up()
    await trio.sleep(5)
    assert not await gauges()


async def test_read_tells_of_a_stop_apart_from_the_values(rig):
    plc = await rig.listen("plc", SwitchedPlc())
    done = await rig.command("read", "xgt://127.0.0.1:$plc", "D0")
    assert (done.returncode, done.stdout, done.stderr) == (0, "D0  0\n", "the PLC is in STOP\n")
    plc.info = RUN
    done = await rig.command("read", "xgt://127.0.0.1:$plc", "D0", "--json")
    assert (json.loads(done.stdout)["plc_mode"], done.stderr) == ("run", "")


async def test_the_page_does_not_say_that_all_is_well_with_a_stopped_plc(rig):
    plc = await rig.listen("plc", SwitchedPlc())
    await rig.start(device("plc", "xgt"), transfer("plc:D0", "plc:D1"), table("[web]", listen="127.0.0.1:$web"))

    def look():
        expect.set_options(timeout=30_000)
        with browser() as page:
            page.goto(f"http://127.0.0.1:{rig.at['web']}/")
            for plc.info, label, verdict in ((STOP, "STOP", "1 in trouble"), (RUN, "RUN", "All is well")):
                expect(page.locator("#devices")).to_contain_text(label)
                expect(page.locator("#verdict")).to_have_text(verdict)

    await in_thread(look)
