"""Which of a server's PLCs are not in RUN, so that the server's replies do not say RUN for them."""

from collections.abc import Iterable

from bridge.devices.base import Condition, Device
from bridge.traffic.device import WireDevice

_WORST_FIRST = ("error", "stop", "debug")


class Modes:
    """A PLC that has fallen silent keeps its last mode: it is not in RUN until it says so."""

    def __init__(self, devices: Iterable[Device]) -> None:
        self._plcs = [each for each in devices if isinstance(each, WireDevice) and each.spec.driver.tells_mode]
        self.has_plcs = bool(self._plcs)
        self._conditions: list[tuple[Device, Condition]] = []
        self._halted: dict[Device, str] = {}

    def halted(self) -> dict[Device, str]:
        if self._plcs:  # not sooner, since asking for a condition makes its unit appear in the status
            self._conditions, self._plcs = [(plc, plc.condition(None)) for plc in self._plcs], []
        for plc, condition in self._conditions:
            if condition.mode in _WORST_FIRST:
                self._halted[plc] = condition.mode
            elif self._halted and condition.mode:
                self._halted.pop(plc, None)
        return self._halted

    @staticmethod
    def worst(modes: Iterable[str]) -> str | None:
        return min(modes, key=_WORST_FIRST.index, default=None)
