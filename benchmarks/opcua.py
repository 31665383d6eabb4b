"""The OPC UA server beside a bare asyncua server. All figures of delivery come from what a subscriber received."""

import argparse
import re
import socket
import subprocess
import sys
import time
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from statistics import median

from benchmarks.opcua_peers import CHANGING, DEVICES, POINTS, points_of, value_of
from benchmarks.plant import judged, table
from benchmarks.rig import ROOT, Rig, Subject, cpu_seconds, free_port
from benchmarks.tally import note

READY_SECONDS, MEGABYTES, P99_RATIO = 10, 200, 1.5
CHANGES = CHANGING * POINTS  # in a second
_GOOD = ("0", "1152")  # The second has the Overflow bit. The gap before it counts as lost.
_PEER = (sys.executable, "-m", "benchmarks.opcua_peers")


class Subscriber:
    """An encrypted client that watches every point that changes."""

    def __init__(self, rig: Rig, port: int) -> None:
        self._file = rig.folder / f"{port}.received"
        with self._file.open("w") as out:
            self._process = rig.spawn(*_PEER, "subscriber", port, rig.folder, stdout=out, cwd=ROOT)
        self._wait_until_each_is_heard(since=0)

    def _heard(self) -> dict[str, list[tuple[float, str, str]]]:
        heard = defaultdict(list)
        for line in self._file.read_text().split("\n")[:-1]:  # The last may be half written.
            arrived, node, status, value = line.split()
            heard[node].append((float(arrived), status, value))
        return heard

    def _wait_until_each_is_heard(self, since: float) -> None:
        deadline = time.monotonic() + 120
        while sum(changes[-1][0] > since for changes in self._heard().values()) < CHANGES:
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError("the subscriber does not hear of every point")
            time.sleep(0.5)

    def finish(self, start: float) -> tuple[float, int]:
        """The changes a second from then until now, and how many were lost in all. Raises if one is Bad or wrong."""
        self._wait_until_each_is_heard(since=time.time())
        self._process.kill()
        heard, rate, lost = self._heard(), 0.0, 0
        for device, point in points_of(CHANGING):
            changes = heard[f"m{device}.p{point}"]
            polls = [int(value) - value_of(device, point, 0) for _, status, value in changes if status in _GOOD]
            steps = [later - earlier for earlier, later in pairwise(polls)]
            if len(polls) < len(changes) or not 0 <= polls[0] <= polls[-1] < 1000 or min(steps) < 1:
                raise RuntimeError(f"m{device}.p{point} was Bad, wrong or out of order: {changes}")
            lost += sum(steps) - len(steps)
            times = [arrived for arrived, _, _ in changes if arrived >= start]
            rate += (len(times) - 1) / (times[-1] - times[0])
        return rate, lost


def _peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6


def _child_of(bridge: Subject) -> int:
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(stat.read_text().rpartition(")")[2].split()[1]) == bridge.process.pid:
                return int(stat.parent.name)
        except OSError:  # It has just ended.
            continue
    raise RuntimeError("the bridge has no child")


def _wait_for_port(port: int) -> None:
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    raise RuntimeError("the OPC UA server did not start")


def _watch(seconds: float, *pids: int) -> tuple[float, list[float]]:
    """When the watch began, and each process's share of a core."""
    time.sleep(1)  # The first values, which all come at once, are no changes.
    start, before = time.time(), [cpu_seconds(pid) for pid in pids]
    time.sleep(seconds)
    shares = [(cpu_seconds(pid) - cpu) / (time.time() - start) for pid, cpu in zip(pids, before, strict=True)]
    return start, shares


def _report(name: str, ready: float, megabytes: float, core: float, rate: float, lost: int) -> None:
    print(f"  {name:14} ready in {ready:.1f} s, {megabytes:.0f} MB, {core:.1%} of a core, {rate:,.0f}/s, {lost} lost")
    note(name, ready=ready, megabytes=megabytes, core=core, changes=rate, lost=lost)


def _forward(rig: Rig, bridge: Subject, seconds: int) -> list[float]:
    """The p99 of rounds of a whole second, so that each meets every poll."""
    rig.measure(bridge, 1, 0.2)
    return [rig.measure(bridge, 1, 1)["p99"] for _ in range(seconds)]


def _stop(subject: Subject) -> None:
    subject.process.terminate()
    subject.process.wait()


def _plant(rig: Rig) -> str:
    """The forwarded device's keys, and the tables of the devices that have points."""
    field = rig.start(port := free_port(), *_PEER, "device", port, cwd=ROOT)
    rows = "".join(f"p{point},hr{2 * point},u32\n" for point in range(POINTS))
    (rig.folder / "points.csv").write_text("name,address,type\n" + rows)
    meters = {"connect": f"127.0.0.1:{field.port}", "units": f"1-{DEVICES}", "points": "points.csv"}
    forwarded = f'protocol = "modbus-tcp"\nconnect = "127.0.0.1:{rig.device().port}"\n'
    return forwarded + table("[device.m]", protocol="modbus-tcp", **meters)


def _make_certificate(folder: Path) -> None:
    """The subscriber's, which the bridge trusts. Both servers use it as their own too."""
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout peer-key.pem -out peer.pem -subj /CN=peer"
    names = "subjectAltName=URI:urn:peer,IP:127.0.0.1"
    subprocess.run([*request.split(), "-addext", names], cwd=folder, check=True, capture_output=True)
    (folder / "trusted").mkdir()
    (folder / "trusted/peer.pem").write_bytes((folder / "peer.pem").read_bytes())


def serve(rig: Rig, options: argparse.Namespace) -> None:
    seconds = max(round(options.watch * 0.4), 2)  # There are two servers to watch.
    _make_certificate(rig.folder)
    plant, routes = _plant(rig), ['serve = "s:hr0"\nfrom = "d:hr0"\ncount = 400']
    without_table = rig.run(plant, routes)
    alone = _forward(rig, without_table, 3)

    port, began = free_port(), time.monotonic()
    keys = {"anonymous": "read", "trusted": "trusted", "tls_cert": "peer.pem", "tls_key": "peer-key.pem"}
    exposed = table("[opcua]", listen=f"127.0.0.1:{port}", **keys) + table("[[expose]]", from_="m", every="1s")
    bridge = rig.run(plant + exposed, routes)
    _wait_for_port(port)
    ready, child = time.monotonic() - began, _child_of(bridge)
    subscriber = Subscriber(rig, port)
    start, (core, polling_core) = _watch(seconds, child, bridge.process.pid)
    beside = _forward(rig, bridge, 5)
    # This bridge shares only the cores with the server, its subscriber and its devices, so it shows their part.
    neighbour = median(_forward(rig, without_table, 3))
    rate, lost = subscriber.finish(start)
    megabytes = _peak_megabytes(child)
    _stop(bridge)
    alone += _forward(rig, without_table, 3)
    _report("fieldbridge", ready, megabytes, core, rate, lost)
    print(f"  {'':14} and the bridge itself, which polls: {polling_core:.1%} of a core")
    note("polling", core=polling_core)

    port, began = free_port(), time.monotonic()
    bare = rig.start(port, *_PEER, "bare", port, rig.folder, cwd=ROOT)
    bare_ready, subscriber = time.monotonic() - began, Subscriber(rig, port)
    start, (bare_core,) = _watch(seconds, bare.process.pid)
    delivered = subscriber.finish(start)
    bare_megabytes = _peak_megabytes(bare.process.pid)
    _report("bare asyncua", bare_ready, bare_megabytes, bare_core, *delivered)

    p99, p99_alone = median(beside), median(alone)
    ratios = {"ready": ready / bare_ready, "memory": megabytes / bare_megabytes, "CPU": core / bare_core}
    note("beside bare asyncua", **ratios)
    note("forwarding", p99_ms=p99 * 1e3, p99_without_ms=p99_alone * 1e3, p99_ratio=p99 / p99_alone)
    note("another bridge meanwhile", p99_ms=neighbour * 1e3, p99_ratio=neighbour / p99_alone)
    # A change waits up to 0.25 s to be published, so the length of the watch is uncertain by that much.
    enough = judged(CHANGES * (1 - 0.25 / seconds), rate)
    print(f"  forwarding's p99: {p99 * 1e3:.3f} ms; {p99_alone * 1e3:.3f} ms without the table, when nothing is polled")
    print(f"  that of the bridge without the table, while the other serves: {neighbour * 1e3:.3f} ms")
    print(f"  => ready in {READY_SECONDS} s: {judged(ready, READY_SECONDS)}")
    print(f"  => at most {MEGABYTES} MB: {judged(megabytes, MEGABYTES)}")
    print(f"  => {CHANGES:,} changes/s: {enough}; none lost: {judged(lost, 0)}; every value is right")
    print(
        f"  => forwarding's p99 is {p99 / p99_alone:.2f}x (at most {P99_RATIO}): {judged(p99 / p99_alone, P99_RATIO)}"
    )
    print("  => beside bare asyncua: " + ", ".join(f"{name} {ratio:.2f}x" for name, ratio in ratios.items()))
