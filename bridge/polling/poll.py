"""The reads that one device is asked for at one period."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import trio

from bridge.devices.base import Device
from bridge.loop.timers import Alarm
from bridge.points.scaled import gather
from bridge.points.subscriber import Acquisition, Subscriber
from bridge.steps import Caller, next_tick
from protocols.model import Read, Result


class Poll:
    """One cycle is out at a time. Results are held to its end, so that what they set off can go together.

    News is not held: it may be a command.
    """

    def __init__(
        self,
        device: Device,
        every: float,
        subscribers: Sequence[Subscriber],
        nursery: trio.Nursery,
        taken: Callable[[], None],
    ) -> None:
        self.device, self.every, self.subscribers = device, every, subscribers
        self.seconds: float | None = None  # that the last cycle took
        self.ended = 0.0
        self.skipped = 0
        self._taken = taken
        self._slack = min(each.slack for each in subscribers)
        self._trips = gather(device, None, [each.reads for each in subscribers])
        self._condition = device.condition(None)
        self._unwatch = [device.watch(None, read, self._announced) for read in _extents(subscribers)]
        self._alarm = Alarm(nursery, self._on_timer)
        self._out: set[Caller] = set()
        self._held: list[tuple[list[tuple[int, Result]], Acquisition]] = []
        self._origin = self._began = self._tick = self._release_at = math.inf
        self._changed = False
        self._on_schedule = True

    def start(self, phase: float) -> None:
        """The first cycle is now. Later ones are shifted by `phase`, a share of the period.

        The shift is made by shortening the first period, so that no row waits longer than its own.
        """
        now = trio.current_time()
        self._origin = now - (-phase % 1) * min(self.every, self._slack / 2)
        self._tick, self._changed = self._origin + self.every, True
        self._alarm.by(now)

    def succeed(self, previous: "Poll") -> None:
        """Keep the schedule of a poll that had some of its rows, so that these do not notice the reload."""
        self._origin, self._tick, self._changed = previous._origin, previous._tick, True
        self._on_schedule = previous._on_schedule and previous._changed
        self._alarm.by(trio.current_time())

    def close(self) -> None:
        self._alarm.close()
        while self._unwatch:
            self._unwatch.pop()()
        self._changed |= bool(self._out)  # its successor owes the cycle that is cut short
        for caller in self._out:
            caller.gone = True
        self._out.clear()

    def _announced(self) -> None:
        self._changed = True
        self._alarm.by(trio.current_time())

    def _on_timer(self) -> None:
        now = trio.current_time()
        if now >= self._release_at:
            self._release(now)
        due = now >= self._tick
        if due:
            tick, self._tick = self._tick, next_tick(self._origin, self.every)
            if missed := round((self._tick - tick) / self.every) - (not self._out):
                self.skipped += missed
                for subscriber in self.subscribers:
                    subscriber.skipped += missed
        self._alarm.by(min(self._tick, self._release_at))
        if (due or self._changed) and not self._out:
            self._on_schedule |= due
            self._cycle(now)

    def _cycle(self, now: float) -> None:
        self._began, self._changed = now, False
        trips = self._trips()
        callers = [Caller("poll", background=True, due=self._tick, period=self.every) for _ in trips]
        self._out.update(callers)
        for trip, caller in zip(trips, callers, strict=True):
            trip(caller, partial(self._deliver, caller))

    def _deliver(self, caller: Caller, results: list[tuple[int, Result]]) -> None:
        if caller not in self._out:
            return
        self._out.remove(caller)
        now = trio.current_time()
        mode = self._condition.mode
        self._held.append((results, Acquisition(self._began, min(caller.answered, now), mode, self._on_schedule)))
        if not self._out:
            self._on_schedule = True
            self.seconds, self.ended = now - self._began, now
            if self._changed:
                self._alarm.by(now)
        if not self._out or any(self.subscribers[number].is_news(result, mode) for number, result in results):
            self._release(now)
        elif self._release_at == math.inf:
            self._release_at = now + min(self.every / 2, self._slack / 4)
            self._alarm.by(self._release_at)

    def _release(self, now: float) -> None:
        held, self._held, self._release_at = self._held, [], math.inf
        subscribers = self.subscribers
        for results, acquisition in held:
            for number, result in results:
                subscribers[number].take(result, acquisition, now)
        self._taken()


def _extents(subscribers: Sequence[Subscriber]) -> list[Read]:
    """Their ranges, joined where they touch."""
    found: list[Read] = []
    for read in sorted(
        (read for each in subscribers for read in each.reads), key=lambda read: (read.area.name, read.start)
    ):
        last = found[-1] if found else None
        if last and last.area is read.area and read.start <= last.start + last.size:
            found[-1] = Read(read.area, last.start, max(last.size, read.start + read.size - last.start))
        else:
            found.append(read)
    return found
