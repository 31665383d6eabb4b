"""What is known of one unit on a link."""

import logging
import math
from collections.abc import Callable, Hashable

from bridge.devices.base import Condition
from bridge.observe.health import Health
from bridge.steps import Caller
from bridge.traffic.cache import Cache
from bridge.traffic.learned_limits import LearnedLimits
from bridge.traffic.liveness import Liveness
from bridge.traffic.login import Login
from bridge.traffic.planner import ASSUMED_TURNAROUND
from bridge.traffic.write_history import WriteHistory
from protocols.model import Fault, Read

log = logging.getLogger(__name__)


class Unit:
    def __init__(self, number: int, name: str, *, broadcast: bool) -> None:
        self.number = number
        self.broadcast = broadcast
        self.health = Health(name, "idle")
        self.liveness = Liveness()
        self.login: Login | None = None  # if it has `on_connect`, or its protocol has sessions
        self.history = WriteHistory()
        self.limits = LearnedLimits()
        self.condition = Condition()
        self.mode_read_at = -math.inf  # where replies do not tell the mode
        self.cache = Cache()
        self.cache_hits = self.shared_reads = 0
        self.watchers: list[tuple[Read, Callable[[], None]]] = []
        self.writes_queued = 0  # ever; reads share only if no write came between them
        self.turnaround = ASSUMED_TURNAROUND
        self.prober: Caller | None = None  # while a probe waits or is in flight
        self.probe_read: Read | None = None  # of the last probe
        self.last_probed = -math.inf
        self.borrowed_at = -math.inf  # when a client's command last took its turn ahead of time

    def measured(self, turnaround: float) -> None:
        """A running mean, which one stall moves only a little."""
        self.turnaround += (min(max(turnaround, 0), 2 * self.turnaround + 0.01) - self.turnaround) / 8

    def entered(self, mode: str | None) -> None:
        if mode and (self.condition.mode or mode != "run"):
            level = logging.INFO if mode == "run" else logging.WARNING
            log.log(level, "%s: %s", self.health.name, f"the PLC is in {mode.upper()}")
        if self.condition.mode:  # what was read in STOP must not go out as a running PLC's
            self.cache.drop(None)
        self.condition.mode = mode

    def mode_was_read(self, mode: str | None, when: float) -> None:
        self.mode_read_at = when
        if mode != self.condition.mode:
            self.entered(mode)

    def may_have_restarted(self) -> None:
        for listener in tuple(self.condition.restart_listeners):
            listener()

    def gave_up(self, key: Hashable, fault: Fault) -> None:
        """A request has had its last try, and no usable reply."""
        if self.liveness.speaks_for_the_unit(key):
            self.health.down(fault.detail)
            self.condition.mode = None
