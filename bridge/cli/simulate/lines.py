"""Serves the machines of one link. The protocol's own server side answers, so any adapter can be simulated."""

from collections.abc import Mapping
from typing import Any

import attrs

from bridge.cli.simulate.machine import NO_REPLY
from bridge.devices.base import Device, Place
from bridge.devices.spec import DeviceSpec
from bridge.links.link import LinkError
from bridge.links.spec import LinkSpec
from bridge.routing.route import Route
from bridge.routing.router import Router
from bridge.routing.spec import RouteKeys, RouteSpec
from bridge.servers.spec import ServerOptions, ServerSpec
from bridge.steps import Step, constant
from protocols.adapter import Face
from protocols.model import Native, Read, Write


class Nobody(Device):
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


def server_spec(device: DeviceSpec, end: LinkSpec) -> ServerSpec:
    # With `echo` set, a session does not look for one. There is none here, and a write that is repeated at once would
    # be taken for the echo of its reply.
    link = attrs.evolve(end, echo=True)
    return ServerSpec(device.name, device.protocol, device.adapter, link, _face(device), ServerOptions())


def router(units: Mapping[int | None, Device]) -> Router:
    """It hands each unit id to its device. The device under None gets every other id."""
    whole, routes = Place("", None, ""), []
    for unit, device in units.items():
        keys = RouteKeys(from_="", serve="", unit=None if unit is None else frozenset([unit]))
        routes.append(Route(RouteSpec(whole, whole, 0, None, lambda key: "", keys, False), device, watched=False))
    return Router(routes)
