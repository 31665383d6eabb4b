"""Measures each kind of work beside its peer, alternating, and prints medians. See docs/performance.md."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks import cell, discover, importing, modpoll, mqtt, opcua, plant, rts, simulating, tally, watching
from benchmarks.loading import shared_points
from benchmarks.rig import ROOT, Rig, Subject
from benchmarks.tally import note

Figures = dict[str, float]
Side = tuple[str, Subject, int]  # a name, what is measured, and how many clients


def routes(count: int) -> list[str]:
    """Ranges of ten registers. Each unit has room for 6,000 of them."""
    places = ((f"hr{at % 6000 * 10}", 1 + at // 6000) for at in range(count))
    return [f'serve = "s:{first}"\nfrom = "d:{first}"\ncount = 10\nunit = {unit}' for first, unit in places]


def alternate(rig: Rig, options: argparse.Namespace, *sides: Side, stride: int = 20, words: int = 10) -> list[Figures]:
    rounds = [
        [
            rig.measure(subject, clients, options.seconds if turn else 0.2, stride, words)
            for _, subject, clients in sides
        ]
        for turn in range(options.rounds + 1)
    ][1:]  # the first warms up
    medians = [{name: median(run[name] for run in runs) for name in runs[0]} for runs in zip(*rounds, strict=True)]
    for (name, _, _), each in zip(sides, medians, strict=True):
        latency = f"p50 {each['p50'] * 1e3:7.3f} ms  p99 {each['p99'] * 1e3:7.3f} ms"
        print(f"  {name:24} {each['rate']:9.1f}/s  {latency}  CPU {each['cpu'] * 1e6:6.1f} us")
        note(name, rate=each["rate"], p50_ms=each["p50"] * 1e3, p99_ms=each["p99"] * 1e3, cpu_us=each["cpu"] * 1e6)
    return medians


def verdict(what: str, ratio: float, must: float, aim: float | None = None) -> None:
    note(what, ratio=ratio)
    word = "reaches the aim" if aim and ratio >= aim else "reaches the floor" if ratio >= must else "FALLS SHORT"
    limits = f"floor {must:g}, aim {aim:g}" if aim else f"floor {must:g}"
    print(f"  => {what}: {ratio:.3f}x ({limits}): {word}")


def beside_proxy(clients: int, in_flight: int, must: float, aim: float, rig: Rig, options: argparse.Namespace) -> None:
    bridge = rig.bridge(device=f"in_flight = {in_flight}")
    sides = ("fieldbridge", bridge, clients), ("modbus-proxy", rig.proxy(), clients), ("direct", rig.device(), clients)
    ours, proxy, _ = alternate(rig, options, *sides)
    verdict("beside modbus-proxy", ours["rate"] / proxy["rate"], must, aim)


def beside_relay(rig: Rig, options: argparse.Namespace) -> None:
    """Both peers have one request in flight whatever the row, so the two rows of 16 clients share their figures."""
    bridge, pipelined, relay, proxy = rig.bridge(), rig.bridge(device="in_flight = 16"), rig.relay(), rig.proxy()
    one, relay_one, proxy_one, sixteen, relay_sixteen, in_flight, proxy_sixteen = alternate(
        rig,
        options,
        ("1 client", bridge, 1),
        ("1 client, C relay", relay, 1),
        ("1 client, modbus-proxy", proxy, 1),
        ("16 clients", bridge, 16),
        ("16 clients, C relay", relay, 16),
        ("16 in flight", pipelined, 16),
        ("16 clients, modbus-proxy", proxy, 16),
    )
    for row, ours, limit, floor in (
        ("1 client", one, relay_one, 0.6),
        ("16 clients", sixteen, relay_sixteen, 0.55),
        ("16 in flight", in_flight, relay_sixteen, 1.2),
    ):
        verdict(f"{row}, beside the C relay", ours["rate"] / limit["rate"], floor)
    verdict("1 client, beside modbus-proxy", one["rate"] / proxy_one["rate"], 1.2, 1.5)
    verdict("16 clients, beside modbus-proxy", sixteen["rate"] / proxy_sixteen["rate"], 1.5, 2)
    verdict("16 in flight, beside modbus-proxy", in_flight["rate"] / proxy_sixteen["rate"], 3.5, 5)


def across_protocols(rig: Rig, options: argparse.Namespace) -> None:
    pairs = (("modbus", "modbus"), ("modbus", "xgt"), ("xgt", "modbus"), ("modbus", "melsec"), ("melsec", "modbus"))
    plain, *others = alternate(rig, options, *((" to ".join(pair), rig.bridge(*pair), 1) for pair in pairs))
    for pair, each in zip(pairs[1:], others, strict=True):
        verdict(" to ".join(pair), each["rate"] / plain["rate"], 0.85, 1)


def without_device(rig: Rig, options: argparse.Namespace) -> None:
    subjects = {"memory": rig.memory(), "cached": rig.bridge(route='max_age = "1s"'), "pymodbus": rig.pymodbus()}
    memory, cached, peer = alternate(rig, options, *((name, subject, 16) for name, subject in subjects.items()))
    verdict("memory", memory["rate"] / peer["rate"], 2, 3)
    verdict("cached", cached["rate"] / peer["rate"], 2, 3)


def beside_earlier(rig: Rig, options: argparse.Namespace) -> None:
    if not (earlier := rig.export(options.earlier)):
        print(f"  => not measured: git cannot give {options.earlier}")
        return
    rows: dict[str, tuple[int, Callable[[], Subject]]] = {
        "1 client": (1, rig.bridge),
        "16 clients": (16, rig.bridge),
        "16 in flight": (16, partial(rig.bridge, device="in_flight = 16")),
        "Modbus to XGT": (1, partial(rig.bridge, "modbus", "xgt")),
        "XGT to Modbus": (1, partial(rig.bridge, "xgt", "modbus")),
        "memory": (16, rig.memory),
        "cached": (16, partial(rig.bridge, route='max_age = "1s"')),
    }
    for row, (clients, start) in rows.items():
        sides = []
        for name, rig.source in ((options.earlier, earlier), ("this tree", ROOT)):
            sides.append((f"{row}, {name}", start(), clients))
        then, now = alternate(rig, options, *sides)
        note(row, rate_ratio=now["rate"] / then["rate"], cpu_ratio=now["cpu"] / then["cpu"])
        print(f"  => {row}: {now['rate'] / then['rate']:.3f}x the rate, {now['cpu'] / then['cpu']:.3f}x the CPU")


def on_line(baud: int, stride: int, must: float, aim: float, rig: Rig, options: argparse.Namespace) -> None:
    port, silences = rig.line(baud)
    device = f'protocol = "modbus-rtu"\nserial = "{port}"\nbaud = {baud}'
    bridge = rig.run(device, ['serve = "s:hr0"\nfrom = "d:hr0"\ncount = 400'])
    limit = line_limit(8 + 25, baud)
    verdict("beside the line's limit", line_rate(rig, options, bridge, silences, limit, stride) / limit, must, aim)


def cnet_line(rig: Rig, options: argparse.Namespace) -> None:
    baud = 19200
    for words in (10, 60):
        port, silences = rig.line(baud, "cnet")
        device = f'protocol = "xgt-cnet"\ncpu = "xgb"\nunit = 1\nserial = "{port}"\nbaud = {baud}'
        # Names of three digits keep every request at 19 characters, and no frame can span two clients' ranges.
        bridge = rig.run(device, ['serve = "s:hr0"\nfrom = "d:D100"\ncount = 900'])
        characters = 19 + 13 + 4 * words
        limit = line_limit(characters, baud)
        rate = line_rate(rig, options, bridge, silences, limit, 100, words)
        print(f"  in characters alone {baud / 10 / characters:14.1f}/s, of which {rate * characters * 10 / baud:.3f}x")
        verdict(f"{words} words, beside the line's limit", rate / limit, 0.97, 0.99)


def line_limit(characters: int, baud: int) -> float:
    """Transactions a second, each with a silence before its request and before its reply."""
    return 1 / (characters * 10 / baud + 2 * max(35 / baud, 0.00175))


def line_rate(
    rig: Rig, options: argparse.Namespace, bridge: Subject, silences: Path, limit: float, stride: int, words: int = 10
) -> float:
    # A line needs longer rounds to hold enough transactions, and has no peer to alternate with.
    longer = argparse.Namespace(rounds=max(options.rounds // 4, 1), seconds=options.seconds * 4)
    (ours,) = alternate(rig, longer, (f"{words} words", bridge, 8), stride=stride, words=words)
    shortest = min(map(float, silences.read_text().split()))
    note(f"{words} words", shortest_silence=shortest)
    print(f"  the line's limit {limit:17.1f}/s; shortest silence {shortest:.3f}x" + " TOO SHORT" * (shortest < 1))
    return ours["rate"]


def many_routes(rig: Rig, options: argparse.Namespace) -> None:
    many, few = alternate(
        rig, options, *((f"{count} routes", rig.bridge(routes=routes(count)), 1) for count in (10_000, 10))
    )
    verdict("10,000 routes beside 10", many["rate"] / few["rate"], 0.9, 1)


def many_clients(rig: Rig, options: argparse.Namespace) -> None:
    many, few = alternate(rig, options, *((f"{count} clients", rig.bridge(), count) for count in (1000, 100)))
    note("1,000 beside 100", cpu_ratio=many["cpu"] / few["cpu"])
    print(f"  => no errors; CPU per request {many['cpu'] / few['cpu']:.2f}x (at most 1.5)")


def loading(rig: Rig, options: argparse.Namespace) -> None:
    script = "import sys, time, pathlib; from bridge.settings.load import load; t = time.perf_counter(); "
    script += "load(pathlib.Path(sys.argv[1])); print(time.perf_counter() - t)"
    files = [rig.file(5020 + at, 'builtin = "memory"', routes(count)) for at, count in enumerate((10_000, 100_000))]
    small, large = (float(subprocess.check_output([sys.executable, "-c", script, file])) for file in files)
    note("seconds", small=small, large=large)
    print(f"  => 10,000 routes in {small:.2f} s (under 2); 100,000 in {large:.2f} s, {large / small:.1f} times as long")


def footprint(rig: Rig, options: argparse.Namespace) -> None:
    starts = []
    for _ in range(7):
        began, bridge = time.perf_counter(), rig.bridge()
        rig.measure(bridge, 1, 0)
        starts.append(time.perf_counter() - began)
    rig.measure(bridge, 16, 1)
    time.sleep(2)
    before = bridge.cpu()
    time.sleep(5)
    idle = (bridge.cpu() - before) / 5
    note("footprint", megabytes=bridge.megabytes(), idle=idle, start=median(starts))
    print(f"  => {bridge.megabytes():.1f} MB after load (at most 45); idle CPU {idle:.3%} (under 0.5%)")
    print(f"  => start to first answer {median(starts):.2f} s (under 1)")


WORK: dict[str, tuple[str, Callable[[Rig, argparse.Namespace], None]]] = {
    "one": ("TCP to TCP, 1 client", partial(beside_proxy, 1, 1, 1.2, 1.5)),
    "sixteen": ("16 clients, ranges apart, 1 in flight", partial(beside_proxy, 16, 1, 1.5, 2)),
    "pipelined": ("16 clients, ranges apart, 16 in flight", partial(beside_proxy, 16, 16, 3.5, 5)),
    "unpinned": ("The same three, beside a bare C relay and modbus-proxy, never pinned", beside_relay),
    "protocols": ("Across protocols, 1 client", across_protocols),
    "memory": ("16 clients, no trip to a device", without_device),
    "earlier": ("Forwarding, beside an earlier commit", beside_earlier),
    "19200": ("RTU at 19200 baud, 8 clients", partial(on_line, 19200, 20, 0.97, 0.99)),
    "115200": ("RTU at 115200 baud, 8 clients", partial(on_line, 115200, 20, 0.97, 0.99)),
    "cnet": ("Cnet at 19200 baud, 8 clients, 10 words and then 60", cnet_line),
    "shared": ("8 clients on the same block at 19200 baud", partial(on_line, 19200, 0, 4, 7)),
    "rts": ("How late RTS is released, at 19200 baud", rts.lateness),
    "discover": ("Discovering twelve meters at 38400 baud", discover.twelve_meters),
    "routes": ("Many routes", many_routes),
    "clients": ("Many clients", many_clients),
    "loading": ("Loading a file", loading),
    "shared-points": ("1,000 devices that share one points file", shared_points),
    "import": ("Importing and loading 30,000 points", importing.large_list),
    "footprint": ("Footprint", footprint),
    "cycle": ("Twelve meters of 20 floats at 9600 baud", plant.cycle),
    "command": ("A command to a drive on the same line", plant.command),
    "devices": ("Many TCP devices, ten rows each, every second", plant.many_devices),
    "simulate": ("1,000 simulated devices of every protocol, polled every second", simulating.thousand),
    "handshake": ("A handshake, from the trigger to done", cell.handshake),
    "address": ("A change of address, when the one in use accepts but does not reply", cell.change_of_address),
    "publish": ("Publishing 100 devices of 100 floats, every second", mqtt.publish),
    "modpoll": ("Polling 100 units of 100 floats to MQTT, beside modpoll", modpoll.compare),
    "backlog": ("Draining an hour's backlog of 100 devices", mqtt.backlog),
    "slow-reader": ("An hour's backlog of twelve meters, for a reader of 500 messages a second", mqtt.slow_reader),
    "no-mqtt": ("Without [mqtt], beside an earlier commit", mqtt.unused),
    "opcua": ("Serving 10,000 points by OPC UA, of which 2,000 change every second", opcua.serve),
    "watching": ("The longest wait of a client beside a watcher", watching.longest_waits),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", metavar="WORK", help=f"any of: {' '.join(WORK)}")
    # Many short rounds: a shared host's speed drifts within seconds, and both sides must meet the same drift.
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=float, default=0.25)
    parser.add_argument("--watch", type=float, default=20, help="seconds for which each plant is watched")
    parser.add_argument("--runs", type=int, default=1, help="repeat it all, then give each median and range")
    parser.add_argument("--earlier", default="1b1e092", metavar="COMMIT", help="what forwarding is compared with")
    parser.add_argument("--pin", action="store_true", help="give the measured process one core, and its peers another")
    parser.add_argument("--let-cores-sleep", action="store_true", help="with --pin, run no idle-priority loop on them")
    options = parser.parse_args()
    if unknown := set(options.only) - WORK.keys():
        parser.error(f"unknown work: {' '.join(unknown)}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for name in list(options.only or WORK) * options.runs:
        title, work = WORK[name]
        tally.begin(title)
        # The OPC UA server would inherit the bridge's one core, and modpoll runs at the same time as the bridge.
        pinned = options.pin and work not in (beside_relay, opcua.serve, modpoll.compare)
        with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), pinned=pinned) as rig:
            if rig.pinned and not options.let_cores_sleep:
                rig.keep_cores_awake()
            work(rig, options)
    if options.runs > 1:
        print(f"\nMedian and range of {options.runs} runs")
        tally.summary()


if __name__ == "__main__":
    main()
