"""The manual keeps up with the code."""

import re
import tomllib
from pathlib import Path

import pytest
import trustme

from bridge.builtins.eztcp.settings import EzTcpSettings
from bridge.cli.main import main
from bridge.devices.spec import DeviceOptions
from bridge.links.spec import LinkSpec
from bridge.mqtt.publish_keys import PublishKeys
from bridge.mqtt.settings import MqttKeys
from bridge.opcua.settings import ExposeKeys, OpcUaKeys
from bridge.routing.spec import RouteKeys
from bridge.servers.spec import ServerOptions
from bridge.settings.config import ConsoleKeys
from bridge.settings.groups import GroupKeys
from bridge.settings.load import load
from bridge.settings.logins import LoginKeys
from bridge.settings.naming import PointsSourceKeys
from bridge.settings.points import PointKeys
from bridge.smh250.settings import ModeKeys, NetworkKeys, PortKeys
from bridge.transfers.spec import TransferKeys
from bridge.web.settings import WebSpec
from protocols.melsec.adapter import MELSEC
from protocols.modbus.adapters import ASCII, RTU, TCP
from protocols.options import keys_of
from protocols.xgt.adapter import XGT
from protocols.xgt.cnet.adapter import CNET
from tests.rig import ROOT

READMES = [ROOT / "README.md", ROOT / "README.ko.md"]
PAGES = [*READMES, *sorted((ROOT / "docs").rglob("*.md"))]
PROTOCOL_KEYS = [part for adapter in (TCP, RTU, ASCII, XGT, CNET) for part in (adapter.face, adapter.driver)]
TABLES = {
    "configuration": [LinkSpec, ServerOptions, DeviceOptions, RouteKeys, TransferKeys, *PROTOCOL_KEYS],
    "melsec": [MELSEC.face, MELSEC.driver],
    "traffic": [LoginKeys],
    "points": [PointKeys, GroupKeys, PointsSourceKeys],
    "mqtt": [MqttKeys, PublishKeys],
    "opcua": [OpcUaKeys, ExposeKeys],
    "console": [ConsoleKeys],
    "operations": [WebSpec],
    "smh250": [ModeKeys, PortKeys, NetworkKeys],
    "eztcp": [EzTcpSettings],
}


@pytest.mark.parametrize("page", TABLES)
def test_every_key_is_described(page):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [key for table in TABLES[page] for key in keys_of(table) if f"`{key}`" not in text] == []


def test_every_command_is_described():
    text = (ROOT / "docs" / "commands.md").read_text().partition("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)", text, re.MULTILINE)) == set(main.commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_pages_that_messages_and_examples_name_exist():
    files = [*ROOT.glob("bridge/**/*.py"), *ROOT.glob("config/*.toml"), *ROOT.glob("systemd/*.py")]
    named = {page for file in files for page in re.findall(r"docs/[\w/.-]+\.md", file.read_text())}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_the_file_in_the_readme_loads():
    (text,) = re.findall(r"```toml\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    assert load(Path("plant.toml"), text.encode()).warnings == []


def test_the_recipes_load_with_the_devices_of_the_example(tmp_path):
    devices = (ROOT / "config/meters-to-mqtt.toml").read_text().partition("[mqtt]")[0]
    certificate = trustme.CA().issue_cert("line1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "line1.pem.crt")
    certificate.private_key_pem.write_to_path(tmp_path / "line1.pem.key")
    for recipe in (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]:
        assert re.search(r"\*\*(Run|Not run)", recipe)
        own, *others = re.findall(r"```toml\n(.*?)```", recipe, re.DOTALL)
        assert load(tmp_path / "plant.toml", (devices + own).encode()).warnings == []
        assert all(tomllib.loads(each) for each in others)


@pytest.mark.parametrize("name", ["README", "docs/first-job", "docs/troubleshooting"])
def test_a_korean_page_keeps_up_with_its_english_twin(name):
    def outline(text):
        prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
        return {
            "code": [re.sub(r" +# .*", "", block) for block in re.findall(r"```(.*?)```", text, re.DOTALL)],
            "items of each section": [len(re.findall(r"(?m)^[-|] ", each)) for each in re.split(r"(?m)^#+ ", prose)],
            "keys and commands": set(re.findall(r"`([^`]+)`", prose)),
            # A link to a Korean twin counts as a link to the English page or picture.
            "links": {link.replace(".ko.", ".") for link in re.findall(r"\]\(([^)#]+)", prose)},
        }

    english, korean = ((ROOT / f"{name}{ending}").read_text() for ending in (".md", ".ko.md"))
    assert f"]({Path(name).name}.ko.md)" in english and f"]({Path(name).name}.md)" in korean
    assert outline(korean) == outline(english)


def test_the_readme_leads_to_every_page():
    linked = {ROOT / link for link in re.findall(r"\]\(([^)#]+)", READMES[0].read_text())}
    assert [page for page in (ROOT / "docs").rglob("*.md") if ".ko" not in page.suffixes and page not in linked] == []


def test_the_english_manual_stays_short():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    assert sum(len(page.read_text().split()) for page in pages if not page.name.endswith(".ko.md")) <= 27_000
