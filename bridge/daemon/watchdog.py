"""Watches the process itself: for stalls, and for more work than its processor can do."""

import logging

import trio

from bridge.daemon.runtime import Bridge
from bridge.loop.reactor import STALL_CHECK_EVERY, reactor
from bridge.loop.timers import time_behind

log = logging.getLogger(__name__)
_BEHIND_FOR, _CALM_FOR = 2.0, 5.0
_LONG_STALL = 1.0


async def run_watchdog(bridge: Bridge, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
    behind = 0.0  # when it last was
    reactor().check_for_stalls()
    task_status.started()
    while True:
        reactor().check_for_stalls()
        before = trio.current_time()
        await trio.sleep(STALL_CHECK_EVERY)
        now = trio.current_time()
        if (stall := now - before - STALL_CHECK_EVERY) > _LONG_STALL:
            log.warning("%s: %s", "bridge", f"stood still for {stall:.1f} s; the box was paused, swapping or too busy")
        elif time_behind() > _BEHIND_FOR:
            behind = now
            if not bridge.overloaded:
                log.warning("%s: %s", "bridge", "overloaded, so cycles are skipped; lengthen every, or join rows")
            bridge.overloaded = True
        elif bridge.overloaded and now > behind + _CALM_FOR:
            log.info("%s: %s", "bridge", "keeps up again")
            bridge.overloaded = False
