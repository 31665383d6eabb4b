"""What `check` says of [opcua] and [[expose]]."""

import subprocess
import sys
import unicodedata

import pytest

from bridge.files.problems import BadFile
from bridge.opcua.part import OpcUaPart
from bridge.settings.load import load
from tests.rig import ROOT, table

DRIVE = table("[device.drive]", protocol="modbus-rtu", serial="/dev/ttyUSB0", unit=1, profile="ls-s100")
SERVER = table("[opcua]", anonymous="write")
EXPOSE = table("[[expose]]", from_="drive")


@pytest.fixture
def check(tmp_path):
    return lambda *parts: load(tmp_path / "plant.toml", "".join(parts).encode())


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (EXPOSE, "[[expose]] needs a server"),
        ('[opcua]\nlisten = "udp://127.0.0.1:4840"', "served over TCP"),
        ("[opcua]\nsecurity = []", "the list is empty"),
        ('[opcua]\ntls_cert = "a.pem"', "add tls_key"),
        ('[opcua]\nusers_file = "absent"', "fieldbridge user add"),
        (f'[opcua]\ntls_cert = "{ROOT}/README.md"\ntls_key = "a"', "tls_cert: "),
        (f'[opcua]\ntrusted = "{ROOT}/README.md"', "is not a folder"),
        (SERVER + '[web]\nlisten = "4840"', "is taken by the OPC UA server"),
        (SERVER + '[[expose]]\nfrom = "drvie"', "there is no device 'drvie'"),
        (SERVER + EXPOSE + 'points = ["volts"]', "no point is called 'volts'"),
        (SERVER + EXPOSE + "points = []", "the list is empty"),
        (SERVER + EXPOSE + 'writable = ["current"]', "current is read-only"),
    ],
)
def test_errors(check, text, error):
    with pytest.raises(BadFile) as refused:
        check(DRIVE, text)
    assert len(refused.value.lines) == 1 and error in str(refused.value)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("[opcua]\n" + EXPOSE, "no client can log in"),
        (SERVER, "has no points"),
        ('[opcua]\nanonymous = "read"\n' + EXPOSE + 'writable = ["command"]', "no client may write"),
        (SERVER + 'listen = ":4840"\nsecurity = ["none"]\n' + EXPOSE, "anyone who reaches 0.0.0.0:4840 can write"),
        (SERVER + EXPOSE + 'every = "10ms"', "/dev/ttyUSB0"),
    ],
)
def test_warnings(check, text, warning):
    (given,) = check(DRIVE, text).warnings
    assert warning in given


@pytest.mark.parametrize(
    ("one", "its_point", "other", "id"),
    [
        ("a", "b.c", "a.b", "a.b.c"),
        ("a", "b", "a.b", "a.b"),
        ("라인", unicodedata.normalize("NFD", "펌프.c"), "라인.펌프", "라인.펌프.c"),
    ],
)
def test_names_that_would_share_a_node_id(check, tmp_path, one, its_point, other, id):
    parts = [SERVER]
    for number, (name, point) in enumerate([(one, its_point), (other, "c")]):
        (tmp_path / f"{number}.csv").write_text(f"name,address,type\n{point},D0,u16\n")
        parts += [
            table(f'[device."{name}"]', builtin="memory", points=f"{number}.csv"),
            table("[[expose]]", from_=name),
        ]
    with pytest.raises(BadFile, match=f"would both have the node id {id};"):
        check(*parts)


def test_without_the_extra(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    with pytest.raises(BadFile, match=r"pip install 'fieldbridge\[opcua\]'"):
        check(DRIVE, SERVER, EXPOSE)


def test_the_example_is_good_and_checking_it_makes_no_file(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    config = load(ROOT / "config/opcua.toml")
    assert not config.warnings and not list(tmp_path.iterdir()) and len(config.subscriptions) == 13
    assert config.parts[OpcUaPart].tables()[1][1][0][:2] == ["meter", "Objects/meter1 to meter12"]


def test_the_bridge_never_imports_asyncua_and_the_part_only_for_its_table():
    script = """
import sys, pathlib, bridge.cli.daemon, bridge.settings.load as settings
for name in ("meters-to-mqtt", "opcua"):
    settings.load(pathlib.Path(f"config/{name}.toml"))
    print("bridge.opcua" in sys.modules, "asyncua" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "False False\nTrue False\n"
