"""What a unit's refusals rule out, and for how long."""

import pytest

from bridge.traffic.learned_limits import REMEMBER, LearnedLimits
from protocols.modbus.addresses import HR, IR
from tests.traffic.specs import words


def joins(limits, first, last, area=HR):
    return limits.may_join(words(first, 1, area), words(last, 1, area), words(first, last + 1 - first, area))


def test_no_shared_read_crosses_a_seam_until_it_is_forgotten():
    limits = LearnedLimits()
    assert joins(limits, 4, 5)
    limits.failed_together(words(0, 10), (80, 80), 1, seam_answers=False)
    assert [joins(limits, *each) for each in ((3, 4), (4, 5), (5, 6), (4, 5, IR))] == [True, False, True, True]
    limits.forget_old(REMEMBER)
    assert not joins(limits, 4, 5)
    limits.forget_old(REMEMBER + 1)
    assert joins(limits, 4, 5)


def test_a_part_that_fails_alone_joins_nothing_until_it_answers():
    limits = LearnedLimits()
    limits.failed_alone(words(5), 0)
    assert [joins(limits, at, at + 1) for at in (3, 4, 5)] == [True, False, False]
    limits.answered(words(5))
    assert joins(limits, 4, 5)


def test_a_shared_read_stays_halfway_between_what_worked_and_what_was_too_large():
    limits = LearnedLimits()
    limits.answered(words(0, 10))
    limits.failed_together(words(0, 20), (160, 160), 0, seam_answers=True)
    assert joins(limits, 0, 14) and not joins(limits, 0, 15)


@pytest.mark.parametrize(
    ("keys", "lasts"), [({"sure": True}, REMEMBER), ({"sure": False}, 60), ({"sure": False, "heard": 99}, 10)]
)
def test_writes_go_apart_for_longer_each_time_unless_the_unit_was_away(keys, lasts):
    limits = LearnedLimits()
    limits.failed_joined("key", 100, sure=False)
    assert limits.goes_apart("key", 109) and not limits.goes_apart("key", 110)
    limits.failed_joined("key", 200, **keys)
    assert limits.goes_apart("key", 199 + lasts) and not limits.goes_apart("key", 200 + lasts)
    limits.worked_joined("key")
    assert not limits.goes_apart("key", 200)
