"""Tracks which of a server's PLCs are not in RUN, so that the server's replies can pass that mode on."""

from collections.abc import Iterable

from bridge.devices.base import Condition, Device
from bridge.traffic.device import WireDevice

_WORST_FIRST = ("error", "stop", "debug")


class Modes:
    """The last known mode of each PLC behind one server.

    A PLC that stops answering keeps its last mode: one that was in STOP is not in RUN until it says so.
    """

    def __init__(self, devices: Iterable[Device]) -> None:
        self._plcs = [each for each in devices if isinstance(each, WireDevice) and each.spec.driver.tells_mode]
        self.has_plcs = bool(self._plcs)
        self._conditions: list[tuple[Device, Condition]] = []
        self._halted: dict[Device, str] = {}

    def halted(self) -> dict[Device, str]:
        """The PLCs that are not in RUN, each with its mode."""
        # This waits for the first call, because asking for a condition makes the unit appear in the status.
        if self._plcs:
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
