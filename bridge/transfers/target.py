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
Machine = tuple[object, object]  # a device's link and its unit: equal for the same machine, whatever its name
_TRANSIENT = (Cause.BUSY, Cause.EXPIRED, Cause.OFFLINE)  # these faults say nothing of the place that was asked for


class Contact(enum.Enum):
    """How a target that nothing else talks to is made to show that it still answers."""

    UNTRIED = enum.auto()
    READ = enum.auto()  # a read of a target's place has worked once
    WRITE = enum.auto()  # the first such read failed, as it does where commands can only be written


class TargetDevice:
    """It stays the same while a reload changes the device's settings, but not the machine."""

    def __init__(self, name: str, machine: Machine, device: Device) -> None:
        self.name, self.machine = name, machine
        self.device, self.condition = device, device.condition(None)
        self.on_restart: dict[Callable[[], None], None] = {}
        self.on_unreachable: dict[Callable[[], None], None] = {}  # called if any status 0 fails to reach it
        self.contact, self._is_reading = Contact.UNTRIED, False
        self.contacted_at = -math.inf  # when it was last asked only to hear from it; once serves all its rows
        self._interlocks: WeakValueDictionary[Hashable, Interlock] = WeakValueDictionary()
        self.condition.restart_listeners.append(self.restarted)

    def interlock(self, block: Hashable) -> Interlock:
        """The one that all rows of a block share."""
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
        """The data is of no interest: an answer moves `condition.heard`."""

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
    """Bits of one machine's memory."""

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
    FAILS = enum.auto()  # perhaps only because its device is away, or because of a write that it was joined with
    FAILS_ALONE = enum.auto()  # the device refuses it, or answers others and not it


class Isolation:
    """Keeps the writes of a place that fails out of the transactions of other places, until one is confirmed."""

    def __init__(self) -> None:
        self._record, self._failed_at = _WriteRecord.WORKS, -math.inf

    @property
    def group(self) -> Hashable:
        """Equal for the places whose writes may be joined."""
        return self if self._record is _WriteRecord.FAILS_ALONE else self._record

    def note(self, fault: Fault | None, heard: float, now: float) -> None:
        """`heard` is when the device last answered anything."""
        if not fault:
            self._record = _WriteRecord.WORKS
        elif fault.cause not in _TRANSIENT:
            others_work = self._record is _WriteRecord.FAILS and heard > self._failed_at
            if fault.is_refusal or others_work:
                self._record = _WriteRecord.FAILS_ALONE
            elif self._record is _WriteRecord.WORKS:
                self._record = _WriteRecord.FAILS
            self._failed_at = now
