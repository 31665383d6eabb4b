"""Is a unit alive, and which of its requests fail? No I/O, and no clock of its own.

Some devices keep silent about an address that they lack, so silence about one request does not prove a unit dead.
Each failure therefore counts twice: against its request, and against its unit.

A request is *backed off* after two refusals, or after `limit` tries in a row with no usable reply. A unit is *dead*
after `limit` such tries in a row, if they are good evidence:

    state     good evidence
    NEW       three different requests
    ALIVE     a probe, which is a read that it answered the last time. It is sent after two silences.
              With no read left to probe with: a read, or two writes, that it answered the last time
    DEAD      (any answer makes it ALIVE)

This module only judges. What is backed off or dead is tried within a budget: see admission.py.
"""

import enum
import math
from collections.abc import Callable, Hashable, Iterator
from itertools import islice

import attrs

from bridge.traffic.outcome import HEARD, Meaning
from protocols.model import Fault, Read

LEAST_LIMIT = 3
REFUSALS_LIMIT = 2
PROBE_AFTER = 2
_REMEMBERED = 256  # answered requests
_MOST_FAILURES = 4096
_PROBES_IN_ROTATION = 8
_ENOUGH = 2  # evidence, in which a read counts for two and a write for one: a unit may ignore a write for its value


def limit_for(retries: int) -> int:
    """One more than a request and its retries, so that a single failed request never condemns a unit."""
    return max(LEAST_LIMIT, retries + 2)


class State(enum.Enum):
    NEW = enum.auto()  # it has never answered
    ALIVE = enum.auto()
    DEAD = enum.auto()


class Change(enum.Enum):
    """What a try has shown, beyond its own result."""

    NONE = enum.auto()
    BACKED_OFF = enum.auto()  # the request, for want of a usable reply
    DIED = enum.auto()
    RECOVERED = enum.auto()  # its replies were damaged, and are good again
    RETURNED = enum.auto()  # it was away, so it may have restarted


@attrs.frozen
class Attempt:
    """One try that did not serve its request."""

    key: Hashable
    meaning: Meaning
    fault: Fault
    sent: float
    cost: float  # seconds of the link's time
    limit: int = LEAST_LIMIT
    writes: bool = False
    is_probe: bool = False


@attrs.define
class Failure:
    """The record of a request that failed the last time, or of a dead unit."""

    last: Attempt
    count: int = 0  # in a row
    in_outage: bool = False  # it met several silences, and then the unit answered something else

    @property
    def refused(self) -> bool:
        return self.last.meaning is Meaning.REFUSED

    @property
    def tries_over_limit(self) -> int:
        """Negative until it is backed off."""
        return self.count - (REFUSALS_LIMIT if self.refused else self.last.limit)


@attrs.define
class _Outage:
    """The tries since the unit last answered."""

    evidence: dict[Hashable, int] = attrs.Factory(dict)  # by request, leaving out those that were backed off before
    unanswered: int = 0  # how many of their tries met silence, and not damage
    probe_failed: bool = False
    last_counted: float = -math.inf
    probed: set[Read] = attrs.Factory(set)  # in this round of the probes
    asked: dict[Read, None] = attrs.Factory(dict)  # reads that were wanted while it was dead


class Liveness:
    """A request is known by a key. `troubled` is false exactly while there is no silence and no failure on record."""

    def __init__(self) -> None:
        self.state = State.NEW
        self.troubled = False
        self.heard = -math.inf
        self.silences = 0  # tries in a row with no usable reply
        self._answered: dict[Hashable, Read | None] = {}  # the latest last, each with a read that may serve as a probe
        self._failures: dict[Hashable, Failure] = {}
        self._outage = _Outage()
        self._death: Failure | None = None
        self._limit = LEAST_LIMIT

    def check_invariants(self) -> None:
        assert self.troubled == bool(self.silences or self._failures)
        assert self.dead == bool(self._death) and (self.silences or not self.dead)
        assert len(self._answered) <= _REMEMBERED and len(self._failures) <= _MOST_FAILURES

    @property
    def dead(self) -> bool:
        return self.state is State.DEAD

    @property
    def working(self) -> bool:
        """Whether it answers something, as far as is known."""
        return self.state is State.ALIVE and self.silences < self._limit

    def known_failure(self, key: Hashable) -> Failure | None:
        """Why a request is expected to fail: its unit is dead, or it is backed off."""
        if self._death or not (failure := self._failures.get(key)):
            return self._death
        # While a unit answers nothing at all, one try of each request is enough.
        in_long_outage = self.silences >= self._limit and key in self._outage.evidence
        return failure if in_long_outage or failure.tries_over_limit >= 0 else None

    def speaks_for_the_unit(self, key: Hashable) -> bool:
        """Whether silence about this request is the best evidence to be had."""
        return self.dead or bool(self._outage.evidence.get(key)) or not any(self._answered.values())

    # Probes

    def good_reads(self, allowed: Callable[[Read], bool]) -> Iterator[Read]:
        """Those that it answered the last time, or that failed only in its present outage. The latest first."""
        for key, read in reversed(self._answered.items()):
            if read and (key not in self._failures or self._outage.evidence.get(key)) and allowed(read):
                yield read

    def _untried_read(self, allowed: Callable[[Read], bool]) -> Read | None:
        reads = (read for key, read in reversed(self._answered.items()) if read and key not in self._failures)
        return next(filter(allowed, reads), None)

    def has_untried_read(self, allowed: Callable[[Read], bool]) -> bool:
        return bool(self._untried_read(allowed))

    def next_probe(self, allowed: Callable[[Read], bool]) -> Read | None:
        """A dead unit gets several reads in turn, since it may come back without some of its addresses."""
        if not self.dead:
            return self._untried_read(allowed) if self.silences >= PROBE_AFTER else None
        probed = self._outage.probed
        reads = [*islice(self.good_reads(allowed), _PROBES_IN_ROTATION), *filter(allowed, self._outage.asked)]
        if probed.issuperset(reads):
            probed.clear()
        if read := next((each for each in reads if each not in probed), None):
            probed.add(read)
        return read

    def add_probe(self, key: Hashable, read: Read) -> None:
        """A read was not sent, since the unit is dead. The probes take it in, unless the unit is known to ignore it."""
        asked = self._outage.asked
        if key not in self._answered and key not in self._failures and len(asked) < _PROBES_IN_ROTATION:
            asked[read] = None

    # Evidence

    def served(self, key: Hashable, probe: Read | None, now: float, *, new_value: bool = False) -> Change:
        change = Change.NONE
        if self.troubled:
            failure = self._failures.get(key)
            change = self.answered(key, now)
            self._failures.pop(key, None)
            self.troubled = bool(self._failures)
            # A unit that takes a new value after ignoring the old one was there all along.
            if failure and failure.in_outage and not new_value:
                change = Change.RETURNED
        self.state, self.heard, answered = State.ALIVE, now, self._answered
        if answered.pop(key, self) is self and len(answered) >= _REMEMBERED:
            del answered[next(iter(answered))]
        answered[key] = probe
        return change

    def answered(self, key: Hashable, now: float) -> Change:
        """The unit has replied to a request, in whatever way."""
        was, self.state, self.heard = self.state, State.ALIVE, now
        if not self.silences:
            return Change.NONE
        outage, self._outage, self._death, self.silences = self._outage, _Outage(), None, 0
        was_away = outage.unanswered >= PROBE_AFTER
        explained = was is not State.ALIVE or key in outage.evidence  # the fault was the unit's, not the requests'
        for each, evidence in outage.evidence.items():
            if failure := self._failures.get(each):
                failure.in_outage = was_away and not explained and evidence > 0
                failure.count = 1 if explained else failure.count
        self.troubled = bool(self._failures)
        if explained and was_away:
            return Change.RETURNED
        return Change.RECOVERED if was is State.DEAD else Change.NONE

    def failed(self, attempt: Attempt, now: float, allowed: Callable[[Read], bool]) -> Change:
        """`allowed` says which reads may serve as probes."""
        if attempt.meaning in HEARD:
            change = self.answered(attempt.key, now)
            if attempt.meaning is not Meaning.BUSY:
                self._count_against_request(attempt)
            return change
        if self._death:
            self._death.last = attempt
            self._outage.unanswered += attempt.meaning is Meaning.NO_ANSWER
            return Change.NONE
        if self.heard <= attempt.sent:  # where several are in flight, a later one may have been answered
            self._count_against_unit(attempt, now)
        failure = self._count_against_request(attempt)
        if self.silences >= attempt.limit and self._has_good_evidence(allowed):
            self.state, self._death = State.DEAD, Failure(attempt)
            self._outage.probed.update(filter(None, map(self._answered.get, self._outage.evidence)))
            return Change.DIED
        return Change.NONE if failure.tries_over_limit else Change.BACKED_OFF

    def _count_against_request(self, attempt: Attempt) -> Failure:
        failure = self._failures.pop(attempt.key, None)
        same_kind = failure and failure.refused == (attempt.meaning is Meaning.REFUSED)
        if len(self._failures) >= _MOST_FAILURES:
            del self._failures[next(iter(self._failures))]
        self._failures[attempt.key] = new = Failure(attempt, failure.count + 1 if failure and same_kind else 1)
        self.troubled = True
        return new

    def _count_against_unit(self, attempt: Attempt, now: float) -> None:
        outage, key = self._outage, attempt.key
        if key not in outage.evidence and not self.known_failure(key) and len(outage.evidence) < _MOST_FAILURES:
            was_good = key in self._answered and key not in self._failures
            outage.evidence[key] = (1 if attempt.writes else _ENOUGH) if was_good else 0
        outage.probe_failed |= attempt.is_probe
        if attempt.sent >= outage.last_counted:  # requests that were in flight together met one stall, not several
            self.silences += 1
            outage.last_counted, self._limit = now, attempt.limit
            outage.unanswered += attempt.meaning is Meaning.NO_ANSWER and key in outage.evidence

    def _has_good_evidence(self, allowed: Callable[[Read], bool]) -> bool:
        outage = self._outage
        if self.state is State.NEW:
            return len(outage.evidence) >= LEAST_LIMIT
        if outage.probe_failed:
            return True
        return not self.has_untried_read(allowed) and sum(outage.evidence.values()) >= _ENOUGH
