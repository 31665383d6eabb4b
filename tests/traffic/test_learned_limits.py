"""What a unit's refusals rule out, and for how long."""

import pytest

from bridge.traffic.learned_limits import REMEMBER, LearnedLimits
from protocols.modbus.addresses import HR, IR
from tests.traffic.specs import words


def joins(lessons, first, last, area=HR):
    return lessons.may_join(words(first, 1, area), words(last, 1, area), words(first, last + 1 - first, area))


def test_no_shared_read_crosses_a_seam_until_it_is_forgotten():
    lessons = LearnedLimits()
    assert joins(lessons, 4, 5)
    lessons.failed_together(words(0, 10), (80, 80), 1, seam_answers=False)
    assert [joins(lessons, *each) for each in ((3, 4), (4, 5), (5, 6), (4, 5, IR))] == [True, False, True, True]
    lessons.forget_old(REMEMBER)
    assert not joins(lessons, 4, 5)
    lessons.forget_old(REMEMBER + 1)
    assert joins(lessons, 4, 5)


def test_a_part_that_fails_alone_joins_nothing_until_it_answers():
    lessons = LearnedLimits()
    lessons.failed_alone(words(5), 0)
    assert [joins(lessons, at, at + 1) for at in (3, 4, 5)] == [True, False, False]
    lessons.answered(words(5))
    assert joins(lessons, 4, 5)


def test_a_shared_read_stays_halfway_between_what_worked_and_what_was_too_large():
    lessons = LearnedLimits()
    lessons.answered(words(0, 10))
    lessons.failed_together(words(0, 20), (160, 160), 0, seam_answers=True)
    assert joins(lessons, 0, 14) and not joins(lessons, 0, 15)


@pytest.mark.parametrize(
    ("keys", "lasts"), [({"sure": True}, REMEMBER), ({"sure": False}, 60), ({"sure": False, "heard": 99}, 10)]
)
def test_writes_go_apart_for_longer_each_time_unless_the_unit_was_away(keys, lasts):
    lessons = LearnedLimits()
    lessons.failed_joined("key", 100, sure=False)
    assert lessons.goes_apart("key", 109) and not lessons.goes_apart("key", 110)
    lessons.failed_joined("key", 200, **keys)
    assert lessons.goes_apart("key", 199 + lasts) and not lessons.goes_apart("key", 200 + lasts)
    lessons.worked_joined("key")
    assert not lessons.goes_apart("key", 200)
