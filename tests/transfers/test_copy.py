"""What a transfer's target is owed, and when."""

import math

import pytest

from bridge.transfers.copy import Copy


def holding(data=b"a", refresh=10, *, watched=False):
    """Read at 99, and confirmed at 100."""
    copy = Copy(1, 4, refresh, watched=watched)
    copy.source_read(data, 99, 100)
    assert write(copy, 100) == data
    return copy


def write(copy, now):
    copy.check_invariants()
    if data := copy.begin(now, may_fall_back=True):
        copy.confirmed(now)
    return data


def cycle(copy, data, now):
    copy.source_read(data, now, now)
    return write(copy, now)


@pytest.mark.parametrize(("refresh", "times"), [(0, [101, 102, 103, 104, 105, 106]), (3.5, [103, 106]), (3.6, [104])])
def test_an_unchanged_value_is_written_in_the_cycle_nearest_to_its_refresh(refresh, times):
    copy = holding(refresh=refresh)
    assert [now for now in range(101, 107) if cycle(copy, b"a", now)] == times


def test_a_value_that_changes_back_while_the_change_is_out_is_written_again():
    copy = holding()
    copy.source_read(b"b", 101, 101)
    copy.begin(101, may_fall_back=False)
    assert cycle(copy, b"a", 102) is None
    copy.confirmed(102)
    assert copy.fresh_until(0) == 105 and write(copy, 102) == b"a"


def test_a_copy_ages_from_when_the_source_last_gave_what_the_target_holds():
    copy = holding()
    assert copy.fresh_until(0) == 103
    copy.source_read(b"a", 101, 101.5)
    copy.source_read(b"b", 102, 102)
    assert copy.fresh_until(0) == 105
    copy.begin(102, may_fall_back=False)
    copy.source_read(b"b", 103, 103)
    copy.confirmed(104)
    assert copy.fresh_until(0) == 107 and not copy.is_due


def test_a_restarted_target_is_written_at_once_but_once_a_second_at_most():
    copy = holding()
    copy.target_restarted(101)
    assert write(copy, 101) == b"a"
    copy.target_restarted(101.25)
    assert write(copy, 101.25) is None and copy.retry_at == 102
    assert cycle(copy, b"a", 102) == b"a"
    copy.target_restarted(102.25)
    assert write(copy, 102.25) is None and write(copy, 103) == b"a"


def test_a_restarted_target_gains_no_freshness_until_it_is_written():
    copy = holding()
    copy.target_restarted(102)
    copy.source_read(b"a", 102, 102)
    assert copy.fresh_until(0) == 103 and write(copy, 102) == b"a"


def test_a_restarted_target_does_not_get_a_command_that_has_gone_stale():
    copy = holding()
    copy.target_restarted(104)
    assert write(copy, 104) is None and cycle(copy, b"b", 105) == b"b"


def test_a_retry_sends_the_newest_value_or_nothing():
    copy = holding()
    copy.retry(101)
    assert write(copy, 101) is None
    copy.source_read(b"b", 101, 101)
    copy.begin(101, may_fall_back=False)
    copy.write_failed(101)
    copy.retry(101.5)
    assert write(copy, 101.5) == b"b"


def test_a_failed_read_is_no_reason_to_write_an_unchanged_value():
    copy = holding()
    copy.fail(None, 101)
    assert cycle(copy, b"a", 102) is None and copy.fresh_until(0) == 106


def test_a_watched_target_must_be_heard():
    copy = holding(watched=True)
    copy.source_read(b"a", 103, 103)
    assert [copy.fresh_until(heard) for heard in (0, 102, 104)] == [104, 106, 107]
    assert [copy.needs_contact(*each) for each in ((0, 101.4), (0, 101.5), (101, 102))] == [False, True, False]
    assert not holding().needs_contact(0, 200)


def test_refused_data_is_stale_and_waits_for_the_next_cycle():
    copy = holding()
    copy.source_read(b"b", 101, 101)
    copy.begin(101, may_fall_back=False)
    copy.write_failed(101)
    assert copy.fresh_until(101) == -math.inf and write(copy, 102) is None
    assert copy.held is None and cycle(copy, b"a", 102) == b"a"


@pytest.mark.parametrize("news", ["restart", "retry", "data"])
def test_a_refused_fallback_is_tried_ever_more_slowly_until_there_is_news(news):
    copy, now, waits = holding(), 101, []
    copy.fail(b"0", now)
    assert copy.begin(now, may_fall_back=False) is None
    for _ in range(7):
        assert copy.urgent and copy.begin(now, may_fall_back=True) == b"0"
        copy.write_failed(now)
        assert write(copy, now) is None
        waits.append(copy.retry_at - now)
        now = copy.retry_at
    assert waits == pytest.approx([0.05, 0.1, 0.2, 0.4, 0.8, 1, 1])
    if news == "data":
        copy.source_read(b"b", now - 1, now - 1)
    else:
        (copy.retry if news == "retry" else copy.target_restarted)(now - 1)
    assert write(copy, now - 1) and not copy.urgent and copy.failures == 0


def test_a_fallback_does_not_pay_for_the_refusal_of_the_data_before_it():
    copy = holding()
    copy.source_read(b"b", 101, 101)
    copy.begin(101, may_fall_back=False)
    copy.fail(b"0", 101)
    copy.write_failed(101)
    assert write(copy, 101) == b"0"


@pytest.mark.parametrize("fallback", [b"0", None])
def test_data_that_never_left_gives_way_to_the_fallback(fallback):
    copy = holding()
    copy.source_read(b"b", 101, 101)
    copy.begin(101, may_fall_back=False)
    copy.fail(fallback, 101)
    assert copy.is_due == bool(fallback)
    copy.unsent()
    assert copy.is_due == bool(fallback) and write(copy, 101) == fallback


def test_a_write_that_the_status_bit_asked_for_is_still_owed_after_an_unchanged_reading():
    copy = holding()
    copy.rewrite()
    assert cycle(copy, b"a", 101) == b"a"
