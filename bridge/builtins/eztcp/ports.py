"""Reads and writes the gateway's ports, which are addresses on other devices."""

import trio

from bridge.builtins.eztcp.settings import EzTcpSettings
from bridge.devices.base import Host, Place
from bridge.steps import PATIENCE, Caller, Step, perform
from protocols import bits
from protocols.model import Result


class IoPorts:
    def __init__(self, name: str, settings: EzTcpSettings, places: dict[str, Place], host: Host) -> None:
        self.name, self.settings, self.places, self.host = name, settings, places, host
        self.all = bits.ones(settings.ports)

    def reader(self, which: str, size: int | None = None, max_age: float = 0.0) -> Step:
        place = self.places[which]
        return self.host.device(place.name).reader(None, place.read(size or self.settings.ports), max_age)

    def writer(self, value: int, mask: int) -> Step:
        """Changes the outputs in `mask`, and no other bit."""
        place, size = self.places["outputs"], self.settings.ports
        write = place.write(size, bits.to_bytes(value & mask, size), mask=None if mask == self.all else mask)
        return self.host.device(place.name).writer(None, write)

    async def perform(self, step: Step, *, urgent: bool = False) -> Result:
        return await perform(step, Caller(self.name, not urgent, deadline=trio.current_time() + PATIENCE))

    def machine(self) -> object:
        """The machine that holds the outputs. After a reload, its name may mean another."""
        try:
            return self.host.device(self.places["outputs"].name).identity
        except KeyError:
            return None
