"""The settings of a subscription."""

import attrs

from bridge.values.points import Point


def staleness(every: float) -> float:
    """The age at which a value that is polled at this period becomes stale: three periods and a second."""
    return 3 * every + 1


@attrs.frozen(cache_hash=True)
class SubscriptionSpec:
    """Points of one device that are read once in each period."""

    device: str
    points: tuple[Point, ...]
    every: float
