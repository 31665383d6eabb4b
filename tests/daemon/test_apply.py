"""From one configuration to another: the console's apply, and reload."""

import codecs
import json
import os
import socket
import stat
import subprocess
import sys

import pytest

from bridge.files.problems import BadFile
from bridge.smh250.network import Profile
from bridge.smh250.settings import NetworkKeys
from tests.fakes import FakeModbus
from tests.rig import PANEL, SCADA, STORE, device, need, route, server, together, transfer, until
from tests.wire import xgt_read

FILE = f"""# 1호기
{SCADA}{PANEL}{STORE}{server("other")}{route("other", "store")}
[smh250]
mode = "ethernet-modbus"  # 스위치
modbus = "scada"
fenet = "panel"
pmode = 0
inputs = ["store:hr0", "store:hr1"]
scale = [
    1,  # 압력
    2,
]
"""
NETWORK = '\n[smh250.network]\nethernet = "lo"\nwifi = "lo"\n'
STAND_IN = """#!{python}
import json, pathlib, sys
here = pathlib.Path(__file__).parent
with (here / "calls").open("a") as calls:
    print(json.dumps([sys.argv[1:], sys.stdin.read()]), file=calls)
if "--active" in sys.argv:
    print("old-uuid:lo")
if "up" in sys.argv and "id" in sys.argv and (here / "fail").exists():
    print("Error: Connection activation failed", file=sys.stderr)
    sys.exit(4)
"""


@pytest.fixture
def nmcli(tmp_path, monkeypatch):
    """A stand-in, alone on the path, so that no test can reach the real one. Gives the calls so far."""
    (program := tmp_path / "nmcli").write_text(STAND_IN.format(python=sys.executable))
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    return lambda: [json.loads(line) for line in (tmp_path / "calls").read_text().splitlines()]


async def apply(rig, *settings):
    for each in settings:
        assert (await rig.shell(f"set {each}")).startswith("Staged")
    return await rig.shell("apply")


@pytest.mark.parametrize(("mark", "encoding"), [(b"", "utf-8"), (b"", "cp949"), (codecs.BOM_UTF16_LE, "utf-16-le")])
async def test_apply_keeps_comments_order_encoding_and_other_clients(rig, mark, encoding):
    def saved(text):
        return mark + rig.fill(text).replace("\n", "\r\n").encode(encoding)

    rig.path.write_bytes(saved(FILE))
    await rig.start()
    other = await rig.connect("other")
    await other.write(0, 100, 200)
    assert await apply(rig, "scale 0 1.23", "mode LHH") == "Applied and saved."
    assert rig.path.read_bytes() == saved(FILE.replace("1,  #", "1.23,  #").replace("-modbus", "-fenet"))
    assert await (await rig.connect("panel")).ask_xgt(xgt_read("%DB0", size=4)) == [bytes([123, 0, 144, 1])]
    assert await other.read(0) == [100]
    with pytest.raises(OSError):
        await rig.connect("scada")


@pytest.mark.parametrize("trouble", ["busy port", "edited", "no server", "disk"])
async def test_a_failed_apply_leaves_the_old_settings_in_force_and_on_disk(rig, monkeypatch, trouble):
    await rig.start(FILE)
    scada = await rig.connect()
    if trouble == "busy port":
        rig.closing.enter_context(socket.create_server(("127.0.0.1", rig.at["panel"])))
    elif trouble == "edited":
        rig.write(FILE, "# by hand\n")
    elif trouble == "disk":
        monkeypatch.setattr(os, "fsync", lambda descriptor: os.close(-1))
    before = rig.path.read_bytes()
    said = await apply(rig, "mode rtu" if trouble == "no server" else "mode LHH")
    why = {"busy port": "another program", "edited": "was edited", "no server": "needs a server", "disk": "cannot save"}
    assert said.startswith("Not applied") and why[trouble] in said
    assert rig.path.read_bytes() == before and list(rig.folder.iterdir()) == [rig.path]
    assert await scada.read(0) == await (await rig.connect()).read(0) == [0]


@pytest.mark.parametrize(
    ("step", "left"), [("fchmod", b"old"), ("fsync", b"old"), ("replace", b"old"), ("close", b"new")]
)
def test_a_kill_while_saving_leaves_the_old_file_or_the_new(tmp_path, step, left):
    (path := tmp_path / "f.toml").write_bytes(b"old")
    script = f"""
import os, pathlib
from bridge.settings import save
os.{step} = lambda *_: os.kill(os.getpid(), 9)
save.replace(pathlib.Path({str(path)!r}), b"old", b"new", secret=False)"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    assert path.read_bytes() == left


async def test_wifi_comes_up_and_the_passphrase_stays_secret(rig, nmcli, caplog):
    await rig.start(FILE, NETWORK)
    said = await apply(
        rig, "mode wifi-modbus", "ssid '--ask; $(x) 공장'", "pass s3cretWord", "ip 192.0.2.9/24 192.0.2.1"
    )
    assert said == "Applied and saved."
    add, up = (next(call for call in nmcli() if word in call[0]) for word in ("add", "up"))
    assert "--ask; $(x) 공장" in add[0] and up[1] == "802-11-wireless-security.psk:s3cretWord\n"
    assert "s3cretWord" not in str([call[0] for call in nmcli()]) + caplog.text + await rig.shell("all")
    assert not rig.path.stat().st_mode & stat.S_IROTH


async def test_a_profile_that_does_not_come_up_gives_way_to_the_previous(rig, nmcli):
    await rig.start(FILE, NETWORK)
    (rig.folder / "fail").touch()
    assert "activation failed" in await apply(rig, "ip 192.0.2.9")
    assert nmcli()[-2][0][:2] == ["connection", "delete"] and nmcli()[-1][0][-3:] == ["up", "uuid", "old-uuid"]
    assert "192.0.2.9" not in rig.path.read_text()


@pytest.mark.parametrize(
    ("network", "why"), [("", "no [smh250.network]"), (NETWORK, "NetworkManager is not installed")]
)
async def test_without_the_means_apply_says_so(rig, nmcli, network, why):
    (rig.folder / "nmcli").unlink()
    await rig.start(FILE, network)
    said = await apply(rig, "ip dhcp")
    assert "cannot be put to work" in said and why in said


@pytest.mark.parametrize("ssid", ["iptime", "--offline", "a b'c\"$(x)", "1234", " 공장 "])
@pytest.mark.parametrize("medium", ["wifi", "ethernet"])
def test_the_real_nmcli_accepts_the_profiles(medium, ssid):
    keys = NetworkKeys(ssid=ssid, pass_="12345678", ip="192.0.2.9/24 192.0.2.1", mac="02-CA-FE-BA-BE-06")
    command = [need("nmcli"), "--offline", "connection", "add", *Profile(medium, "test0", keys).properties("name")]
    lines = subprocess.check_output(command, text=True, env=os.environ | {"LC_ALL": "C.UTF-8"}).splitlines()
    assert {f"type={medium}", "interface-name=test0", "cloned-mac-address=02:CA:FE:BA:BE:06", "method=manual"} <= set(
        lines
    )
    assert any(line.startswith("address1=192.0.2.9/24") for line in lines)
    if medium == "wifi":
        assert f"ssid={ssid if ssid.isascii() else ''.join(f'{byte};' for byte in ssid.encode())}" in lines


async def test_reloads_cost_nothing_on_what_did_not_change(rig):
    meter = await rig.listen("meter", FakeModbus())
    meter.delay = 0.002
    base = SCADA, STORE, device("meter"), route("scada:hr0", "meter:hr0"), route("scada:hr1", "store:hr0")
    await rig.start(*base)
    scada, results = await rig.connect(), []
    await scada.write(1, 77)

    async def poll():
        while True:
            results.append(await scada.read(0, 2))

    rig.nursery.start_soon(poll)
    for turn in range(6):
        extra = server("extra", max_clients=turn + 1), device("twin", connect="127.0.0.1:$meter", unit=turn)
        await rig.reload(*base, *extra, route("extra:hr0", f"twin:hr{turn}"), transfer("twin:hr0", f"store:D{turn}"))
        assert await (await rig.connect("extra")).read(0) == [1000 + turn]
    assert len(results) > 6 and all(each == [1000, 77] for each in results) and meter.connections == 1


async def test_a_bad_file_leaves_the_old_one_running(rig):
    await rig.start(SCADA, STORE, route("scada", "store"))
    with pytest.raises(BadFile):
        await rig.reload(SCADA, route("scada", "store"))
    assert "there is no device 'store'" in await rig.shell("reload")
    assert await (await rig.connect()).read(0) == [0]


async def test_a_serial_port_is_reopened_with_its_new_speed_after_the_write_under_way(rig):
    bus = rig.on_line("bus", FakeModbus("rtu"))
    bus.delay = 0.2
    old, new = (
        (SCADA, device("bus", "modbus-rtu", serial="$bus", baud=baud), route("scada", "bus")) for baud in (9600, 19200)
    )
    await rig.start(*old)
    scada = await rig.connect()

    async def change():
        await until(lambda: bus.asked)
        await rig.reload(*new)

    assert (await together(scada.write(0, 5), change()))[0] is None
    assert await scada.read(0) == [5]
    assert "19200" in await rig.shell("status")
