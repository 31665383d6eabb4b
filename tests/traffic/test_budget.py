"""Who gets the next try, among requests that are expected to fail."""

import math

from hypothesis import given
from hypothesis import strategies as st

from bridge.traffic.budget import RetryBudget, Ticket
from bridge.traffic.write_history import Rank, WriteHistory, rank_of


class Link:
    """Every try fails, and costs a second of a budget of one fifth."""

    def __init__(self):
        self.now, self.tries = 0.0, []
        self.budget = RetryBudget(0.2, lambda when: None)
        self.budget.longest_try = 1.0

    def ask(self, unit, rank=Rank.REPEAT, stood=0.0, *, calls_back=True):
        retry = (lambda: self.ask(unit, rank, stood)) if calls_back else None
        if permit := self.budget.admit(Ticket(unit, "place", rank, 1.0, self.now, stood=stood, retry=retry), self.now):
            self.tries.append((self.now, unit))
            permit.settle(1.0, self.now)
        self.budget.check_invariants()
        return bool(permit)

    def wait(self, seconds):
        end = self.now + seconds
        while self.budget.due <= end:
            self.now = max(self.now, self.budget.due)
            self.budget.serve(self.now)
        self.now = end


@given(st.lists(st.tuples(st.integers(0, 5), st.sampled_from(Rank), st.floats(0, 4)), min_size=30))
def test_the_share_holds_over_any_stretch_and_nobody_is_left_waiting(asks):
    link = Link()
    for unit, rank, pause in asks:
        link.ask(unit, rank)
        link.wait(pause)
    link.wait(100)
    times = [when for when, _ in link.tries]
    assert all(
        last - first <= (times[last] - times[first]) / 5 + 2.001 for last in range(len(times)) for first in range(last)
    )
    assert {unit for _, unit in link.tries} == {unit for unit, _, _ in asks} and link.budget.due == math.inf


def test_a_command_goes_at_once_though_moving_values_fill_the_budget():
    link = Link()
    for _ in range(100):
        for unit in "abc":
            link.ask(unit, Rank.MOVING)
        link.wait(0.7)
    assert [unit for _, unit in link.tries[-6:]] in ([*"abcabc"], [*"bcabca"], [*"cabcab"])
    assert link.ask("drive", Rank.COMMAND)


def test_among_commands_the_value_that_stood_longest_goes_first():
    link = Link()
    for unit, stood in [(1, 0), (2, 0), (3, 0), ("brief", 6), ("long", 600), ("middle", 60)]:
        link.ask(unit, Rank.COMMAND, stood)
    link.wait(20)
    assert link.tries[3:] == [(5, "long"), (10, "middle"), (15, "brief")]


def test_a_turn_is_kept_for_one_who_asks_seldom():
    link = Link()
    link.ask("quick", calls_back=False)
    assert not link.ask("seldom", calls_back=False)
    for _ in range(1000):
        link.ask("quick", calls_back=False)
        link.wait(0.1)
    assert link.ask("seldom", calls_back=False)


def test_a_value_is_a_command_until_it_keeps_changing_and_again_once_it_rests():
    history = WriteHistory()

    def rank(data, now, *, tried=True, urgent=False):
        untried = history.offer([("place", data)], now, 5, new_after=math.inf)
        for each in untried:
            each.tried = tried
        return rank_of(untried, now, 5, urgent=urgent).name

    assert [rank(b"a", 0), rank(b"a", 1), rank(b"b", 100)] == ["COMMAND", "REPEAT", "COMMAND"]
    assert [rank(bytes([n]), 100 + n, tried=False) for n in (1, 2, 3, 4)] == ["COMMAND"] * 2 + ["MOVING"] * 2
    assert [rank(b"\4", 105, tried=False, urgent=True), rank(b"\4", 110), rank(b"\4", 111)] == ["COMMAND"] * 2 + [
        "REPEAT"
    ]
