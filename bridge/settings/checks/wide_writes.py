"""Values of several words that are written to a device which is set to take one word at a time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bridge.devices.base import Place
from bridge.devices.mapping import RangeMap
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.files.problems import Problems
from bridge.routing.spec import RouteSpec
from bridge.servers.spec import ServerSpec
from bridge.transfers.spec import TransferSpec


def _can_write(route: RouteSpec, server: ServerSpec) -> bool:
    return not (route.read_only or server.options.read_only) and server.notation.writable(route.target.at)


def warn(
    routes: Sequence[RouteSpec],
    transfers: Sequence[TransferSpec],
    servers: Mapping[str, ServerSpec],
    devices: Mapping[str, DeviceSpec | BuiltinSpec],
    problems: Problems,
) -> None:
    writes: list[tuple[Place, int, RangeMap]] = [
        (each.source, each.source_width, each)
        for each in routes
        if each.conversion and _can_write(each, servers[each.target.name])
    ]
    writes += [(each.target, each.target_extent // each.count, each) for each in transfers]
    found = defaultdict(list)
    for place, width, row in writes:
        device = devices[place.name]
        if width > 16 and isinstance(device, DeviceSpec) and device.driver.capacity(place.at.area, True) < width:
            found[place.name].append((place, width, row))
    for name, ((place, width, row), *others) in found.items():
        alike = f" (rows like this one: {len(others)} more)" if others else ""
        problems.warn(
            row.locate(None),
            f"{place.text} is a value of {width // 16} words and is never split, so {name} gets a multiple write "
            f'in spite of write_function = "single"; remove that key, or write plain words{alike}',
        )
