"""The [[route]] and [[transfer]] tables, and the rows of register maps."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

import attrs

from bridge.devices.base import Place
from bridge.devices.mapping import RangeMap
from bridge.devices.spec import DeviceSpec
from bridge.files.problems import Problems, Section
from bridge.handshakes.spec import HandshakeSpec
from bridge.routing.spec import RouteKeys, RouteSpec, by_unit
from bridge.servers.spec import ServerSpec
from bridge.settings import blocks, conversions, handshakes
from bridge.settings.blocks import ExpandedRange, RowEnd
from bridge.settings.checks import first_release
from bridge.settings.places import AlreadyReported, Directory, Station
from bridge.settings.presets import safe_values
from bridge.transfers.spec import USUAL_REFRESH, TransferKeys, TransferSpec
from bridge.values.conversion import Conversion
from protocols.model import Address
from protocols.options import OptionError, show_duration

MAX_TRANSFER_BITS = 16 << 16


def _find_ends(section: Section, *wanted: tuple[Directory, str]) -> list[RowEnd] | None:
    ends = []
    for directory, key in wanted:
        try:
            if isinstance(text := section.values.get(key), str) and text.strip():
                ends.append(RowEnd(key, directory, directory.find(key, text, groups=True)))
        except OptionError as error:
            section.error(key, f"{key}: {error}")
        except AlreadyReported:
            continue
    return ends if len(ends) == len(wanted) else None


def read_routes(section: Section, servers: Directory, devices: Directory) -> list[RouteSpec]:
    section.allow_only(RouteKeys)
    keys, ends = section.read(RouteKeys), _find_ends(section, (devices, "from"), (servers, "serve"))
    if not (keys and ends):
        return []
    source, target = ends
    server, notation = servers[target.place.name], devices[source.place.name].notation
    try:
        if keys.unit and isinstance(server, ServerSpec) and not server.adapter.has_units:
            raise OptionError("unit", f"{server.protocol} clients send no unit id; set unit on the device instead")
        if not target.place.address:
            return _whole_units(section, keys, source, target)
        found = []
        for item in blocks.expand(section, keys, source, target):
            ranges, at = item.ranges, item.ranges.target.at
            writable = ranges.source.point.writable if ranges.source.point else notation.writable(ranges.source.at)
            found.append(RouteSpec(*_fields(ranges), keys, keys.read_only or not writable))
            first_release.warn_of_system_area(section, found[-1], server, devices[ranges.source.name])
            if item.padding:
                pad = Address(at.area, at.start + ranges.target_extent)
                there = Place(target.place.name, pad, f"{target.place.name}:{server.notation.format(pad)}")
                nowhere = Place(ranges.source.name, pad, "padding")
                found.append(RouteSpec(nowhere, there, 1, None, section.locate, keys, keys.read_only, is_padding=True))
        return found
    except OptionError as error:
        section.refuse(error)
        return []


def _fields(ranges: RangeMap) -> tuple[Place, Place, int, Conversion | None, Callable[[str | None], str]]:
    return ranges.source, ranges.target, ranges.count, ranges.conversion, ranges.locate


def _whole_units(section: Section, keys: RouteKeys, source: RowEnd, target: RowEnd) -> list[RouteSpec]:
    """The routes for a row with no addresses. Each member of a group is served under its own unit id."""
    name, server = source.place.name, target.directory[target.place.name]
    if source.place.address:
        raise OptionError("serve", "give both ends an address, or neither")
    needless = [each for each in ("count", "points", "stride", "first_unit") if getattr(keys, each) not in (None, ())]
    if given := conversions.given(keys) + needless:
        raise OptionError(given[0], "a whole-unit route passes everything as it is; add addresses, or remove it")
    if source.directory[name].dialect not in (None, server.dialect):
        raise OptionError("from", f"{name} and {target.place.name} speak different protocols; add addresses")
    if not (members := source.directory.members(name)):
        return [RouteSpec(source.place, target.place, 0, None, section.locate, keys, keys.read_only)]
    if isinstance(server, ServerSpec) and not server.adapter.has_units:
        raise OptionError("from", f"{server.protocol} clients send no unit id; name one device of {name}")
    own = [
        attrs.evolve(keys, from_=device, unit=frozenset([member.unit]))
        for device, member in members.items()
        if not keys.unit or member.unit in keys.unit
    ]
    if not own:
        raise OptionError("unit", f"{name} has none of these units")
    return [
        RouteSpec(Place(each.from_, None, each.from_), target.place, 0, None, section.locate, each, keys.read_only)
        for each in own
    ]


def _refuse_beside_trigger(keys: TransferKeys, target: Station) -> None:
    once = "a trigger copies each record once"
    for key, is_given, why in (
        ("write", keys.write == "on_change", "with on_change, a record that equals the last would not be written"),
        ("refresh", keys.refresh != USUAL_REFRESH, f"{once}, and refresh would write it again"),
        (
            "on_fail",
            keys.on_fail not in (None, "hold"),
            "a fallback would pass for a record, and failed tells of a failure",
        ),
        ("on_exit", keys.on_exit != "hold", "its value would pass for a record"),
        ("preset", keys.preset, "its value would pass for a record"),
        ("status", keys.status, f"{once}, so the copy is never fresh; done and failed tell how it went"),
        ("stale_after", keys.stale_after, f"{once}, so the copy is never fresh"),
        ("heartbeat", keys.heartbeat, "it counts cycles, which only a transfer without a trigger has"),
    ):
        if is_given:
            raise OptionError(key, f"it cannot go with trigger: {why}; remove one of them")
    if keys.done and isinstance(target, DeviceSpec) and target.unit_for(None) == target.driver.broadcast_unit:
        raise OptionError("done", f"{target.name} is a broadcast, which confirms nothing; remove it, or name one unit")


def _handshakes(
    section: Section, keys: TransferKeys, items: list[ExpandedRange], source: RowEnd, target: RowEnd
) -> dict[int, HandshakeSpec | None]:
    """The handshake of each unit, by its shift. All the points of a block share one."""
    devices, found = source.directory, {}
    for shift, ranges in {item.shift: item.ranges for item in reversed(items)}.items():
        ends = (ranges.source, source), (ranges.target, target)
        name = " -> ".join(own.text if end.place.address else own.name for own, end in ends)
        if keys.name:
            name = ": ".join([keys.name, *(own.name for own, end in ends if own.name != end.place.name)])
        uses = ranges.source.name, ranges.target.name
        spec = handshakes.resolve(section, keys, devices, name=name, uses=uses, shift=shift)
        found[shift] = spec and attrs.evolve(spec, subject=ranges.target)
    if keys.trigger:
        _refuse_beside_trigger(keys, devices[target.place.name])
    return found


def _may_read(ranges: RangeMap, devices: Directory) -> bool:
    device = devices[ranges.target.name]
    if not isinstance(device, DeviceSpec) or device.unit_for(None) == device.driver.broadcast_unit:
        return False
    return device.may_read_unasked(ranges.target.read(ranges.target_extent))


def read_transfers(section: Section, devices: Directory) -> list[TransferSpec]:
    section.allow_only(TransferKeys)
    keys, ends = section.read(TransferKeys), _find_ends(section, (devices, "from"), (devices, "to"))
    if not (keys and ends):
        return []
    try:
        return _transfers(section, keys, *ends)
    except OptionError as error:
        section.refuse(error)
    except AlreadyReported:
        pass
    return []


def _transfers(section: Section, keys: TransferKeys, source: RowEnd, target: RowEnd) -> list[TransferSpec]:
    devices = source.directory
    lacking = [end for end in (source, target) if not (end.place.address or devices.points(end.place.name))]
    if lacking or not (source.place.address or target.place.address):
        raise OptionError((lacking or [target])[0].key, "add an address, after the name and a colon")
    items = blocks.expand(section, keys, source, target)
    if max(items[0].ranges.source_extent, items[0].ranges.target_extent) > MAX_TRANSFER_BITS:
        raise OptionError("count", f"a transfer copies at most {MAX_TRANSFER_BITS // 16} words; split it")
    handshake_of = _handshakes(section, keys, items, source, target)
    if keys.stale_after and keys.stale_after <= keys.every:
        raise OptionError("stale_after", "make it longer than every")
    place = partial(devices.place, count=1, writes=True, warn=section.warn)
    status = place("status", keys.status, bits=True) if keys.status else None
    beat = place("heartbeat", keys.heartbeat, bits=False) if keys.heartbeat else None
    origin = devices[source.place.name]
    if keys.on_plc_stop == "fail" and not (isinstance(origin, DeviceSpec) and origin.has_mode):
        section.warn("on_plc_stop", f"on_plc_stop has no effect: {source.place.name} does not tell RUN from STOP")
    statuses = {shift: status and handshakes.bit_of_unit("status", status, shift, devices) for shift in handshake_of}
    found: list[TransferSpec] = []
    for item in items:
        devices.check_range("to", item.ranges.target, 1, writes=True)
        fallback, on_exit = safe_values(section, keys, item, items[-1].number + 1)
        padding = 0 if item.ranges.target.point else item.padding
        found.append(
            TransferSpec(
                *_fields(item.ranges),
                keys,
                status=statuses[item.shift],
                heartbeat=None if found else beat,  # A block or a group has one heartbeat, which its first row keeps.
                fallback=fallback,
                on_exit=on_exit,
                is_part=len(items) > 1,
                padding=padding,
                may_read_target=_may_read(item.ranges, devices),
                handshake=handshake_of[item.shift],
                reads_mode=keys.on_plc_stop == "fail" and isinstance(origin, DeviceSpec) and bool(origin.mode_read),
            )
        )
    return found


def _overlaps(
    spans: Iterable[tuple[object, Place, int, RangeMap]],
) -> Iterable[tuple[Place, RangeMap, Place, RangeMap]]:
    groups: dict[object, list[tuple[Place, int, RangeMap]]] = defaultdict(list)
    for owner, place, size, ranges in spans:
        groups[owner, place.at.area].append((place, size, ranges))
    for group in groups.values():
        end, widest = 0, group[0]
        for span in sorted(group, key=lambda span: span[0].at.start):
            place, size, ranges = span
            if place.at.start < end:
                yield place, ranges, widest[0], widest[2]
            if place.at.start + size > end:
                end, widest = place.at.start + size, span


def check_routes(routes: list[RouteSpec], problems: Problems) -> None:
    of_server = defaultdict(list)
    for route in routes:
        of_server[route.target.name].append(route)
    for _, table in (each for own in of_server.values() for each in by_unit(own)):
        whole = next((route for route in table if not route.target.address), None)
        if whole:
            found = [(each.target, each, whole.target, whole) for each in table if each is not whole]
        else:
            found = list(_overlaps((None, each.target, each.count * each.target_width, each) for each in table))  # type: ignore[arg-type]
        for place, route, other_place, other in found:
            advice = "give one of them another unit" if whole else "move one, or lower a count"
            problems.error(
                route.locate("serve"), f"{place.text} overlaps {other_place.text} ({other.locate(None)}); {advice}"
            )


def _warn_of_wear(transfers: list[TransferSpec], devices: Directory, problems: Problems) -> None:
    """Warn if a target with a long refresh, which may protect an EEPROM, will be rewritten to check that it answers."""
    polled = {each.source.name for each in transfers}
    for each in transfers:
        keys, name = each.keys, each.target.name
        watched = keys.write == "on_change" and (keys.status or keys.stale_after)
        is_written_instead = watched and name not in polled and not each.may_read_target
        is_long = keys.refresh > max(each.stale_after, USUAL_REFRESH)
        if is_written_instead and is_long and isinstance(devices[name], DeviceSpec):
            polled.add(name)
            problems.warn(
                each.locate("refresh"),
                f"refresh: to tell that {name} still answers, the copy is written within stale_after"
                f" ({show_duration(each.stale_after)}) too; lengthen that, or let a transfer read from {name}",
            )


def _take_turns(one: RangeMap, other: RangeMap) -> bool:
    """Whether a PLC chooses between two tables by their triggers, as between two recipes for one drive."""
    assert isinstance(one, TransferSpec) and isinstance(other, TransferSpec)
    if not (one.handshake and other.handshake) or one.locate(None) == other.locate(None):
        return False
    first, second = one.handshake.trigger, other.handshake.trigger
    return (first.name, first.at) != (second.name, second.at)


def check_transfers(transfers: list[TransferSpec], devices: Directory, problems: Problems) -> None:
    _warn_of_wear(transfers, devices, problems)

    def machine(place: Place) -> object:
        device = devices[place.name]
        return device.machine if isinstance(device, DeviceSpec) else place.name

    statuses = {(machine(each.status), each.status.at): each for each in transfers if each.status}
    places = [(each.target, each.target_size, each) for each in transfers]
    places += [(each.heartbeat, 16, each) for each in transfers if each.heartbeat]
    # Several rows may share a status bit, so each bit is listed once.
    places += [(each.status, 1, each) for each in statuses.values() if each.status]
    written = [(machine(place), place, size, each) for place, size, each in places]
    warned = set()
    for place, transfer, other_place, other in _overlaps(written):
        where, message = (
            transfer.locate(None),
            f"{place.text} is also written as {other_place.text} ({other.locate(None)})",
        )
        if not _take_turns(transfer, other):
            problems.error(where, f"{message}; move one of them")
        elif where not in warned:
            warned.add(where)
            problems.warn(where, f"{message}; the PLC must never have both triggers at 1, or the records may mix")
