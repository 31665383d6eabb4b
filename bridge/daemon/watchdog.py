"""Watches the process itself, and logs when it stalls or has more work than its processor can do."""

import logging

import trio

from bridge.daemon.runtime import Bridge
from bridge.loop.reactor import STALL_CHECK_EVERY, reactor
from bridge.loop.timers import time_behind

log = logging.getLogger(__name__)
_BEHIND_FOR = 2.0  # The bridge is overloaded when its timers have been behind for this many seconds.
_CALM_FOR = 5.0  # It has recovered when that has not been so for this long.
_LONG_STALL = 1.0


async def run_watchdog(bridge: Bridge, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
    last_behind = 0.0
    reactor().check_for_stalls()
    task_status.started()
    while True:
        reactor().check_for_stalls()
        before = trio.current_time()
        await trio.sleep(STALL_CHECK_EVERY)
        now = trio.current_time()
        stall = now - before - STALL_CHECK_EVERY
        if stall > _LONG_STALL:
            log.warning("%s: %s", "bridge", f"stood still for {stall:.1f} s; the box was paused, swapping or too busy")
        elif time_behind() > _BEHIND_FOR:
            last_behind = now
            if not bridge.overloaded:
                log.warning("%s: %s", "bridge", "overloaded, so cycles are skipped; lengthen every, or join rows")
            bridge.overloaded = True
        elif bridge.overloaded and now > last_behind + _CALM_FOR:
            log.info("%s: %s", "bridge", "keeps up again")
            bridge.overloaded = False
