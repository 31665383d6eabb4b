"""Keeps Python's garbage collector away from the configuration.

A full collection stops every thread while it walks the objects of 10,000 rows, for a tenth of a second or more. So
whatever a start or a reload has built is frozen with `gc.freeze`, and only reference counting frees it.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEVER = 1 << 30
_SMALL = 200_000  # A full collection of fewer objects than this does not delay the traffic for long.


class Heap:
    """It does nothing until `settle` is called, because the collector belongs to the program that owns the process."""

    def __init__(self) -> None:
        self._settled = 0  # How many objects were frozen when all of them were last known to be in use.

    def settle(self) -> None:
        gc.freeze()
        self._settled = gc.get_freeze_count()

    @contextmanager
    def rebuilding(self) -> Iterator[None]:
        """Hold off full collections during a reload, and freeze what it has built."""
        if not self._settled:
            yield
            return
        young, middle, old = gc.get_threshold()
        gc.collect()
        gc.set_threshold(young, middle, _NEVER)
        try:
            yield
        finally:
            gc.set_threshold(young, middle, old)
            gc.freeze()
            # Frozen reference cycles are never freed, so they are collected when enough of them may have piled up.
            count = gc.get_freeze_count()
            allowed_growth = 1.03 if count < _SMALL else 2
            if count > self._settled * allowed_growth:
                gc.unfreeze()
                gc.collect()
                self.settle()
