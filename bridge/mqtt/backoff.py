"""How long to wait before the broker is dialled again. There is no I/O and no clock here."""

import enum
import math
from collections.abc import Callable

import attrs

_STEADY = 30.0  # After a connection that lasted this many seconds, the pause starts again from the first.


@attrs.define
class RateLimit:
    """Allows `burst` events at once, and from then on one in each `interval` seconds."""

    burst: int
    interval: float
    _paid_at: float = -math.inf  # When all past events will have been waited for.

    @property
    def allowed_at(self) -> float:
        return self._paid_at - (self.burst - 1) * self.interval

    def count(self, now: float) -> None:
        self._paid_at = max(self._paid_at, now) + self.interval


class Ending(enum.Enum):
    """How an attempt has ended. The value is the longest pause that such endings lead to, in seconds."""

    NOT_ACCEPTED = 2.0  # An ordinary outage. Dialling costs the broker nothing, and its return is noticed promptly.
    DROPPED_AFTER_WORK = 4.0  # Messages got through, so the next connection is worth having too.
    DROPPED = 30.0  # The broker accepted the connection, and took no message.
    ON_A_MESSAGE = 0.0  # The broker hung up on one message, which the next connection will not begin with.


class Backoff:
    """Invariant: no minute holds more than 14 accepted connections. EMQX's flapping guard bans at 15."""

    def __init__(self, first: float, random: Callable[[], float]) -> None:
        self._first, self._random = first, random
        self._failed_dials = self._short_connections = 0
        self._drops = RateLimit(burst=6, interval=8.6)

    @property
    def spare_at(self) -> float:
        """From this time on, one more lost connection can be made again without waiting for that limit."""
        return self._drops.allowed_at + self._drops.interval

    def pause(self, ending: Ending, lasted: float, now: float) -> float:
        if ending is Ending.NOT_ACCEPTED:
            doublings = self._failed_dials
            self._failed_dials += 1
        else:
            doublings = 0 if lasted > _STEADY else self._short_connections
            self._failed_dials, self._short_connections = 0, doublings + (ending is not Ending.ON_A_MESSAGE)
            self._drops.count(now)
        pause = max(min(self._first * 2.0 ** min(doublings, 20), ending.value), self._first)
        # The jitter keeps the bridges that lost one broker from coming back at the same instant.
        jitter = pause * self._random() / 4
        return max(pause * 3 / 4, self._drops.allowed_at - now) + jitter
