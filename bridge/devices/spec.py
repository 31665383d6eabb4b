"""The settings of a device."""

from functools import cached_property

import attrs

from bridge.devices.base import Builtin, Place
from protocols.adapter import Adapter, Driver, Notation
from protocols.links.spec import LinkSpec
from protocols.options import boolean, duration, integer, key, keys_of, period


@attrs.frozen
class DeviceOptions:
    unit: int | None = key(integer(0, 255), None)
    timeout: float = key(period, 1.0)
    retries: int = key(integer(0, 10), 1)
    gap: float = key(duration, 0.0)
    share_reads: bool = key(boolean, True)
    ack_broadcast: bool = key(boolean, False)
    in_flight: int = key(integer(1, 256), 1, shared=True)
    guard: float = key(duration, 0.1, shared=True)
    connect_delay: float = key(duration, 0.0, shared=True)
    idle_close: float = key(duration, 0.0, shared=True)
    keep_alive: float | None = key(duration, None, shared=True)
    max_queue: int = key(integer(1, 100_000), 2048, shared=True)


@attrs.frozen
class DeviceSpec:
    name: str
    protocol: str
    adapter: Adapter
    link: LinkSpec
    driver: Driver
    options: DeviceOptions

    @property
    def notation(self) -> Notation:
        return self.driver.notation

    @property
    def dialect(self) -> str:
        return self.adapter.dialect

    @cached_property
    def line(self) -> tuple[object, ...]:
        """All that the devices on a link have in common: while this stays the same, the link stays open."""
        shared = (
            getattr(part, field.name)
            for part in (self.driver, self.options)
            for field in keys_of(type(part)).values()
            if field.metadata["shared"]
        )
        return (self.link.identity, self.protocol, attrs.evolve(self.link, serial=None), *shared)

    def unit_for(self, asked: int | None) -> int:
        if self.options.unit is not None:
            return self.options.unit
        return asked if asked is not None and self.adapter.has_units else 1

    def wire_time(self, sent: int, received: int) -> float:
        return (self.driver.wire_size(sent) + self.driver.wire_size(received)) * self.link.char_time


@attrs.frozen
class BuiltinSpec:
    name: str
    protocol: str
    settings: Builtin
    places: dict[str, Place] = attrs.Factory(dict)

    @property
    def notation(self) -> Notation:
        return self.settings.notation

    @property
    def dialect(self) -> str | None:
        return self.settings.dialect
