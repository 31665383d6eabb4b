"""Telling a dead unit from a live one that ignores a request, and a restart from a lost reply."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.traffic.liveness import Attempt, Change, Liveness, limit_for
from bridge.traffic.outcome import Meaning, meaning_of
from protocols.modbus.errors import fault_of
from protocols.model import Cause, Fault
from tests.traffic.specs import words

SILENCE = Fault(Cause.TIMEOUT, "no reply")


class Asker:
    """Asks one unit as a channel does. A request's key is a register, and a write's is a name."""

    def __init__(self, *answered):
        self.unit, self.now, self.changes = Liveness(), 0.0, []
        for key in answered:
            self.ask(key)

    @property
    def signs_of_restart(self):
        return sum(Change.MAY_HAVE_RESTARTED in each for each in self.changes)

    def ask(self, key, outcome=lambda key: Meaning.SERVED, *, is_probe=False):
        sent, self.now, writes = self.now, self.now + 1, isinstance(key, str)
        if (meaning := outcome(key)) is Meaning.SERVED:
            change = self.unit.served(key, None if writes else words(key), self.now, writes=writes)
        else:
            attempt = Attempt(key, meaning, SILENCE, sent, 1, writes=writes, is_probe=is_probe)
            change = self.unit.failed(attempt, self.now, lambda read: True)
        self.changes.append(change)
        self.unit.check_invariants()
        if not self.unit.dead and (probe := self.unit.next_probe(lambda read: True)):
            self.ask(probe.start // 16, outcome, is_probe=True)


def silent(key):
    return Meaning.NO_ANSWER


def ignoring(*keys, meaning=Meaning.NO_ANSWER):
    return lambda key: meaning if key in keys else Meaning.SERVED


@pytest.mark.parametrize(
    ("code", "meaning"),
    [(2, "REFUSED"), (4, "REFUSED"), (5, "BUSY"), (6, "BUSY"), (0x0A, "NO_ANSWER"), (0x0B, "NO_ANSWER")],
)
def test_what_an_exception_means(code, meaning):
    assert meaning_of(fault_of(code)) is Meaning[meaning]


@pytest.mark.parametrize("meaning", [Meaning.NO_ANSWER, Meaning.GARBLED])
@given(st.sets(st.integers(1, 6)), st.lists(st.integers(0, 6), min_size=20))
def test_failing_requests_never_cost_one_that_the_unit_answers(meaning, ignored, asked):
    asker = Asker(0)
    for key in asked:
        asker.ask(key, ignoring(*ignored, meaning=meaning))
        assert not any(asker.unit.known_failure(each) for each in set(range(7)) - ignored)
    assert not asker.signs_of_restart


@given(st.sets(st.integers(0, 6), min_size=1), st.lists(st.integers(0, 6), min_size=4, max_size=4))
def test_a_unit_that_goes_dark_is_dead_within_four_tries_and_back_after_one_answer(answered, asked):
    asker = Asker(*answered)
    for key in asked:
        if not asker.unit.dead:
            asker.ask(key, silent)
    assert asker.unit.dead and asker.unit.silences in (3, 4) and asker.unit.known_failure(99)
    asker.ask(asker.unit.next_probe(lambda read: True).start // 16)
    assert asker.changes[-1] is Change.RETURNED and asker.signs_of_restart == 1
    assert not any(asker.unit.known_failure(key) for key in range(100))


def test_more_retries_take_more_silences():
    assert [limit_for(retries) for retries in (0, 1, 2, 5)] == [3, 3, 4, 7]


def test_one_lost_reply_is_no_sign_of_a_restart_but_two_in_a_row_are():
    asker = Asker(0, 1)
    asker.ask(0, silent)
    asker.ask(0)
    assert not asker.signs_of_restart
    asker.ask(0, silent)
    asker.ask(0, ignoring(0))  # it is back for the probe
    assert asker.signs_of_restart == 1


def test_a_range_that_stays_ignored_is_a_sign_of_a_restart_only_when_it_begins():
    asker = Asker(0, 1)
    for _ in range(20):
        asker.ask(0, ignoring(0))
    assert asker.signs_of_restart == 1


def test_two_parts_of_a_joined_read_are_tried_before_its_unit_is_dead():
    asker = Asker(10)
    for key in (10, 10, 11):
        asker.ask(key, silent)
    assert not asker.unit.known_failure(12)
    asker.ask(12, silent)
    assert asker.unit.dead


def test_a_drive_that_takes_writes_and_ignores_all_reads_is_not_dead():
    asker = Asker("command")
    for key in (1, 2, 3) * 5:
        asker.ask(key, silent)
    assert not asker.unit.dead and not asker.unit.known_failure("command")


def test_a_unit_whose_replies_were_all_damaged_has_not_restarted():
    asker = Asker(0, 1)
    for _ in range(2):
        asker.ask(0, lambda key: Meaning.GARBLED)
    assert asker.unit.dead
    asker.ask(1)
    assert asker.changes[-1] is Change.RETURNED and not asker.signs_of_restart


def test_requests_that_were_in_flight_together_meet_one_stall():
    unit = Asker(*range(8)).unit
    for key in range(8):
        unit.failed(Attempt(key, Meaning.NO_ANSWER, SILENCE, 10, 1), 11, lambda read: True)
    assert unit.silences == 1 and not any(unit.known_failure(key) for key in range(8))


def test_two_refusals_back_off_a_request_and_a_busy_reply_does_not():
    asker = Asker(0)
    for meaning in (Meaning.REFUSED, Meaning.REFUSED, *[Meaning.BUSY] * 5):
        asker.ask(meaning.value, lambda key, meaning=meaning: meaning)
    assert asker.unit.known_failure(Meaning.REFUSED.value).refused
    assert not asker.unit.known_failure(Meaning.BUSY.value)


def test_a_dead_unit_is_probed_with_each_allowed_read_in_turn():
    asker = Asker(0, 1, 2)
    for _ in range(2):
        asker.ask(0, silent)
    asker.unit.add_probe(9, words(9))
    probes = [asker.unit.next_probe(lambda read: read != words(1)).start // 16 for _ in range(6)]
    assert probes == [9, 2, 0] * 2  # first what has not been tried
