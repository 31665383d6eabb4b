"""One Trio task reads for every connection.

A turn of Trio's scheduler costs more than a whole request does. So the descriptors are gathered in an epoll set of our
own, Trio waits on that one, and each that is ready gets a plain call. While traffic is dense the task stays for the
next event too, for a few milliseconds, before every other task gets its turn.

It also notices a stall: the process was paused, or something held the loop. What is waiting then is marked as overdue,
so that its reader can ask how old it is. At other times nothing waits long enough to matter, and nobody pays for that.
"""

import logging
import math
import select
from collections.abc import Callable
from time import perf_counter

import trio

log = logging.getLogger(__name__)
_SLICE = 0.004
_GAP = 0.001
STALL_CHECK_EVERY = 0.1
_STALL = 1.5 * STALL_CHECK_EVERY
_DENSE_AFTER = 8  # turns in a row, each within the gap of the last
_PULLS = 16
_current = trio.lowlevel.RunVar["Reactor"]("reactor")


class Reactor:
    def __init__(self) -> None:
        self.batching = False  # more events are being handled, so output may wait for `after_batch`
        self.after_batch: list[Callable[[], None]] = []
        self.overdue: dict[int, float] = {}  # by descriptor: the earliest that its bytes can have come
        self._awake, self._stall = 0.0, math.inf
        self._epoll = select.epoll()
        self._ready: dict[int, Callable[[], None]] = {}

    def watch(self, descriptor: int, ready: Callable[[], None], since: float = math.inf) -> None:
        """Bytes that are there already came no earlier than `since`."""
        self._epoll.register(descriptor, select.EPOLLIN)
        self._ready[descriptor] = ready
        if perf_counter() - since > self._stall and is_readable(descriptor):
            self.overdue[descriptor] = since

    def check_for_stalls(self) -> None:
        """Stalls are noticed from the first call on. It must then be called every WATCH_EVERY."""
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
        """Hand on what is waiting now, out of turn."""
        for _ in range(_PULLS):
            if not ((ready := self._ready.get(descriptor)) and is_readable(descriptor)):
                return
            self._note_awake()
            ready()

    def forget(self, descriptor: int) -> None:
        """Before the descriptor is closed."""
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
                    if (now := perf_counter()) - self._awake > self._stall:  # `_note_awake`, without the call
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
        _current.set(made := Reactor())
        trio.lowlevel.spawn_system_task(made._run)
        return made
