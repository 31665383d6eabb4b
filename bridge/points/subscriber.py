"""What a poll hands single results to, such as a transfer, and what it says of them."""

from typing import Protocol

import attrs

from protocols.model import Read, Result


@attrs.define
class Acquisition:
    """When and how a poll got a result. Times are by Trio's clock."""

    began: float  # When the poll's cycle began.
    given: float  # When the device answered. If the result took several replies, this is the first.
    mode: str | None  # The mode that a PLC last reported, such as "run".
    on_schedule: bool = True  # False for the extra cycle that a reload starts, so that new rows need not wait.


class Subscriber(Protocol):
    reads: tuple[Read, ...]  # Its result is the data of these reads, end to end.
    slack: float  # How much later than its period a result may come.
    skipped: int  # The poll counts here the cycles that it had no time for.

    def is_news(self, result: Result, mode: str | None) -> bool:
        """Whether this result must be handed on at once, without waiting for the rest of its cycle."""

    def take(self, result: Result, acquisition: Acquisition, now: float) -> None: ...
