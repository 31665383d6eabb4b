"""What a status bit may say, and when. No I/O, and no clock of its own.

1 means that the target holds a copy which the source gave within stale_after, for every copy that names the bit.

    a copy is not fresh, or the     0, at once, and again until it is confirmed. Only then may a fallback go.
      bit's rows are retired
    all are fresh, and the bit      1, once every target is known to hold its copy. The copies are written first, unless
      is not known to be 1            that happened just now or a long refresh spares them.
    the bit is 1, and a refresh     every copy is written, and then 1. So a restart that showed no sign, and wiped both,
      is due                          never gets its 1 back before its data.

Three small machines say where it stands: `Level` is what the device holds, `Sending` is which writes are out, and
`SetPhase` is how far the data ahead of the next 1 has come.
"""

import enum
import math

from bridge.transfers.copy import Copy
from bridge.transfers.states import LONGEST_PAUSE, Transitions, pause_after

_JUST_NOW = 1.0


class Outcome(enum.Enum):
    """What became of a write of the bit."""

    CONFIRMED = enum.auto()
    BUSY = enum.auto()
    NO_SUCH_BIT = enum.auto()
    FAILED = enum.auto()  # in any other way; mostly, there was no answer


class Level(enum.Enum):
    UNKNOWN = enum.auto()
    ZERO = enum.auto()
    ONE = enum.auto()
    UNREACHABLE = enum.auto()  # unknown, and a 0 has failed to get through
    MISSING = enum.auto()  # the device has answered a 0 by saying that it has no such bit


# A 0 that fails leaves a 0 as it was. The way to ONE is in `StatusBit.ended`.
_LEVEL_AFTER_ZERO: Transitions[Level, Outcome] = {
    level: {
        Outcome.CONFIRMED: Level.ZERO,
        Outcome.BUSY: Level.UNKNOWN,
        Outcome.NO_SUCH_BIT: Level.MISSING,
        Outcome.FAILED: Level.MISSING if level is Level.MISSING else Level.UNREACHABLE,
    }
    for level in Level
} | {Level.ZERO: dict.fromkeys(Outcome, Level.ZERO)}


class Sending(enum.Enum):
    NOTHING = enum.auto()
    ZERO = enum.auto()
    ONE = enum.auto()
    VOID_ONE = enum.auto()  # it may be untrue by now, and must be withdrawn if it has not left
    VOID_ONE_AND_ZERO = enum.auto()


class _SendEvent(enum.Enum):
    SEND_ZERO = enum.auto()
    SEND_ONE = enum.auto()
    END_ZERO = enum.auto()
    END_ONE = enum.auto()
    VOID = enum.auto()


_SENDING: Transitions[Sending, _SendEvent] = {
    Sending.NOTHING: {
        _SendEvent.VOID: Sending.NOTHING,
        _SendEvent.SEND_ZERO: Sending.ZERO,
        _SendEvent.SEND_ONE: Sending.ONE,
    },
    Sending.ZERO: {_SendEvent.VOID: Sending.ZERO, _SendEvent.END_ZERO: Sending.NOTHING},
    Sending.ONE: {_SendEvent.VOID: Sending.VOID_ONE, _SendEvent.END_ONE: Sending.NOTHING},
    Sending.VOID_ONE: {
        _SendEvent.VOID: Sending.VOID_ONE,
        _SendEvent.SEND_ZERO: Sending.VOID_ONE_AND_ZERO,
        _SendEvent.END_ONE: Sending.NOTHING,
    },
    Sending.VOID_ONE_AND_ZERO: {
        _SendEvent.VOID: Sending.VOID_ONE_AND_ZERO,
        _SendEvent.END_ZERO: Sending.VOID_ONE,
        _SendEvent.END_ONE: Sending.ZERO,
    },
}


class SetPhase(enum.Enum):
    """A refresh goes through CYCLES and DATA; a bit that is not 1 begins at DATA. Bad news leads back to NONE."""

    NONE = enum.auto()
    CYCLES = enum.auto()  # it awaits the writes that the copies make by themselves
    DATA = enum.auto()  # it awaits the writes that it has asked for, and then the 1 goes
    ZERO_AGAIN = enum.auto()  # the refresh of a bit that is 0


class StatusBit:
    """Invariant: while the bit must be 0, no 1 is out that has not been voided, and no round leads to one."""

    def __init__(self) -> None:
        self.copies: set[Copy] = set()
        self.level, self.sending, self.phase = Level.UNKNOWN, Sending.NOTHING, SetPhase.NONE
        self.retired = False  # no row will keep it, though some may not have left yet
        self._stale: set[Copy] = set()
        self._awaited: set[Copy] = set()
        self._refreshed_at = -math.inf
        self._failure: tuple[bool, Outcome, float] | None = None  # of the last write: its value, how, and when
        self._failures = 0  # of that value, in a row
        self._retry_at = -math.inf
        self._periods: tuple[float, float, float] | None = None

    def check_invariants(self) -> None:
        assert self._stale <= self.copies and self._awaited <= self.copies, "a status bit waits for a removed copy"
        leads_to_one = self.phase in (SetPhase.CYCLES, SetPhase.DATA)
        assert leads_to_one or not self._awaited, "a status bit awaits data outside a round"
        if self._stale or self.retired:
            assert self.sending is not Sending.ONE and not leads_to_one, "a status bit that must be 0 is being set"

    # Its copies

    def add(self, copy: Copy, *, fresh: bool = False) -> None:
        self.copies.add(copy)
        self.retimed()
        self.judge(copy, fresh=fresh)

    def remove(self, copy: Copy) -> None:
        for each in (self.copies, self._stale, self._awaited):
            each.discard(copy)
        self.retimed()

    def retimed(self) -> None:
        self._periods = None

    @property
    def periods(self) -> tuple[float, float, float]:
        """The shortest and the longest cycle, and the longest refresh: a shorter would wear another row's target."""
        if not self._periods:
            cycles = [copy.every for copy in self.copies] or [LONGEST_PAUSE]
            self._periods = min(cycles), max(cycles), max((copy.refresh for copy in self.copies), default=0)
        return self._periods

    def judge(self, copy: Copy, *, fresh: bool) -> None:
        if not fresh:
            self._stale.add(copy)
            self.interrupt()
        elif copy in self._stale:
            self._stale.remove(copy)
            self.phase = SetPhase.NONE

    def cycle(self, copy: Copy, now: float) -> None:
        """A copy's source has answered, or failed. A refresh begins with a write that the slowest makes anyway."""
        _, slowest, refresh = self.periods
        is_time = copy.every == slowest and now >= self._refreshed_at + refresh - slowest / 2
        if not is_time or self.phase is not SetPhase.NONE:
            return
        if self.must_be_zero:
            if self.level is Level.ZERO and copy.failed:
                self.phase = SetPhase.ZERO_AGAIN
        elif self.level is Level.ONE and copy.is_due:
            self.phase, self._refreshed_at = SetPhase.CYCLES, now
            self._awaited = {copy, *(each for each in self.copies if not each.refresh)}

    def written(self, copy: Copy) -> None:
        self._awaited.discard(copy)

    # News

    def interrupt(self) -> None:
        """A 1 that is on its way may no longer be true."""
        self.sending = _SENDING[self.sending][_SendEvent.VOID]
        if self.phase is not SetPhase.ZERO_AGAIN:
            self.phase = SetPhase.NONE
            self._awaited.clear()

    def device_restarted(self) -> None:
        self.interrupt()
        self.retry()
        if self.level is Level.ONE:
            self.level = Level.UNKNOWN
        elif self.level is Level.ZERO:
            self._refreshed_at = -math.inf

    def device_unreachable(self) -> None:
        """Another bit's 0 has failed to reach the device, while this one's waits behind it."""
        self.level = _LEVEL_AFTER_ZERO[self.level][Outcome.FAILED]

    def retry(self) -> None:
        self._retry_at = -math.inf

    def retire(self) -> None:
        """Its last 0 gets tries of its own, whatever became of earlier ones."""
        self.retired, self._failure, self._failures = True, None, 0
        self.interrupt()
        self.retry()
        if self.level is Level.UNREACHABLE:
            self.level = Level.UNKNOWN

    # What to write

    @property
    def must_be_zero(self) -> bool:
        return self.retired or bool(self._stale) or not self.copies

    def _is_pausing(self, value: bool, now: float) -> bool:
        """Only the value that has just failed ever waits."""
        return self._failure is not None and self._failure[0] == value and now < self._retry_at

    def prepare_one(self, now: float) -> list[Copy]:
        """If it is time for the bit to be set: the copies that are to be written at once."""
        if self.must_be_zero:
            return []
        just_now = min(self.periods[0], _JUST_NOW)
        if self.phase is SetPhase.CYCLES and not self._awaited:
            since = self._refreshed_at - just_now
            self._awaited = {copy for copy in self.copies if copy.refresh and copy.written_at < since}
        elif self.phase is SetPhase.NONE and self.level is not Level.ONE:
            if self.sending is not Sending.NOTHING or self._is_pausing(True, now):
                return []
            self._refreshed_at = now
            self._awaited = {copy for copy in self.copies if self._goes_before_one(copy, now - just_now)}
        else:
            return []
        self.phase = SetPhase.DATA
        # A copy whose target may lack its value has a write coming already.
        asked = [copy for copy in self._awaited if copy.held is not None and not copy.sending]
        for copy in asked:
            copy.rewrite()
        return asked

    def _goes_before_one(self, copy: Copy, just_now: float) -> bool:
        if copy.held is None:
            return True
        if self._failure and self._failure[0]:
            # A 1 that got no answer may have met a restart. Its retries must not wear an on_change target, though.
            _, outcome, when = self._failure
            return outcome is Outcome.FAILED and not copy.refresh and copy.written_at < max(when, just_now)
        return copy.rewrites_before_status and copy.written_at < just_now

    def begin(self, now: float) -> bool | None:
        """What to write now, if anything. `ended` or `unsent` must follow."""
        value = not self.must_be_zero
        if value:
            event, is_due = _SendEvent.SEND_ONE, self.phase is SetPhase.DATA and not self._awaited
        else:
            self.interrupt()
            event, is_due = _SendEvent.SEND_ZERO, self.level is not Level.ZERO or self.phase is SetPhase.ZERO_AGAIN
        if not is_due or event not in _SENDING[self.sending] or self._is_pausing(value, now):
            return None
        self.sending, self.phase = _SENDING[self.sending][event], SetPhase.NONE
        if not value:
            self._refreshed_at = now
        elif self.level is not Level.ONE:
            self.level = Level.UNKNOWN
        if self._failure and self._failure[0] != value:
            self._failure, self._failures = None, 0
        return value

    def ended(self, value: bool, now: float, outcome: Outcome) -> None:
        if not value:
            self.level = _LEVEL_AFTER_ZERO[self.level][outcome]
        elif outcome is Outcome.CONFIRMED and self.sending is Sending.ONE:
            self.level = Level.ONE
        else:
            self.level = Level.UNKNOWN
        self.unsent(value)
        if outcome is Outcome.CONFIRMED:
            self._failure, self._failures = None, 0
        else:
            self._failure, self._failures = (value, outcome, now), self._failures + 1
            longest = max(LONGEST_PAUSE, self.periods[0]) if value else LONGEST_PAUSE
            self._retry_at = now + pause_after(self._failures, longest)

    def unsent(self, value: bool) -> None:
        self.sending = _SENDING[self.sending][_SendEvent.END_ONE if value else _SendEvent.END_ZERO]

    def wake_at(self, now: float) -> float:
        """When a write that is only waiting for time may go."""
        return self._retry_at if self._is_pausing(not self.must_be_zero, now) else math.inf

    # What follows from it

    @property
    def is_void(self) -> bool:
        return self.sending in (Sending.VOID_ONE, Sending.VOID_ONE_AND_ZERO)

    @property
    def is_clear(self) -> bool:
        return self.level is Level.ZERO and not self.is_void

    @property
    def failed_clears(self) -> int:
        """How many tries of the 0 have failed. One that failed for another bit of the device counts too."""
        own = self._failures if self._failure and not self._failure[0] else 0
        return max(own, int(self.level is Level.UNREACHABLE))

    def allows_fallback(self, *, elsewhere: bool) -> bool:
        """`elsewhere`: the bit is on another device than the target, so its silence says nothing of the target."""
        return self.is_clear or self.level is Level.MISSING or (elsewhere and self.level is Level.UNREACHABLE)
