"""State machines as tables, and the pause before a failed write is offered again."""

import enum
from collections.abc import Mapping
from typing import TypeVar

State = TypeVar("State", bound=enum.Enum)
Event = TypeVar("Event", bound=enum.Enum)
# An event that a state does not list is a bug, and raises KeyError.
Transitions = Mapping[State, Mapping[Event, State]]

_FIRST_PAUSE, LONGEST_PAUSE = 0.05, 1.0


def pause_after(failures: int, longest: float = LONGEST_PAUSE) -> float:
    """How long to wait before offering the very same write again.

    This is no back-off: the link decides what goes on the wire, and its `retry` or a new value ends the pause at once.
    It is for devices that never call `retry`, and it keeps a write that is refused at once from spinning.
    """
    return min(_FIRST_PAUSE * 2.0 ** min(failures - 1, 20), longest)
