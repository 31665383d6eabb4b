"""What a search has learned so far. It can be reported at any moment."""

from collections import defaultdict

import attrs

from bridge.cli.discover.scope import Setting
from protocols.model import Fault


@attrs.define
class FoundUnit:
    setting: Setting
    unit: int
    refusal: Fault | None
    turnaround: float
    profiles: list[str] = attrs.Factory(list)  # The best fit is first.
    answers_anything: bool = False
    answers_twice: bool = False


@attrs.define
class Findings:
    units: dict[tuple[Setting, int], FoundUnit] = attrs.Factory(dict)
    garbled: set[tuple[Setting, int]] = attrs.Factory(set)  # Each read of these got bytes, but never a frame.
    unconfirmed: set[int] = attrs.Factory(set)  # These sent a late reply, and none when they were asked again.
    # These are the ids that were given the whole wait at each setting, and those that were asked in a sweep.
    asked: defaultdict[Setting, set[int]] = attrs.Factory(lambda: defaultdict(set))
    swept: defaultdict[Setting, set[int]] = attrs.Factory(lambda: defaultdict(set))
    echoes: bool = False
    ignores_speed: bool = False

    def at(self, setting: Setting) -> list[FoundUnit]:
        return sorted((each for each in self.units.values() if each.setting == setting), key=lambda each: each.unit)

    @property
    def settings(self) -> list[Setting]:
        """Those at which a unit answered, in the order of finding."""
        return list(dict.fromkeys(setting for setting, _ in self.units))

    def bauds_of(self, unit: int) -> set[int]:
        return {setting.baud for setting, each in self.units if each == unit}
