"""The clock of the running bridge."""

import time

import trio


class PlainClock(trio.abc.Clock):
    """Trio's own adds a random offset in Python. A request reads the time five times, so this one is the C function."""

    current_time = staticmethod(time.perf_counter)

    def start_clock(self) -> None:
        pass

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - time.perf_counter()
