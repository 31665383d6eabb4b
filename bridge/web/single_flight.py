"""One answer for all who ask at once."""

from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import trio

T = TypeVar("T")


class SingleFlight(Generic[T]):
    """Those who ask while an answer is being made share the next, so nobody gets one older than the question."""

    def __init__(self, make: Callable[[], Awaitable[T]]) -> None:
        self._make = make
        self._making = trio.Lock()
        self._next: list[T] = []

    async def __call__(self) -> T:
        answer = self._next
        async with self._making:
            if not answer:
                self._next = []
                answer.append(await self._make())
        return answer[0]
