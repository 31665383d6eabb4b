"""One deadline for many waits. Moving a cancel scope for every request would cost more than the request."""

import ctypes
import logging
import math
import os
import struct
import time
from collections.abc import Callable

import trio

log = logging.getLogger(__name__)
_libc = ctypes.CDLL(None, use_errno=True)
_SPIN = 0.00025  # about what waking from the kernel's timer takes


class Alarm:
    """Calls `ring` no later than the earliest time asked for. `ring` looks at what is due, and asks again."""

    def __init__(self, nursery: trio.Nursery, ring: Callable[[], None]) -> None:
        self.due = math.inf
        self._nursery = nursery
        self._ring = ring
        self._scope: trio.CancelScope | None = None

    def by(self, when: float) -> None:
        if when < self.due:
            self.due = when
            if self._scope is None:
                self._scope = trio.CancelScope()
                self._nursery.start_soon(self._run)
            else:
                self._scope.cancel()

    async def _run(self) -> None:
        while self.due < math.inf:
            with trio.CancelScope() as self._scope:
                await self._sleep()
                self.due = math.inf
                try:
                    self._ring()
                except Exception:
                    log.exception("internal error in a timer; please report it")
        self._scope = None

    async def _sleep(self) -> None:
        await trio.sleep_until(self.due)


class FineAlarm(Alarm):
    """For the silence between serial frames. Trio's own timer counts whole milliseconds, 7% of a fast bus."""

    async def _sleep(self) -> None:
        due = self.due
        if due - trio.current_time() > 0.02:
            await trio.sleep_until(due - 0.01)
        await _kernel_sleep(due - _SPIN - trio.current_time())
        end = time.perf_counter() + due - trio.current_time()
        while time.perf_counter() < end:
            pass


async def _kernel_sleep(seconds: float) -> None:
    timer = _libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC) if seconds > 1e-6 else -1
    if timer < 0:  # nothing to wait for, or no descriptor to spare
        await trio.sleep(max(seconds, 0))
        return
    try:
        _libc.timerfd_settime(timer, 0, struct.pack("4l", 0, 0, 0, int(seconds * 1e9)), None)
        await trio.lowlevel.wait_readable(timer)
    finally:
        trio.lowlevel.notify_closing(timer)
        os.close(timer)
