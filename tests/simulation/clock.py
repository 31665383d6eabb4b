"""Virtual time. The devices' events and the bridge's timers are plain calls from one agenda.

A pass through Trio's scheduler costs more than a transaction does, so it is made only when a task has work.
"""

import heapq
import itertools
import math

import trio
from trio._core._run import GLOBAL_RUN_CONTEXT

_MOST_AT_ONE_INSTANT = 20_000


class Stuck(Exception):
    pass


class Agenda(trio.abc.Clock):
    """It is Trio's clock, and has the methods of the timer queue in bridge.loop.timers."""

    behind_since = math.inf

    def __init__(self):
        self.now = 0.0
        self._heap, self._order = [], itertools.count()
        self._idle = trio.lowlevel.ParkingLot()

    def start_clock(self):
        pass

    def current_time(self):
        return self.now

    def deadline_to_sleep_time(self, deadline):
        """Trio asks this only when no task is ready."""
        if deadline > self.now:
            self._idle.unpark()
        return 0

    def schedule(self, when, act):
        heapq.heappush(self._heap, entry := [when, next(self._order), act])
        return entry

    def cancel(self, entry):
        entry[2] = None

    async def run(self, after_step, give_up_at):
        runner, heap, steps = GLOBAL_RUN_CONTEXT.runner, self._heap, 0
        while True:
            await self._idle.park()
            while not runner.runq:
                deadline = runner.deadlines.next_deadline()
                when = min(deadline, heap[0][0] if heap else math.inf)
                if when > give_up_at:
                    raise Stuck("the bridge does not stop")
                steps = 0 if when > self.now + 1e-6 else steps + 1
                if steps > _MOST_AT_ONE_INSTANT:
                    raise Stuck("the bridge spins, and lets no time pass")
                self.now = max(self.now, when)
                if when == deadline:
                    break
                if act := heapq.heappop(heap)[2]:
                    act()
                    if not runner.runq:
                        after_step()
