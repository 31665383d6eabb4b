"""Lets requests that arrive together share the work of making one answer."""

from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import trio

T = TypeVar("T")


class SingleFlight(Generic[T]):
    """Runs `make` once for all the callers that are waiting.

    Invariant: no caller gets an answer that was begun before it asked. So callers that arrive while one answer is being
    made do not get that one; they share the next, which `_next` holds once it is made.
    """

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
