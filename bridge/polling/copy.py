"""What one transfer's target holds, and what it is owed. No I/O, and no clock of its own."""

import math

_FIRST_RETRY, LAST_RETRY = 0.05, 1.0


def retry_after(failures: int, longest: float = LAST_RETRY) -> float:
    return min(_FIRST_RETRY * 2.0 ** min(failures - 1, 20), longest)


class Copy:
    """One write is out at a time, so a fallback and the data around it never overtake each other.

    `refresh` is 0 for a copy that is written every cycle. With `watched`, a target that is not heard makes it stale.
    """

    def __init__(self, every: float, stale_after: float, refresh: float, *, watched: bool) -> None:
        self.every, self.stale_after, self.refresh, self.watched = every, stale_after, refresh, watched
        self.failed = False  # the source has, so what is wanted is the fallback
        self.sure = False  # the target has confirmed `held`, and has given no cause for doubt since
        self.owed = False
        self.sending: bytes | None = None
        self.written_at = self.retry_at = -math.inf
        self.failures = 0  # of the fallback's write, in a row
        self._wanted: bytes | None = None
        self._held: bytes | None = None
        self._wanted_given = self._sending_given = self._held_given = -math.inf  # when the source last gave each
        self._refresh_at = -math.inf

    def gave(self, data: bytes, when: float, now: float) -> None:
        self.failed, self.failures, self.retry_at = False, 0, -math.inf
        self._want(data, when, now)

    def fail(self, fallback: bytes | None, now: float) -> None:
        self.failed = True
        self._want(fallback, -math.inf, now)

    def _want(self, data: bytes | None, given: float, now: float) -> None:
        self._wanted, self._wanted_given = data, given
        if data is None:
            self.owed = False
            return
        if self.refresh and self.sure and data == self._held:  # any other copy is renewed only by its write
            self._held_given = given
        if data == self.sending:
            self._sending_given = given
        coming = self.sending or (self._held if self.sure else None)
        self.owed |= data != coming or now >= self._refresh_at

    def retry(self) -> None:
        self.retry_at = -math.inf
        self.owed |= self._wanted is not None and self._held is None and not self.sending

    def doubt(self) -> None:
        self.sure, self.retry_at = False, -math.inf

    def fresh_until(self, heard: float) -> float:
        """`heard` is when the target last answered anything."""
        if self.failed or self._held is None:
            return -math.inf
        contact = max(self.written_at, heard) if self.watched else math.inf
        return min(self._held_given, contact) + self.stale_after

    def needs_contact(self, heard: float, now: float) -> bool:
        """Whether the next cycle would be too late to learn that the target still answers."""
        return self.watched and now - max(self.written_at, heard) >= (self.stale_after - self.every) / 2

    @property
    def urgent(self) -> bool:
        """A fallback that the target is not known to hold."""
        return self.failed and not (self.sure and self._held == self._wanted)

    def begin(self, now: float, *, may_fall_back: bool) -> bytes | None:
        """What to write now, if anything. `confirmed`, `refused` or `unsent` must follow."""
        if not self.owed or self.sending or now < self.retry_at or (self.failed and not may_fall_back):
            return None
        self.owed, self.sending, self._sending_given = False, self._wanted, self._wanted_given
        self._refresh_at = now + self.refresh - self.every / 2  # the nearest cycle
        return self.sending

    def confirmed(self, now: float) -> None:
        self._held, self._held_given, self.sending = self.sending, self._sending_given, None
        self.sure, self.written_at, self.failures = True, now, 0

    def refused(self, now: float) -> None:
        """It may have been done, in whole or in part. Data waits for the next cycle; a fallback does not."""
        was_wanted = self.sending == self._wanted
        self._held, self.sending, self.sure = None, None, False
        if self.failed and self._wanted:
            self.owed = True
            if was_wanted:
                self.failures += 1
                self.retry_at = now + retry_after(self.failures)

    def unsent(self) -> None:
        self.sending, self.owed = None, self._wanted is not None
