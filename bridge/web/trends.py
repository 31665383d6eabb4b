"""The last few values of each polled point, so that the page has a trend to draw as it opens."""

import math
from array import array
from collections.abc import Sequence

import trio

from bridge.loop.pacing import SharedPace
from bridge.points.reading import PolledPoint, Quality
from bridge.points.store import PointStore
from bridge.values.points import Point

SAMPLES = 60
_SHORTEST, _POINTS_A_SECOND = 2.0, 1000  # a large plant is sampled less often, since each value must be decoded


class Trends:
    def __init__(self) -> None:
        self.every = _SHORTEST
        self._values: dict[tuple[str, Point], array[float]] = {}

    def of(self, polled: PolledPoint) -> list[float | None]:
        """Oldest first, with None where the point was not good."""
        return [None if math.isnan(each) else each for each in self._values.get((polled.device, polled.point), ())]

    async def sample(self, points: Sequence[PolledPoint]) -> None:
        pace, kept = SharedPace(), {}
        for polled in points:
            await pace()
            if not polled.point.layout.is_text:
                key = polled.device, polled.point
                values = kept[key] = self._values.get(key) or array("d")
                latest = polled.reading()
                is_good = latest.quality is Quality.GOOD
                values.append(float(latest.value) if is_good and latest.value is not None else math.nan)
                del values[:-SAMPLES]
        self._values = kept  # without what a reload took away
        self.every = max(_SHORTEST, len(points) / _POINTS_A_SECOND)

    async def follow(self, store: PointStore) -> None:
        while True:
            await self.sample(store.polled())
            await trio.sleep(self.every)
