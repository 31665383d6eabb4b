"""The devices and the places that transfers write to."""

import enum
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from bridge.devices.base import Device
from bridge.devices.interlock import Interlock
from bridge.steps import Caller
from protocols.model import Area, Cause, Fault, Read, Result

T = TypeVar("T")
# A device's link and unit id. It is equal for the same physical device, whatever the configuration calls it.
Machine = tuple[object, object]
# These faults come from the state of the link or the device, and say nothing about the address that was asked for.
_TRANSIENT = (Cause.BUSY, Cause.EXPIRED, Cause.OFFLINE)


class Contact(enum.Enum):
    """How the bridge checks that a target still answers, when nothing else is sent to it."""

    UNTRIED = enum.auto()
    READ = enum.auto()  # A read of a target's address has worked once, so reads are used.
    WRITE = enum.auto()  # The first read failed, as it does on write-only registers, so the value is rewritten.


class TargetDevice:
    """A device that transfers write to. It tells its rows and status bits when the device may have restarted.

    It outlives a reload that changes the device's settings, as long as the link and the unit id stay the same.
    """

    def __init__(self, name: str, machine: Machine, device: Device) -> None:
        self.name, self.machine = name, machine
        self.device, self.condition = device, device.condition(None)
        self.on_restart: dict[Callable[[], None], None] = {}
        # These are called when any status bit's 0 fails to reach the device.
        self.on_unreachable: dict[Callable[[], None], None] = {}
        self.contact, self._is_reading = Contact.UNTRIED, False
        self.contacted_at = -math.inf  # When it was last checked. One check serves all its rows.
        self._interlocks: WeakValueDictionary[Hashable, Interlock] = WeakValueDictionary()
        self.condition.restart_listeners.append(self.restarted)

    def check_invariants(self) -> None:
        assert self.restarted in self.condition.restart_listeners, f"a restart of {self.name} would go unnoticed"
        for interlock in self._interlocks.values():
            interlock.check_invariants()

    def interlock(self, block: Hashable) -> Interlock:
        """The interlock that all the rows of a block share."""
        return self._interlocks.setdefault(block, Interlock(lambda: self.device))

    def rebind(self, device: Device) -> None:
        if device is not self.device:
            before = self.condition
            self.close()
            self.device, self.condition = device, device.condition(None)
            self.condition.restart_listeners.append(self.restarted)
            if self.condition is not before:
                self.restarted()

    def close(self) -> None:
        self.condition.restart_listeners.remove(self.restarted)

    def read_for_contact(self, read: Read, period: float, now: float) -> None:
        """Check that the device answers. The data is ignored, since any reply updates `condition.heard`."""

        def done(result: Result) -> None:
            self._is_reading = False
            if not isinstance(result, Fault):
                self.contact = Contact.READ
            elif self.contact is Contact.UNTRIED and result.cause not in _TRANSIENT:
                self.contact, self.contacted_at = Contact.WRITE, -math.inf

        if not self._is_reading:
            self._is_reading, self.contacted_at = True, now
            self.device.reader(None, read)(Caller("poll", background=True, due=now, period=period), done)

    def restarted(self) -> None:
        for tell in self.on_restart:
            tell()


class Span(NamedTuple):
    """A range of bits in one machine's memory. `end` is the first bit after it."""

    machine: Machine
    area: Area
    start: int
    end: int


class SpanIndex(Generic[T]):
    """Finds things by where they lie. Their spans must not overlap each other."""

    def __init__(self, items: Iterable[tuple[Span, T]]) -> None:
        self._items: dict[tuple[Machine, Area], list[tuple[Span, T]]] = defaultdict(list)
        for item in items:
            self._items[item[0].machine, item[0].area].append(item)
        for own in self._items.values():
            own.sort(key=lambda item: item[0].start)

    def overlapping(self, span: Span) -> list[tuple[Span, T]]:
        own = self._items.get((span.machine, span.area), [])
        first = last = bisect_right(own, span.start, key=lambda item: item[0].end)
        while last < len(own) and own[last][0].start < span.end:
            last += 1
        return own[first:last]

    def gaps(self, span: Span) -> list[Span]:
        """The parts of a span where nothing lies."""
        found, start = [], span.start
        for taken, _ in self.overlapping(span):
            if start < taken.start:
                found.append(span._replace(start=start, end=taken.start))
            start = taken.end
        if start < span.end:
            found.append(span._replace(start=start))
        return found


class _WriteRecord(enum.Enum):
    WORKS = enum.auto()
    FAILS = enum.auto()  # The cause may be a dead device, or another write in the same transaction.
    FAILS_ALONE = enum.auto()  # The device refuses this write, or answers others but not this one.


class Isolation:
    """Keeps a failing write out of other rows' transactions until it is confirmed, so that it cannot fail them too."""

    def __init__(self) -> None:
        self._record, self._failed_at = _WriteRecord.WORKS, -math.inf

    @property
    def group(self) -> Hashable:
        """Equal for the places whose writes may be joined."""
        return self if self._record is _WriteRecord.FAILS_ALONE else self._record

    def note(self, fault: Fault | None, heard: float, now: float) -> None:
        """Record the result of a write. `heard` is when the device last answered anything."""
        if not fault:
            self._record = _WriteRecord.WORKS
        elif fault.cause not in _TRANSIENT:
            others_work = self._record is _WriteRecord.FAILS and heard > self._failed_at
            if fault.is_refusal or others_work:
                self._record = _WriteRecord.FAILS_ALONE
            elif self._record is _WriteRecord.WORKS:
                self._record = _WriteRecord.FAILS
            self._failed_at = now
