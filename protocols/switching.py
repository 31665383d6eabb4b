"""The order for bits that cannot go in one request: those that turn off go first.

Forward and reverse, or open and close, must never be on together. Whoever sends the requests stops at the first that
fails, so nothing is turned on unless all that had to go off has gone off.
"""

import enum
from collections.abc import Sequence
from typing import Generic, TypeVar

import attrs

T = TypeVar("T")
MOST_SPLIT = 32  # At most this many bits are split up, since each may then need a request of its own.


class Effect(enum.IntEnum):
    """What a request does to its bits, in the order of sending."""

    OFF = 0
    BOTH = 1
    ON = 2

    @classmethod
    def of(cls, mask: int, value: int) -> "Effect":
        if not value & mask:
            return cls.OFF
        return cls.ON if value & mask == mask else cls.BOTH


@attrs.frozen
class Switching(Generic[T]):
    """The bits that one request sets (`mask`), and their values. The caller uses `place` to identify the request."""

    place: T
    mask: int
    value: int
    divisible: bool = True  # It is false if the bits may be the digits of one number.

    @property
    def effect(self) -> Effect:
        return Effect.of(self.mask, self.value)


def off_first(requests: Sequence[Switching[T]]) -> list[Switching[T]]:
    """Order the requests so that no bit turns on before all that must turn off have done so.

    One request that does both can stand in the middle. Any others that do both are split into an off and an on request,
    unless they are indivisible or have more than MOST_SPLIT bits between them.
    """
    mixed = [at for at, each in enumerate(requests) if each.effect is Effect.BOTH]
    mixed.sort(key=lambda at: (not requests[at].divisible, requests[at].mask.bit_count()))
    split = {at for at in mixed[:-1] if requests[at].divisible}
    if sum(requests[at].mask.bit_count() for at in split) > MOST_SPLIT:
        split = set()
    found = []
    for at, each in enumerate(requests):
        masks = (each.mask & ~each.value, each.mask & each.value) if at in split else (each.mask,)
        found += [attrs.evolve(each, mask=mask) for mask in masks]
    return sorted(found, key=lambda each: each.effect)
