"""`make compat`: runs each scenario on each release and on the tree, and compares the results."""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.compat import recordings
from tests.compat.compare import differences
from tests.compat.plant import ScenarioError
from tests.compat.releases import RELEASES, install
from tests.compat.scenario import play
from tests.compat.scenarios import SCENARIOS


def outdated(scenario, release, results):
    """A recording must be exactly what its release does, so here an addition is a difference too."""
    advice = f"{release}: the recording is not what the release does (`make compat ARGS=--record`)"
    try:
        recorded, _ = recordings.load(scenario, release)
    except FileNotFoundError:
        return [f"{advice}: there is none"]
    results = recordings.comparable(results)
    found = [*differences(recorded, results, scenario.name)] or [*differences(results, recorded, scenario.name)]
    return [f"{advice}: {each}" for each in found]


def compare(scenario, programs, record):
    found, baselines = [], {}
    with tempfile.TemporaryDirectory() as folder:
        try:
            for release in scenario.releases:
                stored = Path(folder, release) if scenario.prepare else None
                if stored:
                    play(scenario.prepare, programs[release], keep=stored)
                results = play(scenario.script, programs[release], stored)
                if record:
                    recordings.save(scenario, release, results, stored)
                found += outdated(scenario, release, results)
                baselines[release] = results, stored
            return found + recordings.judge_tree(scenario, baselines)
        except ScenarioError as error:
            return [*found, str(error)]


def main():
    parser = argparse.ArgumentParser(prog="make compat", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=f"any of {', '.join(SCENARIOS)}; by default all")
    parser.add_argument("--record", action="store_true", help="save what the releases do, for the quick form")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in SCENARIOS]:
        parser.error(f"there is no scenario {unknown[0]}")
    chosen = [SCENARIOS[name] for name in options.names or SCENARIOS]
    programs = {release: install(release) for release in RELEASES}
    failed = 0
    with ThreadPoolExecutor(2) as pool:
        verdicts = pool.map(lambda scenario: compare(scenario, programs, options.record), chosen)
        for scenario, found in zip(chosen, verdicts, strict=True):
            print(f"{'FAIL' if found else 'ok':4} {scenario.name} ({', '.join(scenario.releases)})", flush=True)
            for each in found:
                print(f"  {each}")
            failed += bool(found)
    print(f"{len(chosen) - failed} of {len(chosen)} scenarios agree with the releases.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
