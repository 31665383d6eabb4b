"""The settings of a device."""

import math
from functools import cached_property

import attrs

from bridge.devices.base import Builtin, Place
from bridge.links.networks import Network, network
from bridge.links.spec import LinkSpec
from bridge.values.points import NO_POINTS, Points
from protocols import bits
from protocols.adapter import Adapter, Driver, Notation
from protocols.model import Address, Read, Write
from protocols.options import boolean, duration, integer, key, keys_of, listed, period, text


def _hole(value: object) -> float:
    try:
        return math.inf if str(value).strip().lower() == "auto" else integer(0, 65535)(value)
    except ValueError as error:
        raise ValueError(f'{error}, or "auto"') from None


@attrs.frozen
class DeviceOptions:
    unit: int | None = key(integer(0, 255), None)
    timeout: float = key(period, 1.0)
    retries: int = key(integer(0, 10), 1)
    gap: float = key(duration, 0.0)
    share_reads: bool = key(boolean, True)
    max_hole: float | None = key(_hole, None)
    never_read: tuple[str, ...] = key(listed(text), ())
    read_whole: tuple[str, ...] = key(listed(text), ())
    ack_broadcast: bool = key(boolean, False)
    in_flight: int = key(integer(1, 256), 1, shared=True)
    guard: float = key(duration, 0.1, shared=True)
    connect_delay: float = key(duration, 0.0, shared=True)
    idle_close: float = key(duration, 0.0, shared=True)
    keep_alive: float | None = key(duration, None, shared=True)
    allow: tuple[Network, ...] | None = key(listed(network), None, shared=True)
    max_queue: int = key(integer(1, 100_000), 2048, shared=True)


@attrs.frozen
class Member:
    """A device's place in the group that one table with `units` makes."""

    group: str
    unit: int
    first_unit: int


@attrs.frozen
class LoginSpec:
    """What `on_connect` and `on_connect_every` say."""

    writes: tuple[Write, ...] = attrs.field(repr=False)  # They hold passwords.
    every: float = math.inf


@attrs.frozen
class DeviceSpec:
    name: str
    protocol: str
    adapter: Adapter
    link: LinkSpec
    driver: Driver
    options: DeviceOptions
    never_read: tuple[Read, ...] = ()
    read_whole: tuple[Read, ...] = ()  # These are in rising order, and do not overlap.
    # Points are only names, so they are not compared, and changing them leaves the device running.
    points: Points = attrs.field(default=NO_POINTS, eq=False)
    member: Member | None = attrs.field(default=None, eq=False)
    login: LoginSpec | None = None

    @property
    def login_writes(self) -> tuple[Write, ...]:
        return self.login.writes if self.login else ()

    @property
    def notation(self) -> Notation:
        return self.driver.notation

    @property
    def dialect(self) -> str:
        return self.adapter.dialect

    @property
    def line(self) -> tuple[object, ...]:
        """The key of the device's channel.

        Devices with equal keys share one, and it survives a reload that keeps it.
        """
        return self.protocol, *self.link.port

    @property
    def wire_keys(self) -> list[object]:
        """The driver's settings that a connection's codec is made from."""
        return [getattr(self.driver, key.name) for key in keys_of(type(self.driver)).values() if key.metadata["shared"]]

    @cached_property
    def machine(self) -> object:
        """Equal for two devices that are the same unit on the same link, and so share one memory."""
        unit, route = self.unit_for(None), self.driver.route
        return self.link.identity, unit if route is None else (unit, route)

    @property
    def max_hole(self) -> float:
        """The largest gap, in bits, that may be read in order to join two reads."""
        if self.options.max_hole is None:
            return math.inf if self.driver.reads_freely else 0
        return self.options.max_hole * 16

    def may_read_unasked(self, read: Read) -> bool:
        """Whether the bridge may make a read that nobody asked for. With share_reads off, reading may have effects."""
        return self.options.share_reads and not any(read.overlaps(each) for each in self.never_read)

    @property
    def keep_alive_read(self) -> Read | None:
        probe = self.read_whole[0] if self.read_whole else self.driver.probe()
        return None if probe and any(probe.overlaps(each) for each in self.never_read) else probe

    @cached_property
    def spare_read(self) -> Read | None:
        """A read that the bridge may make by itself, where any read is harmless."""
        read = self.keep_alive_read if self.driver.reads_freely else None
        return read if read and self.may_read_unasked(read) else None

    @cached_property
    def mode_read(self) -> Read | None:
        """The read that tells a PLC's mode, where its replies do not and never_read allows it."""
        read = self.driver.mode_read
        return None if read and any(read.overlaps(each) for each in self.never_read) else read

    @property
    def has_mode(self) -> bool:
        return self.driver.tells_mode or self.mode_read is not None

    @property
    def failed_try(self) -> float:
        """For how long an unanswered request occupies the link, not counting the time to send it.

        The retry budget plans with this, and it always counts `gap`. The waits that `check` prints come from
        `LinkPlan.failed_transaction`, which also knows each frame's size and the other devices of the link.
        """
        guard = 0.0 if self.driver.numbered else self.options.guard
        return self.options.timeout + max(guard, self.options.gap)

    def unit_for(self, asked: int | None) -> int:
        if self.options.unit is not None:
            return self.options.unit
        return asked if asked is not None and self.adapter.has_units else 1

    def no_reply(self, unit: int) -> str:
        who = f"unit {unit} on " if self.adapter.has_units else ""
        advice = "wiring, speed" if self.link.serial else "that it runs, its cable"
        said = f"no reply from {who}{self.link}; check {advice} and {'unit id' if who else 'protocol'}"
        return f"{said}; {self.adapter.if_silent}" if self.adapter.if_silent else said

    def show(self, span: Read | Write) -> str:
        """A range, as never_read takes it."""
        is_bit = span.area.grain == 1
        start, size = bits.widen(span.start, span.size, 1 if is_bit else 16)
        ends = dict.fromkeys((start, start + size - (1 if is_bit else 16)))
        return "..".join(self.notation.format(Address(span.area, at, is_bit)) for at in ends)

    def wire_time(self, sent: int, received: int) -> float:
        return (self.driver.wire_size(sent) + self.driver.wire_size(received)) * self.link.char_time


@attrs.frozen
class BuiltinSpec:
    name: str
    protocol: str
    settings: Builtin
    places: dict[str, Place] = attrs.Factory(dict)
    points: Points = attrs.field(default=NO_POINTS, eq=False)

    @property
    def notation(self) -> Notation:
        return self.settings.notation

    @property
    def dialect(self) -> str | None:
        return self.settings.dialect

    @property
    def machine(self) -> object:
        return self.name
