"""The released commits, and the programs that the scenarios run."""

import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

# Oldest first. For a new release, add its commit and run `make compat ARGS=--record`.
RELEASES = ["1b1e092", "0e9ae55"]

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Program:
    command: Path
    environment: dict[str, str] = field(default_factory=dict)
    preloaded: bool = False  # Only the tree can be started by tests/preloaded.py.


TREE = Program(Path(sys.executable).with_name("fieldbridge"), {"PYTHONPATH": str(ROOT)})


def install(release):
    """Installs a commit as its users did, with the versions of libraries that it was tested with."""
    folder = ROOT / "build" / "compat" / release
    source, venv, finished = folder / "source", folder / "venv", folder / "installed"
    if not finished.exists():
        archive = subprocess.run(["git", "-C", ROOT, "archive", release], capture_output=True)
        if archive.returncode:
            sys.exit(f"Release {release} is not in this checkout's git history. Try `git fetch --unshallow`.")
        print(f"Installing {release} into {folder.relative_to(ROOT)}", flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        source.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        # Without -I, pip could find the tree through PYTHONPATH and take it for the installed package.
        pip = [venv / "bin/python", "-I", "-m", "pip", "--disable-pip-version-check", "install", "--quiet"]
        subprocess.run([*pip, "-c", source / "constraints.txt", source], check=True)
        finished.touch()
    return Program(venv / "bin/fieldbridge")
