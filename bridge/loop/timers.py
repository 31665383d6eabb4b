"""Timers as plain calls. One task keeps them all: a task or a cancel scope for each would cost more than a request."""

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
_SLICE = 0.004  # of ringing, before every other task gets its turn
_Timer = list[Any]  # when, a serial number, and what to call; None once it is struck out


class _TimerQueue:
    """Its task sleeps until the earliest entry, and no longer."""

    def __init__(self) -> None:
        self._heap: list[_Timer] = []
        self._serials = itertools.count()
        self._cancelled = 0
        self._sleep: trio.CancelScope | None = None
        self.behind_since = math.inf  # it has always had something overdue since then

    def schedule(self, when: float, callback: Callable[[], None]) -> _Timer:
        heapq.heappush(self._heap, entry := [when, next(self._serials), callback])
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
            self.behind_since = min(self.behind_since, now) if heap and heap[0][0] <= now else math.inf
            with trio.CancelScope(deadline=heap[0][0] if heap else math.inf) as self._sleep:
                await trio.sleep_forever()
            self._sleep, now, end = None, trio.current_time(), time.perf_counter() + _SLICE
            while heap and heap[0][0] <= now and time.perf_counter() < end:
                if not (callback := heapq.heappop(heap)[2]):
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
        _current.set(made := _TimerQueue())
        trio.lowlevel.spawn_system_task(made.run)
        return made


def _do_nothing() -> None:
    pass


def time_behind() -> float:
    """For how long the timers have asked for more than the processor can do."""
    return max(trio.current_time() - _timer_queue().behind_since, 0.0)


class Alarm:
    """Calls `callback` no later than the earliest time asked for. `callback` looks at what is due, and asks again.

    It is silent for good once it is closed, or its nursery is cancelled.
    """

    def __init__(self, nursery: trio.Nursery, callback: Callable[[], None]) -> None:
        self.due = math.inf
        self._nursery = nursery
        self._callback: Callable[[], None] = callback
        self._timer_queue = _timer_queue()
        self._entry: _Timer | None = None

    def by(self, when: float) -> None:
        if when < self.due:
            self._cancel()
            self.due, self._entry = when, self._timer_queue.schedule(when, self._fire)

    def close(self) -> None:
        self._cancel()
        self.due, self._callback = -math.inf, _do_nothing  # its owner is then free to go, with no circle to collect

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
    """For the silence between serial frames. Trio's own timer counts whole milliseconds, 7% of a fast bus."""

    _timerfd = -1
    _timerfd_scope: trio.CancelScope | None = None

    def by(self, when: float) -> None:
        if when >= self.due:
            return
        if not (self._timerfd_scope or self._nursery.cancel_scope.cancel_called):
            self._timerfd_scope = trio.CancelScope()
            self._nursery.start_soon(self._own_timerfd, self._timerfd_scope)
        if self._timerfd < 0:  # not made yet, or there was no descriptor to spare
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
