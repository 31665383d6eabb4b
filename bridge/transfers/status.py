"""What a status bit may say, and when. No I/O, and no clock of its own.

A PLC program trusts its data while the status bit is 1. So 1 must mean that every row which names the bit is fresh: its
target holds a value that its source gave within stale_after. There are three rules.

- If a copy is not fresh, or the bit's rows are retired, 0 is written at once, and again until it is confirmed. Only
  then may a fallback be written, so the PLC never takes a fallback for a reading.
- If all copies are fresh and the bit is not known to be 1, the data is written first and then the 1. A copy is not
  written again if it was written just now, or if a long refresh says that its target must be spared.
- If the bit is 1 and a refresh is due, the data again goes before the 1. A target may have restarted unnoticed and lost
  both, and must not get its 1 back before its data.

Three small state machines track this. `Level` is what the device holds, `Sending` is which writes of the bit are out,
and `SetPhase` is how far the data ahead of the next 1 has come.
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
    FAILED = enum.auto()  # It failed in any other way, most often with no reply.


class Level(enum.Enum):
    UNKNOWN = enum.auto()
    ZERO = enum.auto()
    ONE = enum.auto()
    UNREACHABLE = enum.auto()  # The level is unknown, and a 0 has failed to get through.
    MISSING = enum.auto()  # The device has answered a 0 by saying that it has no such bit.


# The level after a write of 0. A bit that was 0 stays 0 even if the write fails. Writes of 1 are in `StatusBit.ended`.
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
    VOID_ONE = enum.auto()  # A 1 is out that may no longer be true. It must be withdrawn if it has not left.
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
    """A refresh goes through CYCLES and DATA, and a bit that is not 1 begins at DATA.

    Sending the 1 leads back to NONE, and so does a copy that goes stale or a restart of the device.
    """

    NONE = enum.auto()
    CYCLES = enum.auto()  # It awaits the writes that the copies make in their own cycles.
    DATA = enum.auto()  # It awaits the writes that it has asked for, after which the 1 is sent.
    ZERO_AGAIN = enum.auto()  # The bit is 0, and that 0 is due to be refreshed.


class StatusBit:
    """Decides the writes of one status bit, for all the copies that name it.

    Its owner reports whether each copy is fresh (`judge`) and when one has been written (`written`). It calls
    `prepare_one` and `begin` to learn what to write, and reports the end of that write with `ended` or `unsent`.

    Invariant: while the bit must be 0, any 1 that is out is marked as void, and no phase leads to another.
    """

    def __init__(self) -> None:
        self.copies: set[Copy] = set()
        self.level, self.sending, self.phase = Level.UNKNOWN, Sending.NOTHING, SetPhase.NONE
        self.retired = False  # The new configuration lacks this bit, though some rows may not have left it yet.
        self._stale: set[Copy] = set()
        self._awaited: set[Copy] = set()  # These must be written before the next 1.
        self._refreshed_at = -math.inf
        # If the last write failed, this is its value, its outcome and its time.
        self._failure: tuple[bool, Outcome, float] | None = None
        self._failures = 0  # How many writes of that value have failed in a row.
        self._retry_at = -math.inf
        self._periods: tuple[float, float, float] | None = None

    def check_invariants(self) -> None:
        assert self._stale <= self.copies and self._awaited <= self.copies, "a status bit waits for a removed copy"
        leads_to_one = self.phase in (SetPhase.CYCLES, SetPhase.DATA)
        assert leads_to_one or not self._awaited, "a status bit awaits data though no 1 is to follow"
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
        """The shortest cycle, the longest cycle and the longest refresh of its copies.

        The longest refresh counts, because refreshing the bit rewrites every copy, and one of their targets may wear
        out.
        """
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
        """Note that a copy's source has answered or failed, and begin a refresh if one is due.

        A refresh begins only with a write that the slowest copy makes anyway.
        """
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

    # Events

    def interrupt(self) -> None:
        """Give up setting the bit, because a 1 that is on its way may no longer be true."""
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
        """Another status bit's 0 has failed to reach the same device, while this one's is queued behind it."""
        self.level = _LEVEL_AFTER_ZERO[self.level][Outcome.FAILED]

    def retry(self) -> None:
        self._retry_at = -math.inf

    def retire(self) -> None:
        """Clear the bit for good. Earlier failures are forgotten, so that this last 0 gets its full number of tries."""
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
        """Whether a write must wait after a failure. A write of the other value never does."""
        return self._failure is not None and self._failure[0] == value and now < self._retry_at

    def prepare_one(self, now: float) -> list[Copy]:
        """If it is time to set the bit, enter the DATA phase. Returns the copies that must be written for it now."""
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
        """Whether a copy must be written before the bit is set."""
        if copy.held is None:
            return True
        if self._failure and self._failure[0]:
            # The last 1 failed. If it got no reply the device may have restarted, so the data goes again. An on_change
            # copy is left out, because every retry would wear its target.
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

    # Queries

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
        """Whether a fallback may be written: the bit is 0, or waiting for that is pointless.

        `elsewhere` says that the bit is on another device than the target. A dead device then must not keep a stop
        value from a target that still answers.
        """
        return self.is_clear or self.level is Level.MISSING or (elsewhere and self.level is Level.UNREACHABLE)
