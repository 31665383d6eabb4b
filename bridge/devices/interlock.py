"""Orders the bits that several transfers write at once, so that bits turn off before others turn on.

Otherwise a motor's Forward and Reverse could both be on for a moment. There are three strengths:

- The points of one block belong together. None is turned on until all that must turn off are confirmed (`Interlock`).
- Rows whose bits are adjacent wait for each other in the same way, but only within one batch, because a row that keeps
  failing must not hold up its neighbours (`interlocked`).
- All other rows are only queued in that order.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from bridge.devices.base import Device
from bridge.steps import GONE, Caller, Deliver, Step, TransactionStep, in_turn
from bridge.values.points import Point
from protocols import bits
from protocols.model import Area, Cause, Fault, Read, Result, Write
from protocols.switching import Effect

HELD_BACK = Fault(Cause.BUSY, "the bit was not turned on, since one that belongs with it could not be turned off")
Planned = tuple[Sequence[int], TransactionStep]  # The numbers of some writes, and the transaction that does them.
BitAddress = tuple[Area, int]
Results = list[tuple[int, Result]]


def _is_bits(write: Write) -> bool:
    return write.area.grain == 1 or bool((write.start | write.size) % 16)


def effect_of(writes: Sequence[Write]) -> Effect:
    """Whether the writes turn bits off, on, or both.

    Words count as both, which sorts them after a stop and before a run command, so a setpoint precedes its run.
    """
    effects = {Effect.of(bits.ones(each.size), bits.to_int(each.data)) for each in writes if _is_bits(each)}
    return effects.pop() if len(effects) == 1 else Effect.BOTH


def _may_be_on(result: Result) -> bool:
    """Whether a bit may still be on, given the result of the write that was to turn it off.

    A broadcast has no reply, and counts as done. A bit that the device does not have cannot be on, and must not hold up
    the others for ever.
    """
    return isinstance(result, Fault) and (result.cause not in (Cause.UNANSWERED, Cause.ADDRESS) or result is GONE)


def interlocked(writes: Sequence[Write], planned: Sequence[Planned]) -> list[TransactionStep]:
    """Sort transactions for sending. Those with adjacent bits become one step, which turns none on if an off fails."""
    if len(planned) < 2 or not any(map(_is_bits, writes)):
        return [transaction for _, transaction in planned]

    def effect(each: Planned) -> Effect:
        return effect_of([writes[number] for number in each[0]])

    transactions: list[tuple[Effect, TransactionStep]] = []
    for group in _adjacent_groups(writes, planned):
        effects = set(map(effect, group))
        if len(group) == 1 or effects in ({Effect.OFF}, {Effect.ON}):
            transactions += [(effect(each), each[1]) for each in group]
        else:
            transactions.append((Effect.BOTH, partial(_one_after_another, writes, sorted(group, key=effect))))
    return [transaction for _, transaction in sorted(transactions, key=lambda each: each[0])]


def _adjacent_groups(writes: Sequence[Write], planned: Sequence[Planned]) -> list[list[Planned]]:
    """Group the transactions whose bits are adjacent, by union-find."""
    group_of = list(range(len(planned)))
    switches = [
        (at, writes[number])
        for at, (numbers, _) in enumerate(planned)
        for number in numbers
        if _is_bits(writes[number])
    ]
    ends = {(write.area, write.start + write.size): at for at, write in switches}

    def root(at: int) -> int:
        while group_of[at] != at:
            at = group_of[at]
        return at

    for at, write in switches:
        if (neighbour := ends.get((write.area, write.start))) is not None:
            group_of[root(at)] = root(neighbour)
    groups: dict[int, list[Planned]] = {}
    for at, each in enumerate(planned):
        groups.setdefault(root(at), []).append(each)
    return list(groups.values())


def _one_after_another(writes: Sequence[Write], group: Sequence[Planned], caller: Caller, deliver: Deliver) -> None:
    failed_offs: list[Result] = []

    def note(deliver: Deliver, results: Results) -> None:
        for number, result in results:
            if _may_be_on(result) and effect_of([writes[number]]) is not Effect.ON:
                failed_offs.append(result)
        deliver(results)

    def guarded(numbers: Sequence[int], transaction: TransactionStep, caller: Caller, deliver: Deliver) -> None:
        if failed_offs and effect_of([writes[number] for number in numbers]) is not Effect.OFF:
            deliver([(number, GONE if caller.gone else HELD_BACK) for number in numbers])
        else:
            transaction(caller, partial(note, deliver))

    in_turn([partial(guarded, *each) for each in group])(caller, deliver)


class Interlock(Device):
    """Stands between the transfers of one block and their target device.

    Each point is retried by its own transfer, so this remembers which `bool` points must turn off and have not been
    confirmed. While there is such a point, writes that turn another on fail with HELD_BACK.

    Invariant: `_not_off` is a subset of `_wanted_off`, which is a subset of `_switches`.
    """

    def __init__(self, device: Callable[[], Device]) -> None:
        self._device = device  # This is a function, because a reload may replace the device.
        # The block's `bool` points are counted, since two transfers may have the same one during a reload.
        self._switches: Counter[BitAddress] = Counter()
        self._wanted_off: set[BitAddress] = set()
        self._not_off: set[BitAddress] = set()  # The device has not confirmed that these are off.

    def check_invariants(self) -> None:
        assert self._not_off <= self._wanted_off <= self._switches.keys(), "a block waits for a bit that it has lost"

    @property
    def is_needed(self) -> bool:
        return len(self._switches) > 1

    def add(self, point: Point) -> None:
        if point.layout.kind == "bool":
            self._switches[_address_of(point.read)] += 1

    def remove(self, point: Point) -> None:
        if point.layout.kind == "bool":
            self._switches -= Counter([_address_of(point.read)])
            self._wanted_off &= self._switches.keys()
            self._not_off &= self._wanted_off

    def expect(self, address: BitAddress, *, on: bool) -> None:
        """Announce a point's next value. This comes before any write of the cycle, which may go in several batches."""
        if on:
            self._wanted_off.discard(address)
            self._not_off.discard(address)
        elif address in self._switches and address not in self._wanted_off:
            self._wanted_off.add(address)
            self._not_off.add(address)

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        return self._device().reader(unit, read, max_age)

    def writer(self, unit: int | None, write: Write) -> Step:
        return self._device().writer(unit, write)

    def writers(self, unit: int | None, writes: Sequence[Write]) -> Sequence[TransactionStep]:
        everything = range(len(writes))
        switches = [number for number in everything if _address_of(writes[number]) in self._switches]
        off = [number for number in switches if not any(writes[number].data)]
        on = [number for number in switches if number not in off]
        others_are_off = self._not_off <= {_address_of(writes[number]) for number in off}

        def note(numbers: Sequence[int], deliver: Deliver, results: Results) -> None:
            results = [(numbers[at], result) for at, result in results]
            self._not_off -= {_address_of(writes[at]) for at, result in results if at in off and not _may_be_on(result)}
            deliver(results)

        def noted(numbers: Sequence[int], transaction: TransactionStep, caller: Caller, deliver: Deliver) -> None:
            transaction(caller, partial(note, numbers, deliver))

        def transactions(numbers: Sequence[int]) -> list[TransactionStep]:
            planned = self._device().writers(unit, [writes[number] for number in numbers]) if numbers else ()
            return [partial(noted, numbers, transaction) for transaction in planned]

        def turn_on(caller: Caller, deliver: Deliver) -> None:
            if self._not_off:
                deliver([(number, GONE if caller.gone else HELD_BACK) for number in on])
            else:
                in_turn(transactions(on))(caller, deliver)

        together = transactions(everything)
        if not on or (others_are_off and len(together) == 1):
            return together
        others = [number for number in everything if number not in switches]
        return [*transactions(others), in_turn([*transactions(off), turn_on])]


def _address_of(span: Read | Write) -> BitAddress:
    return span.area, span.start
