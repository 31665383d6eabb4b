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

# Without this pause, a device that hangs up after each write would look restarted and be written again, endlessly.
_BETWEEN_RESTARTS = 1.0


class WriteState(enum.Enum):
    IDLE = enum.auto()  # The target holds the wanted value, or there is none.
    DUE = enum.auto()  # `begin` will return the wanted value.
    SENDING = enum.auto()  # A write is out.
    SENDING_AND_DUE = enum.auto()  # Another write must follow the one that is out.
    WAITING = enum.auto()  # The target may lack the wanted value, but it is too soon to write it again.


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
    """Tracks three values: the one that is wanted, the one that is being sent, and the one that the target holds.

    Its owner reports what the source did (`source_read`, `fail`) and asks `begin` for a write. It reports the end of
    that write with `confirmed`, `write_failed` or `unsent`. `_TRANSITIONS` has the states that these lead to.

    `refresh` is 0 for a copy that is written every cycle. A `watched` copy also goes stale when its target has not
    answered anything for `stale_after`, since it may go a long time without a write that would show that.

    Invariant: at most one write is out, so a fallback and the data around it never overtake each other. A write is due
    only while there is a value to write.
    """

    def __init__(self, every: float, stale_after: float, refresh: float, *, watched: bool) -> None:
        self.every, self.stale_after, self.refresh, self.watched = every, stale_after, refresh, watched
        self.target = Condition()  # What the link knows about the target.
        self.state = WriteState.IDLE
        self.failed = False  # While the source has failed, the wanted value is the fallback.
        self.sending: bytes | None = None
        self.held: bytes | None = None  # What the target has confirmed. It is None after a failed write or a restart.
        self.failures = 0  # How many writes of the wanted value have failed in a row.
        self.sent_at = self.written_at = -math.inf
        self.retry_at = math.inf  # WAITING ends by itself at this time.
        self._wanted: bytes | None = None
        # These are the times at which the source last gave each of the three values.
        self._wanted_given = self._sending_given = self._held_given = -math.inf
        self._grace_until = -math.inf  # A copy that was fresh before a reload stays fresh until this time.
        self._restarted_at = -math.inf  # When the target last restarted.
        self._restored_at = -math.inf  # When the first write after a restart was confirmed.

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
        """The source gave `data` at `when`.

        A read that is not `on_schedule` was another row's, and starts no refresh.
        """
        self.failed = False
        self._want(data, when, now if on_schedule else -math.inf)

    def fail(self, fallback: bytes | None, now: float, *, on_schedule: bool = True) -> None:
        """The source has failed. With no `fallback`, the target keeps its last value."""
        self.failed, self._grace_until = True, -math.inf
        self._want(fallback, -math.inf, now if on_schedule else -math.inf)

    def _want(self, data: bytes | None, given: float, now: float) -> None:
        if data != self._wanted:
            self.failures = 0
        self._wanted, self._wanted_given = data, given
        if data is None:
            self._on(_WriteEvent.WANT_NOTHING)
            return
        # An on_change copy stays fresh while the source repeats its value. Any other needs a confirmed write.
        if self.refresh and data == self.held:
            self._held_given = given
        if data == self.sending:
            self._sending_given = given
        # Half a cycle early picks the cycle nearest to the refresh time.
        refresh_at = self.sent_at + self.refresh - min(self.every, self.refresh) / 2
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
        """Something else has written the target, perhaps even after the write that is out."""
        self._forget_held()
        self.rewrite()

    def retry(self, now: float) -> None:
        """The link allows another try of a write that failed."""
        if self.state is WriteState.WAITING and self._is_current(now):
            self._on(_WriteEvent.WANT)

    def target_restarted(self, now: float) -> None:
        """The target may have lost its value. A write that is out needs no repeat: it fails, or arrives afterwards."""
        self.held, self._restarted_at = None, now
        if self.sending or self._wanted is None:
            return
        self._on(_WriteEvent.WANT_LATER)
        self.retry_at = max(now, self._restored_at + _BETWEEN_RESTARTS)

    def _is_current(self, now: float) -> bool:
        """Whether the wanted value may be sent again. A stale command may not, since its source may have changed it."""
        return self.failed or now < self._wanted_given + self.stale_after

    def begin(self, now: float, *, may_fall_back: bool) -> bytes | None:
        """What to write now, if anything. `confirmed`, `write_failed` or `unsent` must follow."""
        if now >= self.retry_at:
            self.retry(now)
        if self.state is not WriteState.DUE or (self.failed and not may_fall_back):
            return None
        self._on(_WriteEvent.SEND)
        # The fallback may be in the target long before its reply comes, so the old value is no longer certain.
        if self.urgent:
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

    def write_failed(self, now: float) -> None:
        """The write has failed. The target may still have carried it out, in whole or in part."""
        self._forget_held()
        if self.sending == self._wanted:
            self.failures += 1
        if self.failed:
            self.retry_at = now + pause_after(self.failures)
        self._end(_WriteEvent.FAIL)

    def unsent(self) -> None:
        """The write was withdrawn before it left, so the target is unchanged."""
        self._end(_WriteEvent.WITHDRAW)

    def _forget_held(self) -> None:
        self.held, self._held_given, self._grace_until = None, -math.inf, -math.inf

    def _end(self, event: _WriteEvent) -> None:
        self.sending = None
        self._on(event)
        if self._wanted is None:
            self._on(_WriteEvent.WANT_NOTHING)

    # Queries

    @property
    def is_due(self) -> bool:
        return self.state is WriteState.DUE or self.state is WriteState.SENDING_AND_DUE

    @property
    def wants_zero(self) -> bool:
        return self._wanted is not None and not any(self._wanted)

    @property
    def urgent(self) -> bool:
        """Whether a fallback is wanted that the target is not known to hold."""
        return self.failed and self._wanted is not None and self.held != self._wanted

    def fresh_until(self, heard: float) -> float:
        """When the copy goes stale, if nothing more happens. `heard` is when the target last answered anything."""
        if self.failed:
            return -math.inf
        contact = max(self.written_at, heard) if self.watched else math.inf
        return max(min(self._held_given, contact) + self.stale_after, self._grace_until)

    def needs_contact(self, heard: float, now: float) -> bool:
        """Whether the next cycle would be too late to learn that the target still answers."""
        return self.watched and now - max(self.written_at, heard) >= (self.stale_after - self.every) / 2

    # Reloads

    def inherit(self, held: bytes, sent_at: float, written_at: float) -> None:
        """Start from the value that the rows of the last configuration left in the target."""
        self.held, self.sent_at, self.written_at = held, sent_at, written_at

    def stay_fresh(self, until: float, now: float) -> None:
        """Stay fresh after a reload until `until`, so that the status bit does not drop before the first new cycle."""
        self._grace_until = min(until, now + self.stale_after)
