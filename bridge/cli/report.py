"""What `check` prints."""

import sys
from collections.abc import Iterable

from bridge.cli import plan, waits
from bridge.devices.mapping import RangeKeys
from bridge.devices.spec import DeviceSpec
from bridge.observe.columns import aligned
from bridge.observe.logs import printable
from bridge.routing.spec import RouteKeys, RouteSpec
from bridge.settings import layout_list, maps, point_list
from bridge.settings.config import Config
from bridge.settings.describe import ROUTE_COLUMNS, TRANSFER_COLUMNS, Describer
from bridge.transfers.spec import TransferKeys, TransferSpec


def _as_written(specs: list[RouteSpec] | list[TransferSpec]) -> Iterable[RangeKeys]:
    """The parts of a block share their keys."""
    return {id(each.keys): each.keys for each in specs}.values()


def print_map(config: Config, table: str) -> None:
    if table == "layout":
        text = layout_list.write(config)
    elif table == "points":
        text = point_list.write(config)
    elif table == "transfers" or (table == "auto" and config.transfers and not config.routes):
        text = maps.write(_as_written(config.transfers), TransferKeys)
    else:
        text = maps.write(_as_written(config.routes), RouteKeys)
        if table == "auto" and config.transfers:
            print("These are the routes; --csv transfers gives the transfers.", file=sys.stderr)
    # Without the mark, Excel would read Korean names in the local code page.
    sys.stdout.buffer.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def print_tables(config: Config) -> None:
    describer, open_servers = Describer(config), config.open_servers
    stations = [
        [
            "server",
            name,
            spec.protocol,
            str(spec.link) if name in open_servers else f"{spec.link} (closed in this mode)",
        ]
        for name, spec in config.servers.items()
    ]
    for name, device in config.devices.items():
        where = "built in"
        if isinstance(device, DeviceSpec):
            unit = device.options.unit
            where = str(device.link) if unit is None else f"{device.link}, unit {unit}"
        stations.append(["device", name, device.protocol, where])
    for columns, rows in (
        ((), stations),
        (ROUTE_COLUMNS, describer.rows(config.routes, ROUTE_COLUMNS)),
        (TRANSFER_COLUMNS, describer.rows(config.transfers, TRANSFER_COLUMNS)),
        *(table for part in config.parts.values() for table in part.tables()),
    ):
        if rows:
            print("\n".join(aligned(columns, rows)), end="\n\n")
    for lines in (plan.lines(config), waits.lines(config)):
        if lines:
            print("\n".join(map(printable, lines)), end="\n\n")
    print(printable(f"{config.path} is good. Routes: {len(config.routes)}. Transfers: {len(config.transfers)}."))
