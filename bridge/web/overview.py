"""The answer of /api/page: the snapshot, cut down to the rows that the page shows."""

import socket
from collections import defaultdict
from collections.abc import Mapping
from itertools import compress

from bridge.daemon.runtime import Bridge
from bridge.loop.pacing import SharedPace, paced
from bridge.observe.health import Record
from bridge.settings.describe import Describer
from bridge.status import statistics
from bridge.transfers.transfer import NOT_RUNNING
from bridge.web import listings
from bridge.web.ends import End, signal
from bridge.web.finder import Finder, Finders
from bridge.web.search import Search, limit
from bridge.web.trends import Trends

_ROWS, _FEW = 20, 3
_LISTS = ("causes", "devices", "points", "unpolled", "signals", "routes", "transfers", "handshakes")
_OF_LINK = ("name", "title", "protocol", "link", "state", "queue", "bus_load", "every", "cycle", "skipped")
_OF_ADDRESS = ("address", "address_changes")
_TROUBLE_TONES = ("down", "stopped")


def _tone(link: Record, member: Record) -> str:
    if link["state"] in ("down", "waiting") or member["state"] == "down":
        return "down"
    if member["plc_mode"] in NOT_RUNNING:
        return "stopped"
    return "up" if member["state"] == "up" else "idle"


def _link(link: Record, search: Search) -> Record:
    shared = f"{link['link']} {link['protocol']}"
    members = [each | {"tone": _tone(link, each)} for each in link["members"]]
    found = [each for each in members if not search or search.finds(f"{each['name']}: {each['title']} {shared}")]
    in_trouble = sum(each["tone"] in _TROUBLE_TONES for each in found)
    facts = {key: link[key] for key in (*_OF_LINK, *_OF_ADDRESS)}
    return facts | {"size": len(members), "worries": in_trouble, "members": found}


async def _devices(links: list[Record], search: Search, most: int) -> Record:
    """When not all fit, those in trouble come first. Among many links, each shows only a few of those."""
    found = [link for link in await paced(links, lambda link: _link(link, search)) if link["members"]]
    cells = [(each["name"], each["tone"]) for link in found for each in link["members"]]
    if len(cells) > most:
        found = sorted(found, key=lambda link: not link["worries"])[:most]
        share = most // len(found)
        for link in found:
            if share >= _FEW:
                rows = share
            elif link["size"] == 1:
                rows = 1  # such a link is drawn as the row of its device
            else:
                rows = min(link["worries"], _FEW)
            link["members"] = sorted(link["members"], key=lambda each: each["tone"] not in _TROUBLE_TONES)[:rows]
    return {"links": found, "cells": cells, "device_count": sum(len(link["members"]) for link in links)}


async def _handshakes(rows: list[Record], finder: Finder) -> list[Record]:
    bits: dict[str, list[End]] = defaultdict(list)
    pace = SharedPace()
    for spec in finder.config.handshakes:
        await pace()
        bits[spec.trigger.text] += map(signal, spec.places)
    fits = await paced(rows, lambda row: finder.finds(row["name"], bits[row["trigger"]]))
    return list(compress(rows, fits))


async def answer(bridge: Bridge, trends: Trends, finders: Finders, query: Mapping[str, str]) -> Record:
    search = Search(query.get("q", ""))
    most = {name: limit(query, name) or _ROWS for name in _LISTS}
    describer, finder = Describer(bridge.config), await finders.of(bridge.config, search)
    now = await statistics.snapshot(bridge, routes=0, rows=False)
    handshakes = await _handshakes(now["handshakes"], finder)
    points, bad_points = await listings.polled(bridge, finder, trends, most["points"])
    lists = {
        "causes": (now["causes"][: most["causes"]], len(now["causes"])),
        "routes": await listings.routes(bridge, finder, describer, most["routes"]),
        "transfers": await listings.transfers(bridge, finder, describer, most["transfers"]),
        "signals": await listings.signals(bridge, finder, most["signals"]),
        "points": points,
        "unpolled": await listings.unpolled(bridge, finder, most["unpolled"]),
    }
    del now["edges"]
    return (
        now
        | await _devices(now["links"], search, most["devices"])
        | {name: rows for name, (rows, _) in lists.items()}
        | {
            "box": socket.gethostname(),
            "builtins": [each for each in now["builtins"] if search.finds(f"{each['name']}: {each['protocol']}")],
            "builtin_count": len(now["builtins"]),
            "handshakes": handshakes[: most["handshakes"]],
            "handshake_count": len(handshakes),
            "point_count": len(bridge.points.polled()),
            "bad_points": bad_points,
            "trend_every": trends.every,
            "matched": {name: count for name, (_, count) in lists.items()},
        }
    )
