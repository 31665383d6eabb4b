"""Runs the bridge in random plants in virtual time, and holds what it did against every rule."""

import argparse
import gc
import math
import multiprocessing
import sys
import time
from collections import Counter
from contextlib import nullcontext
from functools import partial

from tests.simulation import configuration
from tests.simulation.cell import steps
from tests.simulation.families import FAMILIES, PLANTS, STEPS

CHECK_EVERY = 10


def run_seed(seed, check_every=CHECK_EVERY, family=PLANTS):
    plant = family.generate(seed)
    history = family.simulate(plant, seed, check_every)
    return plant, history, *family.check(plant, history)


def _describe(station):
    line = station.line
    facts = [f"on {line.name} (T = {line.t:.2f} s, in_flight {line.in_flight})", f"retries {station.retries}"]
    for quirk in station.quirks:
        places = " ".join(cell.address for cell in sorted(quirk.cells))
        facts.append(f"{quirk.kind} [{places}] from {quirk.start:.3f} until {quirk.end:.3f}")
    if station.size_limit < 125:
        facts.append(f"{station.over_size} reads of over {station.size_limit}")
    return f"# {station.name}: {', '.join(facts)}"


def show(family, seed, start, end, only, with_config):
    plant, history, violations, _ = run_seed(seed, 1, family)
    shown = {
        name
        for name, each in plant.stations.items()
        if not only or {name, each.line.name.partition(".")[0]} & set(only)
    }
    shown |= {host for name in shown for host in getattr(plant.stations[name], "hosts", ())}
    for when in (0.0, *plant.reloads) if with_config else ():
        print(f"# The configuration from {when:.3f} on\n{family.text(plant, when)}")
    for name in sorted(shown & plant.stations.keys()):
        print(_describe(plant.stations[name]))
    for row in plant.rows:
        if shown & {cell.station for cell in (row.source[0], row.target[0], row.status) if cell}:
            keys = configuration.transfer_keys(row, row.since)
            said = " ".join(f"{key}={value}" for key, value in keys.items() if value is not None)
            print(f"# {said}; from {row.since:.3f} until {row.until:.3f}", *row.edits)
    for fault in plant.faults:
        if fault.station in shown:
            print(f"# {fault.station}: {fault.kind} from {fault.start:.3f} until {fault.end:.3f}")
    events = history.trace(plant) + [(each.when, None, f"!! {each.rule}: {each.what}") for each in violations]
    for when, names, text in sorted(events, key=lambda each: each[0]):
        if start <= when <= end and (names is None or shown.intersection(names)):
            print(f"{when:8.3f} {text}")
    return bool(violations)


def _judge(family, check_every, seed):
    began = time.process_time()
    _, _, violations, judged = run_seed(seed, check_every, family)
    return seed, violations, judged, time.process_time() - began


def survey(family, seeds, jobs, rules, check_every):
    counts, broken, spent = Counter(), Counter(), 0.0
    judge = partial(_judge, family, check_every)
    with multiprocessing.Pool(jobs) if jobs > 1 else nullcontext() as pool:
        for seed, violations, judged, seconds in (pool.imap if pool else map)(judge, seeds):
            counts, spent = counts + judged, spent + seconds
            wanted = [each for each in violations if not rules or each.rule.startswith(tuple(rules))]
            for each in {each.rule: each for each in reversed(wanted)}.values():
                broken[each.rule] += 1
                print(f"seed {seed}: {each}", flush=True)
    for name, count in {"plants": len(seeds), "seconds of CPU": round(spent), **counts}.items():
        print(f"{name:62}{count:12,}")
    for rule in family.rules:
        if not rules or rule.__name__.startswith(tuple(rules)):
            print(f"{'plants that break ' + rule.__name__:62}{broken[rule.__name__]:12,}")
    return bool(broken)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--family",
        choices=FAMILIES,
        default="plants",
        help="cells have handshakes, second addresses, logins and kills; steps has each upset at each step of those; "
        "melsec has plants with Mitsubishi PLCs",
    )
    add("--seeds", type=int, help="how many plants; by default 300, or all the steps")
    add("--first", type=int, default=1, help="the first seed")
    add("--jobs", type=int, default=1, help="how many processes")
    add("--rule", nargs="+", metavar="NAME", help="report only the rules whose names begin so, as in p1")
    add(
        "--check-every",
        type=int,
        default=CHECK_EVERY,
        metavar="STEPS",
        help="how often the bridge checks its invariants",
    )
    add("--trace", type=int, metavar="SEED", help="print one plant, and all that happens in it")
    add("--window", type=float, nargs=2, default=(0, math.inf), metavar=("FROM", "UNTIL"), help="trace only this time")
    add("--only", nargs="+", metavar="NAME", help="trace only these units or links, as in: bus gateway plc drive0")
    add("--config", action="store_true", help="begin the trace with each configuration file in full")
    options = parser.parse_args()
    gc.freeze()
    gc.set_threshold(100_000)  # A run keeps nearly all that it makes, so frequent collections find nothing.
    family = FAMILIES[options.family]
    if options.trace is not None:
        return show(family, options.trace, *options.window, options.only, options.config)
    seeds = range(options.first, options.first + (options.seeds or 300))
    if family is STEPS:
        seeds = range(options.first, len(steps.cases()) + 1)[: options.seeds]
    return survey(family, seeds, options.jobs, options.rule, options.check_every)


if __name__ == "__main__":
    sys.exit(main())
