"""Publishing to a stock mosquitto on loopback. All figures of delivery come from what a subscriber received."""

import argparse
import json
import os
import shutil
import struct
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.plant import judged, skipped_cycles, table
from benchmarks.rig import PEER_CORE, ROOT, Rig, Subject, free_port
from benchmarks.tally import note
from bridge.mqtt.payloads import Sample, SpoolEntry
from bridge.mqtt.store import SpoolStore

DEVICES, HOUR = 100, 3600
FIRST = 2000  # from here on, field.c's words make floats of 1e-5 to 1e12 that need all their digits
METERS, READER = 12, 500  # a small plant, and the messages a second that its slow reader takes
UNPACED = 1_000_000  # a `drain` that never holds the bridge back
FLAT = 10  # MB that a drain may add
_MOSQUITTO = shutil.which("mosquitto", path=os.environ.get("PATH", "") + ":/usr/sbin")


class Heard(NamedTuple):
    made: float
    arrived: float


def _held(device: int, points: int) -> dict[str, bytes]:
    """Each point's bytes in field.c."""
    words = [(at * 7 + 3 + 59 * device) & 0xFFFF for at in range(FIRST, FIRST + 2 * points)]
    return {f"point_{at}": struct.pack(">2H", *words[2 * at : 2 * at + 2]) for at in range(points)}


def _wait(is_done: Callable[[], bool], seconds: float, what: str) -> None:
    deadline = time.monotonic() + seconds
    while not is_done():
        if time.monotonic() > deadline:
            raise RuntimeError(f"{what} took more than {seconds} s")
        time.sleep(0.1)


def start_broker(rig: Rig, port: int, reader_rate: int | None = None) -> Path:
    """Starts a subscriber too, and gives the file of what that receives."""
    config, received = rig.folder / f"{port}.conf", rig.folder / f"{port}.received"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    rig.start(port, _MOSQUITTO, "-c", config, core=PEER_CORE)
    at = ["-h", "127.0.0.1", "-p", str(port), "-q", "1"]
    subprocess.run(["mosquitto_pub", *at, "-r", "-t", "bench/status", "-m", "subscribed"], check=True)
    reader: list[object] = ["mosquitto_sub", *at, "-t", "bench/+", "-F", "%U %t %p"]
    if reader_rate:
        reader = [sys.executable, "-m", "benchmarks.slow_reader", port, "bench/+", reader_rate]
    with received.open("w") as out:
        rig.spawn(*reader, core=PEER_CORE, stdout=out, cwd=ROOT)
    _wait(lambda: received.stat().st_size > 0, 10, "subscribing")
    return received


class Site:
    """The devices, a broker with one subscriber, and a bridge that also forwards to one more device."""

    def __init__(self, rig: Rig, points: int, devices: int = DEVICES, reader_rate: int | None = None) -> None:
        self.rig, self.points, self.devices = rig, points, devices
        self._field, self._broker = free_port(), free_port()
        self.spool = self._file("db")
        rig.start(self._field, rig.folder / "field", "plant", self._field, devices, core=PEER_CORE)
        self.received = start_broker(rig, self._broker, reader_rate)

    def _file(self, name: str) -> Path:
        return self.rig.folder / f"{self._broker}.{name}"

    def start(self, *, publishing: bool = True, **keys: int) -> Subject:
        rows = (f"point_{at},ir{FIRST + 2 * at},f32\n" for at in range(self.points))
        (points := self._file("csv")).write_text("name,address,type\n" + "".join(rows))
        forwarded = f'protocol = "modbus-tcp"\nconnect = "127.0.0.1:{self.rig.device().port}"\n'
        tables = [table("[mqtt]", connect=f"127.0.0.1:{self._broker}", prefix="bench", spool=str(self.spool), **keys)]
        tables *= publishing
        for number in range(1, self.devices + 1):
            where = f"127.1.0.{number}:{self._field}"
            tables.append(table(f"[device.m{number}]", protocol="modbus-tcp", connect=where, points=points.name))
            tables += [table("[[publish]]", from_=f"m{number}", every="1s")] * publishing
        return self.rig.run(forwarded + "".join(tables), ['serve = "s:hr0"\nfrom = "d:hr0"\ncount = 400'])

    def fill(self, seconds: int) -> None:
        """The spool that so long a time without a broker leaves."""
        samples = {
            f"m{number}": Sample(
                {name: float(f"{struct.unpack('>f', raw)[0]:.9g}") for name, raw in _held(number, self.points).items()}
            )
            for number in range(1, self.devices + 1)
        }
        bodies = {name: SpoolEntry.of(name, 0, sample).body for name, sample in samples.items()}
        store, began = SpoolStore(self.spool, 256_000_000), time.time() - seconds
        store.open()
        for second in range(seconds):
            store.inbox += (SpoolEntry(name, began + second, body) for name, body in bodies.items())
            store.commit(0)
        if store.backlog[0] != seconds * self.devices:
            raise RuntimeError(f"the spool took only {store.backlog[0]} messages. {store.trouble}")
        store.close(0)

    def spool_megabytes(self) -> float:
        """With its journal."""
        return sum(each.stat().st_size for each in self.spool.parent.glob(f"{self.spool.name}*")) / 1e6

    def count_before(self, moment: float) -> int:
        """How many of the messages that were made before then have arrived."""
        lines = (line for line in self.received.read_text().splitlines() if line.endswith("}"))
        return sum(made_at(json.loads(line.split(" ", 2)[2])["time"]) < moment for line in lines)

    def newest(self) -> float:
        """When the last message to arrive was made."""
        with self.received.open("rb") as file:
            file.seek(max(self.received.stat().st_size - 8192, 0))
            lines = [line for line in file.read().split(b"\n")[1:-1] if b"{" in line]
        return made_at(json.loads(lines[-1].split(b" ", 2)[2])["time"]) if lines else 0

    def check(self) -> dict[int, list[Heard]]:
        """By device. Raises unless each one's seq runs from 1 with no gap or repeat, and every value is its own."""
        heard: dict[int, list[Heard]] = defaultdict(list)
        right: dict[int, dict[str, float]] = {}  # the values never change, so those once proved serve for the rest
        with self.received.open() as lines:
            for line in lines:
                if not line.endswith("}\n"):  # the status, or half written
                    continue
                arrived, topic, payload = line.split(" ", 2)
                device, message = int(topic.removeprefix("bench/m")), json.loads(payload)
                if (values := message["values"]) != right.get(device):
                    if {name: struct.pack(">f", each) for name, each in values.items()} != _held(device, self.points):
                        raise RuntimeError(f"wrong values: {line}")
                    right[device] = values
                if message["bad"] or message["seq"] != len(heard[device]) + 1:
                    raise RuntimeError(f"seq {len(heard[device]) + 1} was due, with no bad point: {line}")
                heard[device].append(Heard(made_at(message["time"]), float(arrived)))
        if len(heard) != self.devices:
            raise RuntimeError(f"only {len(heard)} devices were heard")
        return heard


def made_at(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


def _stop(bridge: Subject) -> None:
    bridge.process.terminate()
    bridge.process.wait()


def has_mosquitto() -> bool:
    if not (found := bool(_MOSQUITTO and shutil.which("mosquitto_sub"))):
        print("  => not measured: install mosquitto and mosquitto-clients")
    return found


def _forward(rig: Rig, bridge: Subject, seconds: int) -> list[dict[str, float]]:
    """Rounds of a whole second, so that each meets every poll."""
    return [rig.measure(bridge, 1, 1) for _ in range(seconds)]


def _forward_alone(site: Site) -> list[dict[str, float]]:
    rounds = _forward(site.rig, bridge := site.start(publishing=False), 4)[1:]  # the first warms up
    _stop(bridge)
    return rounds


def publish(rig: Rig, options: argparse.Namespace) -> None:
    if not has_mosquitto():
        return
    site = Site(rig, 100)
    alone = _forward_alone(site)  # not in turns: a bridge that publishes would take the other's core
    bridge = site.start()
    time.sleep(3)  # for the connections to open, and the polls to spread
    start, cpu = time.time(), bridge.cpu()
    time.sleep(options.watch)
    share, megabytes = (bridge.cpu() - cpu) / (time.time() - start), bridge.megabytes()
    beside = _forward(rig, bridge, 7)
    end = start + int(time.time() - start)
    _stop(bridge)
    alone += _forward_alone(site)
    heard = site.check().values()
    delays = [each.arrived - each.made for device in heard for each in device if start <= each.made < end]
    skipped = sum(skipped_cycles([each.made for each in device], start, end) for device in heard)
    rate, due = len(delays) * site.points / (end - start), DEVICES * site.points
    print(f"  {rate:,.0f} points/s, {skipped} cycles skipped, {share:.1%} of a core, {megabytes:.0f} MB")
    print(f"  from the device to the subscriber: p50 {median(delays):.3f} s, at most {max(delays):.3f} s")
    note("publishing", points=rate, skipped=skipped, core=share, megabytes=megabytes, delay=median(delays))
    p99s = []
    for name, rounds in (("forwarding, publishing", beside), ("forwarding, no [mqtt]", alone)):
        asked, p50, p99, worst = (median(each[key] for each in rounds) for key in ("rate", "p50", "p99", "worst"))
        print(
            f"  {name:24} {asked:9.1f}/s  p50 {p50 * 1e3:7.3f} ms  p99 {p99 * 1e3:7.3f} ms  worst {worst * 1e3:.1f} ms"
        )
        note(name, rate=asked, p50_ms=p50 * 1e3, p99_ms=p99 * 1e3, worst_ms=worst * 1e3)
        p99s.append(p99)
    note("forwarding", p99_ratio=p99s[0] / p99s[1])
    enough = judged(0.999 * due, rate)  # a message at the window's edge may fall on either side
    print(f"  => {due:,} points/s: {enough}; none skipped: {judged(skipped, 0)}; every value and seq is right")
    print(f"  => forwarding's p99 is {p99s[0] / p99s[1]:.2f}x that with no [mqtt]")


def _drain(site: Site, **keys: int) -> float:
    """Sends an hour's backlog, prints what that cost, and returns how many seconds it took."""
    site.fill(HOUR)
    size, filled = site.spool_megabytes(), time.time()
    bridge = site.start(**keys)
    start, cpu, memory = time.time(), bridge.cpu(), [bridge.megabytes()]

    def is_level() -> bool:
        memory.append(bridge.megabytes())
        return site.newest() > max(filled, time.time() - 1)

    _wait(is_level, 300, "the drain")
    cpu = bridge.cpu() - cpu
    time.sleep(10)  # for the spool to give its room back
    end, left = time.time(), site.spool_megabytes()
    memory.append(bridge.megabytes())
    _stop(bridge)
    heard = site.check().values()
    if any(
        [each.made < filled for each in device] != [True] * HOUR + [False] * (len(device) - HOUR) for device in heard
    ):
        raise RuntimeError("the backlog did not arrive whole, and before the live messages")
    took, count = max(device[HOUR - 1].arrived for device in heard) - start, HOUR * site.devices
    skipped = sum(skipped_cycles([each.made for each in device], start + 1, end - 1) for device in heard)
    note("drain", seconds=took, ratio=HOUR / took, skipped=skipped, first_mb=memory[0], most_mb=max(memory))
    note("spool", full_mb=size, drained_mb=left)
    print(f"  {count:,} messages of {site.points} points drained in {took:.1f} s: all, in order")
    print(f"  {count / took:,.0f} messages/s, {cpu:.1f} s of CPU, {skipped} live cycles skipped")
    print(f"  memory: {memory[0]:.1f} MB at the start, {max(memory):.1f} at most, {memory[-1]:.1f} at the end")
    print(f"  the spool's files: {size:.1f} MB before, {left:.1f} MB 10 s after")
    print(f"  => at most {FLAT} MB more: {judged(max(memory) - memory[0], FLAT)}; none skipped: {judged(skipped, 0)}")
    return took


def backlog(rig: Rig, options: argparse.Namespace) -> None:
    """How fast the bridge can send, for a reader that keeps up."""
    if has_mosquitto():
        ratio = HOUR / _drain(Site(rig, 20), drain=UNPACED)
        print(f"  => {ratio:.0f} times as fast as it grew (at least 50): {judged(50, ratio)}")


def slow_reader(rig: Rig, options: argparse.Namespace) -> None:
    """With default keys. The run with no pacing shows that this broker and reader do lose messages."""
    if not has_mosquitto():
        return
    _drain(Site(rig, 20, METERS, READER))
    site = Site(rig, 20, METERS, READER)
    site.fill(HOUR)
    filled, bridge = time.time(), site.start(drain=UNPACED)
    _wait(lambda: site.newest() > filled, 300, "the drain with no pacing")
    _stop(bridge)
    lost = HOUR * METERS - site.count_before(filled)
    note("no pacing", lost=lost)
    print(f"  => none lost with default keys; with drain = {UNPACED}, {lost:,} are lost")


def unused(rig: Rig, options: argparse.Namespace) -> None:
    """What a bridge without [mqtt] pays. The earlier commit also lacks all else that came since."""
    if not (earlier := rig.export(options.earlier)):
        print(f"  => not measured: git cannot give {options.earlier}")
        return
    runs = defaultdict(list)
    for source in (earlier, ROOT):  # as an installed package has its bytecode
        subprocess.run([sys.executable, "-m", "compileall", "-q", "bridge", "protocols"], cwd=source, check=True)
    for _ in range(9):
        for rig.source in (earlier, ROOT):
            began, bridge = time.perf_counter(), rig.bridge()
            took = time.perf_counter() - began
            rig.measure(bridge, 16, 0.2)
            runs[rig.source].append((took, bridge.megabytes()))
            _stop(bridge)
    then, now = ([median(column) for column in zip(*runs[source], strict=True)] for source in (earlier, ROOT))
    for name, (took, megabytes) in ((options.earlier, then), ("this tree", now)):
        print(f"  {name:24} listens after {took:.3f} s, {megabytes:.1f} MB after load")
    for name, old, new in zip(("start time", "memory"), then, now, strict=True):
        note(name, ratio=new / old, now=new)
        print(f"  => {name}: {new / old:.3f}x (at most 1.1): {judged(new / old, 1.1)}")
