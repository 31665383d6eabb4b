"""The reads that one device is asked for at one period."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import trio

from bridge.devices.base import Device
from bridge.loop.timers import Alarm
from bridge.points.scaled import Results, gather
from bridge.points.subscriber import Acquisition
from bridge.polling.recipients import PolledRow, Recipients
from bridge.steps import Caller, next_tick
from protocols.model import Fault, Read, Result


class Poll:
    """Invariant: at most one cycle is under way, and a closed poll has none.

    A cycle begins at each tick of the period. A tick that finds the last cycle still under way is skipped and counted.
    An extra cycle runs when the poll is new, and when the device announces a change.

    Results are held until the cycle ends, so that the writes which they cause can go together. They are handed on
    sooner if the cycle is slow, or if one of them is news to its subscriber, since that may be a command.

    With `reads_mode`, the PLC's mode is read before the cycle and after each of its transactions.
    """

    def __init__(
        self,
        device: Device,
        every: float,
        subscribers: Sequence[PolledRow],
        nursery: trio.Nursery,
        after_results: Callable[[], None],
        reads_mode: bool = False,
    ) -> None:
        self.device, self.every, self.subscribers = device, every, subscribers
        self.seconds: float | None = None  # How long the last cycle took.
        self.ended = 0.0
        self.skipped = 0
        self._after_results = after_results
        self._slack = min(each.slack for each in subscribers)
        self._transactions = gather(device, None, [each.reads for each in subscribers])
        self._condition = device.condition(None)
        self._read_mode = device.mode_reader() if reads_mode else None
        self._unwatch = [device.watch(None, read, self._announced) for read in _extents(subscribers)]
        self._alarm = Alarm(nursery, self._on_timer)
        self._pending: set[Caller] = set()  # One for each transaction of this cycle that has not ended.
        self._held: list[tuple[Recipients, Sequence[Result], Acquisition]] = []
        self._recipients: dict[tuple[int, ...], Recipients] = {}  # By the numbers of the rows that they are.
        self._origin = math.inf  # The ticks lie a whole number of periods after this.
        self._tick = math.inf  # The next one.
        self._began = math.inf
        self._release_at = math.inf  # When the held results are handed on, even if the cycle has not ended.
        self._needs_extra_cycle = False
        self._on_schedule = True

    def check_invariants(self) -> None:
        assert len({caller.due for caller in self._pending}) <= 1, "a poll has two cycles under way"
        assert not any(caller.gone for caller in self._pending), "a closed poll has a cycle under way"

    def start(self, phase: float) -> None:
        """The first cycle is now. Later ones are shifted by `phase`, a share of the period.

        The shift lengthens the first period. A shorter one would add reads just when all polls start together.
        """
        now = trio.current_time()
        self._origin = now + phase * min(self.every, self._slack / 2)
        self._tick, self._needs_extra_cycle = self._origin + self.every, True
        self._alarm.by(now)

    def succeed(self, previous: "Poll") -> None:
        """Keep the ticks of the poll that had some of its rows, so that those rows do not notice the reload."""
        self._origin, self._tick, self._needs_extra_cycle = previous._origin, previous._tick, True
        # The extra cycle counts as a scheduled one only if it stands in for one that the old poll did not finish.
        self._on_schedule = previous._on_schedule and previous._needs_extra_cycle
        self._alarm.by(trio.current_time())

    def close(self) -> None:
        self._alarm.close()
        while self._unwatch:
            self._unwatch.pop()()
        if self._pending:  # The cycle is cut short, so the poll's successor must make up for it.
            self._needs_extra_cycle = True
        for caller in self._pending:
            caller.gone = True
        self._pending.clear()

    def _announced(self) -> None:
        self._needs_extra_cycle = True
        self._alarm.by(trio.current_time())

    def _on_timer(self) -> None:
        now = trio.current_time()
        if now >= self._release_at:
            self._release(now)
        due = now >= self._tick
        if due:
            self._advance_tick()
        self._alarm.by(min(self._tick, self._release_at))
        if (due or self._needs_extra_cycle) and not self._pending:
            self._on_schedule |= due
            self._cycle(now)

    def _advance_tick(self) -> None:
        """Count the ticks that have passed with no cycle. The last of them gets one, unless a cycle is under way."""
        tick, self._tick = self._tick, next_tick(self._origin, self.every)
        passed = round((self._tick - tick) / self.every)
        missed = passed if self._pending else passed - 1
        if missed:
            self.skipped += missed
            for subscriber in self.subscribers:
                subscriber.skipped += missed

    def _cycle(self, now: float) -> None:
        self._began, self._needs_extra_cycle = now, False
        if self._read_mode:
            self._pending.add(caller := Caller("poll", background=True, due=self._tick, period=self.every))
            self._read_mode(caller, partial(self._read_values, caller))
        else:
            self._run(self._deliver)

    def _run(self, deliver: Callable[[Caller, Results], None]) -> None:
        transactions = self._transactions()
        callers = [Caller("poll", background=True, due=self._tick, period=self.every) for _ in transactions]
        self._pending.update(callers)
        for transaction, caller in zip(transactions, callers, strict=True):
            transaction(caller, partial(deliver, caller))

    def _read_values(self, caller: Caller, mode_result: Result) -> None:
        if isinstance(mode_result, Fault):
            self._deliver(caller, [(number, mode_result) for number in range(len(self.subscribers))])
        elif caller in self._pending:
            self._pending.remove(caller)
            self._run(partial(self._confirm_mode, self._condition.mode))

    def _confirm_mode(self, before: str | None, caller: Caller, numbered: Results) -> None:
        def confirmed(result: Result) -> None:
            self._deliver(caller, [(at, result) for at, _ in numbered] if isinstance(result, Fault) else numbered)

        if self._read_mode and before == "run" and any(isinstance(result, bytes) for _, result in numbered):
            self._read_mode(caller, confirmed)
        else:
            self._deliver(caller, numbered, before)

    def _deliver(self, caller: Caller, numbered: Results, mode: str | None = None) -> None:
        if caller not in self._pending:
            return
        self._pending.remove(caller)
        now = trio.current_time()
        mode = mode or self._condition.mode
        given = min(caller.answered, now)
        numbers, results = zip(*numbered, strict=True) if numbered else ((), ())
        recipients = self._recipients_of(numbers)
        self._held.append((recipients, results, Acquisition(self._began, given, mode, self._on_schedule)))
        if not self._pending:
            self._on_schedule = True
            self.seconds, self.ended = now - self._began, now
            if self._needs_extra_cycle:
                self._alarm.by(now)
        if not self._pending or recipients.have_news(results, mode):
            self._release(now)
        elif self._release_at == math.inf:
            self._release_at = now + min(self.every / 2, self._slack / 4)
            self._alarm.by(self._release_at)

    def _recipients_of(self, numbers: tuple[int, ...]) -> Recipients:
        if not (recipients := self._recipients.get(numbers)):
            if len(self._recipients) > len(self.subscribers):  # No plan has so many transactions, so some are outdated.
                self._recipients.clear()
            recipients = self._recipients[numbers] = Recipients([self.subscribers[number] for number in numbers])
        return recipients

    def _release(self, now: float) -> None:
        held, self._held, self._release_at = self._held, [], math.inf
        for recipients, results, acquisition in held:
            recipients.take(results, acquisition, now)
        self._after_results()


def _extents(subscribers: Sequence[PolledRow]) -> list[Read]:
    """The ranges that the subscribers read, joined where they touch."""
    found: list[Read] = []
    reads = [read for each in subscribers for read in each.reads]
    for read in sorted(reads, key=lambda read: (read.area.name, read.start)):
        last = found[-1] if found else None
        if last and last.area is read.area and read.start <= last.start + last.size:
            found[-1] = Read(read.area, last.start, max(last.size, read.start + read.size - last.start))
        else:
            found.append(read)
    return found
