"""The clock of the running bridge."""

import time

import trio


class PlainClock(trio.abc.Clock):
    """Trio's clock, without the random offset that Trio adds in Python.

    Each request reads the time five times, so `current_time` is the C function itself.
    """

    current_time = staticmethod(time.perf_counter)

    def start_clock(self) -> None:
        pass

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - time.perf_counter()
