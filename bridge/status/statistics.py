"""The one snapshot that feeds the console, the page and the metrics. Taking it causes no device traffic."""

import gc
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from itertools import islice
from typing import TypeVar

import trio

from bridge.daemon.runtime import Bridge
from bridge.devices.mapping import RangeMap
from bridge.devices.spec import BuiltinSpec
from bridge.handshakes.runner import Handshake
from bridge.loop.pacing import paced
from bridge.observe import logs
from bridge.observe.health import LATENCY_BOUNDS, Record
from bridge.polling.poll import Poll
from bridge.routing.route import Route
from bridge.servers.server import Server
from bridge.settings.describe import Describer
from bridge.status import causes, handshakes, members, services
from bridge.traffic.channel import Channel
from bridge.transfers.spec import TransferSpec
from bridge.transfers.transfer import Transfer
from bridge.transfers.triggered import TriggeredCopy
from bridge.values.layout import show_values
from protocols import __version__
from protocols.adapter import Notation
from protocols.model import Address

MAX_ROUTES, MAX_CLIENTS, MAX_VALUES = 1000, 1000, 16
T = TypeVar("T")
_render_lock = trio.lowlevel.RunVar[trio.Lock | None]("render_lock", None)


def _server(server: Server) -> Record:
    spec = server.spec
    return server.health.statistics() | {
        "protocol": spec.protocol,
        "link": str(spec.link),
        "clients": len(server.sessions),
        "turned_away": server.turned_away,
        "bus_load": server.load.share(trio.current_time()) if spec.link.serial else None,
        "clamped": sum(route.clamped for route in server.router.routes),
    }


def _link(channel: Channel, polls: dict[str, list[Poll]]) -> Record:
    spec, specs = channel.spec, channel.units.devices
    units: list[Record] = [
        unit.health.statistics()
        | {"unit": number if spec.adapter.has_units else None, "plc_mode": unit.condition.mode}
        | {"cache_hits": unit.cache_hits, "shared_reads": unit.shared_reads}
        for number, unit in sorted(channel.units.known.items())
    ]
    pace = members.pace([poll for each in specs for poll in polls.get(each.name, ())])
    return (
        channel.health.statistics()
        | pace
        | {
            "title": members.title(specs),
            "members": members.members(specs, channel.units.known, polls),
            "protocol": spec.protocol,
            "link": str(spec.link),
            "devices": list(channel.names),
            "queue": channel.queue.size,
            "bus_load": channel.load.share(trio.current_time()) if spec.link.serial else None,
            "requests": sum(unit["requests"] for unit in units),
            "units": units,
            "addresses": [str(each) for each in spec.link.addresses],
            "address": str(channel.address) if channel.address else None,
            "address_changes": channel.address_changes,
        }
    )


def _values(ranges: RangeMap, size: int, data: bytes, *, is_bit: bool) -> list[str]:
    layout = ranges.conversion.target if ranges.conversion else None
    raw_size = 1 if is_bit else 16
    bits_each = layout.size if layout else raw_size
    return show_values(data, min(size // bits_each, MAX_VALUES), layout, is_bit)


def route_row(route: Route, notation: Notation, describer: Describer) -> Record:
    spec, seen = route.spec, None
    if route.seen:
        when, read, data = route.seen
        is_whole_words = read.start % 16 == 0 and read.size % 16 == 0
        is_bit = not is_whole_words or read.area.grain == 1
        at = notation.format(Address(read.area, read.start, is_bit))
        seen = {"age": time.time() - when, "at": at, "values": _values(spec, read.size, data, is_bit=is_bit)}
    return describer.record(spec) | {"seen": seen}


Copier = Transfer | tuple[Handshake, TriggeredCopy]


def copiers(bridge: Bridge) -> dict[TransferSpec, Copier]:
    """What runs each transfer row."""
    found: dict[TransferSpec, Copier] = {**bridge.transfers}
    for spec, copy in bridge.triggered.items():
        found |= dict.fromkeys(copy.rows, (bridge.handshakes.running[spec], copy))
    return found


def _seen(spec: TransferSpec, seen: tuple[float, bytes] | None) -> Record | None:
    return seen and {
        "age": time.time() - seen[0],
        "at": spec.target.text.partition(":")[2],
        "values": _values(spec, spec.count * spec.target_width, seen[1], is_bit=spec.target.at.is_bit),
    }


def transfer_row(spec: TransferSpec, copier: Copier | None, describer: Describer) -> Record | None:
    if not copier:
        return None  # a reload has yet to start it
    if isinstance(copier, Transfer):
        counts = {"clamped": copier.clamped, "skipped": copier.skipped, "seen": _seen(spec, copier.seen)}
        return describer.record(spec) | copier.health.statistics() | counts | {"blame": copier.blame}
    handshake, copy = copier
    counts = {"clamped": copy.clamped[spec], "skipped": 0, "seen": _seen(spec, copy.seen.get(spec))}
    # The row has no blame, because its handshake is listed among the causes, once for a whole block.
    own = {"name": spec.name, "blame": None, "handshake": handshake.spec.name}
    return describer.record(spec) | handshake.health.statistics() | counts | own


def _row_if_down(transfer: Transfer) -> Record | None:
    """The few fields that `causes.find` reads, for a transfer that is down."""
    if transfer.health.state != "down":
        return None
    return {"name": transfer.health.name, "state": "down", "since": transfer.health.since, "blame": transfer.blame}


def _recent_errors(bridge: Bridge) -> list[Record]:
    """The log's warnings, and each server's last refusal, which is no change of state and so is not logged."""
    refusals: list[Record] = [
        {"time": failure[0], "message": f"{name}: a request failed: {failure[1]}"}
        for name, server in bridge.servers.items()
        if (failure := server.health.last_failure)
    ]
    return sorted([*logs.recent, *refusals], key=lambda each: each["time"])


def clients(bridge: Bridge) -> list[Record]:
    now = trio.current_time()
    found = (
        {
            "server": name,
            "peer": session.connection.peer,
            "since": session.since,
            "idle": now - session.heard,
            "requests": session.requests,
            "rights": session.rights,
        }
        for name, server in bridge.servers.items()
        for session in server.sessions.values()
    )
    return list(islice(found, MAX_CLIENTS))


async def snapshot(bridge: Bridge, *, routes: int = MAX_ROUTES, rows: bool = True) -> Record:
    """The state of the whole bridge. Traffic runs while it is made, so its rows are from slightly different instants.

    Without `rows`, only the transfers that are down are listed, each with a few fields, which is far less work.
    """
    # A reload may run at any checkpoint, so whatever it replaces is copied before the first one.
    config, describer = bridge.config, Describer(bridge.config)
    servers, channels = list(bridge.servers.values()), list(bridge.channels.values())
    devices, transfers = dict(bridge.devices), copiers(bridge)
    polled, triggered = list(bridge.transfers.values()), list(bridge.handshakes.running.values())
    routers = [(name, server.spec.notation, server.router) for name, server in bridge.servers.items()]
    now = services.report(bridge)
    of_parts: list[Record] = now.pop("causes")
    for part in config.parts.values():
        now |= part.statistics(bridge)
        of_parts += now.pop("causes", [])
    polls: dict[str, list[Poll]] = defaultdict(list)
    for (name, _), poll in bridge.polling.polls.items():
        polls[name].append(poll)

    served = ((route, notation) for _, notation, router in routers for route in router.routes)
    edges = ((name, device) for name, _, router in routers for device in devices if devices[device] in router.devices)
    if rows:
        copies = await paced(config.transfers, lambda spec: transfer_row(spec, transfers.get(spec), describer))
    else:
        copies = await paced(polled, _row_if_down)
    now |= {
        "version": __version__,
        "time": time.time(),
        "started": bridge.started,
        "overloaded": bridge.overloaded,
        "log_lines_dropped": logs.dropped(),
        "latency_bounds": LATENCY_BOUNDS,
        "servers": await paced(servers, _server),
        "links": await paced(channels, lambda channel: _link(channel, polls)),
        "builtins": [
            {"name": name, "protocol": spec.protocol, "uses": sorted({place.name for place in spec.places.values()})}
            for name, spec in config.devices.items()
            if isinstance(spec, BuiltinSpec)
        ],
        "edges": await paced(edges, lambda edge: {"server": edge[0], "device": edge[1]}),
        "route_count": len(config.routes),
        "routes": await paced(islice(served, routes), lambda each: route_row(*each, describer)),
        "transfers": list(filter(None, copies)),
        "clients": clients(bridge),
        "recent_errors": _recent_errors(bridge),
        "handshakes": await paced(triggered, handshakes.row),
    }
    return now | {"causes": await causes.find(now) + of_parts}


async def render_snapshot(bridge: Bridge, make: Callable[[Record], Awaitable[T]], *, routes: int = 0) -> T:
    """Takes a snapshot, and returns the result of `make` for it.

    Garbage collection is off meanwhile. A large snapshot would set off a full collection, which stalls the traffic and
    frees nothing, since a snapshot has no reference cycles. A lock keeps these calls from overlapping, so that the
    collector can run between them.
    """
    if not (lock := _render_lock.get()):
        _render_lock.set(lock := trio.Lock())
    async with lock:
        gc.disable()
        try:
            return await make(await snapshot(bridge, routes=routes))
        finally:
            gc.enable()


def failing(bridge: Bridge) -> list[str]:
    """The names of what is down, after "overloaded" if the bridge is."""
    healths = [server.health for server in bridge.servers.values()]
    healths += [transfer.health for transfer in bridge.transfers.values()]
    healths += [handshake.health for handshake in bridge.handshakes.running.values()]
    for channel in bridge.channels.values():
        healths += [channel.health, *(unit.health for unit in channel.units.known.values())]
    healths += [service.health for service in bridge.services.values() if service.health]
    down = dict.fromkeys(health.name for health in healths if health.state == "down")
    return ["overloaded", *down] if bridge.overloaded else list(down)
