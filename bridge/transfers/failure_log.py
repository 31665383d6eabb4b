"""One log line for each cause, however many transfers it stops."""

import logging
from collections.abc import Hashable

log = logging.getLogger(__name__)


class FailureLog:
    def __init__(self) -> None:
        self._causes: dict[object, Hashable] = {}
        self._counts: dict[Hashable, int] = {}

    def report(self, who: object, name: str, cause: Hashable, message: str) -> None:
        """With no `cause`, the link or the unit has already said so."""
        if self._causes.get(who) == cause:
            return
        self.clear(who)
        if cause is not None:
            self._causes[who], self._counts[cause] = cause, self._counts.get(cause, 0) + 1
            if self._counts[cause] == 1:
                log.warning("%s: %s", name, message)

    def clear(self, who: object) -> bool:
        """Returns whether that was the last of its cause."""
        if (cause := self._causes.pop(who, None)) is None:
            return False
        self._counts[cause] -= 1
        return not self._counts[cause] and not self._counts.pop(cause)
