"""Expands a [device] table with `units` into one device for each unit."""

import attrs

from bridge.devices.spec import BuiltinSpec, DeviceSpec, Member
from bridge.devices.units import units
from bridge.files.problems import Section
from bridge.values.points import fold
from protocols.options import OptionError, integer, key


@attrs.frozen
class GroupKeys:
    units: frozenset[int] = key(units, frozenset())
    first_unit: int = key(integer(0, 255), 1)

    def __attrs_post_init__(self) -> None:
        if self.units and (lowest := min(self.units)) < self.first_unit:
            raise OptionError("units", f"unit {lowest} lies before first_unit; set first_unit = {lowest}")


def check(keys: GroupKeys, section: Section, *, has_units: bool) -> None:
    if "first_unit" in section.values and not keys.units:
        section.error("first_unit", 'first_unit: it belongs to a group; add units, like "1-12", or remove it')
    if keys.units and not has_units:
        section.error("units", f"units: {section.values['protocol']} has no unit ids; remove it")
    elif keys.units and "unit" in section.values:
        section.error("unit", "unit: units gives each device of the group its own; remove one of them")


class DeviceList:
    """Collects the devices as their tables are read, and refuses a group's member whose name is taken.

    A device whose table has errors is listed as None, so that the rows which name it draw no second error.
    """

    def __init__(self, tables: dict[str, Section]) -> None:
        self.devices: dict[str, DeviceSpec | BuiltinSpec | None] = {}
        self.tables: dict[str, Section] = {}
        self._owners = {fold(name): name for name in tables}

    def add(self, name: str, spec: DeviceSpec | BuiltinSpec | None, section: Section) -> None:
        self.devices[name], self.tables[name] = spec, section

    def add_group(self, group: str, spec: DeviceSpec | None, keys: GroupKeys, section: Section) -> None:
        if not spec:
            self.add(group, None, section)
        for unit in sorted(keys.units):
            name = f"{group}{unit}"
            if (owner := self._owners.setdefault(fold(name), group)) != group:
                section.error("units", f"units: unit {unit} would be {name}, which [device.{owner}] has; rename one")
            elif spec:
                options, member = attrs.evolve(spec.options, unit=unit), Member(group, unit, keys.first_unit)
                self.add(name, attrs.evolve(spec, name=name, options=options, member=member), section)
            else:
                self.add(name, None, section)
