"""The answer of /api/point: all that the page shows of one opened point."""

import time

from bridge.daemon.runtime import Bridge
from bridge.loop.pacing import SharedPace
from bridge.observe.health import Record
from bridge.routing.route import Route
from bridge.routing.spec import RouteSpec
from bridge.settings.config import Config
from bridge.settings.describe import Describer
from bridge.settings.point_list import address_of
from bridge.transfers.transfer import Transfer
from bridge.values.points import Point
from bridge.web import points, raw_words
from bridge.web.ends import End, Row, Station, follow, spell_at
from bridge.web.trends import Trends
from protocols import bits
from protocols.model import Read

_MOST_CARRIERS, _MOST_WORDS = 50, 128
_OF_ROW = ("name", "how", "unit")


def _carrier(row: Row, far: End, span: Read, config: Config, describer: Describer) -> Record:
    way = "served" if isinstance(row, RouteSpec) else "to" if far.place is row.target else "from"
    # A whole-unit route passes addresses on unchanged, and only the device is sure to have a spelling for them.
    address = spell_at(far, span, config) if row.count else far.station.name
    record = describer.record(row)
    return {"way": way, "address": address} | {key: record.get(key) for key in _OF_ROW}


async def _carriers(config: Config, device: str, point: Point) -> list[Record]:
    """The rows that fill the point, those that take it away, and those that take it on from there."""
    start, describer = {Station(device): {point.read}}, Describer(config)
    steps = await follow(config, start, downstream=False, hops=1) + await follow(config, start, downstream=True)
    return [_carrier(*step, config, describer) for step in steps[:_MOST_CARRIERS]]


def _served(route: Route, point: Point) -> tuple[float, bytes] | None:
    """The point's data, if the route's last read had all of it, and its age."""
    if not route.seen or route.spec.is_padding:
        return None
    when, served, data = route.seen
    reads = route.sources(served)
    if route.spec.conversion:
        data = route.raw
    if route.spec.source.point == point and reads[0].size == point.read.size:
        return time.time() - when, data
    offset = point.read.start - reads[0].start
    if point.scale_from or reads[0].area is not point.read.area or not 0 <= offset <= reads[0].size - point.read.size:
        return None
    return time.time() - when, bits.take(data, offset, point.read.size)


def _copied(transfer: Transfer, point: Point) -> tuple[float, bytes] | None:
    """The same for a transfer of a range that the point lies in."""
    read = transfer.reads[0]
    offset = point.read.start - read.start
    if not (transfer.raw and transfer.seen) or point.scale_from or read.area is not point.read.area:
        return None
    if not 0 <= offset <= read.size - point.read.size:
        return None
    return time.time() - transfer.seen[0], bits.take(transfer.raw, offset, point.read.size)


async def _passing(bridge: Bridge, device: str, point: Point) -> tuple[float, bytes] | None:
    """For a point that is not polled by name: the newest data that has passed through the bridge, and its age."""
    rows: list[Route | Transfer] = [route for server in bridge.servers.values() for route in server.router.routes]
    rows += bridge.transfers.values()
    pace, found = SharedPace(), []
    for row in rows:
        await pace()
        # A whole-unit route is left out, since its last read may have been of another unit.
        if row.spec.source.name == device and row.spec.count:
            found.append(_served(row, point) if isinstance(row, Route) else _copied(row, point))
    return min(filter(None, found), default=None)


async def answer(bridge: Bridge, trends: Trends, device: str, name: str) -> Record | None:
    config = bridge.config
    spec = config.devices.get(device)
    point = spec.points.get(name) if spec else None
    if not (spec and point):
        return None
    record = points.unpolled(device, point) | {
        "address": f"{device}:{address_of(point, spec.notation)}",
        "type": point.layout.kind,
        "scale": float(point.scale),
        "offset": float(point.offset),
        "scale_from": point.scale_from.name if point.scale_from else None,
        "writable": point.writable,
        "states": list(point.states.listed.values()) if point.states else [],
        "trend": [],
        "trend_every": trends.every,
    }
    data = None
    if polled := next((each for each in bridge.points.polled(device) if each.point == point), None):
        data, fault = polled.data, polled.reading().fault
        record |= points.reading(polled) | {"trend": trends.of(polled), "why": fault.detail if fault else None}
    elif passing := await _passing(bridge, device, point):
        record["age"], data = passing
    return record | {
        "carriers": await _carriers(config, device, point),
        "words": raw_words.cells(point.read, data, spec.notation, most=_MOST_WORDS) if data else [],
        "orders": raw_words.orders(point, data) if data else [],
    }
