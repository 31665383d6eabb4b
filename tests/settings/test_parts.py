"""Top-level tables that bring a part of their own."""

import subprocess
import sys
from importlib.metadata import EntryPoint

import attrs
import pytest

from bridge.console.shell import Shell
from bridge.files.problems import BadFile
from bridge.settings.load import load
from bridge.settings.part import Part, Service
from bridge.settings.places import Directory
from bridge.status.statistics import snapshot
from protocols import registry
from protocols.options import key, text
from tests.rig import SCADA, STORE, route, table

MODULE = table("[smh250]", mode="ethernet-modbus", modbus="scada", pmode=0, inputs=["store:hr0", "store:hr1"])


@attrs.frozen
class Entry:
    at: str = key(text)


@attrs.define(eq=False)
class Diary(Service):
    calls: list = attrs.Factory(list)

    def claim(self):
        self.calls.append("claim")

    def release(self):
        self.calls.append("release")

    def start(self, nursery):
        self.calls.append("start")


@attrs.frozen
class Journal(Part):
    """Owns [journal] and [[entry]]."""

    title: str
    places: tuple = ()

    @classmethod
    def read(cls, draft):
        return cls(draft.file.single("journal").values["title"])

    def resolve(self, draft):
        devices, rows = Directory("device", draft.devices), draft.file.rows("entry", Entry)
        return attrs.evolve(self, places=tuple(devices.find("at", row.read(Entry).at) for row in rows))

    def services(self, bridge):
        return {self.title: Diary}

    def statistics(self, bridge):
        return {"journal": [place.text for place in self.places]}


@pytest.fixture
def install(monkeypatch):
    def add(name, value):
        monkeypatch.setitem(registry.installed(registry.PARTS), name, EntryPoint(name, value, registry.PARTS))

    return add


async def test_a_part_owns_two_names_and_its_service_lasts_while_its_key_does(rig, install):
    for name in ("journal", "entry"):
        install(name, f"{__name__}:Journal")
    base = SCADA, STORE, MODULE, table("[[entry]]", at="smh250:ir1")
    await rig.start(*base, table("[journal]", title="first"))
    diary = rig.bridge.services["first"]
    await rig.reload(*base, table("[[entry]]", at="STORE:hr2"), table("[journal]", title="first"))
    assert (await snapshot(rig.bridge))["journal"] == ["smh250:ir1", "store:hr2"]
    assert diary.calls == ["claim", "start"]
    await rig.reload(SCADA, STORE)
    assert diary.calls == ["claim", "start", "release"] and "journal" not in await snapshot(rig.bridge)


@pytest.mark.parametrize(
    ("name", "said"), [("journal", "journal is installed but does not load"), ("smh25", "did you mean smh250?")]
)
def test_a_table_with_no_working_part_is_an_error_at_its_line(tmp_path, install, name, said):
    install("journal", "no_such_package:Journal")
    with pytest.raises(BadFile) as caught:
        load(tmp_path / "f.toml", f"{STORE}[{name}]\n".encode())
    assert "f.toml:2: " in str(caught.value) and said in str(caught.value)


async def test_commands_come_and_go_with_their_table_in_an_attached_console(rig):
    plain = SCADA, STORE, route("scada:hr100", "store:hr0")
    await rig.start(*plain)
    shell = Shell(rig.bridge, rig.changes)
    for line in ("all", "slave", "set slave 2", "apply"):
        assert (await rig.shell(line)).startswith("Unknown command:")
    assert await rig.shell("q") == await rig.shell("resume") == "" and "resume" not in await rig.shell("help")
    await rig.reload(*plain, MODULE)
    assert "slave" in shell.completions()["set"] and shell.display().startswith("#0=")
    assert "so the SMH250 module answers" in await rig.shell("explain scada:hr0")
    await rig.reload(*plain)
    assert "set" not in shell.commands and shell.display() is None


@pytest.mark.parametrize(("tables", "wanted"), [("", set()), ("[web]", {"bridge.web"}), (MODULE, {"bridge.smh250"})])
async def test_a_part_is_imported_only_with_its_table(rig, tables, wanted):
    script = """
import pathlib, sys, bridge.cli.daemon
from bridge.settings.load import load
load(pathlib.Path(sys.argv[1]))
print(*sys.modules)"""
    loaded = subprocess.check_output([sys.executable, "-c", script, rig.write(SCADA, STORE, tables)], text=True)
    assert set(loaded.split()) & {"bridge.web", "bridge.smh250", "hypercorn"} == wanted
