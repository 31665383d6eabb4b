"""Long work beside the traffic."""

from collections.abc import Callable, Iterable
from time import perf_counter
from typing import TypeVar

import trio

T = TypeVar("T")
U = TypeVar("U")
_SLICE = 0.004


class Pace:
    """Awaited in every turn of a long loop, it lets the traffic run every few milliseconds."""

    def __init__(self) -> None:
        self._until = perf_counter() + _SLICE

    async def __call__(self) -> None:
        if perf_counter() >= self._until:
            await trio.lowlevel.checkpoint()
            self._until = perf_counter() + _SLICE


class SharedPace:
    """The pace of those who watch. They take turns, so that ten of them delay the traffic no more than one."""

    _turn = trio.lowlevel.RunVar[trio.Lock | None]("turn", None)

    def __init__(self) -> None:
        self._until = 0.0

    async def __call__(self) -> None:
        if perf_counter() >= self._until:
            if not (turn := self._turn.get()):
                self._turn.set(turn := trio.Lock())
            async with turn:
                await trio.lowlevel.checkpoint()
            self._until = perf_counter() + _SLICE


async def paced(items: Iterable[T], make: Callable[[T], U]) -> list[U]:
    """`map`, for those who watch. A reload may come meanwhile, so `items` must not be a view of what it changes."""
    pace, made = SharedPace(), []
    for item in items:
        await pace()
        made.append(make(item))
    return made
