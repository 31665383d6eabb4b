"""Settings that release 1.0 took too, but that did something else there. docs/upgrading.md gives the dangers.

Each warning names a key that says what is meant, and a file that has that key gets no warning.
"""

from collections.abc import Mapping, Sequence

from bridge.devices.base import Place
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.files.problems import Section
from bridge.polling.spec import polls
from bridge.routing.spec import RouteSpec
from bridge.servers.spec import ServerSpec
from bridge.settings.checks import busload
from bridge.settings.checks.busload import Devices
from bridge.settings.places import Station
from bridge.traffic import planner
from bridge.transfers.spec import TransferSpec
from protocols.model import Write
from protocols.options import keys_of

LATER_PROTOCOLS = ("xgt-cnet", "melsec")


def was_possible(route: RouteSpec, server: ServerSpec, device: DeviceSpec | BuiltinSpec) -> bool:
    """Whether release 1.0 could have had this route."""
    is_later = server.protocol in LATER_PROTOCOLS or device.protocol in LATER_PROTOCOLS
    in_group = isinstance(device, DeviceSpec) and device.member
    return not (is_later or in_group or route.source.point or route.is_padding)


def warn_of_system_area(section: Section, route: RouteSpec, server: Station, device: Station) -> None:
    """Release 1.0 refused clients' writes if either end lay in a PLC's system area."""
    assert isinstance(server, ServerSpec) and isinstance(device, DeviceSpec | BuiltinSpec)
    if "read_only" in section.values or not route.source.address or not was_possible(route, server, device):
        return
    if route.read_only or not server.options.lets_write or not server.notation.writable(route.target.at):
        return
    for key, place, station in (("from", route.source, device), ("serve", route.target, server)):
        if station.notation.is_system(place.at):
            section.warn(
                key,
                f"{key}: {place.text} is in the system area, where release 1.0 refused clients' writes; they reach "
                f"{route.source.name}. Set read_only to true to refuse them, or to false to allow them",
            )
            return


def _is_plain(transfer: TransferSpec) -> bool:
    """Whether release 1.0 could have had it."""
    keys = transfer.keys
    has_later_keys = keys.on_exit != "hold" or keys.on_plc_stop != "copy"
    return not (has_later_keys or transfer.is_part or any(place.point for place in transfer.places))


def _joined_single(device: DeviceSpec, writes: list[Write]) -> Write | None:
    """A write of one register or coil that goes out together with its neighbours."""
    for group in planner.plan_writes(device, writes):
        for write in (writes[number] for number in group.numbers if len(group.numbers) > 1):
            if write.size == write.area.grain and write.start % write.size == 0:
                return write
    return None


def _writers(transfer: TransferSpec) -> list[tuple[str, Place]]:
    places = ("to", transfer.target), ("status", transfer.status), ("heartbeat", transfer.heartbeat)
    return [(key, place) for key, place in places if place]


def warn_of_joined_writes(transfers: Sequence[TransferSpec], devices: Devices, tables: Mapping[str, Section]) -> None:
    """Release 1.0 wrote each row by itself, so one register went with function 6 and one coil with function 5."""
    undecided = {
        name: device
        for name, device in devices.items()
        if isinstance(device, DeviceSpec)
        and "write_function" in keys_of(type(device.driver))
        and "write_function" not in tables[name].values
        and not device.member
    }
    plain = [each for each in transfers if any(place.name in undecided for _, place in _writers(each))]
    plain = [each for each in plain if _is_plain(each)]
    for (name, _, _), writes in busload.write_batches(polls(plain), undecided).items():
        if name in undecided and (write := _joined_single(undecided[name], writes)):
            del undecided[name]  # One warning is enough, since the remedy is a key of the device.
            transfer, key, place = next(
                (each, key, place)
                for each in plain
                for key, place in _writers(each)
                if (place.name, place.at.area, place.at.start) == (name, write.area, write.start)
            )
            joined, single = (15, 5) if place.at.is_bit else (16, 6)
            tables[name].problems.warn(
                transfer.locate(key),
                f"{key}: {place.text} is written together with its neighbour by function {joined}, where release 1.0 "
                f'used function {single}. In [device.{name}], write write_function = "keep" if it takes function '
                f'{joined}, or else write_function = "single"',
            )
