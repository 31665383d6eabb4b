"""What one transfer's target holds, and whether it must be written. No I/O, and no clock of its own.

A copy wants one value: the source's newest, or the fallback while the source has failed, or none. A write falls due

- when the wanted value is not what the target holds, or will hold once the write that is out has ended;
- at `refresh`, which for a copy that is always written is every cycle;
- when the target has restarted;
- when a write has failed: in the next cycle, or when the link asks for it. A fallback does not wait for either.
"""

import enum
import math

from bridge.devices.base import Condition
from bridge.transfers.spec import USUAL_REFRESH
from bridge.transfers.states import Transitions, pause_after

_BETWEEN_RESTARTS = 1.0  # or a device that hangs up after each write would be written without pause


class WriteState(enum.Enum):
    IDLE = enum.auto()
    DUE = enum.auto()
    SENDING = enum.auto()
    SENDING_AND_DUE = enum.auto()  # another write must follow the one that is out
    WAITING = enum.auto()  # the target may lack the wanted value, which has been tried just now


class _WriteEvent(enum.Enum):
    WANT = enum.auto()
    WANT_LATER = enum.auto()
    WANT_NOTHING = enum.auto()
    SEND = enum.auto()
    CONFIRM = enum.auto()
    FAIL = enum.auto()
    WITHDRAW = enum.auto()


_TRANSITIONS: Transitions[WriteState, _WriteEvent] = {
    WriteState.IDLE: {
        _WriteEvent.WANT: WriteState.DUE,
        _WriteEvent.WANT_LATER: WriteState.WAITING,
        _WriteEvent.WANT_NOTHING: WriteState.IDLE,
    },
    WriteState.DUE: {
        _WriteEvent.WANT: WriteState.DUE,
        _WriteEvent.WANT_LATER: WriteState.DUE,
        _WriteEvent.WANT_NOTHING: WriteState.IDLE,
        _WriteEvent.SEND: WriteState.SENDING,
    },
    WriteState.SENDING: {
        _WriteEvent.WANT: WriteState.SENDING_AND_DUE,
        _WriteEvent.WANT_NOTHING: WriteState.SENDING,
        _WriteEvent.CONFIRM: WriteState.IDLE,
        _WriteEvent.FAIL: WriteState.WAITING,
        _WriteEvent.WITHDRAW: WriteState.DUE,
    },
    WriteState.SENDING_AND_DUE: {
        _WriteEvent.WANT: WriteState.SENDING_AND_DUE,
        _WriteEvent.WANT_NOTHING: WriteState.SENDING,
        _WriteEvent.CONFIRM: WriteState.DUE,
        _WriteEvent.FAIL: WriteState.DUE,
        _WriteEvent.WITHDRAW: WriteState.DUE,
    },
    WriteState.WAITING: {
        _WriteEvent.WANT: WriteState.DUE,
        _WriteEvent.WANT_LATER: WriteState.WAITING,
        _WriteEvent.WANT_NOTHING: WriteState.IDLE,
    },
}


class Copy:
    """Invariant: at most one write is out, so a fallback and the data around it never overtake each other; and a
    write is due only while there is a value to write.

    `refresh` is 0 for a copy that is written every cycle. With `watched`, a target that is not heard makes it stale.
    """

    def __init__(self, every: float, stale_after: float, refresh: float, *, watched: bool) -> None:
        self.every, self.stale_after, self.refresh, self.watched = every, stale_after, refresh, watched
        self.target = Condition()  # as its link knows it
        self.state = WriteState.IDLE
        self.failed = False  # the source has failed, so the wanted value is the fallback
        self.sending: bytes | None = None
        self.held: bytes | None = None  # as the target confirmed it; None after a failed write or a restart
        self.failures = 0  # of writes of the wanted value, in a row
        self.sent_at = self.written_at = -math.inf
        self.retry_at = math.inf  # when WAITING ends by itself
        self._wanted: bytes | None = None
        self._wanted_given = self._sending_given = self._held_given = -math.inf  # when the source last gave each
        self._grace_until = -math.inf  # what was fresh before a reload stays so until then
        self._restarted_at = self._restored_at = -math.inf  # the target's last restart, and the first write after it

    def check_invariants(self) -> None:
        is_out = self.state in (WriteState.SENDING, WriteState.SENDING_AND_DUE)
        assert is_out == (self.sending is not None), f"a copy is {self.state.name}, and sends {self.sending!r}"
        assert self._wanted is not None or self.state in (WriteState.IDLE, WriteState.SENDING), "nothing to write"
        assert self.state is not WriteState.IDLE or self._wanted in (None, self.held), "a value has been forgotten"
        assert not (self.failed and self.state is WriteState.WAITING and self.retry_at == math.inf), (
            "a fallback waits for ever"
        )

    def _on(self, event: _WriteEvent) -> None:
        self.state = _TRANSITIONS[self.state][event]

    # The source

    def source_read(self, data: bytes, when: float, now: float, *, on_schedule: bool = True) -> None:
        """A reading that is not `on_schedule` was made for another row's sake, and sets off no refresh."""
        self.failed = False
        self._want(data, when, now if on_schedule else -math.inf)

    def fail(self, fallback: bytes | None, now: float, *, on_schedule: bool = True) -> None:
        self.failed, self._grace_until = True, -math.inf
        self._want(fallback, -math.inf, now if on_schedule else -math.inf)

    def _want(self, data: bytes | None, given: float, now: float) -> None:
        if data != self._wanted:
            self.failures = 0
        self._wanted, self._wanted_given = data, given
        if data is None:
            self._on(_WriteEvent.WANT_NOTHING)
            return
        if self.refresh and data == self.held:  # a copy that is always written is renewed only by its write
            self._held_given = given
        if data == self.sending:
            self._sending_given = given
        refresh_at = self.sent_at + self.refresh - self.every / 2  # the nearest cycle
        if data != (self.sending or self.held) or now > refresh_at - 1e-9:
            self._on(_WriteEvent.WANT)

    # The target

    @property
    def rewrites_before_status(self) -> bool:
        """Whether an unchanged value is written again when its status bit returns to 1.

        The target may have restarted with no sign. A long `refresh` spares it, unless it has missed a reply since.
        """
        return self.refresh <= USUAL_REFRESH or self.target.missed >= self.sent_at

    def rewrite(self) -> None:
        """Write the wanted value again, though the target holds it."""
        if self._wanted is not None:
            self._on(_WriteEvent.WANT)

    def overwritten(self) -> None:
        """Something else has been written in its place, perhaps after the write that is out."""
        self._forget_held()
        self.rewrite()

    def retry(self, now: float) -> None:
        """The link has room for a write that failed."""
        if self.state is WriteState.WAITING and self._is_current(now):
            self._on(_WriteEvent.WANT)

    def target_restarted(self, now: float) -> None:
        """It may have lost what it held. A write that is out either fails, or reaches the target as it is now."""
        self.held, self._restarted_at = None, now
        if self.sending or self._wanted is None:
            return
        self._on(_WriteEvent.WANT_LATER)
        self.retry_at = max(now, self._restored_at + _BETWEEN_RESTARTS)

    def _is_current(self, now: float) -> bool:
        """An old command is not sent again: its source may have something else to say by now."""
        return self.failed or now < self._wanted_given + self.stale_after

    def begin(self, now: float, *, may_fall_back: bool) -> bytes | None:
        """What to write now, if anything. `confirmed`, `refused` or `unsent` must follow."""
        if now >= self.retry_at:
            self.retry(now)
        if self.state is not WriteState.DUE or (self.failed and not may_fall_back):
            return None
        self._on(_WriteEvent.SEND)
        if self.urgent:  # the fallback may be in the target long before its reply comes
            self._forget_held()
        self.sending, self._sending_given = self._wanted, self._wanted_given
        self.sent_at, self.retry_at = now, math.inf
        return self.sending

    def confirmed(self, now: float) -> None:
        self.held, self._held_given = self.sending, self._sending_given
        if self._restarted_at >= self.written_at > -math.inf:
            self._restored_at = now
        self.written_at, self.failures = now, 0
        self._end(_WriteEvent.CONFIRM)

    def refused(self, now: float) -> None:
        """It may have been done, in whole or in part."""
        self._forget_held()
        if self.sending == self._wanted:
            self.failures += 1
        if self.failed:
            self.retry_at = now + pause_after(self.failures)
        self._end(_WriteEvent.FAIL)

    def unsent(self) -> None:
        self._end(_WriteEvent.WITHDRAW)

    def _forget_held(self) -> None:
        self.held, self._held_given, self._grace_until = None, -math.inf, -math.inf

    def _end(self, event: _WriteEvent) -> None:
        self.sending = None
        self._on(event)
        if self._wanted is None:
            self._on(_WriteEvent.WANT_NOTHING)

    # What follows from it

    @property
    def is_due(self) -> bool:
        return self.state is WriteState.DUE or self.state is WriteState.SENDING_AND_DUE

    @property
    def wants_zero(self) -> bool:
        return self._wanted is not None and not any(self._wanted)

    @property
    def urgent(self) -> bool:
        """It wants a fallback that the target is not known to hold."""
        return self.failed and self._wanted is not None and self.held != self._wanted

    def fresh_until(self, heard: float) -> float:
        """`heard` is when the target last answered anything."""
        if self.failed:
            return -math.inf
        contact = max(self.written_at, heard) if self.watched else math.inf
        return max(min(self._held_given, contact) + self.stale_after, self._grace_until)

    def needs_contact(self, heard: float, now: float) -> bool:
        """Whether the next cycle would be too late to learn that the target still answers."""
        return self.watched and now - max(self.written_at, heard) >= (self.stale_after - self.every) / 2

    # Reloads

    def inherit(self, held: bytes, sent_at: float, written_at: float) -> None:
        """Earlier rows have left this in the target."""
        self.held, self.sent_at, self.written_at = held, sent_at, written_at

    def stay_fresh(self, until: float, now: float) -> None:
        """It was fresh under its old settings, and needs a cycle to become so under the new."""
        self._grace_until = min(until, now + self.stale_after)
