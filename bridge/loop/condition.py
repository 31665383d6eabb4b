"""Waking tasks from a callback."""

from collections.abc import Callable

import trio


class ConditionVariable:
    """Like `trio.Condition`, but it has no lock, so a plain callback can notify it."""

    def __init__(self) -> None:
        self._waiting = trio.lowlevel.ParkingLot()

    def notify_all(self) -> None:
        if self._waiting:  # Trio takes much longer to wake nobody than this test does.
            self._waiting.unpark_all()

    async def wait_for(self, predicate: Callable[[], object]) -> None:
        """Test the predicate now and after each notification. If it is true now, no other task gets to run."""
        while not predicate():
            await self._waiting.park()
