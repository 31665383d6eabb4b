"""Tells a new command from a value that always moves, and both from a repeat. No I/O, and no clock of its own."""

import enum
from collections.abc import Hashable, Iterable

import attrs

_QUICK_CHANGES = 3  # in a row, before a value is taken to be moving
_MOST = 65536


class Rank(enum.IntEnum):
    """The claim that a request has on a link where it is expected to fail. The lowest goes first."""

    COMMAND = 0  # a new value where the old one had stood still, a fallback, or a status bit's 0
    MOVING = 1  # a new value that will soon be replaced again
    REPEAT = 2  # a value that has been tried, and any read


@attrs.define(eq=False)
class Value:
    """What was last offered for one place."""

    data: bytes
    since: float
    stood: float = 0.0  # for how long the value before it stood
    quick_changes: int = 0
    tried: bool = False


class WriteHistory:
    """For one unit. It holds the newest value that was offered for each place, whether or not that was sent."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Value] = {}

    def offer(
        self, parts: Iterable[tuple[Hashable, bytes]], now: float, quick: float, *, new_after: float
    ) -> list[Value]:
        """Returns those of a write's values that have not been tried.

        A change is quick if it comes within `quick` of the last. The same value is new again after `new_after`.
        """
        values, untried = self._values, []
        for place, data in parts:
            value = values.get(place)
            if not value:
                if len(values) >= _MOST:
                    del values[next(iter(values))]
                value = values[place] = Value(data, now)
            elif value.data != data or now >= value.since + new_after:
                stood = now - value.since
                value = values[place] = Value(data, now, stood, value.quick_changes + 1 if stood < quick else 0)
            if not value.tried:
                untried.append(value)
        return untried


def rank_of(untried: list[Value], now: float, quick: float, *, urgent: bool) -> Rank:
    if not untried:
        return Rank.REPEAT
    # A value that has come to rest, as at the end of a ramp, is a command again.
    moving = all(each.quick_changes >= _QUICK_CHANGES and now < each.since + quick for each in untried)
    return Rank.MOVING if moving and not urgent else Rank.COMMAND
