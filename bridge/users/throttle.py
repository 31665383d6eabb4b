"""Slows the guessing of passwords. It has no I/O and no clock of its own."""

from collections.abc import Hashable

import attrs

FREE_FAILURES = 5
FIRST_WAIT, LONGEST_WAIT = 1.0, 30.0
FORGET_AFTER = 900.0


@attrs.frozen
class _Failures:
    count: int
    last: float


class Throttle:
    """After a few failures, a key must wait before each try, twice as long each time.

    Invariant: it holds at most `capacity` keys. When it is full it forgets the key with the fewest failures, so a
    flood of new keys does not clear the record of one that is being guessed.
    """

    def __init__(self, capacity: int = 1024, free: int = FREE_FAILURES) -> None:
        self._capacity, self._free = capacity, free
        self._failures: dict[Hashable, _Failures] = {}

    def __len__(self) -> int:
        return len(self._failures)

    def count(self, key: Hashable, now: float) -> int:
        failures = self._failures.get(key)
        return failures.count if failures and now - failures.last < FORGET_AFTER else 0

    def wait(self, key: Hashable, now: float) -> float:
        """The seconds until this key may try again, or 0."""
        beyond = self.count(key, now) - self._free
        if beyond < 0:
            return 0.0
        pause = min(FIRST_WAIT * (1 << min(beyond, 16)), LONGEST_WAIT)
        return max(self._failures[key].last + pause - now, 0.0)

    def failed(self, key: Hashable, now: float) -> None:
        count = self.count(key, now) + 1
        self._failures.pop(key, None)
        if len(self._failures) >= self._capacity:
            del self._failures[min(self._failures, key=lambda each: self.count(each, now))]
        self._failures[key] = _Failures(count, now)

    def succeeded(self, key: Hashable) -> None:
        self._failures.pop(key, None)
