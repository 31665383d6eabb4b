"""One log line for each cause, however many transfers it stops."""

import logging
from collections import Counter
from collections.abc import Hashable

log = logging.getLogger(__name__)


class FailureLog:
    """Logs a cause when it stops its first transfer, and is silent while it stops others.

    Invariant: `_counts` has the number of transfers in `_causes` for each cause, and no cause with none.
    """

    def __init__(self) -> None:
        self._causes: dict[object, Hashable] = {}
        self._counts: dict[Hashable, int] = {}

    def check_invariants(self) -> None:
        assert self._counts == dict(Counter(self._causes.values())), "the causes of failures are miscounted"

    def report(self, who: object, name: str, cause: Hashable, message: str) -> None:
        """Note why a transfer is down. A `cause` of None logs nothing, because the link has logged the failure."""
        if self._causes.get(who) == cause:
            return
        self.clear(who)
        if cause is not None:
            self._causes[who], self._counts[cause] = cause, self._counts.get(cause, 0) + 1
            if self._counts[cause] == 1:
                log.warning("%s: %s", name, message)

    def clear(self, who: object) -> bool:
        """Forget a transfer's failure. Returns whether it was the last one with that cause."""
        cause = self._causes.pop(who, None)
        if cause is None:
            return False
        self._counts[cause] -= 1
        if self._counts[cause]:
            return False
        del self._counts[cause]
        return True
