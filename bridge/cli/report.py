"""What `check` prints."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from bridge.cli import plan, waits
from bridge.devices.mapping import RangeKeys
from bridge.devices.spec import DeviceSpec
from bridge.devices.units import show_units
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


def _group_of(config: Config, name: str) -> str | None:
    device = config.devices.get(name)
    return device.member.group if isinstance(device, DeviceSpec) and device.member else None


def _device_rows(config: Config, *, short: bool) -> Iterator[list[str]]:
    """The short form has one row for each group."""
    for _, run in groupby(config.devices, lambda name: (short and _group_of(config, name)) or (name,)):
        names = list(run)
        device, where = config.devices[names[0]], "built in"
        if isinstance(device, DeviceSpec):
            unit = device.options.unit
            where = str(device.link) if unit is None else f"{device.link}, unit {unit}"
            if len(names) > 1:
                specs = (config.devices[name] for name in names)
                units = frozenset(each.member.unit for each in specs if isinstance(each, DeviceSpec) and each.member)
                where = f"{device.link}, units {show_units(units)}"
        yield ["device", names[0] if len(names) == 1 else f"{names[0]}..{names[-1]}", device.protocol, where]


def _hidden_rows(config: Config, specs: Sequence[RouteSpec | TransferSpec]) -> Iterator[range]:
    """For each block of a group, the rows between those of its first device and its last row."""
    for _, run in groupby(enumerate(specs), lambda each: id(each[1].keys)):
        first_rows: dict[tuple[str, ...], int] = {}
        for at, spec in run:
            ends = (spec.source, spec.target) if isinstance(spec, TransferSpec) else (spec.source,)
            if members := tuple(end.name for end in ends if _group_of(config, end.name)):
                first_rows.setdefault(members, at)
        if len(first_rows) > 1 and len(hidden := range(list(first_rows.values())[1], at)) > 1:
            yield hidden


def _range_rows(
    config: Config, specs: list[RouteSpec] | list[TransferSpec], columns: tuple[str, ...], *, short: bool
) -> list[list[str]]:
    rows = Describer(config).rows(specs, columns)
    if short:
        for hidden in reversed(list(_hidden_rows(config, specs))):
            note = {columns[0]: "...", "how": f"{len(hidden):,} more rows of this group; --long shows them"}
            rows[hidden.start : hidden.stop] = [[note.get(name, "") for name in columns]]
    return rows


def print_tables(config: Config, *, short: bool = False) -> None:
    """Scripts read the long form, so its rows and columns stay as the releases printed them."""
    open_servers = config.open_servers
    stations = [
        [
            "server",
            name,
            spec.protocol,
            str(spec.link) if name in open_servers else f"{spec.link} (closed in this mode)",
        ]
        for name, spec in config.servers.items()
    ]
    stations += _device_rows(config, short=short)
    for columns, rows in (
        ((), stations),
        (ROUTE_COLUMNS, _range_rows(config, config.routes, ROUTE_COLUMNS, short=short)),
        (TRANSFER_COLUMNS, _range_rows(config, config.transfers, TRANSFER_COLUMNS, short=short)),
        *(table for part in config.parts.values() for table in part.tables()),
    ):
        if rows:
            print("\n".join(aligned(columns, rows)), end="\n\n")
    for lines in (plan.lines(config, short=short), waits.lines(config)):
        if lines:
            print("\n".join(map(printable, lines)), end="\n\n")
    print(printable(f"{config.path} is good. Routes: {len(config.routes)}. Transfers: {len(config.transfers)}."))
