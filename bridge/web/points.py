"""The answer of /api/points."""

from collections.abc import Mapping

from bridge.loop.pacing import paced
from bridge.observe.health import Record
from bridge.observe.wording import utc_stamp
from bridge.points.reading import PolledPoint
from bridge.points.store import PointStore
from bridge.values.points import Point
from bridge.web.search import Search, limit
from bridge.web.trends import Trends

_EXACT_IN_JAVASCRIPT = 2**53


def reading(polled: PolledPoint) -> Record:
    latest = polled.reading()
    age = latest.age
    record: Record = {
        "device": polled.device,
        "name": latest.point.name,
        "value": latest.value,
        "unit": latest.point.unit,
        "time": None if latest.source_time is None else utc_stamp(latest.source_time),
        "age": None if age is None else round(age, 3),
        "quality": latest.quality.value,
        "comment": latest.point.comment,
    }
    if latest.point.states:
        record["state"] = latest.point.state(latest.value)
    if isinstance(latest.value, int) and abs(latest.value) > _EXACT_IN_JAVASCRIPT:
        record["digits"] = str(latest.value)
    return record


def unpolled(device: str, point: Point) -> Record:
    """The fields of `reading` for a point that has no latest value. /api/points never lists one."""
    labels = {"device": device, "name": point.name, "unit": point.unit, "comment": point.comment}
    return labels | {"value": None, "time": None, "age": None, "quality": "not_polled"}


def _searched_text(polled: PolledPoint) -> str:
    return f"{polled.device}:{polled.point.name} {polled.point.unit} {polled.point.comment}"


async def answer(store: PointStore, trends: Trends, query: Mapping[str, str]) -> Record:
    most, total = limit(query, "limit"), len(store.polled())
    found = await Search(query.get("q", "")).among(store.polled(query.get("device")), _searched_text)
    counts = {"total": total, "matched": len(found)}
    if "trend" not in query:
        return counts | {"points": await paced(found[:most], reading)}
    points = await paced(found[:most], lambda each: reading(each) | {"trend": trends.of(each)})
    return counts | {"trend_every": trends.every, "points": points}
