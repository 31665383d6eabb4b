"""The log of who did what from the page."""

import logging

import trio

# The lines are not warnings, since those are shown to anyone who opens the page. They are written at any log level.
log = logging.getLogger(__name__)
log.setLevel(logging.INFO)
_LONGEST = 1000
STRANGERS_A_MINUTE = 120


def record(user: str | None, address: str, what: str) -> None:
    who = f"user {user!r}" if user else "someone"
    log.info("web: %s at %s %s", who, address, what[:_LONGEST], extra={"always": True})


class Strangers:
    """Logs the refusals of those who have not logged in.

    Anyone can cause these, and a flood would make the journal drop the lines that matter. So the excess is counted.
    """

    def __init__(self) -> None:
        self._minute, self._count = 0.0, 0

    def record(self, address: str, what: str) -> None:
        if (minute := trio.current_time() // 60) != self._minute:
            if self._count > STRANGERS_A_MINUTE:
                log.info("web: %d more refusals were not logged", self._count - STRANGERS_A_MINUTE)
            self._minute, self._count = minute, 0
        self._count += 1
        if self._count <= STRANGERS_A_MINUTE:
            record(None, address, what)
