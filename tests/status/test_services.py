"""A service that the console, the page and the snapshot have never heard of appears in all of them."""

import json
import re
from importlib.metadata import EntryPoint

import attrs
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from bridge.console.shell import Shell
from bridge.observe.health import Health
from bridge.observe.service_status import Metric, ServiceFault, ServiceStatus
from bridge.settings.part import Part, Service
from protocols import registry
from tests.console.screen import shown
from tests.rig import ROOT, STORE, in_thread, table
from tests.web.visitors import browser, get

WEB = table("[web]", listen="127.0.0.1:$web")


class Pager(Service):
    """Has a health, and says nothing more of itself."""

    def __init__(self, name="pager"):
        self.health = Health(name, "up")

    def start(self, nursery):
        pass


class Historian(Pager):
    def __init__(self):
        super().__init__("historian")
        self.faults = []

    def status(self):
        return ServiceStatus(
            title="Plant <b>historian",
            address="archive:5432",
            notes=["12 rows stored", ""],
            details=[("table", "samples"), ("unused", "")],
            requests=12,
            errors=3,
            faults=self.faults,
            metrics=[
                Metric("counter", "rows_total", "Rows stored", 5, {"table": 'a"b'}),
                Metric("gauge", "sessions", "Open sessions", 2),
                Metric("counter", "rows_total", "Rows stored", 7, {"table": "c"}),
            ],
            fields={"stored": 12},
        )


@attrs.frozen
class HistorianPart(Part):
    @classmethod
    def read(cls, draft):
        return cls()

    def services(self, bridge):
        return {"historian": Historian, "pager": Pager}


@pytest.fixture
async def historian(rig, monkeypatch):
    entry = EntryPoint("historian", f"{__name__}:HistorianPart", registry.PARTS)
    monkeypatch.setitem(registry.installed(registry.PARTS), "historian", entry)
    await rig.start(STORE, WEB, table("[historian]"))
    return rig.bridge.services["historian"]


async def ask(rig, path):
    return json.loads((await in_thread(get, rig, path))[1])


async def test_it_is_in_every_view_of_the_console(rig, historian):
    for line in ("status", "status --long"):
        assert "\nhistorian up 12 rows stored\npager up" in await shown(rig, line)
    assert re.search(r"^historian +archive:5432 +up +\S+ \S+ +12 +3 *$", await rig.shell("status --all"), re.M)
    assert re.fullmatch(r"Plant <b>historian: up since .*\ntable samples", await shown(rig, "status HISTORIAN"))
    assert re.fullmatch(r"pager: up since [-\d :]+", (await rig.shell("status pager")).strip())
    assert Shell(rig.bridge, rig.changes).complete_name("hi") == ["historian"]


async def test_its_faults_are_listed_once_and_only_being_down_degrades_the_bridge(rig, historian):
    historian.faults = [ServiceFault("archive", "nearly full")]
    assert (await shown(rig, "status")).splitlines()[1] == "! archive nearly full"
    assert await ask(rig, "/healthz?strict") == {"status": "ok", "down": []}
    historian.health.down("refused")
    assert (await shown(rig, "status")).startswith("2 faults.")
    assert (await shown(rig, "status historian")).count("refused") == 1
    assert "refused" not in await rig.shell("status pager")
    assert await ask(rig, "/healthz") == {"status": "degraded", "down": ["historian"]}
    assert (await in_thread(get, rig, "/healthz?strict"))[0] == 503


async def test_programs_get_its_fields_and_metrics(rig, historian):
    section = (await ask(rig, "/api/status"))["historian"]
    assert section == {"stored": 12, "state": "up", "since": historian.health.since, "last_error": ""}
    families = text_string_to_metric_families((await in_thread(get, rig, "/metrics"))[1])
    own = [each for each in families if "historian" in each.name]
    assert [(each.name, each.type, [(one.labels, one.value) for one in each.samples]) for each in own] == [
        ("fieldbridge_historian_rows", "counter", [({"table": 'a"b'}, 5), ({"table": "c"}, 7)]),
        ("fieldbridge_historian_sessions", "gauge", [({}, 2)]),
    ]


async def test_the_page_has_its_card_and_its_fault(rig, historian):
    historian.health.down("refused")

    def look():
        with browser() as page:
            page.goto(f"http://127.0.0.1:{rig.at['web']}/")
            cards = ["Plant <b>historianarchive:5432down12 rows stored", "pager"]
            expect(page.locator(".service")).to_have_text(cards)
            expect(page.locator(".cause")).to_have_text([re.compile("Plant <b>historianrefused")])

    await in_thread(look)


async def test_it_goes_with_its_table(rig, historian):
    historian.health.down("refused")
    await rig.reload(STORE, WEB)
    assert "historian" not in await rig.shell("status --all")
    for path in ("/metrics", "/healthz"):
        assert "historian" not in (await in_thread(get, rig, path))[1]
    assert (await ask(rig, "/api/page"))["services"] == []


@pytest.mark.parametrize("room", ["status", "console", "web"])
def test_those_who_show_services_name_none(room):
    parts = {entry.module.split(".")[1] for entry in registry.installed(registry.PARTS).values()} - {"web"}
    assert "mqtt" in parts
    named = re.compile("|".join([*parts, "broker", "opc.?ua"]), re.IGNORECASE)
    files = [path for path in (ROOT / "bridge" / room).rglob("*") if path.suffix in (".py", ".js", ".html", ".css")]
    assert files and [path.name for path in files if named.search(path.read_text())] == []
