"""All the transfers of a running bridge, and their move from one configuration to the next.

Rows, status bits and heartbeats are matched by what they do on the wire, and never by their names or positions.

    a row with the same `meaning`   is the same `Transfer`, and takes on its new name, timing, fallback and signals
    any other new row               starts at once. If old rows covered its target, it inherits what they left there
    any other old row               becomes a `Retirement`, which runs beside the new rows and avoids their targets
    a bit or heartbeat that stays   keeps its state, whichever rows name it

A row with a trigger does not run here. It counts only in that `on_exit` spares its target.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import attrs

from bridge.devices.base import Device, Place
from bridge.loop.pacing import Pace
from bridge.transfers.failure_log import FailureLog
from bridge.transfers.outbox import Outbox
from bridge.transfers.retirement import Retirement
from bridge.transfers.signals import Heartbeat, StatusWriter
from bridge.transfers.spec import TransferSpec
from bridge.transfers.target import Machine, Span, SpanIndex, TargetDevice
from bridge.transfers.transfer import Transfer, meaning, target_span
from bridge.transfers.writer import Writer

Machines = Mapping[str, Machine]  # The key is a device's name.


def _span(place: Place, size: int, machines: Machines) -> Span:
    return Span(machines[place.name], place.at.area, place.at.start, place.at.start + size)


@attrs.frozen
class _Plan:
    """What a new configuration keeps and writes."""

    continued: dict[TransferSpec, Transfer]
    bits: dict[Span, TransferSpec]  # Each status bit has the first row that names it.
    heartbeats: dict[Span, TransferSpec]
    written: SpanIndex[None]


class Transfers:
    """Owns the running rows, their status bits and heartbeats, and the retirements of removed rows.

    `switch` yields to the traffic as it works through a large map, so old and new rows run side by side for a moment.

    Invariant: once a switch is over, no place has two writers among the rows and the retirements.
    """

    def __init__(self, outbox: Outbox) -> None:
        self.running: dict[TransferSpec, Transfer] = {}
        self._outbox, self._failure_log = outbox, FailureLog()
        self._machines: Machines = {}
        self._targets: dict[tuple[str, Machine], TargetDevice] = {}
        self._statuses: dict[Span, StatusWriter] = {}
        self._heartbeats: dict[Span, Heartbeat] = {}
        self._retirements: dict[Retirement, None] = {}
        self._closed_writers: list[Writer] = []  # Some may still have a write out, which a new row must wait for.
        # Retirements have written these places, each given with the name of its device.
        self._overwritten: list[tuple[str, Span]] = []
        # This index of the running rows is built when it is first needed.
        self._by_place: SpanIndex[Transfer] | None = None
        self._switching = False

    def check_invariants(self) -> None:
        rows = [each for each in self.running.values() if not each.closed]
        exit_writers = [writer for each in self._retirements for writer in each.writers]
        for row in rows:
            row.check_invariants()
        for writer in exit_writers:
            writer.check_invariants()
        for status in self._statuses.values():
            status.check_invariants()
        for target in self._targets.values():
            target.check_invariants()
        self._outbox.check_invariants()
        self._failure_log.check_invariants()
        if exit_writers and not self._switching:
            kept = SpanIndex((each.writer.span, None) for each in rows)
            assert not any(kept.overlapping(each.span) for each in exit_writers), "on_exit would hit a running row"

    @property
    def signals(self) -> list[StatusWriter | Heartbeat]:
        return [*self._statuses.values(), *self._heartbeats.values()]

    def writes_to(self, machine: Machine) -> bool:
        return any(key[1] == machine for key in self._targets)

    def retirements(self, needs: Callable[[TargetDevice], bool]) -> list[Retirement]:
        return [each for each in self._retirements if any(map(needs, each.targets))]

    async def retire_early(self, names: Collection[str], wanted: Sequence[TransferSpec], machines: Machines) -> None:
        """Begin to retire the removed rows that write to the named devices, because those end before the switch."""
        if not any(name in names for name, _ in self._targets):
            return
        self._switching = True
        plan = await self._plan(wanted, machines)
        continued = set(plan.continued.values())

        def ends(row: Transfer) -> bool:
            is_named = row.target.name in names or bool(row.status and row.status.target.name in names)
            is_taken_over = not plan.written.gaps(row.writer.span)
            return is_named and row not in continued and not is_taken_over

        leaving = [row for row in self.running.values() if ends(row)]
        statuses = {row.status for row in leaving}
        for span, status in self._statuses.items():
            if span not in plan.bits and (status in statuses or status.target.name in names):
                status.retire()
        for span, heartbeat in list(self._heartbeats.items()):
            if span not in plan.heartbeats and heartbeat.target.name in names:
                self._heartbeats.pop(span).close()
        pace = Pace()
        for row in leaving:
            await pace()
            self._retire(row, plan)
        self.running = {spec: row for spec, row in self.running.items() if not row.closed}
        self._clear_abandoned_bits()

    async def switch(
        self, wanted: Sequence[TransferSpec], machines: Machines, devices: Mapping[str, Device]
    ) -> list[Retirement]:
        """Change to the wanted rows. Returns the retirements that this has begun."""
        self._switching, self._machines, pace = True, machines, Pace()
        earlier_retirements = set(self._retirements)
        for (name, machine), target in self._targets.items():
            if machines.get(name) == machine:
                target.rebind(devices[name])
        plan = await self._plan(wanted, machines)
        for retirement in self._retirements:
            self._closed_writers += retirement.exclude(plan.written)
        await self._switch_signals(plan, devices)

        continued = set(plan.continued.values())
        leaving = [row for row in self.running.values() if row not in continued]
        old_rows = SpanIndex((row.writer.span, row) for row in leaving)
        writes_out = SpanIndex((each.span, each) for each in self._closed_writers if each.copy.sending)
        running = {}
        for spec in (each for each in wanted if not each.handshake):
            await pace()
            target = self._target(spec.target, devices)
            status = self._statuses[_span(spec.status, 1, machines)] if spec.status else None
            if row := plan.continued.get(spec):
                row.configure(spec, target, status)
            else:
                row = Transfer(spec, machines[spec.source.name], target, self._outbox, self._failure_log)
                span = row.writer.span
                earlier = [each for _, each in old_rows.overlapping(span)]
                if not old_rows.gaps(span):
                    row.inherit(earlier)
                row.writer.follow(each.writer for each in earlier)
                row.writer.follow(each for _, each in writes_out.overlapping(span))
                # The new row joins its status bit before the old rows leave it, since a bit with no rows drops to 0.
                row.configure(spec, target, status)
                for each in earlier:
                    self._retire(each, plan)
            running[spec] = row
        for row in leaving:
            await pace()
            self._retire(row, plan)
        self.running, self._by_place, self._switching = running, None, False
        self._note_pending_exits()
        self._release_unused()
        return [each for each in self._retirements if each not in earlier_retirements]

    async def _plan(self, wanted: Sequence[TransferSpec], machines: Machines) -> _Plan:
        pace, by_meaning = Pace(), {}
        for running in self.running.values():
            await pace()
            by_meaning[running.meaning] = running
        continued, targets = {}, []
        bits: dict[Span, TransferSpec] = {}
        heartbeats: dict[Span, TransferSpec] = {}
        for spec in wanted:
            await pace()
            source, target = machines[spec.source.name], machines[spec.target.name]
            if by_meaning and not spec.handshake and (row := by_meaning.get(meaning(spec, source, target))):
                continued[spec] = row
            targets.append(target_span(spec, target))
            if spec.status:
                bits.setdefault(_span(spec.status, 1, machines), spec)
            if spec.heartbeat:
                heartbeats[_span(spec.heartbeat, 16, machines)] = spec
        return _Plan(continued, bits, heartbeats, SpanIndex((span, None) for span in (*targets, *bits, *heartbeats)))

    def _target(self, place: Place, devices: Mapping[str, Device]) -> TargetDevice:
        key = place.name, self._machines[place.name]
        if key not in self._targets:
            self._targets[key] = TargetDevice(*key, devices[place.name])
        return self._targets[key]

    async def _switch_signals(self, plan: _Plan, devices: Mapping[str, Device]) -> None:
        pace = Pace()
        for span, status in list(self._statuses.items()):
            if span in plan.bits:
                continue
            if plan.written.overlapping(span):  # The bit has become another row's data, so it must not be cleared.
                self._statuses.pop(span).close()
            elif not status.bit.retired:
                status.retire()
        self._clear_abandoned_bits()
        for span in [span for span in self._heartbeats if span not in plan.heartbeats]:
            self._heartbeats.pop(span).close()
        for span, spec in plan.bits.items():
            await pace()
            assert spec.status
            target = self._target(spec.status, devices)
            if span in self._statuses:
                self._statuses[span].keep(spec.status, target, spec.cycle)
            else:
                self._statuses[span] = StatusWriter(spec.status, target, spec.cycle, self._outbox)
        for span, spec in plan.heartbeats.items():
            await pace()
            assert spec.heartbeat
            target = self._target(spec.heartbeat, devices)
            if span in self._heartbeats:
                self._heartbeats[span].keep(spec, target)
            else:
                self._heartbeats[span] = Heartbeat(spec, target, self._outbox)

    def _clear_abandoned_bits(self) -> None:
        """Give a retirement to each removed status bit whose rows all continue, so that the reload waits for its 0."""
        for status in self._statuses.values():
            if status.bit.retired and not status.retirements and status.transfers:
                row = next(iter(status.transfers.values()))
                assert isinstance(row, Transfer)
                self._begin(Retirement(row.spec, row.target, status, self._outbox))

    def _retire(self, row: Transfer, plan: _Plan) -> None:
        if row.closed:
            return
        needs_no_write = not (row.exit_value and plan.written.gaps(row.writer.span))
        if needs_no_write and not row.writer.copy.sending and not (row.status and row.status.bit.retired):
            row.close()
        else:
            retirement = row.leave(row.exit_value)
            self._closed_writers += [row.writer, *retirement.exclude(plan.written)]
            self._begin(retirement)

    def _begin(self, retirement: Retirement) -> None:
        self._retirements[retirement] = None
        retirement.on_done = self._on_retired

    def _on_retired(self, retirement: Retirement) -> None:
        del self._retirements[retirement]
        self._closed_writers += retirement.writers
        self._overwritten += [(retirement.target.name, span) for span in retirement.written_spans]
        if (status := retirement.status) and status.bit.retired and not (status.retirements or status.closed):
            span = _span(status.place, 1, {status.place.name: status.target.machine})
            if status.bit.is_clear:
                self._overwritten.append((status.target.name, span))
            self._statuses.pop(span).close()
        if not self._switching:
            self._release_unused()

    def _release_unused(self) -> None:
        """Let go of what no row and no retirement needs any more."""
        while self._overwritten:
            self._rewrite_after(*self._overwritten.pop())
        if self._retirements:
            return
        self._closed_writers = [each for each in self._closed_writers if each.copy.sending]
        beating = {each.target for each in self._heartbeats.values()}
        for key, target in list(self._targets.items()):
            if not (target.on_restart or target in beating):
                self._targets.pop(key).close()

    def _at_new_address(self, name: str, old: Span) -> tuple[list[Transfer], StatusWriter | None]:
        """The rows and the status bit that write this place now, if the device has a new address or unit id.

        Both addresses may lead to the same machine, where a write to the old one would overwrite the new rows' data.
        """
        machine = self._machines.get(name)
        if not machine or machine == old.machine:
            return [], None
        span = old._replace(machine=machine)
        self._by_place = self._by_place or SpanIndex((row.writer.span, row) for row in self.running.values())
        return [row for _, row in self._by_place.overlapping(span)], self._statuses.get(span)

    def _note_pending_exits(self) -> None:
        """Keep a row's status bit at 0 while an on_exit value, sent to the old address, may overwrite its data."""
        for retirement in self._retirements:
            for writer in retirement.writers:
                for row in self._at_new_address(retirement.target.name, writer.span)[0]:
                    row.pending_exits.add(retirement)
                    retirement.followers[row] = None

    def _rewrite_after(self, name: str, old: Span) -> None:
        """Write a place again at its device's new address, after a retirement has written it at the old one."""
        rows, status = self._at_new_address(name, old)
        if status:
            status.overwritten()
        for row in rows:
            row.overwritten()


async def all_done(retirements: Iterable[Retirement]) -> None:
    for each in retirements:
        await each.done.wait()
