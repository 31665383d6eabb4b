"""Waking tasks from a callback."""

from collections.abc import Callable

import trio


class Condition:
    def __init__(self) -> None:
        self._waiting = trio.lowlevel.ParkingLot()

    def notify_all(self) -> None:
        self._waiting.unpark_all()

    async def wait_for(self, condition: Callable[[], object]) -> None:
        """The condition is looked at now, and after each ring."""
        while not condition():
            await self._waiting.park()
