"""Transfers that feed each other."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.settings.checks import loops
from bridge.settings.load import load
from tests.rig import STORE, device, transfer

DEVICES = STORE + "".join(
    [
        device("a", connect="127.0.0.1:1", unit=1, write_function="keep"),
        device("alias", connect="127.0.0.1:1"),
        device("neighbour", connect="127.0.0.1:1", unit=2),
        device("b", connect="127.0.0.1:2"),
        device("plc", "xgt", connect="127.0.0.1:3"),
    ]
)


def loaded(*transfers):
    return load(Path("f.toml"), (DEVICES + "".join(transfers)).encode())


def copies(text):
    return [transfer(*each.split()) for each in text.split(",")]


@pytest.mark.parametrize(
    "text",
    [
        "a:hr0 b:hr0, b:hr0 a:hr0",
        "a:hr0 b:hr0, plc:D0 a:hr0, store:hr7 plc:D0, b:hr0 store:hr7",
        "a:hr0 b:hr0 10, b:hr9 a:hr9 10",
        "plc:M1 b:hr0, b:hr0.3 plc:M1.3",
        "a:hr0 b:hr0, b:hr0 alias:hr0",
        "a:hr0 a:hr1 2",
        "a:hr0 alias:hr0",
    ],
)
def test_a_loop_gets_one_warning(text):
    (warning,) = loaded(*copies(text)).warnings
    assert " a loop" in warning


@pytest.mark.parametrize(
    "text",
    [
        "a:hr0 b:hr0, b:hr10 a:hr10",
        "a:hr0 b:hr0 10, b:hr10 a:hr0 10",
        "a:hr0 b:hr0, b:hr0 plc:D0, b:hr0 a:hr1",
        "plc:M1.2 b:hr0.2, b:hr0.3 plc:M1.3",
        "a:hr0 b:hr0, b:hr0 neighbour:hr0",
        "a:ir0 b:hr0, b:hr0 a:hr0",
        "a:hr0 a:hr2 2",
    ],
)
def test_chains_and_neighbours_get_none(text):
    assert loaded(*copies(text)).warnings == []


@pytest.mark.parametrize(("back", "warnings"), [("b:hr0 a:hr1", 1), ("b:hr1 a:hr0", 0)])
def test_each_end_is_as_wide_as_its_type(back, warnings):
    assert len(loaded(transfer("a:hr0", "b:hr0", type="f32", as_="i16"), *copies(back)).warnings) == warnings


def test_the_warning_follows_the_data_and_gives_the_lines():
    line = DEVICES.count("\n") + 1
    (warning,) = loaded(*copies("a:hr0 b:hr0, plc:D0 a:hr0, b:hr0 plc:D0")).warnings
    assert warning.startswith(
        f"f.toml:{line}: a:hr0 -> b:hr0 forms a loop with "
        f"b:hr0 -> plc:D0 (f.toml:{line + 6}), plc:D0 -> a:hr0 (f.toml:{line + 3}), so"
    )


def test_a_long_ring_and_many_loops_are_told_briefly():
    (warning,) = loaded(*(transfer(f"a:hr{at}", f"a:hr{(at + 1) % 2000}") for at in range(2000))).warnings
    assert "and 1996 more" in warning
    warnings = loaded(*(transfer(f"a:hr{at}", f"a:hr{at}") for at in range(50))).warnings
    assert len(warnings) == 11 and warnings[-1].endswith(": 40")


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 4)), min_size=1, max_size=8))
def test_what_is_found_are_loops_and_none_is_left_without_them(rows):
    config = loaded(*(transfer(f"a:hr{start}", f"a:hr{4 * at}", count) for at, (start, count) in enumerate(rows)))

    def feeds(one, other):
        return one.target.read(16 * one.count).overlaps(other.source.read(16 * other.count))

    found = loops.find(config.transfers, config.devices)
    assert all(feeds(loop[at - 1], each) for loop in found for at, each in enumerate(loop))
    left = [each for each in config.transfers if not any(each in loop for loop in found)]
    for _ in rows:
        left = [each for each in left if any(feeds(other, each) for other in left)]
    assert left == []
