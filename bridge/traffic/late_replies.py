"""Getting back in step where replies carry no number. No I/O, and no clock of its own.

A request that timed out may still be answered, so its reply is a debt. A unit answers in order, though it may skip:

    a reply that fits no debt                  is the current request's, and cancels every debt
    one that fits a debt                       pays it, and cancels those before it; it is not trusted
    one that fits only debts that asked the    is as good as the current request's, which becomes a debt in their place
      very same: a retry, or the same write
    a whole timeout of quiet after a reply     the unit has nothing more to say

A stall may have any length, so debts stand for as long as the unit is silent. They lapse some time after it has spoken.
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
    DOUBTED = enum.auto()  # it could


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
class Account:
    """What one unit owes, oldest first."""

    debts: list[Asked] = attrs.Factory(list)
    incomplete: bool = False  # it owes more than the list holds, so replies cannot be counted off
    span: float = 0.0  # TIMEOUTS_REMEMBERED of its timeouts
    added: float = 0.0
    ends: float = math.inf


class LateReplies:
    """By the key that a reply has, which is its unit. `owed` holds no account without debts."""

    def __init__(self) -> None:
        self.owed: dict[Hashable, Account] = {}

    def add(self, key: Hashable, asked: Asked, timeout: float, now: float, garbled: int = 0) -> None:
        """`garbled` replies came while it waited: they paid something, though they cannot say what."""
        account = self._account(key, now)
        debts = [*account.debts, asked][0 if account.incomplete else garbled :]
        account.span, account.added, account.ends = TIMEOUTS_REMEMBERED * timeout, now, math.inf
        account.incomplete |= len(debts) > _MOST
        self._keep(key, account, debts[-_MOST:])

    def cancel(self, key: Hashable) -> None:
        self.owed.pop(key, None)

    def judge(self, key: Hashable, body: bytes, current: Asked | None, now: float) -> Verdict:
        account = self._account(key, now)
        account.ends = min(account.ends, now + account.span)
        debts = account.debts
        answered = current if current and current.fits(body) else None
        # It can shift no value, and a write that is doubted fails: one lost frame must not cost a write hours later.
        harmless = answered and answered.exchange.parse(body) == b"" and now >= account.added + account.span
        if account.incomplete:
            return Verdict.TRUSTED if harmless else Verdict.DOUBTED if answered else Verdict.OLD
        fitting = [each for each in debts if each.fits(body)]
        if not fitting:
            self._keep(key, account, [] if answered else debts)
            return Verdict.TRUSTED
        rest = debts[debts.index(fitting[0]) + 1 :]
        if answered and (harmless or all(answered.repeats(each) for each in fitting)):
            self._keep(key, account, [*rest, answered])
            return Verdict.TRUSTED
        self._keep(key, account, rest)
        return Verdict.DOUBTED if answered else Verdict.OLD

    def _account(self, key: Hashable, now: float) -> Account:
        account = self.owed.get(key)
        return account if account and now < account.ends else Account()

    def _keep(self, key: Hashable, account: Account, debts: list[Asked]) -> None:
        account.debts = debts
        if debts:
            self.owed[key] = account
        else:
            self.cancel(key)
