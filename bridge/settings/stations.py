"""The [server] and [device] tables."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import attrs

from bridge.devices.spec import BuiltinSpec, DeviceOptions, DeviceSpec
from bridge.files.problems import Section
from bridge.links.spec import Endpoint, LinkSpec, interface_name
from bridge.servers.spec import ServerOptions, ServerSpec
from bridge.settings import groups, logins, naming
from bridge.settings.checks import serial_lines
from bridge.settings.groups import GroupKeys
from bridge.settings.logins import LoginKeys
from bridge.settings.naming import PointsSourceKeys
from bridge.values.ambiguity import maybe_a_bit
from protocols import bits, registry
from protocols.adapter import Adapter, Driver
from protocols.model import Read
from protocols.options import OptionError, keys_of


def _without(section: Section, cls: type) -> Section:
    """The section without the keys of `cls`. If a plug-in has a key of the same name as one of ours, it keeps it."""
    return attrs.evolve(
        section, values={name: each for name, each in section.values.items() if name not in keys_of(cls)}
    )


def _adapter(section: Section, *others: type) -> Adapter | None:
    try:
        if "protocol" not in section.values:
            raise ValueError(f"it is missing; add one of: {', '.join(registry.installed(registry.PROTOCOLS))}")
        return registry.find_adapter(section.values["protocol"])
    except ValueError as error:
        section.error("protocol", f"protocol: {error}")
    # The protocol is unknown, but the other keys can still be checked against those of every protocol.
    known = [part for adapter in registry.working_adapters() for part in (adapter.face, adapter.driver)]
    section.allow_only(*others, *known, also=["protocol", "builtin"])
    for cls in others:
        section.read(cls)
    return None


def _protocol(section: Section) -> str:
    return str(section.values["protocol"]).strip().lower()


def read_link(section: Section, adapter: Adapter, folder: Path) -> LinkSpec | None:
    if link := section.read(LinkSpec):
        serial_lines.warn(link, section, folder, adapter.data_bits)
    try:
        if link and link.interface:
            interface_name(link.interface)
    # This is only a warning. The bridge waits for it like any missing interface, and the rest of the file works.
    except ValueError as error:
        section.warn("interface", f"interface: {error}")
    try:
        return link and link.resolve(adapter, folder)
    except OptionError as error:
        section.error(error.name, str(error))
        return None


def read_server(name: str, section: Section, folder: Path) -> ServerSpec | None:
    adapter = _adapter(section, LinkSpec, ServerOptions)
    if not adapter:
        return None
    section.allow_only(LinkSpec, ServerOptions, adapter.face, also=["protocol"])
    link, options, face = read_link(section, adapter, folder), section.read(ServerOptions), section.read(adapter.face)
    if not (link and options and face):
        return None
    for each in ("allow", "allow_write"):
        if each in section.values and link.serial:
            section.error(each, f"{each}: a serial line has no addresses; remove it, or use read_only")
    if options.allow is not None and link.connect:
        section.error("allow", "allow: this server dials its one client; remove it")
    if len(link.addresses) > 1:
        section.error("connect", "connect: a server dials its one client; write one address, and a server for each")
    if options.roles is not None and not link.tls_ca:
        section.error("roles", "roles come from certificates; add tls_cert, tls_key and tls_ca")
    return ServerSpec(name, _protocol(section), adapter, link, face, options)


def _read_builtin(name: str, section: Section, folder: Path, files: naming.PointsFiles) -> BuiltinSpec | None:
    try:
        cls = registry.load(registry.BUILTINS, section.values["builtin"])
    except ValueError as error:
        section.error("builtin", f"builtin: {error}")
        return None
    section.allow_only(cls, PointsSourceKeys, also=["builtin", *keys_of(LoginKeys).keys() & section.values.keys()])
    logins.refuse_for_builtin(_without(section, cls))
    settings = section.read(cls)
    # A profile's device keys are about the wire, so a built-in ignores them.
    names = naming.read(_without(section, cls), folder, files)
    if not (settings and names and names.suits(settings.notation)):
        return None
    points = names.points(settings.notation)
    if points is None:
        return None
    return BuiltinSpec(name, str(section.values["builtin"]).strip().lower(), settings, points=points)


def read_device(name: str, section: Section, folder: Path) -> DeviceSpec | BuiltinSpec | None:
    """Read a table that must give exactly one device, and so cannot be a group."""
    devices, _ = read_devices({name: section}, folder)
    if name not in devices:
        section.error("units", "units: only one device can be named here; write unit")
    return devices.get(name)


def read_devices(
    tables: dict[str, Section], folder: Path
) -> tuple[dict[str, DeviceSpec | BuiltinSpec | None], dict[str, Section]]:
    """Every device by name, with groups expanded into their members, and the table that each came from."""
    found, files = groups.DeviceList(tables), naming.PointsFiles()
    for name, section in tables.items():
        if "builtin" in section.values:
            found.add(name, _read_builtin(name, section, folder, files), section)
            continue
        adapter = _adapter(section, LinkSpec, DeviceOptions, PointsSourceKeys, GroupKeys, LoginKeys)
        spec = _read_wired(name, section, adapter, folder, files) if adapter else None
        ours = _without(section, adapter.driver) if adapter else section
        group = ours.read(GroupKeys)
        if group and adapter:
            groups.check(group, ours, has_units=adapter.has_units)
        if group and group.units:
            found.add_group(name, spec, group, section)
        else:
            found.add(name, spec if group else None, section)
    return found.devices, found.tables


def _read_wired(
    name: str, section: Section, adapter: Adapter, folder: Path, files: naming.PointsFiles
) -> DeviceSpec | None:
    section.allow_only(
        LinkSpec, DeviceOptions, PointsSourceKeys, GroupKeys, LoginKeys, adapter.driver, also=["protocol"]
    )
    if names := naming.read(_without(section, adapter.driver), folder, files):
        section = names.with_keys(section, DeviceOptions, adapter.driver)
    link, options = read_link(section, adapter, folder), section.read(DeviceOptions)
    driver = section.read(adapter.driver)
    points = names.points(driver.notation) if names and driver and names.suits(driver.notation) else None
    if not (link and options and driver) or points is None:
        return None
    if options.unit is not None and not adapter.has_units:
        section.error("unit", f"unit: {_protocol(section)} has no unit ids; remove it")
    if options.in_flight > 1 and driver.one_at_a_time:
        section.error("in_flight", "in_flight: such devices may lose a request that is sent ahead; remove it")
    elif options.in_flight > 1 and (link.serial or not driver.numbered):
        section.error("in_flight", "in_flight: replies on this link cannot be told apart, or would collide; remove it")
    elif options.in_flight > 1 and not driver.pipelines:
        section.warn("in_flight", "in_flight: such devices are not known to take a request before the last is answered")
    if options.allow is not None and not link.listen:
        section.error("allow", "allow: only a device that dials in can be turned away; remove it")
    if options.idle_close and link.listen:
        section.error("idle_close", "idle_close: the bridge cannot reopen a link that the device dials; remove it")
    try:
        never, whole = _ranges("never_read", options.never_read, driver), _whole_ranges(options.read_whole, driver)
    except OptionError as error:
        section.refuse(error)
        return None
    if options.max_hole and not options.share_reads:
        section.warn("max_hole", "max_hole: share_reads = false turns all merging off; remove one of them")
    for listed, texts in (("never_read", options.never_read), ("read_whole", options.read_whole)):
        for end in (end for text in texts for end in text.split("..", 1)):
            if warning := maybe_a_bit(driver.notation, end):
                section.warn(listed, f"{listed}: {warning}")
    login = logins.read(_without(section, adapter.driver), driver, points)
    return DeviceSpec(name, _protocol(section), adapter, link, driver, options, never, whole, points, login=login)


def _ranges(name: str, texts: tuple[str, ...], driver: Driver) -> tuple[Read, ...]:
    """Parse a list of ranges. Each is one address, or the first and the last with two dots between them."""
    found = []
    for text in texts:
        try:
            ends = text.split("..", 1)
            first, last = driver.notation.parse(ends[0]), driver.notation.parse(ends[-1])
        except ValueError as error:
            raise OptionError(name, f'{error}; a range is written like "hr40..hr49" or "D500..D507"') from None
        if first.area is not last.area or last.start < first.start:
            raise OptionError(name, f"{text!r} must run upwards, within one area")
        size = last.start - first.start + (1 if last.is_bit else 16)
        found.append(Read(first.area, *bits.widen(first.start, size, first.area.grain)))
    return tuple(found)


def _whole_ranges(texts: tuple[str, ...], driver: Driver) -> tuple[Read, ...]:
    found = _ranges("read_whole", texts, driver)
    for at, (text, read) in enumerate(zip(texts, found, strict=True)):
        if read.size > driver.limit(read.area, False):
            raise OptionError("read_whole", f"{text} is more than the device gives in one read")
        if any(read.overlaps(other) for other in found[:at]):
            raise OptionError("read_whole", f"{text} overlaps another of the ranges")
    return tuple(sorted(found, key=lambda read: read.start))


def share_links(devices: dict[str, Any], sections: dict[str, Section]) -> None:
    """Give the devices on one link its settings, wherever they were written, and report those that disagree."""
    links: dict[object, list[DeviceSpec]] = defaultdict(list)
    for spec in devices.values():
        if isinstance(spec, DeviceSpec):
            links[spec.link.identity].append(spec)
    _check_lists([first for first, *_ in links.values()], sections)
    for first, *others in links.values():
        for other in others:
            if other.protocol != first.protocol:
                message = f"{other.name} shares its link with {first.name}, so its protocol must be {first.protocol}"
                sections[other.name].error("protocol", message)
        group = [first, *(other for other in others if other.protocol == first.protocol)]
        for part in ("link", "options", "driver") if others else ():
            agreed = _agree(group, part, sections)
            for spec in group:
                changed: dict[str, Any] = {part: attrs.evolve(getattr(devices[spec.name], part), **agreed)}
                devices[spec.name] = attrs.evolve(devices[spec.name], **changed)


def _check_lists(links: list[DeviceSpec], sections: dict[str, Section]) -> None:
    """Given one device of each link, report an address that two links have. They could choose different machines."""
    owners: dict[Endpoint, DeviceSpec] = {}
    for spec in links:
        for address in spec.link.addresses:
            if (owner := owners.setdefault(address, spec)) is not spec:
                sections[spec.name].error(
                    "connect",
                    f"connect: {spec.name} shares {address} with {owner.name}, so they share a link and change "
                    "address together; give both the same list, in the same order",
                )
                break


def _agree(group: list[DeviceSpec], part: str, sections: dict[str, Section]) -> dict[str, Any]:
    """The shared keys of `part` that any device on the link sets. Two different values are reported."""
    agreed: dict[str, Any] = {}
    for name, field in keys_of(type(getattr(group[0], part))).items():
        givers = [spec for spec in group if field.metadata["shared"] and name in sections[spec.name].values]
        for spec in givers:
            value = getattr(getattr(spec, part), field.name)
            if agreed.setdefault(field.name, value) != value:
                message = (
                    f"{name}: {spec.name} shares its link with {givers[0].name}, which sets another; make them agree"
                )
                sections[spec.name].error(name, message)
    if part == "link":
        agreed["tls_digest"] = max(spec.link.tls_digest for spec in group)
    return agreed


def check_claims(claims: list[tuple[str, LinkSpec, Section]]) -> None:
    """Report two owners that would listen on one port, or open one serial port."""
    by_port: dict[object, list[tuple[str, LinkSpec]]] = defaultdict(list)
    for own, link, section in claims:
        if link.connect:
            continue
        earlier = by_port[(link.listen.port, link.listen.udp) if link.listen else link.identity]
        for name, other in earlier:
            if _collide(link, other):
                key = "serial" if link.serial else "listen"
                section.error(key, f"{key}: {link.serial or link} is taken by {name}; choose another")
        earlier.append((own, link))


def _collide(one: LinkSpec, other: LinkSpec) -> bool:
    """Whether two links with the same port number, or the same serial port, exclude each other."""
    if not (one.listen and other.listen):
        return True
    hosts = {one.listen.host, other.listen.host}
    same_host = len(hosts) == 1 or "::" in hosts or ("0.0.0.0" in hosts and ":" not in "".join(hosts))
    return same_host and (one.interface == other.interface or not (one.interface and other.interface))
