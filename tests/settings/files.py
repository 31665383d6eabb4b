"""Pieces of a configuration file, and what loading one complains of."""

from pathlib import Path

import pytest

from bridge.files.problems import BadFile, Problems
from bridge.settings.load import load
from bridge.settings.points import read_points

MODBUS = 'protocol = "modbus-tcp"\nconnect = "127.0.0.1"\n'
XGK = 'protocol = "xgt"\nconnect = "127.0.0.1"\ncpu = "xgk"\n'


def errors(text):
    with pytest.raises(BadFile) as caught:
        load(Path("f.toml"), text.encode())
    return caught.value.lines


def load_points(path, notation):
    """A points file by itself: its points, and the warnings."""
    problems = Problems()
    points = read_points(path, notation, problems)
    problems.check()
    assert points
    return points, problems.warnings
