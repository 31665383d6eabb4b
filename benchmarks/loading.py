"""How long a file takes to load when many devices share one points file."""

import argparse
import resource
import subprocess
import sys
from pathlib import Path
from statistics import median

from benchmarks.plant import judged, table
from benchmarks.rig import ROOT, Rig
from benchmarks.tally import note

DEVICES, POINTS, LIMIT = 1000, 100, 4


def _cpu_of_check(file: Path) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "bridge", "check", "--quiet", file], cwd=ROOT, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def shared_points(rig: Rig, options: argparse.Namespace) -> None:
    """Each device has a table of its own. `check` opens nothing, so the addresses are never dialled."""
    rows = "".join(f"p{point},hr{2 * point},f32,V\n" for point in range(POINTS))
    (rig.folder / "points.csv").write_text("name,address,type,unit\n" + rows)
    tables = [
        table(f"[device.m{at}]", protocol="modbus-tcp", connect=f"127.0.0.1:{10_000 + at}", points="points.csv")
        for at in range(DEVICES)
    ]
    one, many = rig.folder / "one.toml", rig.folder / "many.toml"
    one.write_text(tables[0])
    many.write_text("".join(tables))
    rounds = [(_cpu_of_check(one), _cpu_of_check(many)) for _ in range(3)]
    alone, together = map(median, zip(*rounds, strict=True))
    ratio = together / alone
    note("shared points file", one=alone, many=together, ratio=ratio)
    print(f"  `check` takes {alone:.2f} s of CPU for one device, and {together:.2f} s for {DEVICES:,}")
    print(f"  => {ratio:.2f} times as long (at most {LIMIT}): {judged(ratio, LIMIT)}")
