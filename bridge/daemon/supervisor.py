"""Runs the tasks of the bridge's links, devices and services, so that a failure in one ends nothing else."""

import logging
from collections.abc import Awaitable, Callable, Iterable

import trio

log = logging.getLogger(__name__)
GRACE = 5.0  # Each stage of retiring may take this many seconds.
_RESTART_AFTER = 1.0
Start = Callable[[trio.Nursery], None]


class Supervisor:
    """Gives each owner a nursery of its own, from `launch` to `halt`.

    If one of an owner's tasks raises, the error is logged, its other tasks are cancelled, and it is started again a
    second later.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        # Each owner has two events: the first tells it to end, and the second says that it has.
        self._running: dict[object, tuple[trio.Event, trio.Event]] = {}

    def __contains__(self, owner: object) -> bool:
        return owner in self._running

    def launch(self, owner: object, start: Start, recover: Callable[[], None] = lambda: None) -> None:
        """Call `start`, unless the owner is running already. After a failure, `recover` is called before `start`."""
        if owner not in self._running:
            self._running[owner] = events = trio.Event(), trio.Event()
            self._nursery.start_soon(_supervise, start, recover, *events)

    async def halt(self, owners: Iterable[object]) -> None:
        running = [self._running.pop(owner) for owner in owners if owner in self._running]
        for ending, _ in running:
            ending.set()
        for _, ended in running:
            await ended.wait()


async def _supervise(start: Start, recover: Callable[[], None], ending: trio.Event, ended: trio.Event) -> None:
    failed = False
    while not (failed and ending.is_set()):
        try:
            async with trio.open_nursery() as nursery:
                if failed:
                    recover()
                start(nursery)
                await ending.wait()
                nursery.cancel_scope.cancel()
            break
        except Exception:
            log.exception("internal error in a background task, which starts again; please report it")
        failed = True
        with trio.move_on_after(_RESTART_AFTER):
            await ending.wait()
    ended.set()


async def all_within_grace(work: Iterable[Callable[[], Awaitable[None]]]) -> None:
    """Run the functions side by side, and cancel those that have not finished after GRACE."""

    async def guarded(each: Callable[[], Awaitable[None]]) -> None:
        try:
            await each()
        except Exception:
            log.exception("internal error while a part was ending; please report it")

    with trio.move_on_after(GRACE):
        async with trio.open_nursery() as nursery:
            for each in work:
                nursery.start_soon(guarded, each)
