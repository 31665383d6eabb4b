"""Whole-unit routes whose two ends may mean different things by one address or unit id."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.files.problems import Section
from bridge.routing.spec import RouteSpec
from bridge.servers.spec import ServerSpec
from bridge.settings.checks import first_release
from bridge.settings.checks.busload import Devices


def _is_checked(route: RouteSpec, server: ServerSpec, device: DeviceSpec | BuiltinSpec) -> bool:
    """Built-in devices and the servers of release 1.0 warn of what that release did. A later server always warns."""
    if isinstance(device, DeviceSpec) and server.protocol in first_release.LATER_PROTOCOLS:
        return True
    return first_release.was_possible(route, server, device)


def warn(
    routes: Sequence[RouteSpec],
    servers: Mapping[str, ServerSpec],
    devices: Devices,
    server_tables: Mapping[str, Section],
    device_tables: Mapping[str, Section],
) -> None:
    served: dict[tuple[str, str], set[int]] = defaultdict(set)
    for route in routes:
        server, device = servers[route.target.name], devices[route.source.name]
        if not route.source.address and _is_checked(route, server, device):
            served[server.name, device.name].update(route.keys.unit or range(256))
    for (server_name, name), units in served.items():
        device = devices[name]
        if isinstance(device, BuiltinSpec):
            table, warning = device_tables[name], device.settings.whole_unit_warning(units)
        else:
            table, warning = server_tables[server_name], servers[server_name].face.whole_unit_warning(device.notation)
        if warning:
            table.warn(None, f"{server_name} is routed whole to {name}: {warning}")
