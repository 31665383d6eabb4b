"""The answer of /api/points."""

import math
import time
from collections.abc import Mapping

import trio

from bridge.loop.pacing import paced
from bridge.observe.health import Record
from bridge.observe.wording import utc_stamp
from bridge.points.latest import LatestValue
from bridge.web.search import Search, limit
from bridge.web.trends import Trends


def reading(latest: LatestValue) -> Record:
    now = trio.current_time()
    value, quality = latest.look(now)
    age = now - latest.given if math.isfinite(latest.given) else None
    return {
        "device": latest.device,
        "name": latest.point.name,
        "value": value,
        "unit": latest.point.unit,
        "time": None if age is None else utc_stamp(time.time() - age),
        "age": None if age is None else round(age, 3),
        "quality": quality,
        "comment": latest.point.comment,
    }


def _text(latest: LatestValue) -> str:
    return f"{latest.device}:{latest.point.name} {latest.point.unit} {latest.point.comment}"


async def answer(latest_values: list[LatestValue], trends: Trends, query: Mapping[str, str]) -> Record:
    most, device = limit(query, "limit"), query.get("device")
    own = latest_values if device is None else [each for each in latest_values if each.device == device]
    found = await Search(query.get("q", "")).among(own, _text)
    counts = {"total": len(latest_values), "matched": len(found)}
    if "trend" not in query:
        return counts | {"points": await paced(found[:most], reading)}
    points = await paced(found[:most], lambda each: reading(each) | {"trend": trends.of(each)})
    return counts | {"trend_every": trends.every, "points": points}
