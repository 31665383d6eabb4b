"""The bridge in a few simulated plants. `make soak` runs many more."""

from collections import Counter

import pytest

from tests.simulation.generate import generate
from tests.simulation.run import run_seed
from tests.simulation.world import simulate


@pytest.mark.parametrize("first", range(1, 31, 10))
def test_random_plants_keep_every_rule(first):
    counts = Counter()
    for seed in range(first, first + 10):
        _, _, violations, judged = run_seed(seed)
        assert not violations, f"see python -m tests.simulation.run --trace {seed}"
        counts += judged
    assert counts["new values"] and counts["requests of clients"] and counts["failed sources with a fallback"]


def test_a_seed_gives_the_same_run_each_time():
    one, other = ([(when, text) for when, _, text in simulate(p, 3).trace(p)] for p in (generate(3), generate(3)))
    assert one == other
