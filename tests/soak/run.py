"""Mixed clients use a real bridge while its devices misbehave. See docs/dev/testing.md."""

import argparse
import os
import random
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import trio

from tests.rig import Rig
from tests.soak import bugs
from tests.soak.checker import VERDICTS, Checker
from tests.soak.clients import CLIENTS, Client
from tests.soak.layout import DEVICES, SERVERS, points_file, tables
from tests.soak.mqtt import Mqtt
from tests.soak.plant import open_plant
from tests.soak.readings import Readings
from tests.soak.upsets import Upsets

FAILURES = (*VERDICTS, "floors missed", "leaks", "totals differ")
_FIGURES = (
    "faults",
    "reloads",
    "pauses",
    "broker kills",
    "writes caught by a pause",
    "fallbacks",
    "messages heard again",
)


def size(pid):
    """Megabytes and descriptors."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGESIZE") / 1e6, len(os.listdir(f"/proc/{pid}/fd"))


async def tick(checker, readings, plant):
    while True:
        checker.tick()
        is_new_step = readings.advance()
        for device in plant:
            device.drift()
            if is_new_step:
                device.measure()
        await trio.sleep(0.03)


async def watch(process, checker, samples):
    began = time.monotonic()
    while True:
        await trio.sleep(1)
        samples.append(size(process.pid))
        if len(samples) % 60 == 0:
            print(
                f"{time.monotonic() - began:5.0f} s: {checker.ledger.begun['requests']:,} requests, "
                f"{sum(checker.counts[name] for name in VERDICTS)} findings; "
                f"bridge {samples[-1][0]:.1f} MB, harness {size('self')[0]:.1f} MB",
                *checker.evidence,
                sep="\n",
                flush=True,
            )


def judge_growth(checker, samples):
    """By the most in the second quarter of a run, and in the last. A short run is still warming up."""
    if (quarter := len(samples) // 4) >= 15:
        for name, allowed, each in zip(("megabytes", "descriptors"), (2, 3), zip(*samples, strict=True), strict=True):
            early, late = max(each[quarter : 2 * quarter]), max(each[-quarter:])
            print(f"{name} {early:.4g} -> {late:.4g}")
            if late - early > allowed:
                checker.convict("leaks", name)


async def soak(rig, options):
    def chances(name):
        return random.Random(f"{options.seed}{name}")

    def is_caught():
        return options.bug and all(counts[bugs.BUGS[bug][0]] for bug in options.bug)

    def done():
        has_had_every_upset = upsets.rounds or not options.upset_every
        is_over = checker.ledger.begun["requests"] >= options.requests or time.monotonic() >= deadline
        return is_caught() or (is_over and has_had_every_upset)

    checker, samples, deadline = Checker(), [], time.monotonic() + options.seconds
    counts = checker.counts
    lines = {name: rig.pty(name) for name, (_, keys, *_) in SERVERS.items() if "serial" in keys}
    readings, file = Readings(checker), partial(tables, options.mqtt_version)
    mqtt = Mqtt(rig, checker, readings, chances("broker"))
    await mqtt.start()
    plant = await open_plant(rig, (checker, readings, mqtt.commands), chances, options.rate)
    for name in DEVICES:
        rig.write(*points_file(name), name=f"{name}.csv")
    async with trio.open_nursery() as beside:
        beside.start_soon(tick, checker, readings, plant)
        # A fork's resident size grows as it touches inherited pages, which would look like a leak.
        process = await rig.spawn(*file(), fresh=not options.bug, setup=bugs.setup(options.bug or ()))
        upsets = Upsets(rig, process, checker, mqtt, file)
        await rig.links_started()
        beside.start_soon(watch, process, checker, samples)
        async with trio.open_nursery() as upsetting:
            if options.upset_every:
                upsetting.start_soon(upsets.run, options.upset_every)
            async with trio.open_nursery() as clients:
                for at, (name, depth, shares) in enumerate(CLIENTS):
                    client = Client(name, depth, shares, checker, readings, chances(at))
                    work, end = (client.use, lines[name]) if name in lines else (client.dial, rig.at[name])
                    clients.start_soon(work, end, done)
                for name in DEVICES:
                    clients.start_soon(mqtt.commands.operate, name, chances(f"{name} commands"), mqtt.is_online, done)
            upsetting.cancel_scope.cancel()
        if not is_caught():
            await mqtt.drain()
        beside.cancel_scope.cancel()
    mqtt.close()
    for difference in checker.ledger.differences():
        checker.convict("totals differ", difference)
    upsets.read_log()
    for shortfall in checker.shortfalls(options.floor):
        checker.convict("floors missed", shortfall)
    judge_growth(checker, samples)
    return checker


async def main(arguments):
    """The exit status."""
    options, began = parse(arguments), time.monotonic()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as closing:
        os.environ["RUNTIME_DIRECTORY"] = folder
        async with trio.open_nursery() as nursery:
            checker = await soak(Rig(nursery, Path(folder), closing), options)
            nursery.cancel_scope.cancel()
    for name, count in (*checker.ledger.rows(), *((name, checker.counts[name]) for name in (*_FIGURES, *FAILURES))):
        print(f"{name:34}{count:12,}")
    print(*checker.evidence, f"{time.monotonic() - began:.0f} s", sep="\n")
    return int(any(checker.counts[name] for name in FAILURES))


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=float, default=float("inf"), help="end then, even with fewer requests")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rate", type=float, default=0.0003, help="the share of a device's exchanges that go wrong")
    parser.add_argument("--upset-every", type=int, default=25_000, help="requests between two upsets; 0: none")
    parser.add_argument("--floor", type=float, default=0.9, help="the share of each sort of request to be served")
    parser.add_argument("--mqtt-version", choices=("3.1.1", "5"), default="3.1.1")
    parser.add_argument("--bug", nargs="+", choices=bugs.BUGS, help="plant bugs, to see the checker catch them")
    return parser.parse_args(arguments)


if __name__ == "__main__":
    sys.exit(trio.run(main, sys.argv[1:]))
