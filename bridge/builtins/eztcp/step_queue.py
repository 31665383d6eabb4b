"""Runs the steps that change a gateway's outputs one at a time, in the order in which they were decided."""

from collections import deque
from functools import partial

from bridge.steps import Caller, Done, Step
from protocols.model import Result


class StepQueue:
    """A link lets one caller overtake another, so without this an older decision could be written after a newer one.

    Invariant: at most one step has begun and not finished, and `running` is its caller.
    """

    def __init__(self) -> None:
        self.running: Caller | None = None
        self._waiting: deque[tuple[Step, Caller, Done]] = deque()
        self._is_advancing = False

    def add(self, step: Step, caller: Caller, done: Done = lambda result: None) -> None:
        self._waiting.append((step, caller, done))
        self._advance()

    def ends_with(self, caller: Caller | None) -> bool:
        """Whether the last of the steps that have not begun belongs to this caller."""
        return bool(self._waiting) and self._waiting[-1][1] is caller

    def _advance(self) -> None:
        # A step may finish inside the call that begins it. The loop below then takes the next one, since recursion
        # would overflow the stack on a long queue.
        if self._is_advancing:
            return
        self._is_advancing = True
        try:
            while self._waiting and self.running is None:
                step, self.running, done = self._waiting.popleft()
                step(self.running, partial(self._finished, done))
        finally:
            self._is_advancing = False

    def _finished(self, done: Done, result: Result) -> None:
        self.running = None
        done(result)
        self._advance()
