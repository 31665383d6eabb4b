"""Relays the frames that a device sends unasked, such as ezTCP notifications.

They go to the clients of that device's whole-unit routes, under a unit id by which each client reaches the device.
"""

from collections.abc import Iterable, Iterator

from bridge.devices.base import Device
from bridge.servers.server import Server
from bridge.steps import Caller
from protocols.model import Native

_UNITS = (*range(1, 256), 0)


def audience(servers: Iterable[Server], device: Device | None) -> Iterator[tuple[Caller, list[int]]]:
    """Each client, with the unit ids by which it reaches the whole device."""
    for server in servers:
        if server.sessions and not server.closing and device in server.router.passed_through:
            tables = ((unit, server.router.table(unit)) for unit in _UNITS)
            if served := [unit for unit, table in tables if table and table.whole and table.whole.device is device]:
                yield from [(session.caller, served) for session in server.sessions.values()]


def relay(servers: Iterable[Server], device: Device | None, unit: int | None, message: Native, *, sure: bool) -> None:
    """Send a frame to each client that can reach its unit.

    `sure` says that it is this device's, whatever its unit id.
    """
    for client, served in audience(servers, device):
        assert device
        same = [each for each in served if device.unit_for(each) == unit]
        if not same and sure and (unit == 0xFF or len({device.unit_for(each) for each in served}) == 1):
            same = served
        if same:
            client.push(unit if unit is not None and unit in same else same[0], message)
