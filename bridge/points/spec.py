"""The settings of a subscription."""

import attrs

from bridge.values.points import Point


@attrs.frozen(cache_hash=True)
class SubscriptionSpec:
    """Points of one device that are read once in each period."""

    device: str
    points: tuple[Point, ...]
    every: float
