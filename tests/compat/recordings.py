"""The releases' results as they are committed, so that the quick form needs neither git nor a second environment."""

import json
import shutil
from pathlib import Path

from tests.compat.compare import SAID, faults
from tests.compat.corrections import ENTRIES
from tests.compat.releases import TREE
from tests.compat.scenario import play

RECORDED = Path(__file__).parent / "recorded"


def comparable(results):
    return {
        key: {name: each for name, each in value.items() if name != SAID} if isinstance(value, dict) else value
        for key, value in results.items()
    }


def load(scenario, release):
    """The results, and the folder of files that the release stored for this scenario, if it has one."""
    path = RECORDED / release / f"{scenario.name}.json"
    return json.loads(path.read_text("utf-8")), path.with_suffix("") if scenario.prepare else None


def save(scenario, release, results, stored):
    path = RECORDED / release / f"{scenario.name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(laid_out(comparable(results)) + "\n", "utf-8")
    if stored:
        shutil.rmtree(path.with_suffix(""), ignore_errors=True)
        shutil.copytree(stored, path.with_suffix(""))


def laid_out(value, depth=0):
    """JSON with a line for each row, step or record."""
    text, margin = json.dumps(value, ensure_ascii=False), "\n" + " " * (depth + 1)
    if depth and (len(text) <= 400 or not isinstance(value, dict | list)):
        return text
    if isinstance(value, list):
        return "[" + ",".join(margin + laid_out(each, depth + 1) for each in value) + "]"
    items = (f"{json.dumps(key, ensure_ascii=False)}: {laid_out(each, depth + 1)}" for key, each in value.items())
    return "{" + ",".join(margin + each for each in items) + "}"


def judge_tree(scenario, baselines, program=TREE):
    """`baselines` gives each release's results and stored files. The tree runs once for each set of stored files."""
    runs, found = {}, []
    for release, (old, stored) in baselines.items():
        if stored not in runs:
            runs[stored] = play(scenario.script, program, stored)
        found += faults(scenario.name, release, old, runs[stored], ENTRIES)
    return found
