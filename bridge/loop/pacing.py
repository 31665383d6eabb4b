"""Keeps long computations from delaying the traffic, which runs in the same thread."""

from collections.abc import Callable, Iterable
from time import perf_counter
from typing import TypeVar

import trio

T = TypeVar("T")
U = TypeVar("U")
_SLICE = 0.004


class Pace:
    """Await it in each pass of a long loop. Every few milliseconds it yields to the other tasks."""

    def __init__(self) -> None:
        self._until = perf_counter() + _SLICE

    async def __call__(self) -> None:
        if perf_counter() >= self._until:
            await trio.lowlevel.checkpoint()
            self._until = perf_counter() + _SLICE


class SharedPace:
    """A `Pace` for the console, the page and the metrics.

    Its users take turns under one lock, so ten viewers delay the traffic no more than one does.
    """

    _turn = trio.lowlevel.RunVar[trio.Lock | None]("turn", None)

    def __init__(self) -> None:
        self._until = 0.0

    async def __call__(self) -> None:
        if perf_counter() >= self._until:
            turn = self._turn.get()
            if not turn:
                turn = trio.Lock()
                self._turn.set(turn)
            async with turn:
                await trio.lowlevel.checkpoint()
            self._until = perf_counter() + _SLICE


async def paced(items: Iterable[T], make: Callable[[T], U]) -> list[U]:
    """Like `map`, at a `SharedPace`. A reload may run meanwhile, so `items` must not be a view of what it changes."""
    pace, made = SharedPace(), []
    for item in items:
        await pace()
        made.append(make(item))
    return made
