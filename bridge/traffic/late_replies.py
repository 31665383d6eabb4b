"""Getting back in step where replies carry no number. No I/O, and no clock of its own.

A request that timed out may still be answered, so it stays *outstanding*. A unit answers in order, though it may skip a
request. That gives these rules for the unit's next reply:

    the reply fits                             it is
    no outstanding request                     the current request's. The unit has skipped all the outstanding ones
    an outstanding request                     not trusted. That request, and those before it, are no longer outstanding
    only outstanding ones that asked the very  as good as the current request's own, which is then outstanding in their
      same: a retry, or the same write           place

After a whole timeout of quiet that follows a reply, the unit has nothing more to say. A stall may have any length, so
requests stay outstanding for as long as the unit is silent. They lapse ten timeouts after it has spoken.
"""

import enum
import math
from collections.abc import Hashable

import attrs

from protocols.adapter import Exchange
from protocols.model import Cause, Fault

TIMEOUTS_REMEMBERED = 10
_MOST = 64


class Verdict(enum.Enum):
    TRUSTED = enum.auto()
    OLD = enum.auto()  # it cannot answer the current request, if there is one
    AMBIGUOUS = enum.auto()  # it could


@attrs.frozen
class Asked:
    exchange: Exchange
    owner: object  # the same for every try of one request
    is_garbled: bool = False  # its replies have had the wrong shape, so its late reply may look like any other

    def fits(self, body: bytes) -> bool:
        if self.is_garbled:
            return True
        result = self.exchange.parse(body)
        return not (isinstance(result, Fault) and result.cause is Cause.BAD_REPLY)

    def repeats(self, other: "Asked") -> bool:
        return self.exchange.body == other.exchange.body and (self.owner is other.owner or self.exchange.writes)


@attrs.define
class _Backlog:
    """The outstanding requests of one unit, oldest first."""

    requests: list[Asked] = attrs.Factory(list)
    incomplete: bool = False  # more are outstanding than the list holds, so replies cannot be counted off
    span: float = 0.0  # TIMEOUTS_REMEMBERED of its timeouts
    added: float = 0.0
    ends: float = math.inf


class LateReplies:
    """By the key that a reply has, which is its unit. `outstanding` holds no backlog without requests."""

    def __init__(self) -> None:
        self.outstanding: dict[Hashable, _Backlog] = {}

    def add(self, key: Hashable, asked: Asked, timeout: float, now: float, garbled: int = 0) -> None:
        """`garbled` replies came while it waited: each answered some request, though nobody can tell which."""
        backlog = self._backlog(key, now)
        requests = [*backlog.requests, asked][0 if backlog.incomplete else garbled :]
        backlog.span, backlog.added, backlog.ends = TIMEOUTS_REMEMBERED * timeout, now, math.inf
        backlog.incomplete |= len(requests) > _MOST
        self._keep(key, backlog, requests[-_MOST:])

    def cancel(self, key: Hashable) -> None:
        self.outstanding.pop(key, None)

    def judge(self, key: Hashable, body: bytes, current: Asked | None, now: float) -> Verdict:
        backlog = self._backlog(key, now)
        backlog.ends = min(backlog.ends, now + backlog.span)
        requests = backlog.requests
        answered = current if current and current.fits(body) else None
        # An acknowledgement can shift no value, and a write with an ambiguous reply fails.
        # One lost frame must not cost a write hours later.
        harmless = answered and answered.exchange.parse(body) == b"" and now >= backlog.added + backlog.span
        if backlog.incomplete:
            return Verdict.TRUSTED if harmless else Verdict.AMBIGUOUS if answered else Verdict.OLD
        fitting = [each for each in requests if each.fits(body)]
        if not fitting:
            self._keep(key, backlog, [] if answered else requests)
            return Verdict.TRUSTED
        rest = requests[requests.index(fitting[0]) + 1 :]
        if answered and (harmless or all(answered.repeats(each) for each in fitting)):
            self._keep(key, backlog, [*rest, answered])
            return Verdict.TRUSTED
        self._keep(key, backlog, rest)
        return Verdict.AMBIGUOUS if answered else Verdict.OLD

    def _backlog(self, key: Hashable, now: float) -> _Backlog:
        backlog = self.outstanding.get(key)
        return backlog if backlog and now < backlog.ends else _Backlog()

    def _keep(self, key: Hashable, backlog: _Backlog, requests: list[Asked]) -> None:
        backlog.requests = requests
        if requests:
            self.outstanding[key] = backlog
        else:
            self.cancel(key)
