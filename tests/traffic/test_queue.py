"""Whose turn it is on a link."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.steps import Caller
from bridge.traffic.job import Job, Order
from bridge.traffic.liveness import Attempt
from bridge.traffic.outcome import Meaning
from bridge.traffic.queue import WRITES_IN_A_ROW, JobQueue
from bridge.traffic.units import Units
from protocols.modbus.addresses import HR
from protocols.model import Cause, Fault, Write
from tests.traffic.specs import spec_of, words

SPEC = spec_of()


class Link:
    def __init__(self):
        self.turns, self.units, self.clients = JobQueue(), Units(), {}

    def add(self, kind, due=0, unit=1, period=math.inf, at=0):
        """`kind` is urgent, write, poll, or the name of a client who reads."""
        target = self.units.get(SPEC, unit)
        if kind in ("urgent", "write"):
            order = Order.writing(SPEC, target, Write(HR, 16 * at, 16, b"\0\0"))
        else:
            order = Order.reading(SPEC, target, words(0), limit=2000)
        caller = Caller(kind, background=kind == "poll", urgent=kind == "urgent", due=due, period=period)
        job = Job(order, caller if kind == "poll" else self.clients.setdefault(kind, caller), None, 0)
        self.turns.add(job)
        return job

    def drain(self):
        return [self.turns.take(0) for _ in range(self.turns.size)]


def fall_silent(job):
    attempt = Attempt("some request", Meaning.NO_ANSWER, Fault(Cause.TIMEOUT, "no reply"), 0, 1)
    job.order.unit.liveness.failed(attempt, 0, lambda read: True)


KINDS = ["urgent", "write", "write", "write", "poll", "poll", "a", "b"]


@given(st.lists(st.tuples(st.sampled_from([*KINDS, "take", "take", "withdraw"]), st.integers(0, 9)), min_size=30))
def test_every_turn_keeps_the_order_of_precedence(steps):
    link, waiting, wrote = Link(), [], 0
    for step, number in [*steps, *[("take", 0)] * len(steps)]:
        if step in KINDS:
            waiting.append(link.add(step, number))
        elif waiting and step == "withdraw":
            link.turns.remove(waiting.pop(number % len(waiting)))
        elif waiting:
            job, kinds = link.turns.take(0), {each.caller.name for each in waiting}
            kind, reads_wait = job.caller.name, bool(kinds - {"urgent", "write"})
            assert job is min((each for each in waiting if each.caller.name == kind), key=lambda each: each.caller.due)
            if "urgent" in kinds:
                assert kind == "urgent"
            elif "write" in kinds:
                assert (kind == "write") == (wrote < WRITES_IN_A_ROW or not reads_wait)
            wrote = wrote + (kind == "write" and reads_wait) if job.order.writes else 0
            waiting.remove(job)
        assert link.turns.size == len(waiting) and set(link.turns.jobs()) == set(waiting)


def test_all_the_polls_together_take_turns_with_each_client():
    link = Link()
    for kind in ["poll"] * 4 + ["a"] * 3 + ["b"]:
        link.add(kind)
    assert [job.caller.name for job in link.drain()] == ["poll", "a", "b", "poll", "a", "poll", "a", "poll"]


def test_the_polls_of_a_unit_that_has_just_kept_silent_give_way():
    link = Link()
    silent, other = link.add("poll", due=0, unit=1), link.add("poll", due=0.5, unit=2)
    fall_silent(silent)
    assert link.drain() == [other, silent]


@pytest.mark.parametrize("kind", ["urgent", "write"])
def test_the_writes_for_a_unit_that_has_just_failed_go_last(kind):
    link = Link()
    jobs = [link.add(kind, unit=unit) for unit in (1, 2, 1, 3)]
    fall_silent(jobs[0])
    link.turns.failed(jobs[0], 0)
    assert link.drain() == [jobs[1], jobs[3], jobs[0], jobs[2]]


def test_overdue_polls_alternate_with_the_shortest_period_and_equals_keep_their_order():
    link = Link()
    meters = [link.add("poll", due=due, period=1) for due in (-1, -2, -3, -4)]
    command = link.add("poll", due=5, period=0.1)
    assert link.drain() == [command, meters[3], meters[0], meters[2], meters[1]]


def test_a_full_queue_turns_away_the_client_who_holds_most():
    link = Link()
    flood = [link.add("a") for _ in range(5)]
    more, other = (Job(flood[0].order, caller, None, 0) for caller in (link.clients["a"], Caller("b")))
    assert link.turns.make_room(more) is more
    assert link.turns.make_room(other) is flood[-1]
    assert link.drain() == flood[:-1]


def test_a_short_period_keeps_its_turn_after_many_polls_have_come_and_gone():
    link = Link()
    slow, quick = link.add("poll", due=10), link.add("poll", due=20, period=1)
    for _ in range(100):
        assert link.add("poll", due=5) is link.turns.take(0)
    assert [link.turns.take(30), link.turns.take(30)] == [quick, slow]


@pytest.mark.parametrize(("silences", "now", "write_first"), [(1, 11, True), (2, 11.9, False), (2, 12, True)])
def test_reads_get_as_long_as_a_write_to_a_silent_unit_took_and_no_longer(silences, now, write_first):
    link = Link()
    failed = link.add("write")
    link.turns.take(10).sent = 10
    write, read = link.add("write"), link.add("a", unit=2)
    for _ in range(silences):
        fall_silent(failed)
    link.turns.failed(failed, 11)
    assert [link.turns.take(now), link.turns.take(now)] == ([write, read] if write_first else [read, write])


def test_an_urgent_write_stays_ahead_when_its_unit_falls_silent():
    link = Link()
    write, urgent = link.add("write"), link.add("urgent")
    fall_silent(write)
    link.turns.sort_writes(write.order.unit)
    assert link.drain() == [urgent, write]


@pytest.mark.parametrize(("unit", "at", "may"), [(1, 0, False), (1, 1, True), (2, 0, True)])
def test_only_a_write_to_another_place_may_go_between_the_parts_of_a_long_one(unit, at, may):
    link = Link()
    link.add("write")
    begun = link.turns.take(0)
    assert not link.turns.may_interrupt(begun)
    withdrawn, _ = link.add("write", at=9), link.add("write", unit=unit, at=at)
    link.turns.remove(withdrawn)
    assert link.turns.may_interrupt(begun) == may


def test_reads_with_a_write_queued_between_them_are_no_companions():
    link = Link()
    link.add("write")
    before, _, after, also_after = (link.add(kind) for kind in ("a", "write", "b", "c"))
    link.turns.remove(after)
    assert link.turns.reads.companions(after, before.order.read) == [also_after]


@pytest.mark.parametrize(("kind", "turn"), [("urgent", 0), ("write", 1)])
def test_after_a_row_of_writes_to_a_silent_unit_only_an_urgent_one_goes_before_a_read(kind, turn):
    link = Link()
    fall_silent(link.add("a"))
    for _ in range(WRITES_IN_A_ROW):
        assert link.add("write") is link.turns.take(0)
    last = link.add(kind)
    assert link.drain().index(last) == turn
