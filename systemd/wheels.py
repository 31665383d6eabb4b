"""Installs a wheel and what it requires for another processor or Python: wheels.py WHEEL FOLDER ARCH PYTHON GLIBC.

pip picks wheels for a foreign platform, but judges environment markers for its own, so requirements are followed here.
"""

import subprocess
import sys
import tempfile
from importlib.metadata import distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "armhf": "armv7l"}
CONSTRAINTS = Path(__file__).parents[1] / "constraints.txt"


def pip_command(machine: str, python: str, glibc: str) -> list[str]:
    # Given one manylinux_2_N, pip does not take the older levels as well.
    levels = [f"manylinux_2_{minor}" for minor in range(int(glibc.split(".")[1]), 16, -1)] + ["manylinux2014"]
    return [
        *(sys.executable, "-m", "pip", "--disable-pip-version-check", "install", "--quiet", "--no-compile"),
        *("--no-deps", "--only-binary=:all:", "--implementation=cp", f"--python-version={python}"),
        f"--abi=cp{python.replace('.', '')}",
        f"--constraint={CONSTRAINTS}",
        *(f"--platform={level}_{machine}" for level in levels),
    ]


def install(pip: list[str], wanted: list[str], folder: str) -> list[str]:
    """Returns those that could not be had."""
    done = subprocess.run([*pip, "--target", folder, *wanted], stderr=subprocess.PIPE, text=True)
    if done.returncode == 0:
        return []
    if len(wanted) == 1:
        print(done.stderr, file=sys.stderr)
        return wanted
    with tempfile.TemporaryDirectory() as scratch:  # pip stops at the first that fails
        return [name for each in wanted for name in install(pip, [each], scratch)] or wanted


def unmet(folder: str, markers: dict[str, str]) -> list[Requirement]:
    """What the bridge needs and the folder lacks, as far as the packages in it tell."""
    present = {canonicalize_name(each.name): each for each in distributions(path=[folder])}
    found = [Requirement("fieldbridge[opcua]")]
    for parent in found:
        if package := present.get(canonicalize_name(parent.name)):
            if package.version not in parent.specifier:
                sys.exit(f"{parent} is needed, but constraints.txt gives {package.version}")
            for child in map(Requirement, package.requires or ()):
                applies = (
                    not child.marker or child.marker.evaluate({**markers, "extra": extra})
                    for extra in ("", *parent.extras)
                )
                if any(applies) and child not in found:
                    found.append(child)
    return [each for each in found if canonicalize_name(each.name) not in present]


def main(wheel: str, folder: str, architecture: str, python: str, glibc: str) -> None:
    if not (machine := MACHINES.get(architecture)):
        sys.exit(f"ARCH must be one of {', '.join(MACHINES)}, not {architecture}")
    pip = pip_command(machine, python, glibc)
    markers = {
        "platform_machine": machine,
        "python_version": python,
        "python_full_version": f"{python}.0",
        "implementation_version": f"{python}.0",
    }
    wanted, missing = [wheel], []
    while wanted:
        missing += install(pip, wanted, folder)
        wanted = sorted({each.name for each in unmet(folder, markers)} - set(missing))
    if missing:
        sys.exit(
            f"Found no wheel of {', '.join(missing)} for {architecture}, Python {python} and glibc {glibc}. "
            "See Install in docs/operations.md."
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
