"""The planner's transactions at work: each delivers its parts, and falls back on them if the unit will not have it."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter

import trio

from bridge.devices.fetch import Fetch
from bridge.devices.interlock import interlocked
from bridge.devices.spec import DeviceSpec
from bridge.steps import Caller, Deliver, Done, Step, TransactionStep, in_turn, transaction_of
from bridge.traffic import planner, recovery
from bridge.traffic.job import Order
from bridge.traffic.planner import Run, Transaction, WriteGroup
from bridge.traffic.sharing import Submit
from bridge.traffic.unit import Unit
from protocols import bits
from protocols.model import Cause, Fault, Read, Result, Write

_BLOCKS = "blocks"  # the key of the learned limit that a unit takes no scattered reads
_DRIFT = 0.1  # of the turnaround, before the plan is made anew


def _in_pieces(number: int, step: Step) -> Fetch:
    trip = transaction_of(number, step)
    return Fetch(frozenset([number]), lambda caller, deliver, deliver_apart: trip(caller, deliver_apart))


class _Slices:
    """Where the reads that one transaction serves are in its data. Each is a read's number, a start and a size."""

    __slots__ = ("_cut", "_numbers", "_slices")

    def __init__(self, slices: list[tuple[int, int, int]]) -> None:
        self._slices = slices
        self._numbers: Sequence[int] = ()
        self._cut: Callable[[bytes], Sequence[bytes]] | None = None
        if len(slices) > 1 and not any((start | size) & 7 for _, start, size in slices):
            # Whole bytes can all be cut in one call, which matters where a reply holds many points.
            self._numbers = [number for number, _, _ in slices]
            self._cut = itemgetter(*(slice(start >> 3, (start + size) >> 3) for _, start, size in slices))

    def __len__(self) -> int:
        return len(self._slices)

    def numbers(self) -> frozenset[int]:
        return frozenset(number for number, _, _ in self._slices)

    def results(self, data: bytes) -> list[tuple[int, Result]]:
        if self._cut:
            return list(zip(self._numbers, self._cut(data), strict=True))
        return [(number, bits.take(data, start, size)) for number, start, size in self._slices]


class CurrentTrips:
    """A gatherer's plan, made anew when more is known of the unit. Held by the gatherer, it would be a circle."""

    def __init__(self, gatherer: "Gatherer", unit: Unit) -> None:
        self._gatherer, self._unit = gatherer, unit
        self._trips: list[TransactionStep] = []
        self._version, self._turnaround = -1, 0.0

    def __call__(self) -> Sequence[TransactionStep]:
        unit, now = self._unit, trio.current_time()
        unit.limits.forget_old(now)
        drifted = abs(unit.turnaround - self._turnaround) > _DRIFT * self._turnaround + 0.001
        if unit.limits.version != self._version or drifted:
            self._version, self._turnaround = unit.limits.version, unit.turnaround
            self._trips = self._gatherer.plan(now)
        return self._trips


class Gatherer:
    """Makes the trips for a fixed list of reads."""

    def __init__(
        self,
        spec: DeviceSpec,
        unit: Unit,
        submit: Submit,
        reads: Sequence[Read],
        fetcher: Callable[[Read], Step],
        reader: Callable[[Read], Step],
        *,
        blocks: bool,
    ) -> None:
        self._spec, self._unit, self._submit, self._fetcher, self._blocks = spec, unit, submit, fetcher, blocks
        self._reads = reads
        self._served_by: dict[Read, list[int]] = {}  # each part to fetch, and the numbers of the reads within it
        self._large: list[TransactionStep] = []  # reads that take several transactions each
        for number, read in enumerate(reads):
            part, *more = planner.fetches(spec, read)
            if more:
                self._large.append(_in_pieces(number, reader(read)))
            else:
                self._served_by.setdefault(read if part == read else part, []).append(number)

    def plan(self, now: float) -> list[TransactionStep]:
        unit = self._unit
        blocks = self._blocks and not unit.limits.goes_apart(_BLOCKS, now)
        plan = planner.plan_reads(self._spec, self._served_by, unit.limits, unit.turnaround, blocks=blocks)
        return [self._range(each.runs[0]) if len(each.runs) == 1 else self._frame(each) for each in plan] + self._large

    def _slices(self, run: Run, at: int = 0) -> list[tuple[int, int, int]]:
        """Each read's number, and where its bits are in the run's data."""
        served = (number for part in run.parts for number in self._served_by[part])
        return [(each, at + self._reads[each].start - run.whole.start, self._reads[each].size) for each in served]

    def _range(self, run: Run) -> TransactionStep:
        fetch, slices, unit = self._fetcher(run.whole), _Slices(self._slices(run)), self._unit

        def trip(caller: Caller, deliver: Deliver, deliver_apart: Deliver) -> None:
            def done(result: Result) -> None:
                if isinstance(result, Fault):
                    self._recover([run], result, caller, deliver_apart)
                    return
                unit.limits.answered(run.whole)
                unit.shared_reads += len(slices) - 1
                deliver(slices.results(result))

            fetch(caller, done)

        return Fetch(slices.numbers(), trip)

    def _recover(self, runs: Sequence[Run], fault: Fault, caller: Caller, deliver: Deliver) -> None:
        spec, unit = self._spec, self._unit

        def ask(read: Read, caller: Caller, done: Done) -> None:
            self._submit(Order.reading(spec, unit, read, retries=0), caller, done)

        def hand_out(found: recovery.Found) -> None:
            deliver(
                [
                    (number, result if isinstance(result, Fault) else bits.take(result, start, size))
                    for part, result in found.items()
                    for number, start, size in self._slices(Run.of([part]))
                ]
            )

        recovery.recover_runs(runs, fault, unit.limits, caller, ask, hand_out)

    def _frame(self, transaction: Transaction) -> TransactionStep:
        order, unit = Order.sending(self._spec, self._unit, transaction.exchange), self._unit
        found, at = [], 0
        for run in transaction.runs:
            found += self._slices(run, at)
            at += -(-run.whole.size // 8) * 8
        slices = _Slices(found)

        def trip(caller: Caller, deliver: Deliver, deliver_apart: Deliver) -> None:
            def judge(fault: Fault, results: list[tuple[int, Result]]) -> None:
                all_served = not any(isinstance(result, Fault) for _, result in results)
                if all_served and (recovery.is_final(fault) or unit.limits.confirms(_BLOCKS)):
                    unit.limits.failed_joined(_BLOCKS, trio.current_time(), sure=fault.is_refusal)
                deliver_apart(results)

            def done(result: Result) -> None:
                if isinstance(result, Fault):
                    self._recover(transaction.runs, result, caller, partial(judge, result))
                    return
                unit.limits.worked_joined(_BLOCKS)
                unit.shared_reads += len(slices) - 1
                deliver(slices.results(result))

            self._submit(order, caller, done)

        return Fetch(slices.numbers(), trip)


def write_trips(spec: DeviceSpec, unit: Unit, submit: Submit, writes: Sequence[Write]) -> list[TransactionStep]:
    def alone(number: int) -> tuple[list[int], TransactionStep]:
        return [number], transaction_of(number, partial(submit, Order.writing(spec, unit, writes[number])))

    def together(group: WriteGroup, caller: Caller, deliver: Deliver) -> None:
        def done(result: Result) -> None:
            if isinstance(result, bytes):
                unit.limits.worked_joined(group.key)
            elif (recovery.may_be_its_shape(result) or result.cause is Cause.OFFLINE) and not unit.liveness.dead:
                if recovery.is_final(result) or unit.limits.confirms(group.key):
                    unit.limits.failed_joined(group.key, trio.current_time(), sure=False, heard=unit.condition.heard)
                if result.is_refusal:  # after a silence it may have been done, and must not be sent again
                    in_turn(interlocked(writes, [alone(number) for number in group.numbers]))(caller, deliver)
                    return
            deliver([(number, result) for number in group.numbers])

        parts = [writes[number] for number in group.numbers]
        if group.exchange:
            submit(Order.sending(spec, unit, group.exchange, group.ranges, parts=parts), caller, done)
        else:
            submit(Order.writing(spec, unit, group.ranges[0], parts=parts), caller, done)

    trips: list[tuple[list[int], TransactionStep]] = []
    for group in planner.plan_writes(spec, writes):
        if len(group.numbers) == 1 or unit.broadcast or unit.limits.goes_apart(group.key, trio.current_time()):
            trips += map(alone, group.numbers)
        else:
            trips.append((group.numbers, partial(together, group)))
    return interlocked(writes, trips)
