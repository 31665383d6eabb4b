"""Serves the machines of one link. The protocol's own server side answers, so any adapter can be simulated."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import attrs

from bridge.cli.simulate.local_ports import on_loopback
from bridge.cli.simulate.machine import NO_REPLY
from bridge.cli.simulate.placement import Line
from bridge.cli.simulate.terminals import TerminalLink
from bridge.devices.base import Device, Place
from bridge.devices.spec import DeviceSpec
from bridge.links.link import LinkError
from bridge.links.spec import LinkSpec
from bridge.routing.route import Route
from bridge.routing.router import Router
from bridge.routing.spec import RouteKeys, RouteSpec
from bridge.servers.server import Server
from bridge.servers.spec import ServerOptions, ServerSpec
from bridge.settings.config import Config
from bridge.steps import Step, constant
from protocols.adapter import Face
from protocols.model import Native, Read, Write

Routed = Mapping[str, set[int | None]]  # The unit ids that clients can pass on to each device. None stands for any.


class _DeviceServer(Server):
    def link_down(self, why: str) -> None:
        """A device that dials in waits quietly for its bridge."""


class _Nobody(Device):
    """A unit id that no device has, on a bus behind a serial server."""

    def __init__(self, dialect: str) -> None:
        self.dialect = dialect

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        return constant(NO_REPLY)

    def writer(self, unit: int | None, write: Write) -> Step:
        return constant(NO_REPLY)

    def passer(self, unit: int | None, message: Native) -> Step:
        return constant(NO_REPLY)


def _face(device: DeviceSpec) -> Face:
    """The server's settings that match a device's: each one that both have under one name, such as `cpu`."""
    face, driver = device.adapter.face, device.driver
    values: dict[str, Any] = {}
    for field in attrs.fields(face):
        if getattr(driver, field.name, None) is not None:
            values[field.alias] = getattr(driver, field.name)
        elif field.default is attrs.NOTHING:
            raise LinkError(
                f"{device.name} cannot be simulated: a {device.protocol} server needs {field.name}, "
                "and a device has no such key"
            )
    return face(**values)


def server(line: Line, end: LinkSpec) -> Server:
    """It has no routes yet, and has opened nothing. Raises LinkError."""
    device = line.devices[0]
    # With `echo` set, a session does not look for one. There is none here, and a write that is repeated at once would
    # be taken for the echo of its reply.
    link = attrs.evolve(end, echo=True)
    spec = ServerSpec(device.name, device.protocol, device.adapter, link, _face(device), ServerOptions())
    made = _DeviceServer(spec, [])
    if line.terminal:
        made.link = TerminalLink(link, device.name, line.terminal)
    elif end.serial or on_loopback(end.endpoint) != end.endpoint:
        raise LinkError(f"{device.name}: {end} is not on loopback, and is not simulated; please report it")
    return made


def units_routed(config: Config) -> Routed:
    found: dict[str, set[int | None]] = defaultdict(set)
    for route in config.routes:
        found[route.source.name].update(route.keys.unit or [None])
    return found


def devices_by_unit(line: Line, routed: Routed) -> dict[int, list[DeviceSpec]]:
    """A device without `unit` may be a whole bus, and then its routes say which units there are."""
    found: dict[int, list[DeviceSpec]] = defaultdict(list)
    for spec in line.devices:
        for unit in sorted({spec.unit_for(asked) for asked in (None, *routed[spec.name])}):
            found[unit].append(spec)
    return found


def router(line: Line, units: Mapping[int, Device], routed: Routed) -> Router:
    """It hands each unit id to its machine."""
    first = line.devices[0]
    routes = [_whole_route(device, frozenset([unit])) for unit, device in units.items()]
    # A Modbus TCP device with no `unit` takes any id, as most real ones do.
    takes_any = first.adapter.numbered or not first.adapter.has_units
    for spec in line.devices:
        if spec.options.unit is None and (takes_any or None in routed[spec.name]):
            return Router([*routes, _whole_route(units[spec.unit_for(None)], None)])
    if not (line.terminal or first.adapter.numbered):
        routes.append(_whole_route(_Nobody(first.dialect), None))
    return Router(routes)


def _whole_route(device: Device, units: frozenset[int] | None) -> Route:
    whole, keys = Place("", None, ""), RouteKeys(from_="", serve="", unit=units)
    return Route(RouteSpec(whole, whole, 0, None, lambda key: "", keys, read_only=False), device, watched=False)
