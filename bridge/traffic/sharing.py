"""Several waiting reads as one transaction."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable

import attrs

from bridge.steps import Caller, Done
from bridge.traffic import recovery
from bridge.traffic.job import Job, Order
from bridge.traffic.planner import Run
from protocols.model import Fault, Read, Result

Submit = Callable[[Order, Caller, Done], None]


class WaitingReads:
    """The queued reads that may have company, by unit and area, sorted by start."""

    def __init__(self) -> None:
        self._indexes: dict[object, list[tuple[int, int, Job]]] = defaultdict(list)
        self._longest = self._serial = 0

    def add(self, job: Job) -> None:
        unit, read = job.order.unit, job.order.read
        assert read
        self._serial += 1
        job.epoch, job.entry = unit.writes_queued, (read.start, self._serial, job)
        insort(self._indexes[unit, read.area], job.entry)
        if read.size > self._longest:
            self._longest = read.size

    def remove(self, job: Job) -> None:
        assert job.entry and job.order.read
        index = self._indexes[job.order.unit, job.order.read.area]
        del index[bisect_left(index, job.entry)]
        job.entry = None

    def companions(self, job: Job, read: Read) -> list[Job]:
        """Those that overlap or touch `read`, or each other, and that have no write between them and it."""
        order, low, high = job.order, read.start, read.start + read.size
        index = self._indexes[order.unit, read.area]
        found: list[Job] = []
        middle = bisect_left(index, (low,))
        none_above = middle == len(index) or index[middle][0] > high
        if none_above and (not middle or index[middle - 1][0] + self._longest < low):
            return found  # by far the most common case
        for at, step in ((middle, 1), (middle - 1, -1)):
            while 0 <= at < len(index):
                start, _, other = index[at]
                if start > high or start + self._longest < low:
                    break
                at += step
                theirs = other.order.read
                assert theirs
                if start + theirs.size < low or other.epoch != job.epoch or other.caller.gone or other.permit:
                    continue
                first, end = min(low, start), max(high, start + theirs.size)
                same = (start, theirs.size) == (read.start, read.size)
                if same or (
                    end - first <= min(order.limit, other.order.limit)
                    and order.unit.limits.may_join(read, theirs, Read(read.area, first, end - first))
                ):
                    found.append(other)
                    low, high = first, end
        return found


def combine(jobs: list[Job], submit: Submit) -> Job:
    """A job that reads the whole range, and hands each its part."""
    first = jobs[0].order
    spec, unit = first.device, first.unit
    reads = [job.order.read for job in jobs if job.order.read]
    run = Run.of(sorted(set(reads), key=lambda read: read.start))
    same = all((read.start, read.size) == (run.whole.start, run.whole.size) for read in reads)
    leader = jobs[0].caller
    caller = Caller("shared", leader.background, deadline=max(job.deadline for job in jobs), due=leader.due)

    def hand_out(found: recovery.Found) -> None:
        for job, read in zip(jobs, reads, strict=True):
            job.caller.answered = min(job.caller.answered, caller.answered)  # a search may have held it for long
            job.done(found[read])

    def ask(read: Read, caller: Caller, done: Done) -> None:
        submit(Order.reading(spec, unit, read, retries=0), caller, done)

    def done(result: Result) -> None:
        if isinstance(result, Fault) and not same:
            recovery.recover(run, result, unit.limits, caller, ask, hand_out)
            return
        unit.shared_reads += len(jobs) - 1
        if same:
            for job in jobs:
                job.done(result)
        else:
            unit.limits.answered(run.whole)
            hand_out(recovery.share_out(run, result))

    cached = any(job.order.cached for job in jobs)
    if same:
        order = first if cached == first.cached else attrs.evolve(first, cached=cached)
    else:
        order = Order.reading(spec, unit, run.whole, cached=cached)
    combined = Job(order, caller, done, jobs[0].queued, caller.deadline)
    combined.attempts, combined.ambiguities = min(job.attempts for job in jobs), jobs[0].ambiguities
    return combined
