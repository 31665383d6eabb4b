"""The answer of /api/points."""

import math
import time
from collections.abc import Mapping

import trio

from bridge.loop.pacing import paced
from bridge.observe.health import Record
from bridge.observe.wording import utc_stamp
from bridge.points.gauge import Gauge
from bridge.web.search import Search, limit
from bridge.web.trends import Trends


def reading(gauge: Gauge) -> Record:
    now = trio.current_time()
    value, quality = gauge.look(now)
    age = now - gauge.given if math.isfinite(gauge.given) else None
    return {
        "device": gauge.device,
        "name": gauge.point.name,
        "value": value,
        "unit": gauge.point.unit,
        "time": None if age is None else utc_stamp(time.time() - age),
        "age": None if age is None else round(age, 3),
        "quality": quality,
        "comment": gauge.point.comment,
    }


def _text(gauge: Gauge) -> str:
    return f"{gauge.device}:{gauge.point.name} {gauge.point.unit} {gauge.point.comment}"


async def answer(gauges: list[Gauge], trends: Trends, query: Mapping[str, str]) -> Record:
    most, device = limit(query, "limit"), query.get("device")
    own = gauges if device is None else [each for each in gauges if each.device == device]
    found = await Search(query.get("q", "")).among(own, _text)
    counts = {"total": len(gauges), "matched": len(found)}
    if "trend" not in query:
        return counts | {"points": await paced(found[:most], reading)}
    points = await paced(found[:most], lambda each: reading(each) | {"trend": trends.of(each)})
    return counts | {"trend_every": trends.every, "points": points}
