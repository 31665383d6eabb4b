"""Which transactions serve a set of reads or writes on one device. No I/O: `check` prints what the bridge would do."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import attrs

from bridge.devices.spec import DeviceSpec
from bridge.traffic.cover import Rules, cover
from bridge.traffic.learned_limits import LearnedLimits
from protocols import bits
from protocols.adapter import Exchange
from protocols.model import Area, Read, Write

T = TypeVar("T")
ASSUMED_TURNAROUND = 0.02  # on a serial line, until it has been measured
NETWORK_TRIP, _NETWORK_BYTE = 0.005, 1e-6
_SMALL = 256  # the most bits that are worth a place among the blocks of a frame


def _atom(parts: Sequence[Read | Write], start: int, end: int) -> int:
    """Of a range made of parts: a cut at its multiples goes through none of their values."""
    if any((part.start - start) % part.atom for part in parts):
        return end - start
    return math.lcm(*(part.atom for part in parts))


@attrs.frozen
class Run:
    """Parts that one range covers."""

    whole: Read
    parts: tuple[Read, ...]

    @classmethod
    def of(cls, parts: Sequence[Read]) -> "Run":
        if len(parts) == 1:
            return cls(parts[0], (parts[0],))
        start, end = min(part.start for part in parts), max(part.start + part.size for part in parts)
        return cls(Read(parts[0].area, start, end - start, _atom(parts, start, end)), tuple(parts))


@attrs.frozen
class Transaction:
    """One run as a range, or several as blocks."""

    exchange: Exchange
    runs: tuple[Run, ...]


def seconds(spec: DeviceSpec, exchange: Exchange, turnaround: float) -> float:
    """How long a transaction keeps its link."""
    if not spec.link.serial:
        return NETWORK_TRIP + spec.options.gap + (len(exchange.body) + exchange.reply_size) * _NETWORK_BYTE
    quiet = max(spec.link.silence, turnaround) + max(spec.link.silence, spec.options.gap)
    return spec.wire_time(len(exchange.body), exchange.reply_size) + quiet


def fetches(spec: DeviceSpec, read: Read) -> list[Read]:
    """The touching ranges to ask for: whole grains, within the device's limit, and its read_whole ranges exactly."""
    area, found = read.area, []
    start, size = bits.widen(read.start, read.size, area.grain)
    end, limit, atom = start + size, spec.driver.limit(area, False), max(read.atom, area.grain)
    for whole in spec.read_whole:
        if whole.area is area and whole.start < end and start < whole.start + whole.size:
            found += [Read(area, *each, atom) for each in bits.chunks(start, whole.start - start, limit, atom)]
            found.append(whole)
            start = whole.start + whole.size
    return found + [Read(area, *each, atom) for each in bits.chunks(start, end - start, limit, atom)]


def plan_reads(
    spec: DeviceSpec, parts: Iterable[Read], limits: LearnedLimits, turnaround: float, *, blocks: bool = True
) -> list[Transaction]:
    """`parts` come from `fetches`. Each distinct one is in exactly one transaction."""
    alone: list[Read] = []
    company: list[Read] = []
    for part in dict.fromkeys(parts):
        goes_alone = part in limits.refused or part in spec.read_whole or not spec.options.share_reads
        (alone if goes_alone else company).append(part)

    def ranges(runs: Iterable[Run]) -> list[Transaction]:
        return [Transaction(spec.driver.read(run.whole), (run,)) for run in runs]

    def cost(plan: list[Transaction]) -> float:
        return sum(seconds(spec, each.exchange, turnaround) for each in plan)

    def with_blocks(small: list[Run], rest: Iterable[Run]) -> list[Transaction]:
        frames = _frames(small, lambda run: run.whole, spec.driver.gather)
        packed = (
            min([Transaction(frame, tuple(runs))], ranges(runs), key=cost) if frame else ranges(runs)
            for frame, runs in frames
        )
        return [each for plan in packed for each in plan] + ranges(rest)

    def is_small(run: Run) -> bool:
        return run.whole.size <= _SMALL and spec.driver.gather([run.whole]) is not None

    runs = _runs(spec, company, limits, turnaround, spec.max_hole)
    plan = ranges(runs)
    if blocks and len(runs) > 1:
        # Either the holes are crossed first and what is left small becomes blocks, or the other way round.
        tight = _runs(spec, company, limits, turnaround, 0)
        if small := list(filter(is_small, tight)):
            large = [part for run in tight if not is_small(run) for part in run.parts]
            holes_first = with_blocks(list(filter(is_small, runs)), (run for run in runs if not is_small(run)))
            blocks_first = with_blocks(small, _runs(spec, large, limits, turnaround, spec.max_hole))
            plan = min(plan, holes_first, blocks_first, key=cost)
    return plan + ranges(Run.of([part]) for part in alone)


def _runs(spec: DeviceSpec, parts: list[Read], limits: LearnedLimits, turnaround: float, max_hole: float) -> list[Run]:
    by_area: dict[Area, dict[tuple[int, int], list[Read]]] = defaultdict(lambda: defaultdict(list))
    for part in parts:
        by_area[part.area][part.start, part.start + part.size].append(part)
    runs = []
    for area, spans in by_area.items():
        closed = (*spec.never_read, *spec.read_whole, *limits.refused)
        limit = spec.driver.limit(area, False)
        rules = Rules(
            limit=limits.limit(area, limit),
            max_hole=max_hole,
            # Whoever gives a number wants the holes crossed, so then the fewest reads win.
            overhead=_overhead_in_bits(spec, area, limit, turnaround) if max_hole == math.inf else area.size,
            closed=[(each.start, each.start + each.size) for each in closed if each.area is area],
            seams=[seam for where, seam in limits.seams if where is area],
        )
        runs += [Run.of([part for span in group for part in spans[span]]) for group in cover(spans, rules)]
    return runs


def _overhead_in_bits(spec: DeviceSpec, area: Area, limit: int, turnaround: float) -> float:
    """How many more bits can be read in the time that one more transaction takes."""
    least, most = area.grain, limit - limit % area.grain
    short, long = (seconds(spec, spec.driver.read(Read(area, 0, size)), turnaround) for size in (least, most))
    return short * (most - least) / (long - short) - least if long > short else area.size


def _frames(
    items: list[T], span: Callable[[T], Read | Write], frame: Callable[..., Exchange | None]
) -> list[tuple[Exchange | None, list[T]]]:
    """Fill frames in turn, with like beside like. An item that stays alone has no frame."""

    def kind(item: T) -> tuple[int, int, bool]:
        each = span(item)
        return each.area.grain, each.atom, bool((each.start | each.size) % max(each.atom, 16))

    found: list[tuple[Exchange | None, list[T]]] = []
    for item in sorted(items, key=kind):
        if found and (fuller := frame([*map(span, found[-1][1]), span(item)])):
            found[-1] = fuller, [*found[-1][1], item]
        else:
            found.append((None, [item]))
    return found


@attrs.define
class WriteGroup:
    """Writes, by their numbers, that go as one: as a range, or as the blocks of `exchange`."""

    numbers: list[int]
    ranges: list[Write]
    exchange: Exchange | None = None

    @property
    def key(self) -> tuple[object, ...]:
        return tuple((each.area, each.start, each.size) for each in self.ranges)


def plan_writes(spec: DeviceSpec, writes: Sequence[Write]) -> list[WriteGroup]:
    """The writes do not overlap, and have no masks. No bit is written that is not in one of them."""
    if len(writes) == 1 or not spec.options.share_reads:
        return [WriteGroup([number], [write]) for number, write in enumerate(writes)]
    groups = [WriteGroup(row, [_joined([writes[number] for number in row])]) for row in _rows(spec, writes)]
    small = [group for group in groups if group.ranges[0].size <= _SMALL]
    if len(small) < 2:
        return groups
    plan = [group for group in groups if group.ranges[0].size > _SMALL]
    for frame, together in _frames(small, lambda group: group.ranges[0], spec.driver.scatter):
        numbers = [number for group in together for number in group.numbers]
        plan.append(WriteGroup(numbers, [group.ranges[0] for group in together], frame))
    return plan


def _rows(spec: DeviceSpec, writes: Sequence[Write]) -> list[list[int]]:
    """Writes that lie end to end, as many as one transaction carries. Whole words are kept apart from loose bits."""
    rows: list[list[int]] = []
    follows: tuple[object, ...] = ()
    room = 0

    def tears_a_field(row: list[Write]) -> bool:
        """Loose bits beyond one word may go in several requests, those that turn off apart from the others."""
        several_words = row[0].start // 16 != (row[-1].start + row[-1].size - 1) // 16
        return several_words and any(1 < each.size < 16 for each in row)

    for number in sorted(range(len(writes)), key=lambda number: (writes[number].area.name, writes[number].start)):
        write = writes[number]
        loose = write.area.grain > 1 and bool((write.start | write.size) % 16)
        apart = follows != (write.area, loose, write.start) or write.size > room
        if apart or (loose and tears_a_field([*(writes[each] for each in rows[-1][-16:]), write])):
            rows.append([])
            room = spec.driver.limit(write.area, True)
        rows[-1].append(number)
        follows, room = (write.area, loose, write.start + write.size), room - write.size
    return rows


def _joined(writes: list[Write]) -> Write:
    if len(writes) == 1:
        return writes[0]
    sizes, first = [write.size for write in writes], writes[0]
    data = bits.join(sizes, [write.data for write in writes])
    return Write(first.area, first.start, sum(sizes), data, _atom(writes, first.start, first.start + sum(sizes)))
