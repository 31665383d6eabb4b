"""The settings of subscriptions."""

from collections.abc import Hashable

import attrs

from bridge.values.points import Point


@attrs.frozen(cache_hash=True)
class SubscriptionSpec:
    """Points of one device that a part wants to hear of, once in each period."""

    device: str
    points: tuple[Point, ...]
    every: float
    purpose: Hashable = None  # the part's own
