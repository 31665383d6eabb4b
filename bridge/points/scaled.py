"""Reading points, so that a value has the scale factor of its own moment.

A device may change a value's range at any time, and the value and its factor then change together. So the two are
taken from one reply where the plan has them in one transaction. Otherwise the factor is read before and after the
value, and the value counts only if the factor stood still. That is called a bracket here.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from bridge.devices.base import Device
from bridge.devices.fetch import Fetch
from bridge.devices.writes import point_writer
from bridge.steps import Caller, Deliver, Step, TransactionStep, in_turn
from bridge.values.layout import Layout
from bridge.values.points import Point
from protocols.model import Cause, Fault, Read, Result, Write

EXACT = Layout("f64")
MOST_TRIES = 3
FACTOR_MOVES = Fault(Cause.DEVICE, f"the scale factor changed while the value was read, {MOST_TRIES} times in a row")
Group = Sequence[Read]  # The read of a value, and then that of its scale factor if it has one.
Plan = Callable[[], Sequence[TransactionStep]]
Results = list[tuple[int, Result]]


def gather(device: Device, unit: int | None, groups: Sequence[Group], max_age: float = 0.0) -> Plan:
    """Like `Device.gatherer`. A group's result is its reads' data end to end, and it succeeds or fails as one."""
    if all(len(group) == 1 for group in groups):
        return device.gatherer(unit, [value for (value,) in groups], max_age)
    return _ScaledPlan(device, unit, groups, max_age)


def _joined(value: Result, factor: Result) -> Result:
    if isinstance(value, Fault):
        return value
    return factor if isinstance(factor, Fault) else value + factor


class _ScaledPlan:
    """Invariant: each group is served by exactly one step, either a transaction of the device's plan or a bracket."""

    def __init__(self, device: Device, unit: int | None, groups: Sequence[Group], max_age: float) -> None:
        self._device, self._unit, self._groups, self._max_age = device, unit, groups, max_age
        scaled = [number for number, group in enumerate(groups) if len(group) > 1]
        # The values are numbered as their groups are, and the factors follow them.
        self._factor_of = {number: len(groups) + at for at, number in enumerate(scaled)}
        reads = [group[0] for group in groups] + [groups[number][1] for number in scaled]
        self._plan = device.gatherer(unit, reads, max_age)
        self._planned: Sequence[TransactionStep] | None = None
        self._steps: list[TransactionStep] = []

    def __call__(self) -> Sequence[TransactionStep]:
        planned = self._plan()
        if planned is not self._planned:
            fetches = [step for step in planned if isinstance(step, Fetch)]
            self._planned = planned
            self._steps = self._around(fetches) if len(fetches) == len(planned) else self._without_plan()
        return self._steps

    def _around(self, fetches: list[Fetch]) -> list[TransactionStep]:
        """Keep each transaction for the groups that it holds whole. One bracket reads all the other groups."""
        steps: list[TransactionStep] = []
        apart = set(self._factor_of)
        for fetch in fetches:
            values = [number for number in sorted(fetch.numbers) if number < len(self._groups)]
            served = {number: self._factor_of.get(number) for number in values}
            served = {number: factor for number, factor in served.items() if factor is None or factor in fetch.numbers}
            if served:
                steps.append(partial(_in_one_reply, fetch, served, self._bracket_maker()))
                apart -= served.keys()
        if apart:
            steps.append(self._bracket_maker()(sorted(apart)))
        return steps

    def _without_plan(self) -> list[TransactionStep]:
        """This device does not say which reads share a reply, so every scaled value is bracketed."""
        plain = [number for number in range(len(self._groups)) if number not in self._factor_of]

        def renumbered(step: TransactionStep, caller: Caller, deliver: Deliver) -> None:
            step(caller, lambda results: deliver([(plain[at], result) for at, result in results]))

        plan = self._device.gatherer(self._unit, [self._groups[number][0] for number in plain], self._max_age)
        return [*(partial(renumbered, step) for step in plan()), self._bracket_maker()(list(self._factor_of))]

    def _bracket_maker(self) -> Callable[[Sequence[int]], TransactionStep]:
        # Not a bound method: the steps would hold this plan in a circle, which only the garbage collector frees.
        return partial(_Bracket, self._device, self._unit, self._groups)


def _in_one_reply(
    fetch: Fetch,
    factor_of: dict[int, int | None],
    bracket: Callable[[Sequence[int]], TransactionStep],
    caller: Caller,
    deliver: Deliver,
) -> None:
    """Run a transaction that holds values and their factors. If it has to be split, those values are bracketed."""

    def joined(results: Results) -> Results:
        found = dict(results)
        return [
            (number, found[number] if factor is None else _joined(found[number], found[factor]))
            for number, factor in factor_of.items()
        ]

    def from_several_replies(results: Results) -> None:
        found = dict(joined(results))
        again = [number for number, result in found.items() if isinstance(result, bytes) and factor_of[number]]
        if again:
            bracket(again)(caller, lambda better: deliver(list((found | dict(better)).items())))
        else:
            deliver(list(found.items()))

    fetch.run(caller, lambda results: deliver(joined(results)), from_several_replies)


class _Reads:
    """Some groups' values, or their factors, always from the device and never from the cache."""

    def __init__(self, device: Device, unit: int | None, reads: dict[int, Read]) -> None:
        places = {read: at for at, read in enumerate(dict.fromkeys(reads.values()))}
        self._place_of = {number: places[read] for number, read in reads.items()}
        self._plan = device.gatherer(unit, list(places))

    def take(self, numbers: Collection[int], caller: Caller, done: Callable[[dict[int, Result]], None]) -> None:
        def deliver(results: Results) -> None:
            found = dict(results)
            done({number: found[self._place_of[number]] for number in numbers})

        if not numbers:
            done({})
            return
        wanted = {self._place_of[number] for number in numbers}
        in_turn([step for step in self._plan() if not isinstance(step, Fetch) or wanted & step.numbers])(
            caller, deliver
        )


class _Bracket:
    """A step that reads factors, values, and the factors again. A value whose factor moved is read once more."""

    def __init__(self, device: Device, unit: int | None, groups: Sequence[Group], numbers: Sequence[int]) -> None:
        self._numbers = numbers
        self._values = _Reads(device, unit, {number: groups[number][0] for number in numbers})
        self._factors = _Reads(device, unit, {number: groups[number][1] for number in numbers})

    def __call__(self, caller: Caller, deliver: Deliver) -> None:
        self._factors.take(self._numbers, caller, partial(self._try, caller, deliver, {}, MOST_TRIES))

    def _try(
        self, caller: Caller, deliver: Deliver, found: dict[int, Result], tries: int, factors: dict[int, Result]
    ) -> None:
        """`found` holds the results that are final. `factors` holds the last factor read for each other group."""

        def good(results: dict[int, Result]) -> dict[int, bytes]:
            """The data among the results. A fault is final for its group, so it goes into `found`."""
            found.update((number, result) for number, result in results.items() if isinstance(result, Fault))
            return {number: result for number, result in results.items() if isinstance(result, bytes)}

        def got_values(results: dict[int, Result]) -> None:
            values = good(results)
            self._factors.take(values, caller, partial(compare, values))

        def compare(values: dict[int, bytes], results: dict[int, Result]) -> None:
            moved: dict[int, Result] = {}
            for number, after in good(results).items():
                if after == before[number]:
                    found[number] = values[number] + after
                else:
                    moved[number] = after
            self._try(caller, deliver, found, tries - 1, moved)

        before = good(factors)
        if before and tries:
            self._values.take(before, caller, got_values)
        else:
            deliver([(number, found.get(number, FACTOR_MOVES)) for number in self._numbers])


class Scaling(Device):
    """One point with a scale factor, as a transfer's target: what is written to it is its value, as an `EXACT`."""

    def __init__(self, device: Device, point: Point) -> None:
        self._device, self._point = device, point

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        return self._device.reader(unit, read, max_age)

    def writer(self, unit: int | None, write: Write) -> Step:
        return point_writer(self._device, unit, self._point, EXACT.unpack(write.data[:8])[0])
