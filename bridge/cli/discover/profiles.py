"""Which shipped profiles give plausible values on a unit.

A profile is judged by its points' units of measure, and its unit must show a live voltage. So zeros prove nothing, and
a profile with no voltage, such as one of plain inputs and outputs, is never named.
"""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from bridge.cli.device_url import DeviceUrl
from bridge.cli.discover.findings import FoundUnit
from bridge.cli.discover.scope import Scope
from bridge.devices.spec import DeviceSpec
from bridge.files.problems import BadFile
from bridge.settings.profiles import shipped
from bridge.traffic.cover import Rules, cover
from bridge.values.points import Point
from protocols import bits
from protocols.modbus.functions import DIALECT
from protocols.model import Fault, Read

Reader = Callable[[Read], Awaitable[bytes | None]]
_RANGES = {"V": (0, 1000), "A": (-10_000, 10_000), "Hz": (0, 400), "deg": (-360, 360), "%": (0, 1000)}
# Bytes that are not a float mostly read as a tiny or a huge one.
_SMALLEST, _LARGEST = 1e-9, 1e10
_LIVE_VOLTS = 50
_UNUSED = 0xEE00 * 16  # No shipped profile's device has a register here.


def candidates(scope: Scope) -> dict[str, DeviceSpec]:
    """The profiles that can be judged. The largest is first, because its reads may also serve the others."""
    if scope.spec.dialect != DIALECT:
        return {}
    specs = {}
    for name in shipped():
        with suppress(BadFile):  # Some profiles set keys that a serial line does not allow.
            specs[name] = DeviceUrl(scope.url, {"profile": name}).spec()
    judged = [(name, spec) for name, spec in specs.items() if any(point.unit == "V" for point in spec.points)]
    return dict(sorted(judged, key=lambda each: -len(each[1].points)))


def _is_plausible(point: Point, value: float) -> bool:
    low, high = _RANGES.get(point.unit, (-_LARGEST, _LARGEST))
    if point.name.startswith("power_factor"):
        low, high = -1.01, 1.01
    return value == 0 or (low <= value <= high and abs(value) >= _SMALLEST)


def _is_live(values: dict[Point, float]) -> bool:
    volts = {point.name: value for point, value in values.items() if point.unit == "V"}
    if (link := volts.pop("dc_link_voltage", None)) is not None:
        # Most small whole numbers would pass for a drive's values. But its DC link holds the peak of the mains, and
        # its output cannot be more than about 0.78 of that.
        return 230 <= link <= 850 and all(each <= 0.8 * link for each in volts.values())
    return max(volts.values()) >= _LIVE_VOLTS


class _Memory:
    """Reads a unit's points, and asks for none of them twice."""

    def __init__(self, reader: Reader) -> None:
        self.may_ask = True
        self._reader = reader
        self._known: list[tuple[Read, bytes]] = []

    def _data(self, wanted: Read) -> bytes | None:
        for read, data in self._known:
            if read.area is wanted.area and 0 <= wanted.start - read.start <= read.size - wanted.size:
                return bits.take(data, wanted.start - read.start, wanted.size)
        return None

    async def _fetch(self, spec: DeviceSpec, wanted: Read) -> None:
        """Read one range of a profile, with those neighbours that the profile allows in the same request."""
        area = wanted.area
        missing = [read for point in spec.points for read in point.reads if read.area is area and not self._data(read)]
        spans = [(start, start + size) for start, size in (bits.widen(r.start, r.size, area.grain) for r in missing)]
        limit = spec.driver.limit(area, False)
        for group in cover(spans, Rules(limit=limit, max_hole=spec.max_hole, overhead=limit)):
            start, end = group[0][0], max(end for _, end in group)
            read = Read(area, start, end - start)
            if read.overlaps(wanted) and (data := await self._reader(read)):
                self._known.append((read, data))

    async def value(self, spec: DeviceSpec, point: Point) -> float:
        """A point's value, which is NaN if the unit gives none."""
        data = b""
        for read in point.reads:
            if self.may_ask and not self._data(read):
                await self._fetch(spec, read)
            if not (part := self._data(read)):
                return math.nan
            data += part
        value = point.decode(data)
        return math.nan if isinstance(value, Fault | str) else value


async def _evidence(spec: DeviceSpec, memory: _Memory) -> int:
    """How many of a profile's values speak for it. It is 0 if any speaks against it."""
    values = {}
    for point in spec.points:
        if point.layout.is_text:
            continue
        values[point] = await memory.value(spec, point)
        if not _is_plausible(point, values[point]):
            return 0
    return sum(value != 0 for value in values.values()) if _is_live(values) else 0


async def name_profiles(found: FoundUnit, specs: dict[str, DeviceSpec], reader: Reader) -> None:
    memory = _Memory(reader)
    evidence = {}
    for name, spec in specs.items():
        evidence[name] = await _evidence(spec, memory)
        if evidence[name]:  # Only a related model can fit as well, and its registers have been read already.
            memory.may_ask = False
    # Where two explain the same values, the smaller has fewer points that only read zero.
    fitting = sorted(filter(evidence.get, specs), key=lambda name: (-evidence[name], len(specs[name].points)))
    if not fitting:
        return
    area = next(iter(specs[fitting[0]].points)).address.area
    # Many devices fill unused addresses with zeros. One that has values even there may have made up the others too.
    if any(await reader(Read(area, _UNUSED, 32)) or b""):
        found.answers_anything = True
    else:
        found.profiles = fitting
