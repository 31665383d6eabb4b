"""One simulated device: a memory in which some values move."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import attrs

from bridge.builtins.memory import Memory
from bridge.cli.simulate.motion import Motion
from bridge.devices.base import Device
from bridge.steps import Caller, Done, Step
from protocols import bits
from protocols.model import Area, Cause, Fault, Read, Write

NO_REPLY = Fault(Cause.UNANSWERED, "no simulated device has this unit id, or it is pulled")
_ITSELF = Caller("the simulated device")
_PAGE = 1024  # Values are found by the pages of this many bits that they touch.


@attrs.frozen(eq=False)
class Moving:
    place: Read
    motion: Motion


def _pages(span: Read | Write) -> Iterator[tuple[Area, int]]:
    for page in range(span.start // _PAGE, (span.start + span.size - 1) // _PAGE + 1):
        yield span.area, page


class Bits:
    """A set of places, to the bit."""

    def __init__(self) -> None:
        self._areas: dict[Area, bytearray] = defaultdict(bytearray)

    def add(self, span: Read | Write, mask: int | None = None) -> None:
        marks = self._areas[span.area]
        marks.extend(bytes(max(0, (span.start + span.size + 7) // 8 - len(marks))))
        bits.put(marks, span.start, span.size, bits.to_bytes(-1, span.size), mask)

    def within(self, span: Read) -> int:
        """Which bits of the span are in the set, as a mask."""
        marks = self._areas.get(span.area)
        return bits.to_int(bits.take(marks, span.start, span.size)) if marks else 0


class Machine(Device):
    """A value is worked out only when it is read, so a thousand idle devices cost nothing.

    Invariant: a bit that a client has written keeps that value, until a client writes it again.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self.is_pulled = False  # It is off the line, and answers nothing.
        self._clock = clock
        self._memory = Memory()
        self._written = Bits()
        self._moving: dict[tuple[Area, int], list[Moving]] = {}

    def play(self, values: Iterable[Moving]) -> None:
        """Replace what moves. What no longer does keeps its last value."""
        self._moving = {}
        self.add(values)

    def add(self, values: Iterable[Moving]) -> None:
        """Move these too. Of two values in one place, the later is shown."""
        # Prepared reads notice the change by the new dict.
        self._moving = {page: list(each) for page, each in self._moving.items()}
        for value in values:
            for page in _pages(value.place):
                self._moving.setdefault(page, []).append(value)

    def peek(self, place: Read) -> bytes:
        """The value as it stands, for the device's own program."""
        found: list[bytes | Fault] = []
        self._memory.reader(None, place)(_ITSELF, found.append)
        return found[0] if isinstance(found[0], bytes) else b""

    def poke(self, place: Read, data: bytes) -> None:
        """Set a value as the device's own program would, unless a client has written any of it."""
        if not self._written.within(place):
            self._memory.writer(None, Write(place.area, place.start, place.size, data))(_ITSELF, lambda result: None)

    def _moving_in(self, span: Read | Write) -> list[Moving]:
        near = dict.fromkeys(each for page in _pages(span) for each in self._moving.get(page, ()))
        return [each for each in near if each.place.overlaps(span)]

    def _move(self, values: list[Moving]) -> None:
        seconds = self._clock()
        for each in values:
            self.poke(each.place, each.motion(seconds))

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        fetch, played, values = self._memory.reader(unit, read), self._moving, self._moving_in(read)

        def step(caller: Caller, done: Done) -> None:
            nonlocal played, values
            if self.is_pulled:
                return done(NO_REPLY)
            if played is not self._moving:
                played, values = self._moving, self._moving_in(read)
            self._move(values)
            return fetch(caller, done)

        return step

    def writer(self, unit: int | None, write: Write) -> Step:
        store = self._memory.writer(unit, write)

        def step(caller: Caller, done: Done) -> None:
            def stored(result: bytes | Fault) -> None:
                if isinstance(result, bytes):
                    self._written.add(write, write.mask)
                done(result)

            if self.is_pulled:
                return done(NO_REPLY)
            self._move(self._moving_in(write))  # If only half of a value is written, the other half stays plausible.
            return store(caller, stored)

        return step
