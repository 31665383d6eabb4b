"""The ports, where they really live: on other devices."""

import logging
from collections.abc import Callable

import trio

from bridge.builtins.eztcp.settings import EzTcpSettings
from bridge.devices.base import Host, Place
from bridge.steps import PATIENCE, Caller, Step, perform
from protocols import bits
from protocols.model import Fault, Result

log = logging.getLogger(__name__)


class Ports:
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

    async def do(self, step: Step, *, urgent: bool = False) -> Result:
        return await perform(step, Caller(self.name, not urgent, deadline=trio.current_time() + PATIENCE))

    def owner(self) -> object:
        """The machine that holds the outputs. After a reload, its name may mean another."""
        try:
            return self.host.device(self.places["outputs"].name).identity
        except KeyError:
            return None

    async def insist(self, what: str, value: int, mask: int, wanted: Callable[[], bool] = lambda: True) -> None:
        """A write that must happen in the end. It sets a state, so repeating it does no harm."""
        owner, delay, failed, settled = self.owner(), 0.05, False, False
        try:
            while not settled and owner is not None and self.owner() == owner:
                result = await self.do(self.writer(value, mask), urgent=True)
                if isinstance(result, Fault):
                    log.error("%s: CANNOT %s (%s); trying again", self.name, what, result.detail)
                    failed = True
                    await trio.sleep(delay := min(delay * 2, 1.0))
                elif failed:
                    log.warning("%s: managed to %s at last", self.name, what)
                settled = not isinstance(result, Fault) or not wanted()
        finally:
            if not settled:
                log.critical("%s: GAVE UP trying to %s; check the output by hand", self.name, what)
