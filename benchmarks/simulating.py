"""One `fieldbridge simulate` plays a thousand devices, and a bridge polls them all."""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

from pymodbus.client import ModbusTcpClient

from benchmarks.plant import table
from benchmarks.rig import PEER_CORE, Rig, Subject, free_port
from benchmarks.tally import note

DEVICES, FLOATS = 1000, 10
USUAL_DESCRIPTORS = 1024
# Each is a protocol, an address in it, and the link's keys, in which {} is the device's number.
KINDS = (
    ("modbus-tcp", "ir0", {"connect": "d{}.example"}),
    ("modbus-tcp", "ir0", {"connect": "udp://d{}.example"}),
    ("modbus-rtu", "ir0", {"connect": "d{}.example:4001"}),
    ("modbus-tcp", "ir0", {"listen": "d{}.example:502"}),
    ("xgt", "D0", {"connect": "d{}.example", "cpu": "xgk"}),
    ("xgt", "D0", {"connect": "udp://d{}.example", "cpu": "xgb"}),
    ("melsec", "D0", {"connect": "d{}.example:5000", "cpu": "q"}),
    ("modbus-rtu", "ir0", {"serial": "rtu"}),
    ("modbus-ascii", "ir0", {"serial": "ascii"}),
    ("xgt-cnet", "D0", {"serial": "cnet", "cpu": "xgb"}),
)


def _file(folder: Path, port: int) -> Path:
    tables = [
        table("[server.s]", protocol="modbus-tcp", listen=f"127.0.0.1:{port}"),
        table("[device.memory]", builtin="memory"),
        table("[[route]]", serve="s", from_="memory"),
    ]
    for number in range(DEVICES):
        protocol, first, link = KINDS[number % len(KINDS)]
        keys: dict[str, object] = {name: value.format(number) for name, value in link.items()}
        if "serial" in link:  # A line has ten units.
            line, unit = divmod(number // len(KINDS), 10)
            keys |= {"serial": f"{link['serial']}{line}", "unit": unit + 1, "baud": 115200}
        places = {"from_": f"d{number}:{first}", "to": f"memory:hr{2 * FLOATS * number}"}
        tables.append(table(f"[device.d{number}]", protocol=protocol, **keys))
        tables.append(table("[[transfer]]", **places, count=FLOATS, type="f32", status=f"memory:coil{number}"))
    (path := folder / "thousand.toml").write_text("".join(tables))
    return path


def _usual_limit() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (USUAL_DESCRIPTORS, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))


def _fresh(client: ModbusTcpClient) -> int:
    return sum(client.read_coils(0, count=DEVICES).bits)


def _values(client: ModbusTcpClient) -> list[list[int]]:
    size, words = 2 * FLOATS, []
    for first in range(0, DEVICES * size, 100):
        words += client.read_holding_registers(first, count=100).registers
    return [words[first : first + size] for first in range(0, len(words), size)]


def thousand(rig: Rig, options: argparse.Namespace) -> None:
    path, began = _file(rig.folder, port := free_port()), time.monotonic()
    command = sys.executable, "-m", "bridge"
    process = rig.spawn(*command, "simulate", path, core=PEER_CORE, stdout=subprocess.PIPE, preexec_fn=_usual_limit)
    rig.callback(process.wait)
    rig.callback(process.terminate)  # It then removes its temporary folder.
    if not any(line.startswith(b"Ready.") for line in process.stdout or ()):
        raise RuntimeError("the simulator did not start")
    ready, simulator = time.monotonic() - began, Subject(process, 0)
    bridge = rig.start(port, *command, "run", path.with_suffix(".simulated.toml"))
    with ModbusTcpClient("127.0.0.1", port=port, timeout=10) as client:
        deadline = time.monotonic() + 30
        while _fresh(client) < DEVICES and time.monotonic() < deadline:
            time.sleep(0.5)
        before = _values(client)
        start, ours, theirs, fewest = time.monotonic(), simulator.cpu(), bridge.cpu(), DEVICES
        while time.monotonic() < start + options.watch:
            fewest = min(fewest, _fresh(client))
            time.sleep(0.5)
        ours, theirs = simulator.cpu() - ours, bridge.cpu() - theirs
        share, megabytes = ours / (time.monotonic() - start), simulator.megabytes()
        moved = sum(old != new for old, new in zip(before, _values(client), strict=True))
    note("simulator", ready=ready, up=fewest, moved=moved, megabytes=megabytes, core=share, cpu_ratio=ours / theirs)
    print(f"  ready in {ready:.1f} s, {megabytes:.0f} MB, {share:.1%} of a core: {ours / theirs:.2f}x the bridge's CPU")
    verdict = "all of them" if fewest == moved == DEVICES else "FALLS SHORT"
    print(f"  => of {DEVICES:,} devices, at least {fewest:,} were up at each look, and {moved:,} moved: {verdict}")
