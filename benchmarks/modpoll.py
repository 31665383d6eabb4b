"""Polling to MQTT beside modpoll. Both run at the same time, each with its own devices, broker and subscriber."""

import argparse
import json
import struct
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from benchmarks.mqtt import has_mosquitto, made_at, start_broker
from benchmarks.plant import judged, table
from benchmarks.rig import ROOT, Rig, Subject, free_port
from benchmarks.tally import note

UNITS, POINTS, SECONDS = 100, 100, 10
LIMIT, AIM, MOST_DELAY = 2 / 3, 1 / 3, 20
_PEER = "modpoll==1.6.0", "pymodbus==3.9.2", "paho-mqtt==2.2.0"
_INVERSE = pow(5184443, -1, 1 << 23)  # of the factor in units.c


def _install() -> Path | None:
    """modpoll needs an older pymodbus than the tests do, so it gets a virtual environment of its own."""
    programs = ROOT / "build" / "modpoll" / "bin"
    if not (programs / "modpoll").exists():
        subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
        if subprocess.run([programs / "pip", "install", "-q", *_PEER]).returncode:
            return None
    return programs / "modpoll"


def _reply(unit: int, point: int, value: float) -> int:
    """The number of the reply of units.c that had this value."""
    (bits,) = struct.unpack(">I", struct.pack(">f", value))
    if bits >> 23 != 120 + point % 26:
        raise RuntimeError(f"point {point} of unit {unit} cannot be {value}")
    return int(bits * _INVERSE - 7919 * (point + 100 * unit)) % (1 << 23)


class Side:
    """The devices, the broker and the subscriber of one of the two."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.port, self.broker = rig, free_port(), free_port()
        rig.start(self.port, rig.folder / "units", self.port)
        self.received = start_broker(rig, self.broker)

    def start_bridge(self) -> Subject:
        points, config, spool = (self.rig.folder / f"{self.port}.{each}" for each in ("csv", "toml", "db"))
        points.write_text("name,address,type\n" + "".join(f"point_{at},ir{2 * at},f32\n" for at in range(POINTS)))
        tables = [table("[mqtt]", connect=f"127.0.0.1:{self.broker}", prefix="bench", version=5, spool=str(spool))]
        for unit in range(1, UNITS + 1):
            link = {"protocol": "modbus-tcp", "connect": f"127.0.0.1:{self.port}"}
            tables.append(table(f"[device.m{unit}]", **link, unit=unit, points=points.name))
            tables.append(table("[[publish]]", from_=f"m{unit}", every="1s"))
        config.write_text("".join(tables))
        command = sys.executable, "-m", "bridge", "run", config
        return Subject(self.rig.spawn(*command, cwd=self.rig.source, stderr=subprocess.DEVNULL), 0)

    def start_modpoll(self, program: Path) -> Subject:
        rows = []
        for unit in range(1, UNITS + 1):
            rows.append(f"device,m{unit},{unit}")
            for first in (0, POINTS // 2):
                rows.append(f"poll,input_register,{2 * first},{POINTS},BE_BE")
                rows += (f"ref,point_{at},{2 * at},float32,r" for at in range(first, first + POINTS // 2))
        (config := self.rig.folder / f"{self.port}.csv").write_text("\n".join(rows))
        flags = (
            f"--daemon --rate 1 --interval 0 --loglevel ERROR --tcp 127.0.0.1 --tcp-port {self.port} "
            f"--mqtt-host 127.0.0.1 --mqtt-port {self.broker} --mqtt-version 5.0 --mqtt-qos 1 "
            "--mqtt-publish-topic-pattern bench/{{device_name}}"
        )
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return Subject(self.rig.spawn(program, "--config", config, *flags.split(), **quiet), 0)

    def messages(self) -> Iterator[tuple[float, int, dict[str, Any]]]:
        """When each arrived, its unit, and its fields."""
        for line in self.received.read_text().splitlines(keepends=True):
            if line.endswith("}\n"):
                arrived, topic, payload = line.split(" ", 2)
                yield float(arrived), int(topic.removeprefix("bench/m")), json.loads(payload)

    def check_bridge(self) -> None:
        """Raises unless each seq follows the last, and each message has the values of two newer replies."""
        last: dict[int, tuple[int, int]] = defaultdict(lambda: (0, 0))
        for _, unit, message in self.messages():
            replies = {_reply(unit, at, message["values"][f"point_{at}"]) for at in range(POINTS)}
            seq, newest = last[unit]
            if message["seq"] != seq + 1 or len(replies) > 2 or min(replies) <= newest:
                raise RuntimeError(f"a wrong seq or value: {message}")
            last[unit] = seq + 1, max(replies)


def _written(bridge: Subject) -> int:
    """The bytes that it has given the kernel to write to a disk. A page that is still waiting counts once."""
    fields = dict(line.split(": ") for line in Path(f"/proc/{bridge.process.pid}/io").read_text().splitlines())
    return int(fields["write_bytes"])


def compare(rig: Rig, options: argparse.Namespace) -> None:
    if not has_mosquitto():
        return
    if not (program := _install()):
        print("  => not measured: pip cannot install modpoll")
        return
    subprocess.run(["cc", "-O2", "-o", rig.folder / "units", Path(__file__).with_name("units.c")], check=True)
    ours, theirs = Side(rig), Side(rig)
    bridge, peer = ours.start_bridge(), theirs.start_modpoll(program)
    deadline = time.monotonic() + 30
    while any(sum(1 for _ in side.messages()) < 2 * UNITS for side in (ours, theirs)):
        if time.monotonic() > deadline:
            raise RuntimeError("one of the two does not publish")
        time.sleep(0.5)
    start, before, written = time.time(), (bridge.cpu(), peer.cpu()), _written(bridge)
    time.sleep(SECONDS)
    end, used, written = time.time(), (bridge.cpu() - before[0], peer.cpu() - before[1]), _written(bridge) - written
    for each in (bridge, peer):
        each.process.kill()
    ours.check_bridge()
    if any(None in message.values() or len(message) != POINTS for _, _, message in theirs.messages()):
        raise RuntimeError("modpoll has not read every point")
    costs = []
    for name, side, cpu in zip(("fieldbridge", "modpoll"), (ours, theirs), used, strict=True):
        points = POINTS * sum(start <= arrived < end for arrived, _, _ in side.messages())
        costs.append(cost := cpu / points * 1e6)
        print(f"  {name:24} {points / (end - start):7,.0f} points/s  {cost:5.2f} µs of CPU a point")
        note(name, points=points / (end - start), cpu_us=cost)
    delays = [(at - made_at(message["time"])) * 1e3 for at, _, message in ours.messages() if start <= at < end]
    ratio, delay, p99, disk = costs[0] / costs[1], median(delays), quantiles(delays, n=100)[98], written / SECONDS / 1e3
    note("beside modpoll", ratio=ratio, delay_ms=delay, p99_delay_ms=p99, disk_kb_a_second=disk)
    print(f"  from the device to the subscriber: p50 {delay:.1f} ms, p99 {p99:.1f} ms; {disk:.0f} kB/s to disk")
    print(f"  => {ratio:.2f} of modpoll's CPU a point (at most {LIMIT:.2f}, aim {AIM:.2f}): {judged(ratio, LIMIT)}")
    print(f"  => at most {MOST_DELAY} ms: {judged(delay, MOST_DELAY)}; every value and seq is right")
