"""Timers that end in a plain call.

One task runs them all, because a Trio task or cancel scope for each would cost more than a request does.
"""

import ctypes
import heapq
import itertools
import logging
import math
import os
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio

from bridge.loop.reactor import reactor

log = logging.getLogger(__name__)
_libc = ctypes.CDLL(None, use_errno=True)
_SLICE = 0.004  # Callbacks run for at most this long before the other tasks get a turn.
_Timer = list[Any]  # A timer is [time, serial number, callback]. Cancelling it sets the callback to None.


class _TimerQueue:
    """A heap of timers, and a task that sleeps until the earliest.

    Taking a timer out of the middle of a heap is slow. So a cancelled timer stays there until it is due, or until so
    many have piled up that the heap is rebuilt.

    Invariant: `_cancelled` is the number of cancelled timers in the heap.
    """

    def __init__(self) -> None:
        self._heap: list[_Timer] = []
        self._serials = itertools.count()
        self._cancelled = 0
        self._sleep: trio.CancelScope | None = None
        self.behind_since = math.inf  # Since this time, some timer has always been overdue.

    def check_invariants(self) -> None:
        cancelled = sum(1 for _, _, callback in self._heap if not callback)
        assert cancelled == self._cancelled, f"{cancelled} timers are cancelled, and {self._cancelled} are counted"

    def schedule(self, when: float, callback: Callable[[], None]) -> _Timer:
        entry = [when, next(self._serials), callback]
        heapq.heappush(self._heap, entry)
        if self._sleep and self._heap[0] is entry:
            self._sleep.deadline = when
        return entry

    def cancel(self, entry: _Timer) -> None:
        entry[2] = None
        self._cancelled += 1
        if self._cancelled > 256 + len(self._heap) // 2:
            self._heap[:] = [each for each in self._heap if each[2]]
            heapq.heapify(self._heap)
            self._cancelled = 0

    async def run(self) -> None:
        heap = self._heap
        while True:
            now = trio.current_time()
            earliest = heap[0][0] if heap else math.inf
            self.behind_since = min(self.behind_since, now) if earliest <= now else math.inf
            with trio.CancelScope(deadline=earliest) as self._sleep:
                await trio.sleep_forever()
            self._sleep = None
            now, end = trio.current_time(), time.perf_counter() + _SLICE
            while heap and heap[0][0] <= now and time.perf_counter() < end:
                callback = heapq.heappop(heap)[2]
                if not callback:
                    self._cancelled -= 1
                    continue
                try:
                    callback()
                except Exception:
                    log.exception("internal error in a timer; please report it")


_current = trio.lowlevel.RunVar[_TimerQueue]("timers")


def _timer_queue() -> _TimerQueue:
    try:
        return _current.get()
    except LookupError:
        made = _TimerQueue()
        _current.set(made)
        trio.lowlevel.spawn_system_task(made.run)
        return made


def _do_nothing() -> None:
    pass


def time_behind() -> float:
    """For how many seconds some timer has always been overdue. It grows while the processor is overloaded."""
    return max(trio.current_time() - _timer_queue().behind_since, 0.0)


class Alarm:
    """One timer that serves all the deadlines of its owner.

    `by` only ever moves it earlier, so a deadline that moves later or goes away costs nothing. The callback may
    therefore be called when nothing is due. It must check what is due, and call `by` again for what is not.

    Invariant: it has at most one timer, set for `due`. `due` is infinity while it is not set. It never fires again once
    it is closed or its nursery is cancelled.
    """

    def __init__(self, nursery: trio.Nursery, callback: Callable[[], None]) -> None:
        self.due = math.inf
        self._nursery = nursery
        self._callback: Callable[[], None] = callback
        self._timer_queue = _timer_queue()
        self._entry: _Timer | None = None

    def by(self, when: float) -> None:
        """Make sure that the callback is called no later than `when`."""
        if when < self.due:
            self._cancel()
            self.due, self._entry = when, self._timer_queue.schedule(when, self._fire)

    def close(self) -> None:
        self._cancel()
        self.due = -math.inf  # No time is earlier, so `by` does nothing from here on.
        self._callback = _do_nothing  # This breaks the reference cycle with the owner.

    def _cancel(self) -> None:
        if self._entry:
            self._timer_queue.cancel(self._entry)
            self._entry = None

    def _fire(self) -> None:
        self._entry = None
        if self._nursery.cancel_scope.cancel_called:
            self.close()
        else:
            self.due = math.inf
            self._callback()


class FineAlarm(Alarm):
    """An alarm on a Linux timerfd, for the silence between serial frames.

    Trio's timers count whole milliseconds, which would waste 7% of a fast bus.
    """

    _timerfd = -1
    _timerfd_scope: trio.CancelScope | None = None

    def by(self, when: float) -> None:
        if when >= self.due:
            return
        if not (self._timerfd_scope or self._nursery.cancel_scope.cancel_called):
            self._timerfd_scope = trio.CancelScope()
            self._nursery.start_soon(self._own_timerfd, self._timerfd_scope)
        if self._timerfd < 0:  # The timerfd is not made yet, or there was no descriptor to spare.
            super().by(when)
        else:
            self._cancel()
            self.due = when
            seconds, fraction = divmod(max(when - trio.current_time(), 1e-6), 1)
            _libc.timerfd_settime(self._timerfd, 0, struct.pack("4l", 0, 0, int(seconds), int(fraction * 1e9)), None)

    def close(self) -> None:
        super().close()
        if self._timerfd_scope:
            self._timerfd_scope.cancel()

    async def _own_timerfd(self, scope: trio.CancelScope) -> None:
        timer = self._timerfd = _libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC | os.O_NONBLOCK)
        if timer >= 0:
            try:
                reactor().watch(timer, self._expired)
                with scope:
                    await trio.sleep_forever()
            finally:
                self._timerfd = -1
                self.close()
                reactor().forget(timer)
                os.close(timer)

    def _expired(self) -> None:
        with suppress(BlockingIOError):
            os.read(self._timerfd, 8)
        if self.due > -math.inf and not self._entry:
            self._fire()
