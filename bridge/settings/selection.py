"""The keys `from`, `points` and `writable`, for the tables of any output. Each function raises OptionError."""

from bridge.settings.places import Directory
from bridge.values.points import Point, Points
from protocols.options import OptionError


def source(devices: Directory, written: str) -> str:
    """The name of the device or group that `from` means."""
    if ":" in written:
        raise OptionError("from", 'name only the device here, and its points like points = ["voltage_*"]')
    return devices.name("from", written)


def points_of(devices: Directory, name: str) -> Points:
    """It may also raise AlreadyReported."""
    if not (points := devices.points(name)):
        raise OptionError("from", f"{name} has no points; give it a points file or a profile")
    return points


def matching(key: str, points: Points, patterns: tuple[str, ...]) -> tuple[Point, ...]:
    """With no patterns, no point matches."""
    try:
        return tuple(points.select(patterns)) if patterns else ()
    except ValueError as error:
        raise OptionError(key, str(error)) from None


def writable(points: Points, patterns: tuple[str, ...]) -> tuple[Point, ...]:
    chosen = matching("writable", points, patterns)
    if locked := next((each.name for each in chosen if not each.writable), None):
        raise OptionError("writable", f"{locked} is read-only; if the device takes it, set writable in the points file")
    return chosen
