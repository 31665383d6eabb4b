"""Reads the configuration file and every file that it names, and reports all their errors at once."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import attrs

from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.files import text
from bridge.files.journal import Journal
from bridge.files.problems import Guard, Problems, Section
from bridge.files.toml import Document
from bridge.links.spec import LinkSpec
from bridge.routing.spec import RouteKeys, RouteSpec
from bridge.servers.spec import ServerSpec
from bridge.settings import logins, rows, stations
from bridge.settings.checks import (
    busload,
    first_release,
    handshake_bits,
    loops,
    own_server,
    serial_lines,
    spellings,
    whole_units,
    wide_writes,
)
from bridge.settings.config import Config, ConsoleKeys, ConsoleSpec
from bridge.settings.file import File
from bridge.settings.part import Draft, Part
from bridge.settings.places import AlreadyReported, Directory
from bridge.transfers.spec import TransferKeys
from bridge.transfers.triggered import by_handshake
from protocols import registry
from protocols.options import OptionError

_TOP = ("server", "device", "route", "transfer", "routes", "transfers", "console")
_CONSOLE_LINE = ("serial", "baud", "format", "rtscts")


def _find_parts(top: Section) -> list[type[Part]]:
    """Imports the parts whose tables the file has, and no others. Reports the names that nothing owns."""
    others = sorted(top.values.keys() - _TOP)
    # Looking for parts scans every installed package, so it is done only when needed.
    installed = registry.installed(registry.PARTS) if others else {}
    top.allow_only(also=(*_TOP, *installed))
    kinds: list[type[Part]] = []
    for name in others:
        try:
            if name in installed and (kind := registry.load(registry.PARTS, name)) not in kinds:
                kinds.append(kind)
        except ValueError as error:
            top.error(name, str(error))
    return kinds


def _resolve_builtins(devices: dict[str, Any], sections: dict[str, Section]) -> None:
    directory = Directory("device", devices)
    for name, spec in devices.items():
        if isinstance(spec, BuiltinSpec):
            try:
                place = partial(directory.place, warn=sections[name].warn)
                devices[name] = attrs.evolve(spec, places=spec.settings.resolve(place))
            except OptionError as error:
                sections[name].refuse(error)
            except AlreadyReported:
                continue


def _refuse_cycles(devices: dict[str, Any], sections: dict[str, Section]) -> None:
    """Report a built-in device that gets its values from itself, directly or through others."""
    for name, section in sections.items():
        reached, edge = set[str](), [name]
        while edge:
            used = {place.name for place in getattr(devices[edge.pop()], "places", {}).values()} - reached
            reached |= used
            edge += used
        if name in reached:
            section.error(None, f"{name} would get its values from itself; name another device")


def _read_console(section: Section | None, folder: Path) -> ConsoleSpec:
    if not section:
        return ConsoleSpec()
    section.allow_only(ConsoleKeys, also=_CONSOLE_LINE)
    keys, line = section.read(ConsoleKeys), section.read(LinkSpec)
    if line and line.serial:
        serial_lines.warn(line, section, folder)
        line = attrs.evolve(line, serial=str(folder / line.serial))
    return ConsoleSpec(folder / keys.socket if keys and keys.socket else None, line if line and line.serial else None)


def _limit_clients(
    servers: dict[str, ServerSpec], sections: dict[str, Section], routes: list[RouteSpec], devices: dict[str, Any]
) -> None:
    """Give a server that routes only to one built-in the client limit of the hardware that the built-in imitates."""
    sources = defaultdict(set)
    for route in routes:
        sources[route.target.name].add(route.source.name)
    for name, (first, *others) in sources.items():
        most = isinstance(devices[first], BuiltinSpec) and devices[first].settings.max_clients
        if most and not others and "max_clients" not in sections[name].values:
            servers[name] = attrs.evolve(servers[name], options=attrs.evolve(servers[name].options, max_clients=most))


def load(path: Path, source: bytes | None = None) -> Config:
    """Load and check a configuration. If `source` is given, it is used as the file's contents. Raises BadFile."""
    return load_with(Journal(path).reader(), path, source)


def load_with(reader: text.Reader, path: Path, source: bytes | None = None, guard: Guard | None = None) -> Config:
    """As `load`, but `reader` gives the configuration, its maps and its points files, and `guard` may refuse keys."""
    with text.reading_with(reader):
        return _load(path, source, Problems(guard))


def _load(path: Path, source: bytes | None, problems: Problems) -> Config:
    on_disk = source is None
    source = text.read_bytes(path) if source is None else source
    folder = path.parent.absolute()
    decoded = text.decode(source, path)
    if decoded.doubt:
        problems.warn(str(path), decoded.doubt)
    file = File(Document(decoded.content, path), problems)
    kinds = _find_parts(file.top)

    server_tables, device_tables = file.named("server"), file.named("device")
    servers = {name: stations.read_server(name, each, folder) for name, each in server_tables.items()}
    devices, device_tables = stations.read_devices(device_tables, folder)
    stations.share_links(devices, device_tables)
    logins.check(devices, device_tables)
    draft = Draft(file, folder, servers, devices, device_tables)
    parts = [part for kind in kinds if (part := kind.read(draft))]
    _resolve_builtins(devices, device_tables)
    _refuse_cycles(devices, device_tables)

    of_servers, of_devices = Directory("server", servers), Directory("device", devices)
    route_rows = file.rows("route", RouteKeys, of_devices)
    routes = [spec for each in route_rows for spec in rows.read_routes(each, of_servers, of_devices)]
    transfer_rows = file.rows("transfer", TransferKeys, of_devices)
    transfers = [spec for each in transfer_rows for spec in rows.read_transfers(each, of_devices)]
    rows.check_routes(routes, problems)
    rows.check_transfers(transfers, of_devices, problems)
    parts = [part.resolve(draft) for part in parts]
    handshakes = [*by_handshake(transfers), *draft.handshakes]
    handshake_bits.check(handshakes, transfers, of_devices, problems)

    console_table = file.single("console")
    console, closed = _read_console(console_table, folder), draft.closed_servers
    wired = {spec.link.identity: spec for spec in devices.values() if isinstance(spec, DeviceSpec)}
    claims = [(name, spec.link, server_tables[name]) for name, spec in servers.items() if spec and name not in closed]
    claims += [(spec.name, spec.link, device_tables[spec.name]) for spec in wired.values()]
    if console_table and console.serial:
        claims.append(("the console", console.serial, console_table))
    stations.check_claims(claims + draft.claims)
    if not (server_tables or device_tables or draft.has_editor):
        file.top.error(None, "the file has no [server.NAME] and no [device.NAME]; see the examples in config/")
    problems.check()

    # There are no errors. The remaining checks need a consistent configuration, and give only warnings.
    routed = {route.target.name for route in routes} | draft.unrouted.keys()
    for name in servers.keys() - routed - closed:
        server_tables[name].warn(None, f"no route is served by {name}, so it refuses every request")
    if draft.secrets and on_disk and path.stat().st_mode & 0o004:
        problems.warn(str(path), f"every user can read {' and '.join(draft.secrets)}; run chmod o-r on the file")
    good_servers = {name: spec for name, spec in servers.items() if spec}
    good_devices = {name: spec for name, spec in devices.items() if spec}
    _limit_clients(good_servers, server_tables, routes, good_devices)
    open_servers = {name: spec for name, spec in good_servers.items() if name not in closed}
    own_server.warn(good_devices, open_servers, device_tables)
    wide_writes.warn(routes, transfers, good_servers, good_devices, problems)
    handshake_bits.warn_of_writable(handshakes, draft.writable, of_devices)
    spellings.warn(routes, transfers, good_servers, good_devices, device_tables)
    whole_units.warn(routes, good_servers, good_devices, server_tables, device_tables)
    first_release.warn_of_joined_writes(transfers, good_devices, device_tables)
    logins.warn_of_reads([*routes, *transfers], draft.subscriptions, good_devices, device_tables)
    loops.warn([each for each in transfers if not each.handshake], good_devices, problems)
    for warning in busload.overloads(transfers, draft.subscriptions, good_devices, handshakes):
        problems.warn(str(path), warning)
    return Config(
        path=path,
        source=source,
        servers=good_servers,
        devices=good_devices,
        routes=routes,
        transfers=transfers,
        console=console,
        parts={type(part): part for part in parts},
        subscriptions=draft.subscriptions,
        closed_servers=frozenset(closed),
        unrouted=draft.unrouted,
        has_secrets=bool(draft.secrets),
        watch_routes=draft.watch_routes,
        warnings=problems.warnings,
        handshakes=handshakes,
    )
