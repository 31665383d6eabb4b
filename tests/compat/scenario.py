"""What a scenario is, and how one is run."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from tests.compat.plant import Plant, ScenarioError
from tests.compat.releases import RELEASES


@dataclass(frozen=True)
class Scenario:
    script: Callable
    since: str
    quick: bool
    prepare: Callable | None

    @property
    def name(self):
        return self.script.__name__

    @property
    def releases(self):
        return RELEASES[RELEASES.index(self.since) :]


SCENARIOS: dict[str, Scenario] = {}


def scenario(since=RELEASES[0], quick=True, prepare=None):
    """`since` is the first release that has what the script uses, and `quick` puts it into `make test`.

    `prepare` is a script that only a release runs. What it leaves in the folder `stored` is there when `script` starts.
    """

    def register(script):
        SCENARIOS[script.__name__] = Scenario(script, since, quick, prepare)
        return script

    return register


def play(script, program, stored=None, keep=None):
    """Returns the script's results. `stored` is copied in before it, and copied out to `keep` after it."""
    with tempfile.TemporaryDirectory() as name, closing(Plant(program, folder := Path(name).resolve())) as plant:
        (folder / "stored").mkdir()
        (folder / "log").touch()
        if stored:
            shutil.copytree(stored, folder / "stored", dirs_exist_ok=True)
        try:
            script(plant)
        except (ScenarioError, OSError) as error:
            last, log = [*plant.results][-1:], (folder / "log").read_text()[-2000:]
            raise ScenarioError(f"{script.__name__} on {program.command}: {error}, after {last}\n{log}") from error
        if keep:
            shutil.copytree(folder / "stored", keep)
        return plant.results
