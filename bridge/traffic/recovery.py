"""A read of several parts has failed: serve the parts now, and find out what the unit objects to.

A lost reply, a gateway's 0B and a unit that has lost its power all look like a read that the unit ignores. So every
silence in a search is followed by a read that the unit is known to answer, and the search ends if that meets silence
too. A size or a hole is learned only after it has failed twice, with an answer after each failure.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import trio

from bridge.steps import Caller, Done
from bridge.traffic.learned_limits import LearnedLimits
from bridge.traffic.planner import Run
from protocols import bits
from protocols.model import Cause, Fault, Read, Result

T = TypeVar("T")
Found = dict[Read, Result]
Asking = Generator[Read, Result, T]  # yields what to ask, and is sent the result
Search = Asking[Found]
Ask = Callable[[Read, Caller, Done], None]
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall everywhere, whichever of them a run happens to get
_ONE_BY_ONE = 16  # the most parts that are each asked for alone after a silence
_WITNESS_TRIES = 2


def may_be_its_shape(fault: Fault) -> bool:
    """Whether other ranges could fare better: it was refused, cut short or ignored."""
    return fault.is_refusal or _is_silence(fault)


def is_final(fault: Fault) -> bool:
    """Whether the unit has said that the request itself is wrong. A failure of its own may pass."""
    return fault.cause in (Cause.FUNCTION, Cause.ADDRESS, Cause.VALUE)


def _is_silence(result: Result) -> bool:
    return isinstance(result, Fault) and result.cause in (Cause.TIMEOUT, Cause.BAD_REPLY)


def _is_sign_of_life(result: Result) -> bool:
    return isinstance(result, bytes) or result.is_refusal


def share_out(run: Run, result: Result) -> Found:
    if isinstance(result, Fault):
        return dict.fromkeys(run.parts, result)
    return {part: bits.take(result, part.start - run.whole.start, part.size) for part in run.parts}


def search(run: Run, fault: Fault, limits: LearnedLimits, now: float) -> Search:
    """`fault` is what the whole run got."""
    return search_runs([run], fault, limits, now)


def search_runs(runs: Sequence[Run], fault: Fault, limits: LearnedLimits, now: float) -> Search:
    """`fault` is what one transaction for all the runs got."""
    parts = [part for run in runs for part in run.parts]
    if len(parts) == 1 and fault.is_refusal:
        limits.failed_alone(parts[0], now)
    if len(parts) == 1 or not may_be_its_shape(fault):
        return dict.fromkeys(parts, fault)
    searcher = _Searcher(limits, now)
    try:
        if _is_silence(fault):
            yield from searcher.scout(parts)
        if len(runs) == 1:
            return (yield from searcher.explore(runs[0], fault))
        found: Found = {}
        for run in runs:
            result = yield from searcher.ask(run.whole)
            if isinstance(result, Fault) and may_be_its_shape(result):
                found |= yield from searcher.explore(run, result, after=fault)
            else:
                found |= share_out(run, result)
    except _UnitLost as lost:
        return dict.fromkeys(parts, lost.fault or fault)
    return found


class _UnitLost(Exception):
    """The unit answers nothing at present, so its silences say nothing about the ranges."""

    def __init__(self, fault: Fault | None = None) -> None:
        self.fault = fault


class _Searcher:
    def __init__(self, limits: LearnedLimits, now: float) -> None:
        self._limits, self._now = limits, now
        self._witness: Read | None = None  # what the unit has replied to
        self._suspect: Read | None = None  # a scout that met silence

    def scout(self, parts: Sequence[Read]) -> Asking[None]:
        """Most silences mean a dead unit, and each try costs a timeout. So first see whether any part answers at all.

        The scouts are two parts far apart, and others each time: the unit may ignore any of them.
        """
        self._limits.searches += 1
        at = int(self._limits.searches * _GOLDEN % 1 * len(parts))
        for part in (parts[at], parts[(at + len(parts) // 2) % len(parts)]):
            if _is_sign_of_life((yield part)):
                self._witness = part
                return
            self._suspect = part
        raise _UnitLost

    def ask(self, read: Read) -> Asking[Result]:
        """A silence comes back only if the unit has replied to something else since. Raises _UnitLost."""
        result = yield read
        if isinstance(result, bytes):
            self._limits.answered(read)
        if _is_sign_of_life(result):
            self._witness = read
        elif isinstance(result, Fault) and _is_silence(result):
            for _ in range(_WITNESS_TRIES):
                if _is_sign_of_life(heard := (yield self._witness or read)):
                    return result if self._witness else heard
            raise _UnitLost(result)
        return result

    def explore(self, run: Run, fault: Fault, after: Fault | None = None) -> Search:
        """`fault` is what the run got, and `after` what a transaction around it got."""
        if fault.is_refusal:
            self._witness = self._witness or run.whole
        elif len(run.parts) > 1:
            found = yield from self._sift(run)
            if any(isinstance(result, Fault) for result in found.values()):
                return found
        return (yield from self._bisect(run, fault, after))

    def _sift(self, run: Run) -> Search:
        """Find a part that is ignored, at the cost of two silences.

        Bisection would cost one for each halving, while the transfer of that part waits to write its fallback.
        """
        size = 1 if len(run.parts) <= _ONE_BY_ONE else math.isqrt(len(run.parts))
        groups: list[Sequence[Read]] = []
        for at in range(0, len(run.parts), size):
            parts = run.parts[at : at + size]
            groups += [[part] for part in parts] if self._suspect in parts else [parts]
        found: Found = {}
        for group in map(Run.of, groups):
            result = yield from self.ask(group.whole)
            if not (isinstance(result, Fault) and may_be_its_shape(result)):
                found |= share_out(group, result)
                continue
            for part in group.parts:
                found[part] = alone = result if len(group.parts) == 1 else (yield from self.ask(part))
                if isinstance(alone, Fault) and may_be_its_shape(alone):
                    self._limits.failed_alone(part, self._now)
        return found

    def _bisect(self, run: Run, fault: Fault, after: Fault | None) -> Search:
        if len(run.parts) == 1:
            result: Result = fault
            if _is_silence(fault) and not (after and _is_silence(after)):  # it may be the first reply to be lost
                result = yield from self.ask(run.whole)
            if isinstance(result, Fault) and may_be_its_shape(result):
                self._limits.failed_alone(run.whole, self._now)
            return {run.whole: result}
        found: Found = {}
        middle, both_answer = len(run.parts) // 2, True
        left, right = Run.of(run.parts[:middle]), Run.of(run.parts[middle:])
        for half in (left, right):
            result = yield from self.ask(half.whole)
            both_answer &= isinstance(result, bytes)
            if isinstance(result, Fault) and may_be_its_shape(result):
                found |= yield from self._bisect(half, result, None)
            else:
                found |= share_out(half, result)
        if both_answer:
            yield from self._blame_seam_or_size(run, left, right)
        return found

    def _blame_seam_or_size(self, run: Run, left: Run, right: Run) -> Asking[None]:
        """The run has failed once, and both its halves answer."""
        across = Run.of([max(left.parts, key=lambda part: part.start + part.size), right.parts[0]]).whole
        seam = min(left.whole.start + left.whole.size, right.whole.start), right.whole.start
        is_whole = across.size == run.whole.size
        result = yield from self.ask(across)
        if isinstance(result, Fault) and not is_whole:
            result = yield from self.ask(across)
        seam_answers = isinstance(result, bytes)
        if seam_answers and not is_whole:
            result = yield from self.ask(run.whole)
        if isinstance(result, Fault) and may_be_its_shape(result):
            self._limits.failed_together(run.whole, seam, self._now, seam_answers=seam_answers)


def recover(
    run: Run, fault: Fault, limits: LearnedLimits, caller: Caller, ask: Ask, done: Callable[[Found], None]
) -> None:
    recover_runs([run], fault, limits, caller, ask, done)


def recover_runs(
    runs: Sequence[Run], fault: Fault, limits: LearnedLimits, caller: Caller, ask: Ask, done: Callable[[Found], None]
) -> None:
    """Carry out a search."""
    # Its timeouts may outlast the client's patience, every time. So one search of a unit at a time is seen through.
    if detached := not (caller.background or fault.is_refusal or limits.searching):
        caller, limits.searching = Caller(caller.name), True
    steps = search_runs(runs, fault, limits, trio.current_time())
    results: list[Result | None] = []
    looping = False

    def go_on(result: Result | None) -> None:
        # A loop, not recursion: a dead unit refuses hundreds of parts at once.
        nonlocal looping
        results.append(result)
        if looping:
            return
        looping = True
        while results:
            last = results.pop()
            try:
                read = next(steps) if last is None else steps.send(last)
            except StopIteration as end:
                if detached:
                    limits.searching = False
                done(end.value)
                return
            ask(read, caller, go_on)
        looping = False

    go_on(None)
