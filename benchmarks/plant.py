"""Transfers in a plant, timed by the devices of field.c, which note what reaches them and when.

Every value that reaches the PLC is checked. The line is a pty that is paced like a wire, with a turnaround of 20 ms,
and the meters have `max_read = 80`. The best plan is found by trying every way to cut a meter's floats into reads. The
meters' period is too short to keep, so the line never rests, and a cycle is the mean time between the copies of the
slowest word. A command's wait runs from its change in the PLC to the write that reaches the drive. A run has fewer than
a hundred commands, so its p99 is its longest wait.
"""

import argparse
import itertools
import json
import math
import signal
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.rig import PEER_CORE, Rig, Subject, free_port
from benchmarks.tally import note

FLOATS = [*range(0, 18, 2), 30, 32, 34, 52, 56, 62, 70, 72, 74, 200, 342]  # what a plant reads of a power meter
METERS, DRIVE, MAX_READ = 12, 20, 80
BAUD, TURNAROUND, TIMEOUT, GUARD = 9600, 0.02, 1.0, 0.1
COMMAND_PERIOD = 0.2371  # as in field.c
FIRST_WORD = 1000


class Request(NamedTuple):
    when: float
    unit: int
    function: int
    first: int
    number: int  # a read's count, or the value written


def trip_time(words: int) -> float:
    """A read's request, the turnaround, its reply, and the silence after that."""
    return (8 + 5 + 2 * words + 3.5) * 10 / BAUD + TURNAROUND


def best_plan() -> tuple[float, int]:
    """The seconds and reads for one meter, by trying every way to cut its list of floats into reads."""

    def plans(floats: list[int]) -> Iterator[list[int]]:
        if not floats:
            yield []
        for taken, last in enumerate(floats, 1):
            if (words := last + 2 - floats[0]) <= MAX_READ:
                yield from ([words, *rest] for rest in plans(floats[taken:]))

    return min((sum(map(trip_time, plan)), len(plan)) for plan in plans(FLOATS))


def table(header: str, **keys: object) -> str:
    return header + "\n" + "".join(f"{name.rstrip('_')} = {json.dumps(value)}\n" for name, value in keys.items())


class Plant:
    """A PLC, the devices that are copied to it, and the bridge between them."""

    def __init__(self, rig: Rig, tcp_devices: int = 0) -> None:
        self.rig, self.port = rig, free_port()
        self.tables = [table("[device.plc]", protocol="xgt", cpu="xgk", connect=f"127.0.0.1:{self.port}")]
        self.expected: dict[int, int] = {}  # by the PLC's word
        with self._file("plc").open("w") as out:
            rig.start(self.port, rig.folder / "field", "plant", self.port, tcp_devices, core=PEER_CORE, stdout=out)

    def _file(self, name: str) -> Path:
        return self.rig.folder / f"{self.port}.{name}"

    def _noted(self, name: str) -> Iterator[tuple[float, list[int]]]:
        for line in self._file(name).read_text().split("\n")[:-1]:  # the last may be half written
            when, *numbers = line.split()
            yield float(when), list(map(int, numbers))

    def add_meter(self, number: int, floats: list[int], every: str, **keys: object) -> None:
        self.tables.append(table(f"[device.m{number}]", **keys))
        for at in floats:
            word = FIRST_WORD + len(self.expected)
            row = table("[[transfer]]", from_=f"m{number}:ir{at}", to=f"plc:D{word}", count=2, every=every)
            self.tables.append(row)
            self.expected |= {word + half: ((at + half) * 7 + 3 + 59 * number) & 0xFFFF for half in (0, 1)}

    def add_bus(self, every: str, max_hole: int | str, *, drive: bool = False) -> subprocess.Popen[bytes]:
        master, port = self.rig.pty()
        link = {"protocol": "modbus-rtu", "serial": port, "baud": BAUD}
        for unit in range(1, METERS + 1):
            self.add_meter(unit, FLOATS, every, **link, unit=unit, max_read=MAX_READ, max_hole=max_hole)
        if drive:
            self.tables.append(table("[device.drive]", **link, unit=DRIVE))
            self.tables.append(table("[[transfer]]", from_="plc:D0", to="drive:hr5", every="100ms", write="on_change"))
        command = self.rig.folder / "field", "bus", master, BAUD, TURNAROUND, METERS // 2
        with self._file("bus").open("w") as out:
            return self.rig.spawn(*command, core=PEER_CORE, pass_fds=[master], stdout=out)

    def start(self) -> float:
        """Gives the time that the bridge took to say that it is ready."""
        self._file("toml").write_text("".join(self.tables))
        began, log = time.monotonic(), self._file("log")
        with log.open("w") as out:
            process = self.rig.spawn(sys.executable, "-m", "bridge", "run", self._file("toml"), stderr=out)
        self.bridge = Subject(process, 0)
        while "ready\n" not in log.read_text():
            if process.poll() is not None:
                raise RuntimeError(log.read_text())
            time.sleep(0.01)
        return time.monotonic() - began

    def stop(self) -> dict[int, list[float]]:
        """Checks every value that the PLC was given, and gives the times at which each word was written."""
        self.bridge.process.kill()
        self.bridge.process.wait()
        written = defaultdict(list)
        for when, (first, *values) in self._noted("plc"):
            for word, value in enumerate(values, first):
                if self.expected.get(word) != value:
                    raise RuntimeError(f"D{word} was given {value}, not {self.expected.get(word)}")
                written[word].append(when)
        if missing := self.expected.keys() - written.keys():
            raise RuntimeError(f"{len(missing)} words never arrived, from D{min(missing)} on")
        return written

    def requests(self) -> list[Request]:
        return [Request(when, *numbers) for when, numbers in self._noted("bus")]


def judged(value: float, limit: float) -> str:
    return "holds" if value <= limit else "FALLS SHORT"


def cycle(rig: Rig, options: argparse.Namespace) -> None:
    """The period is too short to keep, so the line never rests, and a cycle is the time between a word's copies."""
    seconds, reads = best_plan()
    best, cycles = METERS * seconds, {}
    print(f"  {'the best possible plan':24} {best:6.3f} s a cycle, {METERS * reads:5.1f} reads")
    for max_hole in ("auto", 0):
        plant = Plant(rig)
        plant.add_bus("500ms", max_hole)
        plant.start()
        time.sleep(max(options.watch, 20))
        # The first two rounds may follow a plan made before the turnaround was measured.
        rounds = [times[2:] for times in plant.stop().values()]
        if min(map(len, rounds)) < 2:
            raise RuntimeError("a meter was starved")
        # The slowest word's, since a mean would hide a meter that gets less than its share.
        cycles[max_hole] = took = max((times[-1] - times[0]) / (len(times) - 1) for times in rounds)
        start, end = rounds[0][0], rounds[0][-1]
        rate = sum(start <= each.when < end for each in plant.requests()) / (end - start)
        print(f"  {'max_hole = ' + json.dumps(max_hole):24} {took:6.3f} s a cycle, {rate * took:5.1f} reads")
        note(f"max_hole = {max_hole}", seconds=took, reads=rate * took, ratio=took / best)
    ratio = cycles["auto"] / best
    print(f"  => {ratio:.3f}x the best (at most 1.03): {judged(ratio, 1.03)}; with no holes {cycles[0] / best:.3f}x")


def _command_waits(requests: list[Request], start: float, end: float) -> list[float]:
    """From each change in the PLC to the first write that brings the drive that value, or a later one."""
    writes = []
    for each in (each for each in requests if each.function == 6):
        current = int(each.when / COMMAND_PERIOD)
        age = (current - each.number) % 0x10000
        if (each.unit, each.first) != (DRIVE, 5) or age > 100:
            raise RuntimeError(f"the PLC never gave this command: {each}")
        writes.append((each.when, current - age))
    return sorted(
        next((when for when, value in writes if value >= change), math.inf) - change * COMMAND_PERIOD
        for change in range(math.ceil(start / COMMAND_PERIOD), int(end / COMMAND_PERIOD))
    )


def command(rig: Rig, options: argparse.Namespace) -> None:
    plant = Plant(rig)
    bus = plant.add_bus("500ms", "auto", drive=True)
    plant.start()
    time.sleep(4)
    began = time.monotonic()
    time.sleep(options.watch + 1)
    bus.send_signal(signal.SIGUSR1)
    dark = time.monotonic()
    time.sleep(options.watch + 3)
    plant.stop()
    requests = plant.requests()
    full = 0.1 + max(trip_time(each.number) for each in requests if each.function != 6)
    for name, start, bound in (("the line full", began, full), ("half the meters dead", dark, full + TIMEOUT + GUARD)):
        waits = _command_waits(requests, start, start + options.watch)
        p99 = waits[math.ceil(0.99 * len(waits)) - 1]
        note(name, p50_ms=median(waits) * 1e3, p99_ms=p99 * 1e3, limit_ms=bound * 1e3, commands=len(waits))
        figures = f"p50 {median(waits) * 1e3:.0f} ms, p99 {p99 * 1e3:.0f} ms of {len(waits)} commands"
        print(f"  => {name}: {figures} (at most {bound * 1e3:.0f} ms): {judged(p99, bound)}")


def skipped_cycles(times: list[float], start: float, end: float) -> int:
    """A copy that is late leaves a long gap and then a short one. One that is skipped is missing from the count."""
    inside = [when for when in times if start <= when < end]
    gaps = (later - earlier for earlier, later in itertools.pairwise([start, *inside, end]))
    by_count = round(inside[-1] - inside[0]) + 1 - len(inside) if inside else 0
    return max(by_count, sum(int(gap) - 1 for gap in gaps if gap >= 2))


def many_devices(rig: Rig, options: argparse.Namespace) -> None:
    costs = []
    for count in (100, 1000):
        plant = Plant(rig, count)
        for number in range(1, count + 1):
            where = f"127.1.{number >> 8}.{number & 255}:{plant.port}"
            plant.add_meter(number, FLOATS[6:16], "1s", protocol="modbus-tcp", connect=where, max_hole="auto")
        ready = plant.start()
        time.sleep(3)  # for the connections to open, and the polls to spread
        start, cpu = time.monotonic(), plant.bridge.cpu()
        time.sleep(options.watch)
        end, megabytes = time.monotonic(), plant.bridge.megabytes()
        share = (plant.bridge.cpu() - cpu) / (end - start)
        skipped = sum(skipped_cycles(times, start, end) for word, times in plant.stop().items() if word % 2 == 0)
        figures = f"ready in {ready:.2f} s, {skipped} cycles skipped, {megabytes:.0f} MB, {share:.1%} of a core"
        print(f"  {count:5,} devices, {10 * count:6,} rows: {figures}")
        note(f"{count} devices", ready=ready, skipped=skipped, megabytes=megabytes, core=share)
        costs.append(share)
    limits = ("ready in 6 s", ready, 6), ("none skipped", skipped, 0), ("160 MB", megabytes, 160)
    print("  => " + "; ".join(f"{name}: {judged(value, limit)}" for name, value, limit in limits))
    print(f"  => a tenth of the plant takes {costs[0] / costs[1]:.3f} of the CPU")
