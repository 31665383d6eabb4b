"""What a poll hands its results to."""

from typing import Protocol

import attrs

from protocols.model import Read, Result


@attrs.define
class Acquisition:
    """The circumstances of a result."""

    began: float  # its cycle
    given: float  # the device's answer, or the first if it took several
    mode: str | None  # of a PLC
    on_schedule: bool = True  # or else a reload has put the cycle in, for the sake of new rows


class Subscriber(Protocol):
    reads: tuple[Read, ...]  # its result is their data, end to end
    slack: float  # how much later than its period a result may come
    skipped: int

    def is_news(self, result: Result, mode: str | None) -> bool:
        """Whether it must not wait for the rest of its cycle."""

    def take(self, result: Result, acquisition: Acquisition, now: float) -> None: ...
