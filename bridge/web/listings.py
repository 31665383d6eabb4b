"""The page's lists that a search by address covers: points, routes, transfers and signals."""

from bridge.daemon.runtime import Bridge
from bridge.loop.pacing import SharedPace, paced
from bridge.observe.health import Record
from bridge.observe.wording import three_at_most
from bridge.points.reading import PolledPoint, Quality
from bridge.routing.route import Route
from bridge.settings.describe import Describer
from bridge.status import statistics
from bridge.transfers.signals import Heartbeat, StatusWriter
from bridge.transfers.spec import TransferSpec
from bridge.transfers.status import Level
from bridge.transfers.transfer import Transfer
from bridge.web import points, raw_words
from bridge.web.ends import Row, ends, signal, spell_at
from bridge.web.finder import Finder
from bridge.web.trends import Trends

_BAD, _WAITING, _GOOD = range(3)
_RANKS = {Quality.GOOD: _GOOD, Quality.WAITING: _WAITING}
_VALUES = {Level.ZERO: 0, Level.ONE: 1}
Listing = tuple[list[Record], int]  # The rows that are shown, and how many match.


async def polled(bridge: Bridge, finder: Finder, trends: Trends, most: int) -> tuple[Listing, int]:
    """The bad points come first. The number beside the listing is how many they are."""
    pace, ranked = SharedPace(), list[list[PolledPoint]]([[], [], []])
    for each in bridge.points.polled():
        await pace()
        if finder.finds_point(each.device, each.point):
            ranked[_RANKS.get(each.reading().quality, _BAD)].append(each)
    found = [each for rank in ranked for each in rank]
    rows = await paced(found[:most], lambda each: points.reading(each) | {"trend": trends.of(each)})
    return (rows, len(found)), len(ranked[_BAD])


async def unpolled(bridge: Bridge, finder: Finder, most: int) -> Listing:
    devices, latest = bridge.points.devices, bridge.points.polled()
    if len(latest) == sum(map(len, devices.values())):
        return [], 0
    known = set(await paced(latest, lambda each: (each.device, each.point.name)))
    pace, rows, count = SharedPace(), list[Record](), 0
    for device, point in ((device, point) for device, its in devices.items() for point in its):
        await pace()
        if (device, point.name) not in known and finder.finds_point(device, point):
            count += 1
            if count <= most:
                rows.append(points.unpolled(device, point))
            elif not finder:
                return rows, sum(map(len, devices.values())) - len(known)
    return rows, count


def _found(row: Row, finder: Finder) -> Record:
    spans = finder.found_in(row) if row.count else None
    if not spans:
        return {"found": None}
    return {"found": [spell_at(end, span, finder.config) for end, span in zip(ends(row), spans, strict=True)]}


async def routes(bridge: Bridge, finder: Finder, describer: Describer, most: int) -> Listing:
    served = [(route, each.spec.notation) for each in bridge.servers.values() for route in each.router.routes]
    pace, rows, count = SharedPace(), list[Record](), 0
    for route, notation in served:
        await pace()
        if _is_known(route, finder) and finder.finds_row(route.spec):
            count += 1
            if count <= most:
                rows.append(statistics.route_row(route, notation, describer) | _found(route.spec, finder))
    return rows, count


def _is_known(route: Route, finder: Finder) -> bool:
    """A reload may have come since the search began."""
    return route.spec.source.name in finder.config.devices and route.spec.target.name in finder.config.servers


def _raw(spec: TransferSpec, copier: statistics.Copier, finder: Finder) -> list[Record]:
    """The source's first words, or those from the address that was searched for."""
    if not (isinstance(copier, Transfer) and copier.raw):
        return []
    spans, notation = finder.found_in(spec), finder.config.devices[spec.source.name].notation
    start = spans[0].start if spans else None
    return raw_words.cells(spec.read, copier.raw, notation, most=statistics.MAX_VALUES, start=start)


async def transfers(bridge: Bridge, finder: Finder, describer: Describer, most: int) -> Listing:
    copiers = statistics.copiers(bridge)
    pace, rows, count = SharedPace(), list[Record](), 0
    for spec in finder.config.transfers:
        await pace()
        if finder.finds_row(spec) and (copier := copiers.get(spec)):
            count += 1
            if count <= most and (row := statistics.transfer_row(spec, copier, describer)):
                rows.append(row | _found(spec, finder) | {"raw": _raw(spec, copier, finder)})
    return rows, count


def _signal(writer: StatusWriter | Heartbeat) -> Record:
    """`value` is what the device has confirmed. It is None while that is not known."""
    if isinstance(writer, Heartbeat):
        kind, value = "heartbeat", None if writer.fault else writer.confirmed
    else:
        kind, value = "status", _VALUES.get(writer.bit.level)
    return {"kind": kind, "address": writer.place.text, "value": value, "why": writer.fault and writer.fault.detail}


async def signals(bridge: Bridge, finder: Finder, most: int) -> Listing:
    """Status bits and heartbeats. Those that are 0 or unknown come first."""
    writers = bridge.polling.rows.signals
    pace, sources = SharedPace(), dict[tuple[str, object], dict[str, None]]()
    for spec in finder.config.transfers:
        await pace()
        for place in filter(None, (spec.status, spec.heartbeat)):
            sources.setdefault((place.name, place.address), {})[spec.source.name] = None
    found = []
    for writer in writers:
        await pace()
        names = list(sources.get((writer.place.name, writer.place.address), ()))
        if finder.finds(" ".join(f"{name}:" for name in names), [signal(writer.place)]):
            found.append(_signal(writer) | {"sources": three_at_most(names)})
    found.sort(key=lambda each: bool(each["value"]))
    return found[:most], len(found)
