"""`fieldbridge simulate`: its links with a real bridge and with other people's clients, and the copy of the file."""

import ipaddress
import os
import shutil
import socket
import tomllib
from contextlib import closing

import pymcprotocol
import pytest
import trio
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pyXGTClient.client import XGTClient

from bridge.cli.device_url import open_device
from bridge.cli.simulate import copy, run
from bridge.cli.simulate.simulator import open_simulator
from bridge.devices.spec import DeviceSpec
from bridge.settings.load import load
from bridge.steps import Caller, perform
from bridge.values.typed import TypedAddress
from protocols import registry
from protocols.modbus.eztcp.frames import Pulse
from protocols.model import Fault
from tests.rig import ROOT, device, in_thread, need, table, transfer, until
from tests.tiny import TINY

MEMORY = table("[device.memory]", builtin="memory")


async def simulated(rig, *parts, path=None):
    """Plays a file. The rig's own file is then the copy, if there is one."""

    async def play(task_status):
        async with open_simulator(path) as simulator:
            config = load(path)
            changes = (await simulator.play(config)).changes
            rig.path = copy.save(path, copy.changed(config.source, path, changes)) if changes else path
            task_status.started(simulator)
            await trio.sleep_forever()

    path = path or rig.write(*parts)
    return await rig.nursery.start(play)


async def read(bridge, place, kind=None, unit=None):
    name, address = place.split(":")
    access = TypedAddress.parse(bridge.config.devices[name].notation, address, kind)
    data = await perform(bridge.device(name).reader(unit, access.read(1)), Caller("test"))
    return data if isinstance(data, Fault) else float(access.rows(data, 1)[0][1])


async def write(bridge, place, value, unit=None):
    name, address = place.split(":")
    access = TypedAddress.parse(bridge.config.devices[name].notation, address, None)
    assert await perform(bridge.device(name).writer(unit, access.write([str(value)])), Caller("test")) == b""


async def until_read(bridge, place, wanted, kind=None):
    with trio.fail_after(20):
        while isinstance(value := await read(bridge, place, kind), Fault) or not wanted(value):
            await trio.sleep(0.02)


async def test_a_bridge_reads_and_writes_every_protocol_on_every_link(rig, monkeypatch):
    find = registry.find_adapter
    monkeypatch.setattr(registry, "find_adapter", lambda name: TINY if name == "tiny" else find(name))
    tls, _ = rig.certificates()
    kinds = [
        ("hr", "modbus-tcp", {"connect": "192.0.2.1", "unit": 9, "interface": "eth9"}),
        ("hr", "modbus-tcp", {"connect": "udp://meter.example"}),
        ("hr", "modbus-tcp", {"connect": "localhost:$stays"}),
        ("hr", "modbus-tcp", {"connect": ["192.0.2.2", "127.0.0.1:$second"]}),
        ("hr", "modbus-tcp", {"connect": "192.0.2.3", "tls_name": "real", **tls}),
        ("hr", "modbus-tcp", {"listen": ":502", "allow": ["192.0.2.4"]}),
        ("hr", "modbus-tcp", {"listen": "127.0.0.1:$secure", **tls}),
        ("hr", "modbus-tcp", {"listen": "udp://:503"}),
        ("hr", "modbus-rtu", {"connect": "192.0.2.5:4001", "unit": 3}),
        ("hr", "modbus-rtu", {"serial": "/dev/ttyUSB0", "format": "8E1", "echo": True, "rs485": True, "unit": 2}),
        ("hr", "modbus-ascii", {"serial": "/dev/ttyUSB1", "format": "7E1", "baud": 115200}),
        ("D", "xgt", {"connect": "192.0.2.6"}),
        ("%MW", "xgt", {"connect": ["udp://192.0.2.7", "udp://192.0.2.8"], "cpu": "xgr"}),
        ("D", "xgt-cnet", {"serial": "/dev/ttyUSB2", "cpu": "xgb", "unit": 0, "baud": 115200}),
        ("D", "melsec", {"connect": "192.0.2.9:5000", "cpu": "iq-r", "frame": "4e", "network": 1, "station": 2}),
        ("D", "melsec", {"connect": "udp://192.0.2.10:5000", "cpu": "fx5"}),
        ("cell", "tiny", {"connect": "192.0.2.11:9"}),
    ]
    parts = [MEMORY]
    for at, (area, protocol, keys) in enumerate(kinds):
        running = {"on_plc_stop": "fail"} if protocol in ("xgt", "melsec") else {}
        parts += [device(f"d{at}", protocol, **keys), transfer(f"d{at}:{area}1", f"memory:hr{at}", 1, **running)]
    await simulated(rig, *parts)
    bridge = await rig.start()
    for at, (area, _, _) in enumerate(kinds):
        await until_read(bridge, f"memory:hr{at}", lambda value: value > 0)
        for _ in range(2):  # The second is the same frame as the first one's reply.
            await write(bridge, f"d{at}:{area}1", 1000 + at)
        assert await read(bridge, f"d{at}:{area}1") == 1000 + at, kinds[at]
    for name in ("stays", "second"):
        await rig.connect(name)


async def test_each_unit_of_a_group_or_a_routed_bus_is_a_machine_of_its_own(rig):
    simulator = await simulated(
        rig,
        device("meter", "modbus-rtu", serial="/dev/ttyUSB0", baud=115200, units="1-12", profile="eastron-sdm630"),
        device("bus", "modbus-rtu", connect="192.0.2.1:4001", timeout="100ms", retries=0),
        table("[server.scada]", protocol="modbus-tcp", listen=":502"),
        table("[[route]]", serve="scada", from_="bus", unit="5-6"),
    )
    bridge = await rig.start()
    volts = {await read(bridge, f"meter{unit}:ir0", "f32") for unit in range(1, 13)}
    assert len(volts) > 6 and all(220 < each < 240 for each in volts) and len(simulator.machines) == 13
    await write(bridge, "bus:hr0", 5, unit=5)
    assert [await read(bridge, "bus:hr0", unit=unit) for unit in (5, 6)] == [5, 0]
    assert "no reply" in (await read(bridge, "bus:hr0", unit=7)).detail


async def test_an_eztcp_shows_its_ports_both_ways_pulses_and_notifies(rig, virtual_time):
    await simulated(rig, device("io", profile="eztcp-cie"))
    bridge = await rig.start()
    await write(bridge, "io:hr8", 2)
    assert await read(bridge, "io:coil9") == 1
    await perform(bridge.device("io").passer(None, Pulse(10, 500, True).encode()), Caller("test"))
    assert await read(bridge, "io:hr8") == 6
    await until_read(bridge, "io:hr8", lambda value: value == 2)
    with trio.fail_after(20):
        assert (await (await rig.connect("io")).take(11))[7:9] == b"\3\2"


async def test_a_trigger_rises_again_after_each_answer(rig, virtual_time):
    row = transfer("plc:D0", "memory:hr0", 1, trigger="plc:M0.0", done="plc:M0.1", every="200ms")
    await simulated(rig, device("plc", "xgt"), MEMORY, row)
    bridge, records = await rig.start(), set()
    for _ in range(10):
        await trio.sleep(1)
        records.add(await read(bridge, "memory:hr0"))
    assert len(records - {0}) >= 3


async def test_other_peoples_clients(rig):
    await simulated(
        rig,
        device("meter", profile="eastron-sdm630"),
        device("rtu", "modbus-rtu", serial="/dev/ttyUSB0", units="1-12", profile="eastron-sdm630"),
        device("text", "modbus-ascii", serial="/dev/ttyUSB1", profile="ls-s100"),
        device("xgk", "xgt"),
        device("q", "melsec", cpu="q"),
        transfer("xgk:D0", "q:D10", 1) + transfer("q:D0", "xgk:D10", 1),
    )
    devices = load(rig.path).devices

    def use():
        with ModbusTcpClient("127.0.0.1", port=rig.at["meter"], timeout=10) as client:
            words = client.read_input_registers(70, count=2, device_id=255).registers
            assert 59 < client.convert_from_registers(words, client.DATATYPE.FLOAT32) < 61
        with ModbusSerialClient(devices["text"].link.serial, framer=FramerType.ASCII, timeout=10) as client:
            client.write_register(4, 5000)
            assert client.read_holding_registers(4, count=2).registers == [5000, 0]
        with closing(XGTClient("127.0.0.1", rig.at["xgk"], timeout=10)) as client:
            client.open()
            client.writeData(["%DW1"], [77])
            moving, written, target = client.readData(["%DW0", "%DW1", "%DW10"])
            assert moving > 0 and (written, target) == (77, 0)
        with closing(pymcprotocol.Type3E("Q")) as client:
            client.connect("127.0.0.1", rig.at["q"])
            client.batchwrite_wordunits("D1", [78])
            moving, written = client.batchread_wordunits("D0", 2)
            assert moving > 0 and written == 78 and client.batchread_wordunits("SD203", 1) == [0]

    await in_thread(use)
    options = ["-1", "-o", "10", "-m", "rtu", "-b", "9600", "-P", "none", "-a", "12", "-t", "3:float", "-B", "-r", "1"]
    done = await rig.command(*options, devices["rtu12"].link.serial, program=need("mbpoll"))
    assert 220 < float(done.stdout.split()[-1]) < 240


@pytest.mark.parametrize("example", sorted(each.name for each in (ROOT / "config").glob("*.toml")))
async def test_the_copy_of_each_example_reaches_only_devices_that_answer(rig, example):
    path = shutil.copytree(ROOT / "config", rig.folder / "config") / example
    await simulated(rig, path=path)
    comments = [line.partition("#")[2] for line in path.read_text().splitlines() if "allow" not in line]
    assert all(each in rig.path.read_text() for each in comments)
    config = load(rig.path)
    wired = [spec for spec in config.devices.values() if isinstance(spec, DeviceSpec)]
    for link in (each.link for each in (*config.servers.values(), *wired)):
        if link.serial:
            assert os.path.realpath(link.serial).startswith("/dev/pts/")
        else:
            assert all(ipaddress.ip_address(each.host).is_loopback for each in (link.endpoint, *link.addresses))
    for spec in {spec.link.identity: spec for spec in wired}.values():
        async with open_device(spec) as opened:
            assert isinstance(await perform(opened.reader(None, spec.keep_alive_read), Caller("test")), bytes)


async def test_the_copy_has_no_broker_network_or_port_of_the_plant(rig):
    (rig.folder / "password").write_text("secret")
    await simulated(
        rig,
        'server.out = { protocol = "modbus-tcp", connect = "192.0.2.1:502" }\n',
        'server.panel.protocol = "xgt"\nserver.panel.listen = "192.0.2.2"\nserver.panel.interface = "eth0"\n',
        table("[mqtt]", connect="wss://192.0.2.3/x", prefix="p", username="u", password_file="password", spool="s.db"),
        table("[web]", listen="192.0.2.4:80", allow=["192.0.2.0/24"]),
        table("[opcua]", listen="opc.tcp://192.0.2.5"),
        table("[console]", serial="/dev/ttyS0", baud=115200),
        table("[smh250]", mode="ethernet-fenet", fenet="panel", inputs=["/sys/bus/iio/in0"]),
        table("[smh250.network]", ethernet="eth0"),
    )
    text = rig.path.read_text()
    assert not [each for each in ("192.0.2", "eth0", "/dev/", "/sys/", "s.db", "password", "network") if each in text]
    assert load(rig.path).servers.keys() == {"out", "panel"}


async def test_a_plants_loopback_links_are_neither_dialled_nor_doubled(rig):
    await simulated(
        rig,
        table("[server.tunnel]", protocol="modbus-tcp", connect="127.0.0.1:5021"),
        table("[server.local]", protocol="modbus-tcp", listen="127.0.0.1:5020"),
        table("[server.plant]", protocol="modbus-tcp", listen="192.0.2.1:5020"),
        table("[server.panel]", protocol="modbus-tcp", listen="192.0.2.1:8080"),
        table("[web]", listen="127.0.0.1:8080"),
    )
    ports = {name: each.link.endpoint.port for name, each in load(rig.path).servers.items()}
    assert ports.pop("local") == 5020 and not {5020, 5021, 8080} & set(ports.values())


async def test_a_servers_serial_port_becomes_a_cable_for_its_client(rig, capsys):
    path = rig.write(
        table("[server.bus]", protocol="modbus-rtu", serial="/dev/ttyUSB0"),
        device("plc", "xgt"),
        table("[[route]]", serve="bus:ir0", from_="plc:D0", count=1, unit=1),
    )
    said = await started(rig, path, capsys)
    rig.path = rig.folder / "bridge.simulated.toml"
    await rig.start()

    def use():
        with ModbusSerialClient(said.partition("bus opens ")[2].split()[0], timeout=10) as client:
            return client.read_input_registers(0).registers

    assert (await in_thread(use))[0] > 0


async def hear(capsys, words):
    heard = []
    await until(lambda: heard.extend(capsys.readouterr()) or words in "".join(heard))
    return "".join(heard)


async def started(rig, path, capsys):
    rig.nursery.start_soon(run.play_file, path)
    return await hear(capsys, "Ready.")


async def test_it_follows_the_file_and_keeps_what_was_written(rig, capsys):
    said = await started(rig, rig.write(device("meter")), capsys)
    assert "copy" not in said and [each.name for each in rig.folder.iterdir()] == ["bridge.toml"]
    bridge = await rig.start()
    await write(bridge, "meter:hr9", 7)
    rig.write("name,address,type,unit\nv,ir0,f32,V\n", name="points.csv")
    rig.write(device("meter", points="points.csv"), device("plc", "xgt"))
    await until_read(bridge, "meter:ir0", lambda value: 220 < value < 240, "f32")
    rig.write("name,address,type,unit\nf,ir0,f32,Hz\n", name="points.csv")
    await until_read(bridge, "meter:ir0", lambda value: 59 < value < 61, "f32")
    rig.write("[device.meter\n")
    assert "bridge.toml:1: this is not valid TOML" in await hear(capsys, "go on as they were")
    assert await read(bridge, "meter:hr9") == 7
    rig.write(device("meter"))
    await hear(capsys, "Simulating 1 device")
    with pytest.raises(OSError):
        await rig.connect("plc")


async def test_points_that_are_added_to_the_copy_move(rig, capsys):
    await started(rig, rig.write(device("meter", connect="192.0.2.1")), capsys)
    rig.path = rig.folder / "bridge.simulated.toml"
    bridge = await rig.start()
    rig.path.write_text(rig.path.read_text() + 'profile = "eastron-sdm630"\n')
    await until_read(bridge, "meter:ir0", lambda value: 220 < value < 240, "f32")


def test_only_an_unedited_copy_is_replaced(tmp_path):
    original = tmp_path / "설비.toml"
    original.write_bytes('# 계량기\r\n[device.d]\r\nconnect = "192.0.2.1"  # 주반\r\n'.encode("cp949"))
    original.chmod(0o600)

    def save(port):
        changes = {("device", "d", "connect"): f"127.0.0.1:{port}"}
        return copy.save(original, copy.changed(original.read_bytes(), original, changes))

    first = save(1)
    assert save(2) == first == tmp_path / "설비.simulated.toml" and first.stat().st_mode & 0o077 == 0
    assert "# 계량기" in first.read_text() and '"127.0.0.1:2"  # 주반' in first.read_text()
    first.write_bytes(edited := first.read_bytes().replace(b":2", b":3"))
    (tmp_path / "설비.simulated-2.toml").write_text("mine")
    assert tomllib.loads(save(4).read_text()) == {"device": {"d": {"connect": "127.0.0.1:4"}}}
    assert (first.read_bytes(), (tmp_path / "설비.simulated-2.toml").read_text()) == (edited, "mine")


async def test_the_command_names_a_port_that_is_taken(rig):
    rig.closing.enter_context(socket.create_server(("127.0.0.1", rig.at["plc"])))
    done = await rig.command("simulate", rig.write(device("meter"), device("plc", "xgt")), "--seconds", "0")
    assert done.returncode == 1 and "another program has the port" in done.stderr
    assert done.stderr.startswith(f"plc: cannot listen on 127.0.0.1:{rig.at['plc']}")
