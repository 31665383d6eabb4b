"""What the [[expose]] tables ask for, with their devices and points looked up."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping

import attrs

from bridge.opcua.settings import ExposeKeys
from bridge.points.spec import SubscriptionSpec
from bridge.settings import selection
from bridge.settings.places import Directory
from bridge.values.points import Point
from protocols.options import OptionError


def composed(name: str) -> str:
    """A name as a keyboard types it. A file from a Mac may spell each Korean syllable as its separate letters."""
    return unicodedata.normalize("NFC", name)


def node_id(device: str, point: str) -> str:
    return composed(f"{device}.{point}")


@attrs.frozen
class Exposure:
    """One [[expose]] table."""

    source: str  # A device or a group.
    devices: tuple[str, ...]
    points: tuple[Point, ...]  # The writable ones are among them.
    writable: tuple[Point, ...]
    every: float

    @classmethod
    def resolve(cls, keys: ExposeKeys, devices: Directory) -> "Exposure":
        """Raises OptionError or AlreadyReported."""
        source = selection.source(devices, keys.from_)
        points = selection.points_of(devices, source)
        chosen = selection.matching("points", points, ("*",) if keys.points is None else keys.points)
        writable = selection.writable(points, keys.writable)
        names = tuple(devices.members(source)) or (source,)
        return cls(source, names, tuple(dict.fromkeys(chosen + writable)), writable, keys.every)


class NodeIds:
    """Finds two things that would have one node id, as point c of device a.b and point b.c of device a would."""

    def __init__(self) -> None:
        self._owners: dict[str, str] = {}

    def claim(self, exposure: Exposure) -> None:
        """Raises OptionError."""
        for device in exposure.devices:
            self._claim(composed(device), f"the device {device}")
            for point in exposure.points:
                self._claim(node_id(device, point.name), f"{device}:{point.name}")

    def _claim(self, id: str, owner: str) -> None:
        if (other := self._owners.setdefault(id, owner)) != owner:
            raise OptionError("from", f"{owner} and {other} would both have the node id {id}; rename one")


@attrs.frozen(eq=False)
class Plan:
    """All the tables together. A point that several name has one node, and is in one subscription.

    It is polled at the shortest of their periods, and may be written if any of them allows that.
    """

    subscriptions: tuple[SubscriptionSpec, ...] = ()
    writable: Mapping[str, set[str]] = attrs.Factory(dict)  # The names of points, by device.
    machines: Mapping[str, object] = attrs.Factory(dict)  # A device's is another once it has a new link or unit id.

    @classmethod
    def of(cls, exposures: Iterable[Exposure], machines: Mapping[str, object]) -> "Plan":
        periods: dict[str, dict[Point, float]] = defaultdict(dict)
        writable: dict[str, set[str]] = defaultdict(set)
        for exposure in exposures:
            for device in exposure.devices:
                writable[device].update(point.name for point in exposure.writable)
                for point in exposure.points:
                    periods[device][point] = min(exposure.every, periods[device].get(point, exposure.every))
        cycles: dict[tuple[str, float], list[Point]] = defaultdict(list)
        for device, points in periods.items():
            for point, every in points.items():
                cycles[device, every].append(point)
        specs = (SubscriptionSpec(device, tuple(points), every) for (device, every), points in cycles.items())
        return cls(tuple(specs), dict(writable), machines)

    def may_write(self, device: str, point: Point) -> bool:
        return point.name in self.writable.get(device, ())
