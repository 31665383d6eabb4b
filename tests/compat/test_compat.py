"""The quick form of `make compat`: the tree against what the releases were recorded to do."""

import dataclasses
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.compat import recordings
from tests.compat.compare import Conflict, Like
from tests.compat.corrections import ENTRIES
from tests.compat.releases import RELEASES, ROOT, TREE
from tests.compat.scenarios import SCENARIOS

PRELOADED = dataclasses.replace(TREE, preloaded=True)


def judge(scenario, program=PRELOADED):
    baselines = {release: recordings.load(scenario, release) for release in scenario.releases}
    return recordings.judge_tree(scenario, baselines, program)


def test_the_tree_does_what_the_releases_did():
    with ThreadPoolExecutor(3) as pool:
        verdicts = pool.map(judge, [each for each in SCENARIOS.values() if each.quick])
    found = [fault for verdict in verdicts for fault in verdict]
    assert not found, "\n".join(found)


def test_a_bug_in_the_program_is_found(tmp_path):
    """Python imports `sitecustomize` at start. This one sends an XGB a bit by its XGK number."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os, socket\n"
        "def faulty(send):\n"
        "    return lambda to, data, *rest: send(to, bytes(data).replace(b'%MX172C', b'%MX2764'), *rest)\n"
        "os.write, socket.socket.send = faulty(os.write), faulty(socket.socket.send)\n"
    )
    faulty = dataclasses.replace(PRELOADED, environment={"PYTHONPATH": f"{ROOT}:{tmp_path}"})
    found = judge(SCENARIOS["fenet_routes"], faulty)
    assert found and all("as_xgk write %MX2764=01/to devices" in each or "read %MX2764" in each for each in found)


def test_each_scenario_is_recorded_for_its_releases_and_nothing_else_is():
    wanted = {f"{release}/{name}.json" for name, each in SCENARIOS.items() for release in each.releases}
    assert {f"{path.parent.name}/{path.name}" for path in recordings.RECORDED.glob("*/*.json")} == wanted


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.paths[0])
def test_a_correction_names_a_scenario_that_runs_on_its_releases(entry):
    for path in entry.paths:
        assert set(entry.releases) <= set(SCENARIOS[path.partition("/")[0]].releases)
    assert entry.releases and entry.reason


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.paths[0])
def test_an_entry_with_no_new_value_leaves_it_to_another_release(entry):
    if isinstance(entry, Conflict):
        others = {RELEASES[-1]}
    else:
        others = {each.release for each in entry.now.values() if isinstance(each, Like)}
    assert others <= set(RELEASES) - set(entry.releases)


def test_recordings_hold_nothing_of_the_machine_that_made_them():
    for path in recordings.RECORDED.rglob("*"):
        if path.is_file():
            assert not re.search(rb"/(tmp|home|work|root|dev/pts)/|https?://", path.read_bytes()), path
