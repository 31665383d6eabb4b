"""One Trio task reads for every connection.

A pass through Trio's scheduler costs more than a whole request does. So the descriptors are gathered in an epoll set of
our own. Trio waits on that set, and each descriptor that is ready gets a plain call. While traffic is dense, the task
goes on polling for a few milliseconds before it yields to the other tasks.

The reactor also detects stalls, when the process was paused or something blocked the loop. A command that has lain in
the kernel through a stall may be too old to carry out. So each descriptor that is readable after a stall is marked as
overdue, and its connection then asks the kernel how old the data is. At other times data never waits long enough to
matter, and that system call is saved.
"""

import logging
import math
import os
import select
from collections.abc import Callable
from time import perf_counter

import trio

log = logging.getLogger(__name__)
_SLICE = 0.004  # In dense traffic, the other tasks wait at most this long.
_GAP = 0.001  # Events that are closer together than this count as dense.
STALL_CHECK_EVERY = 0.1
_STALL = 1.5 * STALL_CHECK_EVERY
_DENSE_AFTER = 8  # After this many dense wake-ups in a row, the reactor polls without yielding.
_PULLS = 16  # `pull` reads at most this often, so that a flooding peer cannot hold it.
_current = trio.lowlevel.RunVar["Reactor"]("reactor")


class Reactor:
    """Calls a function whenever its descriptor is readable. `reactor()` gives the only instance.

    Invariant: only watched descriptors are overdue.
    """

    def __init__(self) -> None:
        self.batching = False  # While several events are being handled, output may wait for `after_batch`.
        self.after_batch: list[Callable[[], None]] = []
        # For each overdue descriptor, this is the earliest time at which its data can have come.
        self.overdue: dict[int, float] = {}
        self._awake = 0.0  # When the loop was last known to be running.
        self._stall = math.inf  # A longer gap is a stall. Nothing is, until the watchdog runs.
        self._epoll = select.epoll()
        self._ready: dict[int, Callable[[], None]] = {}

    def check_invariants(self) -> None:
        assert self.overdue.keys() <= self._ready.keys(), "a descriptor that is not watched is overdue"

    def watch(self, descriptor: int, ready: Callable[[], None], since: float = math.inf) -> None:
        """Call `ready` whenever the descriptor is readable. Data that is there already came no earlier than `since`."""
        self._epoll.register(descriptor, select.EPOLLIN)
        self._ready[descriptor] = ready
        if perf_counter() - since > self._stall and is_readable(descriptor):
            self.overdue[descriptor] = since

    def check_for_stalls(self) -> None:
        """Turn stall detection on. It must then be called every STALL_CHECK_EVERY, or idle time looks like a stall."""
        self._note_awake()
        self._stall = _STALL

    def _note_awake(self) -> None:
        if (now := perf_counter()) - self._awake > self._stall:
            self._mark_overdue()
        self._awake = now

    def _mark_overdue(self) -> None:
        for descriptor, _ in self._epoll.poll(0, len(self._ready) + 1):
            self.overdue.setdefault(descriptor, self._awake)

    def pull(self, descriptor: int) -> None:
        """Handle what is waiting on one descriptor now, without waiting for the reactor's task."""
        for _ in range(_PULLS):
            ready = self._ready.get(descriptor)
            if not ready or not is_readable(descriptor):
                return
            self._note_awake()
            ready()

    def replace(self, descriptor: int, other: int) -> None:
        """Close a descriptor's file, and give its number to the file of `other`. If it was watched, it still is."""
        is_watched = descriptor in self._ready
        self.overdue.pop(descriptor, None)
        if is_watched:
            self._epoll.unregister(descriptor)
        try:
            os.dup2(other, descriptor, inheritable=False)
        finally:
            if is_watched:
                self._epoll.register(descriptor, select.EPOLLIN)

    def forget(self, descriptor: int) -> None:
        """Stop watching a descriptor. Call this before closing it."""
        self.overdue.pop(descriptor, None)
        if self._ready.pop(descriptor, None) and not self._epoll.closed:
            self._epoll.unregister(descriptor)

    async def _run(self) -> None:
        poll, streak, left = self._epoll.poll, 0, 0.0
        with self._epoll:
            while True:
                await trio.lowlevel.wait_readable(self._epoll)
                came = perf_counter()
                streak = streak + 1 if came - left < _GAP else 0
                self._handle(poll(0, 64))
                while streak >= _DENSE_AFTER and perf_counter() - came < _SLICE:
                    if events := poll(_GAP, 64):
                        self._handle(events)
                    else:
                        streak = 0
                left = perf_counter()

    def _handle(self, events: list[tuple[int, int]]) -> None:
        self.batching = len(events) > 1
        for descriptor, _ in events:
            if ready := self._ready.get(descriptor):
                try:
                    # This is `_note_awake` written out, which saves a call for each request.
                    if (now := perf_counter()) - self._awake > self._stall:
                        self._mark_overdue()
                    self._awake = now
                    ready()
                except Exception:
                    log.exception("internal error while reading; please report it")
        self.batching = False
        while self.after_batch:
            try:
                self.after_batch.pop()()
            except Exception:
                log.exception("internal error while sending; please report it")


def is_readable(descriptor: int, events: int = select.POLLIN) -> bool:
    poll = select.poll()
    poll.register(descriptor, events)
    return bool(poll.poll(0))


def reactor() -> Reactor:
    try:
        return _current.get()
    except LookupError:
        made = Reactor()
        _current.set(made)
        trio.lowlevel.spawn_system_task(made._run)
        return made
