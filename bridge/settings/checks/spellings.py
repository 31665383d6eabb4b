"""Warns where an address on a built-in is not the place that its server's clients know by the same spelling."""

from collections.abc import Mapping, Sequence

from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.files.problems import Section
from bridge.routing.spec import RouteSpec
from bridge.servers.spec import ServerSpec
from bridge.transfers.spec import TransferSpec
from protocols import registry
from protocols.adapter import Notation
from protocols.model import Address


def _means_another(text: str, address: Address, notation: Notation) -> bool:
    try:
        return notation.parse(text) != address
    except ValueError:
        return False


def warn(
    routes: Sequence[RouteSpec],
    transfers: Sequence[TransferSpec],
    servers: Mapping[str, ServerSpec],
    devices: Mapping[str, DeviceSpec | BuiltinSpec],
    device_tables: Mapping[str, Section],
) -> None:
    for whole in (route for route in routes if not route.source.address):
        server, device = servers[whole.target.name], devices[whole.source.name]
        if not isinstance(device, BuiltinSpec) or server.protocol not in registry.installed(registry.NOTATIONS):
            continue
        places = [*(route.source for route in routes), *(place for each in transfers for place in each.places)]
        used = [place.address for place in places if place.name == device.name and place.address]
        used += [point.address for point in device.points]
        for address in used:
            if _means_another(text := device.notation.format(address), address, server.notation):
                known = registry.load(registry.NOTATIONS, server.protocol)
                cpu = next(name for name, notation in known.items() if notation == server.notation)
                device_tables[device.name].warn(
                    None,
                    f"{device.name}:{text} is not the {text} that the clients of {server.name} reach; "
                    f'if it should be, give {device.name} cpu = "{cpu}"',
                )
                break
