"""POST /api/read: asks a device now, for an address or for points."""

from functools import partial

from bridge.console.addresses import read_address
from bridge.daemon.runtime import Bridge
from bridge.observe.health import Record
from bridge.points import named
from bridge.points.reading import Reading
from bridge.settings.places import Directory
from bridge.users.file import Role
from bridge.values.layout import show_values
from bridge.values.points import Point
from bridge.values.typed import TypedAddress
from bridge.web.calls import Answer, Call, GuardedRoute, Refused
from protocols.model import Fault
from protocols.options import integer

WHO = "the web page"  # The link's queue knows all visitors as one, so that many cannot crowd out the other clients.
MAX_VALUES, MAX_WORDS = 256, 1024
_LONGEST_PLACE = 200


def routes(bridge: Bridge) -> list[GuardedRoute]:
    return [GuardedRoute("POST", "/api/read", Role.VIEW, partial(_read, bridge))]


def unit_id(call: Call) -> int | None:
    """For a device that has no unit id of its own. Raises ValueError."""
    given = call.json.get("unit")
    return None if given in (None, "") else integer(0, 255)(given)


def _failed(fault: Fault) -> Refused:
    return Refused(502, "device_failed", fault.detail, cause=fault.cause.value)


async def _read(bridge: Bridge, call: Call) -> Answer:
    written, _, place = call.text("place").partition(":")
    try:
        if len(written + place) > _LONGEST_PLACE:
            raise ValueError(f"place may have up to {_LONGEST_PLACE} characters")
        directory = Directory("device", bridge.config.devices)
        device = directory.name("", written.strip())
        if members := list(directory.members(device)):
            raise ValueError(f"{device} is a group; name one device, like {members[0]}")
        if points := named.find_points(bridge.config.devices[device], [place.strip()]):
            return await _by_name(bridge, call, device, points)
        return await _by_address(bridge, call, device, place)
    except ValueError as error:
        raise Refused(400, "bad_request", str(error)) from None


async def _by_name(bridge: Bridge, call: Call, device: str, points: list[Point]) -> Answer:
    if call.json.get("type") or call.json.get("swap") or str(call.json.get("count") or 1) != "1":
        raise ValueError(named.OWN_TYPE)
    if len(points) > MAX_VALUES:
        raise ValueError(f"these are more than {MAX_VALUES} points; give a name, or a pattern like volt*")
    readings = await bridge.points.read(device, [point.name for point in points], who=WHO, unit=unit_id(call))
    if fault := named.common_fault(readings):
        raise _failed(fault)
    return {"device": device, "points": [_point_row(each) for each in readings]}


def _point_row(reading: Reading) -> Record:
    point = reading.point
    return {
        "name": point.name,
        "text": None if reading.value is None else named.with_unit(point, reading.value),
        "error": reading.fault and reading.fault.detail,
        "unit": point.unit,
        "writable": point.writable,
        "states": list(point.states.listed.values()) if point.states else [],
    }


async def _by_address(bridge: Bridge, call: Call, device: str, place: str) -> Answer:
    kind, swap = call.text("type", "") or None, call.text("swap", "") or "none"
    typed = TypedAddress.parse(bridge.config.devices[device].notation, place, kind, swap, call.text("encoding", ""))
    given = call.json.get("count")
    count = 1 if given in (None, "") else integer(1, min(MAX_VALUES, MAX_WORDS * 16 // typed.width))(given)
    data = await read_address(bridge, device, unit_id(call), typed.read(count), WHO)
    if isinstance(data, Fault):
        raise _failed(data)
    values = [
        {"address": address, "text": text, "raw": _raw(typed, data, at)}
        for at, (address, text) in enumerate(typed.rows(data, count))
    ]
    return {"device": device, "values": values, "warning": typed.warning(count)}


def _raw(typed: TypedAddress, data: bytes, at: int) -> list[int]:
    """The words of one value, in the order of their addresses. A bit has none."""
    size = typed.width // 8
    own = data[at * size : (at + 1) * size] + bytes(size % 2)
    return [int(word) for word in show_values(own, len(own) // 2, None, False)] if own else []
