"""Two copies and their status bit, against a PLC's view of what docs/transfers.md promises."""

import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from bridge.transfers.copy import Copy
from bridge.transfers.status import Outcome, StatusBit

EVERY, STALE_AFTER, FALLBACK = 1, 4, b"safe"
ROWS = st.integers(0, 1)


class Row:
    """A transfer, and what is true of it whatever its copy believes."""

    def __init__(self, refresh):
        self.copy = Copy(EVERY, STALE_AFTER, refresh, watched=False)
        self.given = {}  # when the source last gave each value
        self.failed = False
        self.out = self.target = None


class Plant(RuleBasedStateMachine):
    @initialize(refreshes=st.tuples(*[st.sampled_from([0, 3])] * 2), running=st.booleans())
    def start(self, refreshes, running):
        self.now, self.bit, self.rows = 0, StatusBit(), [Row(each) for each in refreshes]
        self.bits_out, self.plc_bit, self.clear_failed_at = [], None, -math.inf
        for row in self.rows:
            self.bit.add(row.copy)
        self.act()
        if running:
            self.run(1, [b"a", b"a"])

    def is_fresh(self, row):
        return not row.failed and self.now < row.given.get(row.target, -math.inf) + STALE_AFTER

    def act(self):
        bit, now = self.bit, self.now
        for row in self.rows:
            bit.judge(row.copy, fresh=now < row.copy.fresh_until(now))
        bit.prepare_one(now)
        for row in self.rows:
            if data := row.copy.begin(now, may_fall_back=bit.allows_fallback(elsewhere=False)):
                assert row.out is None, "one write could overtake another"
                assert data == (FALLBACK if row.failed else next(reversed(row.given)))
                assert data != FALLBACK or (not self.plc_bit and True not in self.bits_out), "it passes for a reading"
                row.out = data
        if (value := bit.begin(now)) is not None:
            assert not value or (all(map(self.is_fresh, self.rows)) and not self.bits_out), "the 1 is a lie"
            self.bits_out.append(value)
        for part in (bit, *bit.copies):
            part.check_invariants()
        wiped = any(row.target is None for row in self.rows)
        if self.plc_bit and not wiped and not all(map(self.is_fresh, self.rows)):
            assert False in self.bits_out or now < self.clear_failed_at + 1, "the 0 is overdue"

    @rule(seconds=st.sampled_from([0.25, 1, STALE_AFTER]))
    def wait(self, seconds):
        self.now += seconds
        self.act()

    @rule(at=ROWS, data=st.sampled_from([b"a", b"a", b"b", None]))
    def read(self, at, data):
        row = self.rows[at]
        row.failed = data is None
        if data:
            row.given.pop(data, None)
            row.given[data] = self.now
            row.copy.source_read(data, self.now, self.now)
        else:
            row.copy.fail(FALLBACK, self.now)
            self.bit.judge(row.copy, fresh=False)
        self.bit.cycle(row.copy, self.now)
        self.act()

    @rule(at=ROWS, confirmed=st.booleans())
    def end_data(self, at, confirmed):
        row = self.rows[at]
        if row.out:
            row.target, row.out = row.out if confirmed else b"torn", None
            if confirmed:
                row.copy.confirmed(self.now)
                self.bit.written(row.copy)
            else:
                row.copy.write_failed(self.now)
            self.act()

    @rule(done=st.booleans(), heard=st.booleans())
    def end_bit(self, done, heard):
        if not self.bits_out:
            return
        if (value := self.bits_out.pop(0)) and self.bit.is_void:
            self.bit.unsent(value)
        else:
            if done:
                assert not value or all(map(self.is_fresh, self.rows)), "the 1 became a lie while it waited"
                self.plc_bit = value
            if not (value or (done and heard)):
                self.clear_failed_at = self.now
            self.bit.ended(value, self.now, Outcome.CONFIRMED if done and heard else Outcome.FAILED)
        self.act()

    @rule()
    def link_has_room(self):
        self.bit.retry()
        for row in self.rows:
            row.copy.retry(self.now)
        self.act()

    @rule()
    def restart_plc(self):
        self.plc_bit = False
        for row in self.rows:
            row.target = None
            row.copy.target_restarted(self.now)
        self.bit.device_restarted()
        self.act()

    def run(self, cycles, values):
        for _ in range(cycles):
            self.wait(EVERY)
            for at, value in enumerate(values):
                self.read(at, value)
            for _ in range(4):
                self.end_data(0, True)
                self.end_data(1, True)
                self.end_bit(True, True)

    @rule(values=st.tuples(*[st.sampled_from([b"a", b"b", None])] * 2))
    def heal(self, values):
        """Whatever went before, a working link soon brings the PLC up to date."""
        self.run(5, values)
        assert [row.target for row in self.rows] == [value or FALLBACK for value in values]
        assert self.plc_bit == all(values)


TestPlant = Plant.TestCase
TestPlant.settings = settings(max_examples=25, stateful_step_count=30)
