"""One Trio task reads for every connection.

A turn of Trio's scheduler costs more than a whole request does. So the descriptors are gathered in an epoll set of our
own, Trio waits on that one, and each that is ready gets a plain call. While traffic is dense the task stays for the
next event too, for a few milliseconds, before every other task gets its turn.
"""

import logging
import select
from collections.abc import Callable
from time import perf_counter

import trio

log = logging.getLogger(__name__)
_SLICE = 0.004
_GAP = 0.001
_DENSE_AFTER = 8  # turns in a row, each within the gap of the last
_current = trio.lowlevel.RunVar["Poller"]("poller")


class Poller:
    def __init__(self) -> None:
        self.batching = False  # more events are being handled, so output may wait for `after_batch`
        self.after_batch: list[Callable[[], None]] = []
        self._epoll = select.epoll()
        self._ready: dict[int, Callable[[], None]] = {}

    def watch(self, descriptor: int, ready: Callable[[], None]) -> None:
        self._epoll.register(descriptor, select.EPOLLIN)
        self._ready[descriptor] = ready

    def forget(self, descriptor: int) -> None:
        """Before the descriptor is closed."""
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
                    ready()
                except Exception:
                    log.exception("internal error while reading; please report it")
        self.batching = False
        while self.after_batch:
            self.after_batch.pop()()


def poller() -> Poller:
    try:
        return _current.get()
    except LookupError:
        _current.set(made := Poller())
        trio.lowlevel.spawn_system_task(made._run)
        return made
