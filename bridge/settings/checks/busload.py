"""Estimates the load that polling puts on each link, with the same planner that the running bridge uses."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress

import attrs

from bridge.devices.base import Place
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.handshakes.spec import HandshakeSpec
from bridge.points.scaled import Group
from bridge.points.spec import SubscriptionSpec
from bridge.polling.spec import Row, polls, reads_mode
from bridge.traffic import planner
from bridge.traffic.learned_limits import LearnedLimits
from bridge.traffic.planner import ASSUMED_TURNAROUND
from bridge.traffic.queue import WRITES_IN_A_ROW
from bridge.traffic.transport import BROADCAST_QUIET
from bridge.transfers.spec import TransferSpec
from bridge.transfers.triggered import by_handshake
from protocols import bits
from protocols.adapter import Exchange
from protocols.model import Read, Write

WARN_ABOVE = 0.8
# This stands for the period of what a handshake sends for each record, which adds no steady load.
PER_RECORD = math.inf
Devices = Mapping[str, DeviceSpec | BuiltinSpec]


@attrs.frozen
class Sent:
    """One transaction, sent once in each period."""

    device: DeviceSpec
    exchange: Exchange
    every: float
    for_mode: bool = False  # It asks a PLC whether it is in RUN.


@attrs.define
class LinkPlan:
    """A link's transactions, assuming that every unit answers, every value changes, and no limits are learned."""

    devices: list[DeviceSpec]
    gap: float  # The channel keeps the longest gap of its devices for all of them.
    # Each poll has its device, its period and its reads.
    polled: list[tuple[DeviceSpec, float, list[Group]]] = attrs.Factory(list)
    reads: list[Sent] = attrs.Factory(list)
    # These include the read with which Modbus begins a write of some bits of a register.
    writes: list[Sent] = attrs.Factory(list)

    def seconds(self, sent: Sent, turnaround: float = ASSUMED_TURNAROUND) -> float:
        device = sent.device
        if device.unit_for(None) == device.driver.broadcast_unit and turnaround:
            return device.driver.wire_size(len(sent.exchange.body)) * device.link.char_time + BROADCAST_QUIET
        if device.options.gap < self.gap:
            device = attrs.evolve(device, options=attrs.evolve(device.options, gap=self.gap))
        return planner.seconds(device, sent.exchange, turnaround)

    def load(self, turnaround: float = ASSUMED_TURNAROUND) -> float:
        busy = sum(self.seconds(each, turnaround) / each.every for each in (*self.reads, *self.writes))
        return busy / self.devices[0].options.in_flight

    def with_auto(self) -> tuple["LinkPlan", list[str]]:
        """The plan with max_hole = "auto" on the devices where that saves a read, and their names."""
        reads, names = [each for each in self.reads if each.for_mode], []
        for device, every, wanted in self.polled:
            best = _reads(device, every, wanted)
            if device.max_hole < math.inf and len(best) > 1:
                auto = attrs.evolve(device, options=attrs.evolve(device.options, max_hole=math.inf))
                if len(fewer := _reads(auto, every, wanted)) < len(best):
                    best = fewer
                    names.append(device.name)
            reads += best
        return attrs.evolve(self, reads=reads), list(dict.fromkeys(names))

    def waits(self, routed: Collection[str]) -> tuple[float, float, float]:
        """Three worst cases for a write, where `routed` names the devices that clients reach.

        They are the wait for the transaction on the wire, the wait for one that times out, and the wait for the
        transfers' writes that were queued first. The last comes on top of either of the others.
        """
        longest_read = max(map(self.seconds, self._all_reads(routed)), default=0.0)
        writes = [self.seconds(each) for each in self.writes]
        queue = sum(writes) + len(writes) // WRITES_IN_A_ROW * longest_read
        return max([longest_read, *writes]), self.failed_transaction(routed), queue

    def failed_transaction(self, routed: Collection[str]) -> float:
        """The longest that a request which gets no reply keeps the link."""
        times = [self._unanswered(each) for each in (*self._all_reads(routed), *self.writes)]
        # Without a probe there is no sample read for the device, but its timeout is still known.
        unprobed = [device for device in self.devices if device.name in routed and not device.driver.probe()]
        return max([*times, *(device.options.timeout for device in unprobed)])

    def _all_reads(self, routed: Collection[str]) -> list[Sent]:
        asked = [_largest_read(device) for device in self.devices if device.name in routed]
        return [*self.reads, *filter(None, asked)]

    def _unanswered(self, sent: Sent) -> float:
        device, exchange = sent.device, sent.exchange
        if device.unit_for(None) == device.driver.broadcast_unit:
            return self.seconds(sent)
        wire = device.wire_time(len(exchange.body), exchange.reply_size) + device.link.silence
        return wire + device.options.timeout + (0 if device.driver.numbered else max(device.options.guard, self.gap))


def plan_links(
    transfers: Sequence[TransferSpec],
    subscriptions: Sequence[SubscriptionSpec],
    devices: Devices,
    *,
    serial_only: bool = False,
    routed: Collection[str] = (),
    handshakes: Sequence[HandshakeSpec] = (),
) -> list[LinkPlan]:
    """The links that transfers, subscriptions and handshakes use, and those of the `routed` devices."""
    wired = [
        each for each in devices.values() if isinstance(each, DeviceSpec) and (each.link.serial or not serial_only)
    ]
    sharing = defaultdict(list)
    for device in wired:
        sharing[device.link.identity].append(device)
    plans = [LinkPlan(group, max(each.options.gap for each in group)) for group in sharing.values()]
    planned = {device.name: (device, plan) for plan in plans for device in plan.devices}
    groups = polls(transfers, subscriptions) if planned else []
    for poll in groups:
        source, every = poll[0].cycle
        if source in planned:
            (device, plan), wanted = planned[source], list[Group](each.reads for each in poll)
            plan.polled.append((device, every, wanted))
            plan.reads += (reads := _reads(device, every, wanted))
            if reads_mode(poll[0]):
                plan.reads += _mode_reads(device, every, 1 + len(reads))
    for (name, every, _), writes in write_batches(groups, planned).items():
        device, plan = planned[name]
        plan.writes += [Sent(device, exchange, every) for exchange in _write_exchanges(device, writes)]
    _add_handshakes(handshakes, transfers, planned)
    return [plan for plan in plans if plan.reads or plan.writes or any(each.name in routed for each in plan.devices)]


def _add_handshakes(
    handshakes: Sequence[HandshakeSpec],
    transfers: Sequence[TransferSpec],
    planned: Mapping[str, tuple[DeviceSpec, LinkPlan]],
) -> None:
    """The triggers are read in each period. The rest is sent only for a record, whose rate the file does not tell."""
    looks: dict[tuple[str, float], list[Read]] = defaultdict(list)
    reads: list[tuple[str, float, list[Group]]] = []
    writes: list[tuple[str, list[Write]]] = []
    for spec in handshakes:
        for name, read in spec.reads(with_answers=False):
            looks[name, spec.every].append(read)
        writes += [(place.name, [place.write(1, bytes([value]))]) for place in spec.answers[:1] for value in (1, 0)]
    for (name, every), (first, *others) in looks.items():
        # The first read finds the link free and leaves alone. Those that queue behind it are joined if they touch.
        reads += [(name, every, [(first,)]), (name, every, [(read,) for read in others])]
    for rows in by_handshake(transfers).values():
        reads.append((rows[0].source.name, PER_RECORD, [row.reads for row in rows]))
        if rows[0].reads_mode and rows[0].source.name in planned:
            device, plan = planned[rows[0].source.name]
            plan.reads += _mode_reads(device, PER_RECORD, 2)
        data = [
            row.target.write(row.target_size, bits.to_bytes(0, row.target_size), atom=row.target_atom) for row in rows
        ]
        writes.append((rows[0].target.name, data))
    for name, every, wanted in reads:
        if name in planned and wanted:
            device, plan = planned[name]
            plan.polled.append((device, every, wanted))
            plan.reads += _reads(device, every, wanted)
    for name, batch in writes:
        if name in planned:
            device, plan = planned[name]
            plan.writes += [Sent(device, exchange, PER_RECORD) for exchange in _write_exchanges(device, batch)]


def overloads(
    transfers: Sequence[TransferSpec],
    subscriptions: Sequence[SubscriptionSpec],
    devices: Devices,
    handshakes: Sequence[HandshakeSpec] = (),
) -> Iterator[str]:
    """Warn of serial links that frames, silences and gaps alone nearly fill. Devices' response times come on top."""
    for plan in plan_links(transfers, subscriptions, devices, serial_only=True, handshakes=handshakes):
        if (share := plan.load(turnaround=0)) > WARN_ABOVE:
            who = "polls" if subscriptions else "transfers"
            yield f"the {who} need {share:.0%} of {plan.devices[0].link}; lengthen every, or raise baud"


def _reads(device: DeviceSpec, every: float, wanted: list[Group]) -> list[Sent]:
    """A value that is not in one transaction with its scale factor is read between two reads of the factor."""
    if device.unit_for(None) == device.driver.broadcast_unit:
        return []
    plan = _transactions(device, [read for group in wanted for read in group])
    number_of = {read: number for number, (_, reads) in enumerate(plan) for read in reads}

    def is_apart(group: Group) -> bool:
        return len(group) > 1 and (group[0] not in number_of or number_of[group[0]] != number_of.get(group[1]))

    if apart := [group for group in wanted if is_apart(group)]:
        values, factors = (_transactions(device, list(dict.fromkeys(reads))) for reads in zip(*apart, strict=True))
        others = [group[0] for group in wanted if not is_apart(group)]
        needed = {number_of[read] for read in others if read in number_of}
        alone = _transactions(device, [read for read in others if read not in number_of])
        plan = [*(plan[number] for number in sorted(needed)), *alone, *factors, *values, *factors]
    return [Sent(device, exchange, every) for exchange, _ in plan]


def _mode_reads(device: DeviceSpec, every: float, count: int) -> list[Sent]:
    read = device.mode_read
    return [Sent(device, device.driver.read(read), every, for_mode=True)] * count if read else []


def _transactions(device: DeviceSpec, wanted: list[Read]) -> list[tuple[Exchange, list[Read]]]:
    """The transactions for some reads, each with the reads that it serves. A read that cannot share is not listed."""
    wanted_by: dict[Read, list[Read]] = defaultdict(list)
    found: list[tuple[Exchange, list[Read]]] = []
    for read in wanted:
        parts = planner.fetches(device, read)
        if len(parts) == 1 and device.options.share_reads:
            wanted_by[parts[0]].append(read)
        else:
            found += [(device.driver.read(part), []) for part in parts]
    for each in planner.plan_reads(device, wanted_by, LearnedLimits(), ASSUMED_TURNAROUND):
        found.append((each.exchange, [read for run in each.runs for part in run.parts for read in wanted_by[part]]))
    return found


def _largest_read(device: DeviceSpec) -> Sent | None:
    if not (probe := device.driver.probe()):
        return None
    return Sent(device, device.driver.read(Read(probe.area, 0, device.driver.limit(probe.area, False))), math.inf)


def write_batches(groups: Sequence[list[Row]], names: Collection[str]) -> dict[tuple[str, float, object], list[Write]]:
    """The writes that are planned together, by device, period and occasion. Only on the named devices."""
    batches: dict[tuple[str, float, object], list[Write]] = defaultdict(list)

    def add(place: Place | None, size: int, atom: int, every: float, occasion: object) -> None:
        if place and place.name in names:
            batches[place.name, every, occasion].append(place.write(size, bits.to_bytes(0, size), atom=atom))

    statuses: dict[Place | None, dict[int, float]] = defaultdict(dict)  # each bit's polls, with their periods
    for number, poll in enumerate(groups):
        every = poll[0].cycle[1]
        for each in (row for row in poll if isinstance(row, TransferSpec)):
            add(each.target, each.target_size, each.target_atom, every, ("data", number))
            add(each.heartbeat, 16, 1, every, ("heartbeat", each.cycle))
            statuses[each.status][number] = every
    for place, periods in statuses.items():  # a shared bit is written once all its polls have come round
        add(place, 1, 1, max(periods.values()), ("status", *periods))
    return batches


def _write_exchanges(device: DeviceSpec, writes: list[Write]) -> Iterator[Exchange]:
    for group in planner.plan_writes(device, writes):
        if group.exchange:
            yield group.exchange
            continue
        steps = device.driver.write(group.ranges[0])
        with suppress(StopIteration):
            exchange = next(steps)
            while True:
                yield exchange
                exchange = steps.send(bytes(exchange.reply_size))
