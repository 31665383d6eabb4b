import pytest

from tests.soak.checker import VERDICTS
from tests.soak.run import BUGS, growth, soak


async def test_a_short_soak(rig):
    counts, samples = await soak(rig, requests=15_000, seed=1, rate=0.01)
    assert {name: counts[name] for name in (*VERDICTS, "internal errors") if counts[name]} == {}
    assert counts["reads"] > 3000 and counts["writes"] > 1000 and counts["faults"] > 30
    early, late = growth(samples)[1]
    assert late <= early + 6


@pytest.mark.parametrize("bug", BUGS)
async def test_the_checker_catches_a_planted_bug(rig, bug):
    counts, _ = await soak(rig, requests=100_000, seed=1, rate=0.03, bug=bug)
    assert counts[BUGS[bug][0]] > 0
