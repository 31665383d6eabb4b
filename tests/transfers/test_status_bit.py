"""What a status bit says, and when."""

import math

import pytest

from bridge.transfers.copy import Copy
from bridge.transfers.status import Level, Outcome, StatusBit


def say(bit, now, outcome=Outcome.CONFIRMED):
    bit.prepare_one(now)
    if (value := bit.begin(now)) is not None:
        bit.ended(value, now, outcome)
    bit.check_invariants()
    return value


def deliver(bit, copy, now):
    if written := copy.begin(now, may_fall_back=True):
        copy.confirmed(now)
        bit.written(copy)
    bit.judge(copy, fresh=not copy.failed)
    return written


def cycle(bit, copy, now, data=b"a"):
    copy.source_read(data, now, now) if data else copy.fail(None, now)
    bit.judge(copy, fresh=bool(data))
    bit.cycle(copy, now)
    return deliver(bit, copy, now)


def cleared(*periods):
    """Each period is (every, refresh)."""
    bit, copies = StatusBit(), [Copy(every, 100, refresh, watched=False) for every, refresh in periods]
    for copy in copies:
        bit.add(copy)
    assert not bit.is_clear and say(bit, 99) is False and say(bit, 99) is None
    return bit, *copies


def set_at_100(*periods):
    bit, *copies = cleared(*periods)
    for copy in copies:
        assert say(bit, 100) is None
        copy.source_read(b"a", 100, 100)
        deliver(bit, copy, 100)
    assert say(bit, 100) is True and say(bit, 100) is None
    return bit, *copies


@pytest.mark.parametrize(("refresh", "times"), [(0, [101, 102, 103, 104, 105, 106]), (3.5, [103, 106]), (3.6, [104])])
@pytest.mark.parametrize("data", [b"a", None])
def test_the_bit_is_repeated_each_cycle_or_refresh(refresh, times, data):
    bit, copy = set_at_100((1, refresh))
    if not data:
        cycle(bit, copy, 100, None)
        assert say(bit, 100) is False
    said = {}
    for now in range(101, 107):
        written = cycle(bit, copy, now, data)
        if (value := say(bit, now)) is not None:
            said[now] = written, value
    assert said == dict.fromkeys(times, (data, bool(data)))


def test_a_repeated_1_follows_the_data_of_every_copy():
    bit, slow, fast, on_change = set_at_100((2, 0), (1, 0), (1, 2))
    cycle(bit, fast, 101.5)
    assert say(bit, 101.5) is None
    cycle(bit, slow, 102)
    assert bit.prepare_one(102) == [] and say(bit, 102) is None
    cycle(bit, fast, 102.5)
    assert bit.prepare_one(102.5) == [on_change] and say(bit, 102.5) is None
    assert deliver(bit, on_change, 102.5) and say(bit, 102.5) is True


def test_after_a_restart_the_data_goes_again_before_the_1():
    bit, copy = set_at_100((5, 10))
    copy.target_restarted(101)
    bit.device_restarted()
    assert say(bit, 101) is None
    assert deliver(bit, copy, 101) and say(bit, 101) is True and bit.wake_at(101) == math.inf


def test_a_neighbour_that_has_failed_does_not_have_an_unchanged_copy_written():
    bit, parameter, neighbour = set_at_100((1, 3600), (1, 3600))
    cycle(bit, neighbour, 105, None)
    assert say(bit, 105) is False
    assert cycle(bit, neighbour, 110) is None and say(bit, 110) is True and not parameter.is_due


def test_a_shared_bit_does_not_shorten_a_long_refresh():
    bit, parameter, quick = set_at_100((1, 3600), (1, 2))
    for now in range(101, 130):
        cycle(bit, quick, now)
        assert cycle(bit, parameter, now) is None and say(bit, now) is None and not parameter.is_due


def test_a_new_0_does_not_wait_for_the_pause_after_a_failed_1():
    bit, copy = cleared((60, 0))
    cycle(bit, copy, 100)
    assert say(bit, 100, Outcome.FAILED) is True
    bit.judge(copy, fresh=False)
    assert say(bit, 100) is False


@pytest.mark.parametrize(("every", "age", "again"), [(5, 1, False), (5, 1.5, True), (0.5, 0.75, True)])
def test_cyclic_data_goes_again_before_the_1_unless_it_was_written_just_now(every, age, again):
    bit, copy = cleared((every, 0))
    cycle(bit, copy, 100)
    assert bit.prepare_one(100 + age) == [copy] * again


@pytest.mark.parametrize("cause", ["restart", "stale"])
def test_a_1_that_is_out_is_void_once_it_may_be_untrue(cause):
    bit, copy = cleared((1, 0))
    cycle(bit, copy, 100)
    bit.prepare_one(100)
    assert bit.begin(100) is True and not bit.is_void and not bit.allows_fallback(elsewhere=False)
    bit.device_restarted() if cause == "restart" else bit.judge(copy, fresh=False)
    assert bit.is_void and bit.begin(100) is (None if cause == "restart" else False)
    bit.ended(True, 100, Outcome.CONFIRMED)
    assert bit.level is Level.UNKNOWN


@pytest.mark.parametrize("news", [StatusBit.device_restarted, StatusBit.retire, StatusBit.retry])
def test_a_refused_0_is_tried_ever_more_slowly_until_there_is_news(news):
    (bit, copy), now, waits = set_at_100((5, 0)), 101, []
    bit.judge(copy, fresh=False)
    for _ in range(7):
        assert say(bit, now, Outcome.BUSY) is False and say(bit, now) is None
        waits.append(bit.wake_at(now) - now)
        now = bit.wake_at(now)
    assert waits == pytest.approx([0.05, 0.1, 0.2, 0.4, 0.8, 1, 1])
    news(bit)
    assert say(bit, now - 1) is False and bit.is_clear and bit.failed_clears == 0


@pytest.mark.parametrize(("every", "last"), [(0.5, [1, 1]), (2, [1.6, 2])])
def test_a_refused_1_is_tried_ever_more_slowly_down_to_once_a_cycle(every, last):
    (bit, copy), now, waits = cleared((every, 0)), 100, []
    for _ in range(7):
        cycle(bit, copy, now)
        assert say(bit, now, Outcome.BUSY) is True and say(bit, now) is None
        waits.append(bit.wake_at(now) - now)
        now = bit.wake_at(now)
    assert waits == pytest.approx([0.05, 0.1, 0.2, 0.4, 0.8, *last])


@pytest.mark.parametrize("worked", [False, True])
@pytest.mark.parametrize(
    ("outcome", "on_target", "elsewhere"),
    [(Outcome.NO_SUCH_BIT, True, True), (Outcome.FAILED, False, True), (Outcome.BUSY, False, False)],
)
def test_which_failures_of_the_0_let_the_fallback_go(worked, outcome, on_target, elsewhere):
    bit, copy = set_at_100((1, 0)) if worked else (StatusBit(), Copy(1, 4, 0, watched=False))
    bit.add(copy)
    assert not bit.allows_fallback(elsewhere=True)
    say(bit, 101, outcome)
    assert (bit.allows_fallback(elsewhere=False), bit.allows_fallback(elsewhere=True)) == (on_target, elsewhere)


def test_a_bit_out_of_reach_frees_only_the_fallbacks_of_other_devices():
    bit, _ = set_at_100((1, 0))
    bit.device_unreachable()
    assert bit.allows_fallback(elsewhere=True) and not bit.allows_fallback(elsewhere=False)


def test_a_removed_copy_holds_up_neither_the_bit_nor_its_round():
    bit, kept, awaited, stale = set_at_100((1, 0), (5, 0), (5, 0))
    bit.judge(stale, fresh=False)
    assert say(bit, 110) is False
    bit.remove(stale)
    cycle(bit, kept, 110)
    assert say(bit, 110) is None
    bit.remove(awaited)
    assert say(bit, 110) is True
    cycle(bit, kept, 120)
    assert say(bit, 120) is True


def test_a_0_that_overtakes_a_1_does_not_clear_the_bit_while_the_1_is_out():
    bit, copy = cleared((1, 0))
    cycle(bit, copy, 100)
    bit.prepare_one(100)
    assert bit.begin(100) is True and bit.prepare_one(105) == []
    bit.judge(copy, fresh=False)
    assert say(bit, 105) is False and not bit.allows_fallback(elsewhere=False)
    bit.unsent(True)
    assert bit.allows_fallback(elsewhere=False)


def test_a_refresh_of_the_bit_writes_every_copy_first():
    bit, constant, changed = set_at_100((1, 3), (1, 3))
    cycle(bit, changed, 101, b"b")
    assert [cycle(bit, constant, 103), cycle(bit, changed, 103, b"b"), say(bit, 103)] == [b"a", None, None]
    assert deliver(bit, changed, 103) == b"b" and say(bit, 103) is True
