"""Proof that the import contracts can fail, and that an adapter can come from outside."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.rig import ROOT, SCADA, STORE, device, route, server

LINT = "from importlinter.cli import lint_imports_command; lint_imports_command()"


@pytest.mark.parametrize(
    ("file", "line", "contract"),
    [
        ("protocols/model.py", "import bridge.steps", "Wires"),
        ("bridge/routing/route.py", "import bridge.polling.spec", "Rooms"),
        ("bridge/console/shell.py", "def late(): import bridge.smh250.ports", "Rooms"),
        ("bridge/unplaced.py", "", "Rooms"),
        ("protocols/modbus/rtu.py", "import time", "Codecs"),
        ("protocols/fresh.py", "import socket", "Codecs"),
        ("bridge/servers/server.py", "import protocols.xgt.frames", "Core"),
        ("bridge/console/values.py", "import bridge.points.reads", "Points"),
        ("bridge/mqtt/commands.py", "import bridge.devices.base", "Outputs"),
        ("bridge/servers/session.py", "if TYPE_CHECKING: import bridge.servers.server", "Circles"),
    ],
)
def test_a_wrong_import_breaks_its_contract(tmp_path, file, line, contract):
    for package in ("bridge", "protocols"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (tmp_path / file).open("a") as source:
        print(line, file=source)
    done = subprocess.run([sys.executable, "-c", LINT, "--no-cache"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and re.search(rf"^{contract}:.* BROKEN", done.stdout, re.MULTILINE), done.stdout


async def test_an_outside_adapter_serves_and_asks(rig):
    # Installed as pip would lay it out, so that no build tools need be fetched.
    (info := rig.folder / "tiny-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[fieldbridge.protocols]\ntiny = tiny:TINY\n")
    (rig.folder / "tiny.py").write_text((ROOT / "tests/tiny.py").read_text())
    await rig.spawn(
        *(SCADA, STORE, server("hop", "tiny"), device("hop", "tiny")),
        *(route("scada:hr0", "hop:cell5", 2), route("hop:cell0", "store:D0", 9)),
        PYTHONPATH=str(rig.folder),
    )
    scada = await rig.connect()
    assert (await scada.write(1, 0x1234), await scada.read(0, 2)) == (None, [0, 0x1234])
    await (await rig.connect("hop")).expect(b"\3R\6\1", b"\3+\x34\x12")


def test_run_does_not_load_what_only_other_commands_need():
    script = "import sys, bridge.cli.main, bridge.cli.daemon; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"rich", "prompt_toolkit", "hypercorn", "starlette", "tomlkit", "cryptography"}
