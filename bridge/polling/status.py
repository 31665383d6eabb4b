"""What a status bit may say, and when. No I/O, and no clock of its own.

1 means that the target holds a copy which the source gave within stale_after, for every copy that names the bit.

    a copy is not fresh              0, at once, and again until it is confirmed; only then may a fallback go
    all are fresh, the bit is not    a round: each copy that was not written just now is written again, and then 1
      known to be 1
    the bit is 1, and a refresh      a round: each copy is written in its next cycle, or at once if it is on_change,
      or the next cycle is due         and then 1
    the bit's device or a target     the bit is no longer known to be 1, and a round that was under way is void
      may have restarted

So a 1 always follows its data, and is not set over what a restart has wiped.
"""

import math

from bridge.polling.copy import LAST_RETRY, Copy, retry_after

_JUST_NOW = 1.0
_BETWEEN_DOUBTS = 1.0  # so that a noisy line is not filled with rounds


class StatusBit:
    """A 0 may be sent while a 1 is out; a 1 only while nothing is."""

    def __init__(self) -> None:
        self.copies: set[Copy] = set()
        self.says: bool | None = None  # as confirmed
        self.setting = self.clearing = False
        self.void = False  # the 1 that is out must not leave, if it has not yet
        self.failed_clears = 0  # since the last 1 was sent, or 0 confirmed
        self.out_of_reach = False  # another bit of its device could not be cleared, while this one's 0 waits
        self._lacking: set[Copy] = set()
        self._awaited: set[Copy] | None = None  # in a round
        self._stragglers = False  # the round has yet to ask for the on_change copies of other polls
        self._repeat_zero = False
        self._ever_accepted = self._no_such_bit = False
        self._failed_sets = 0
        self._set_at = self._clear_at = self._renew_at = self._round_began = -math.inf
        self._periods: tuple[float, float, float] | None = None

    def add(self, copy: Copy) -> None:
        self.copies.add(copy)
        self._periods = None
        self.judge(copy, fresh=False)

    def remove(self, copy: Copy) -> None:
        for each in (self.copies, self._lacking, self._awaited or set()):
            each.discard(copy)
        self._periods = None

    def _timing(self) -> tuple[float, float, float]:
        """The shortest and the longest cycle, and how often the bit is written again."""
        if not self._periods:
            cycles = [copy.every for copy in self.copies]
            self._periods = min(cycles), max(cycles), min((c.refresh for c in self.copies if c.refresh), default=0)
        return self._periods

    def judge(self, copy: Copy, *, fresh: bool) -> None:
        if fresh:
            self._lacking.discard(copy)
        else:
            self._lacking.add(copy)
            self._awaited, self.void = None, True

    def cycle(self, copy: Copy, now: float) -> None:
        """A copy's source has answered, or failed."""
        _, slowest, refresh = self._timing()
        if copy.every == slowest and now >= self._renew_at and self._awaited is None:
            if self._lacking and self.says is False:
                self._repeat_zero = copy.failed or self._repeat_zero
            elif self.says and not self._lacking:
                self._awaited = {copy, *(each for each in self.copies if not each.refresh)}
                self._round_began, self._stragglers = now, True
            self._renew_at = now + refresh - slowest / 2
        if self._awaited is not None and not copy.failed and (copy in self._awaited or now == self._round_began):
            self._awaited.add(copy)
            copy.owed = True

    def written(self, copy: Copy) -> None:
        if self._awaited:
            self._awaited.discard(copy)

    def doubt(self) -> None:
        self._awaited, self.void = None, True
        self._renew_at = self._clear_at = -math.inf
        if self.says is not False:
            self.says, self._set_at = None, max(self._set_at, self._round_began + _BETWEEN_DOUBTS)

    def retry(self) -> None:
        self._clear_at = self._set_at = -math.inf

    def last_chance(self) -> None:
        self.failed_clears, self._clear_at = 0, -math.inf

    def open_round(self, now: float) -> list[Copy]:
        """If it is time for the bit to be set: the copies that are to be written at once."""
        if self._lacking:
            return []
        fastest, slowest, refresh = self._timing()
        if self._awaited == set() and self._stragglers:
            asked = {copy for copy in self.copies if copy.refresh}
        elif self.says or self._awaited is not None or self.setting or self.clearing or now < self._set_at:
            return []
        else:
            asked = self.copies
            self._round_began, self._renew_at = now, now + refresh - slowest / 2
        recent = now - min(fastest, _JUST_NOW)
        self._awaited = {copy for copy in asked if not (copy.sure and copy.written_at >= recent)}
        self._stragglers = False
        hurried = [copy for copy in self._awaited if not copy.sending]
        for copy in hurried:
            copy.owed = True
        return hurried

    @property
    def is_clear(self) -> bool:
        return self.says is False and not self.setting

    def begin(self, now: float) -> bool | None:
        """What to write now, if anything. `ended` or `unsent` must follow."""
        if self.clearing:
            return None
        if self._lacking:
            if now < self._clear_at or (self.says is False and not self._repeat_zero):
                return None
            self.clearing, self._repeat_zero = True, False
            return False
        if self.setting or self._awaited is None or self._awaited:
            return None
        self.setting, self.void, self._repeat_zero, self._awaited = True, False, False, None
        self.says, self.failed_clears = self.says or None, 0
        return True

    def ended(self, value: bool, now: float, *, confirmed: bool, no_such_bit: bool = False) -> None:
        self.unsent(value)
        self._ever_accepted |= confirmed
        self._no_such_bit = no_such_bit
        self.says = value if confirmed and not (value and self.void) else None
        if value:
            self._failed_sets = 0 if confirmed else self._failed_sets + 1
            longest = max(LAST_RETRY, self._timing()[0]) if self.copies else 0
            self._set_at = self._set_at if confirmed else now + retry_after(self._failed_sets, longest)
        else:
            self.failed_clears = 0 if confirmed else self.failed_clears + 1
            self._clear_at = -math.inf if confirmed else now + retry_after(self.failed_clears)
        if confirmed:
            self._clear_at = -math.inf

    def unsent(self, value: bool) -> None:
        if value:
            self.setting = False
        else:
            self.clearing = self.out_of_reach = False

    def allows_fallback(self, *, elsewhere: bool) -> bool:
        """`elsewhere`: the bit is not on the target. A mistyped bit, which was never 1, holds nothing up either."""
        if self.is_clear or (elsewhere and self.out_of_reach):
            return True
        return self.failed_clears > 0 and (elsewhere or (self._no_such_bit and not self._ever_accepted))

    def wake_at(self, now: float) -> float:
        """When a write that is only waiting for time may go."""
        when = self._clear_at if self._lacking else self._set_at
        return when if when > now else math.inf
