"""The last few values of each polled point, so that the page has a trend to draw as it opens."""

import math
from array import array

import trio

from bridge.loop.pacing import SharedPace
from bridge.points.latest import LatestValue
from bridge.polling.polling import Polling
from bridge.values.points import Point

SAMPLES = 60
_SHORTEST, _POINTS_A_SECOND = 2.0, 1000  # a large plant is sampled less often, since each value must be decoded


class Trends:
    def __init__(self) -> None:
        self.every = _SHORTEST
        self._values: dict[tuple[str, Point], array[float]] = {}

    def of(self, latest: LatestValue) -> list[float | None]:
        """Oldest first, with None where the point was not good."""
        return [None if math.isnan(each) else each for each in self._values.get((latest.device, latest.point), ())]

    async def sample(self, latest_values: list[LatestValue]) -> None:
        pace, kept = SharedPace(), {}
        for latest in latest_values:
            await pace()
            value, quality = latest.look(trio.current_time())
            if not latest.point.layout.is_text:
                key = latest.device, latest.point
                values = kept[key] = self._values.get(key) or array("d")
                values.append(float(value) if quality == "good" and value is not None else math.nan)
                del values[:-SAMPLES]
        self._values = kept  # without what a reload took away
        self.every = max(_SHORTEST, len(latest_values) / _POINTS_A_SECOND)

    async def follow(self, polling: Polling) -> None:
        while True:
            await self.sample(polling.latest_values)
            await trio.sleep(self.every)
