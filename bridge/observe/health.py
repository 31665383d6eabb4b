"""The state and counts of one server, link, unit, transfer or service."""

import logging
import time
from bisect import bisect_left
from collections import Counter, deque
from typing import Any

from protocols.model import Cause, Fault, Trouble

log = logging.getLogger(__name__)
LATENCY_BOUNDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)
_LOAD_WINDOW = 10
Record = dict[str, Any]  # the snapshot, or a part of it, as JSON carries it


def is_logged_by_link(fault: Fault) -> bool:
    """Whether the link has logged this failure, so that a transfer or a handshake need not."""
    return fault.cause in (Cause.TIMEOUT, Cause.OFFLINE, Cause.BAD_REPLY) and fault.code is None


class Health:
    """A state, such as "starting", "up" or "down", and the counts of the requests that were served.

    Invariant: `since` is when `state` last changed. Going down is logged once, however many failures follow.
    The states are strings because they are published as they are, in /api/status and in `status`.
    """

    def __init__(self, name: str, state: str = "starting") -> None:
        self.name = name
        self.state = state
        self.since = time.time()
        self.last_error = ""
        self.last_failure: tuple[float, str] | None = None  # the time and the reason of the last failed request
        self.seconds = 0.0
        self.latencies = [0] * (len(LATENCY_BOUNDS) + 1)
        self.errors: Counter[str] = Counter()
        self.troubles: Counter[str] = Counter()

    def up(self, message: str = "") -> None:
        """`message` is logged only if this ends a failure."""
        if self.state == "down" and message:
            log.info("%s: %s", self.name, message)
        self.enter("up")

    def down(self, message: str) -> None:
        if self.state != "down":
            log.warning("%s: %s", self.name, message)
        self.last_error = message
        self.enter("down")

    def enter(self, state: str) -> None:
        if self.state != state:
            self.state, self.since = state, time.time()

    def zero(self) -> None:
        self.seconds = 0.0
        self.latencies = [0] * len(self.latencies)
        self.errors.clear()
        self.troubles.clear()

    def record(self, seconds: float) -> None:
        self.seconds += seconds
        self.latencies[bisect_left(LATENCY_BOUNDS, seconds)] += 1

    def failed(self, fault: Fault) -> None:
        self.errors[fault.cause.value] += 1
        self.last_error = fault.detail
        self.last_failure = time.time(), fault.detail

    def troubled(self, trouble: Trouble) -> None:
        self.troubles[trouble.kind] += 1
        if trouble.kind == "bcc" or (trouble.kind == "identity" and self.troubles["identity"] > 1):
            return  # a device with such a quirk repeats it in every frame and works anyway, so it is only counted
        self.last_error = trouble.detail
        shown = f" [{trouble.data[:24].hex(' ').upper()}]" if trouble.data else ""
        log.warning("%s: %s%s", self.name, trouble.detail, shown)

    def statistics(self) -> Record:
        return {
            "name": self.name,
            "state": self.state,
            "since": self.since,
            "last_error": self.last_error,
            "requests": sum(self.latencies),
            "seconds": self.seconds,
            "latencies": list(self.latencies),
            "errors": dict(self.errors),
            "troubles": dict(self.troubles),
        }


class Load:
    """The share of the last few seconds that a serial line spent on frames and the silences they need."""

    def __init__(self) -> None:
        self._seconds: deque[list[float]] = deque(maxlen=_LOAD_WINDOW + 1)

    def add(self, now: float, busy: float) -> None:
        if not self._seconds or self._seconds[-1][0] != now // 1:
            self._seconds.append([now // 1, 0.0])
        self._seconds[-1][1] += busy

    def share(self, now: float) -> float:
        first = now // 1 - _LOAD_WINDOW
        return min(1.0, sum(busy for second, busy in self._seconds if second >= first) / (now - first))
