"""A share of a link's time for tries that are expected to fail. No I/O, and no clock of its own.

The budget is a leaky bucket. A try pours in the seconds that it takes from the link, and with a share of one tenth a
second drains away in ten. A try may begin while the bucket is empty; a new value may also borrow.

A request that finds no room is refused at once, and leaves a *ticket*. When the ticket's turn comes it becomes a
*permit*, which waits for that request to be made again. So it does not matter who asks most often, or first. A ticket
with a `retry` has its request made at once. A permit is paid for in advance if its request is due soon. Any other is
paid for when it is used, since it may never be.

Turns go to commands first, the one whose old value had stood longest at the front, and then round the units.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable

import attrs

from bridge.traffic.write_history import Rank

BORROWS = {Rank.COMMAND: 2, Rank.MOVING: 1, Rank.REPEAT: 0}  # tries ahead of the budget
_MOST = 4096  # tickets, and permits for one unit
_SOON = 2.0  # a request that was turned away within this, or within the time that a try takes to drain, is due soon
_LEAST_COST = 1e-4
_BETWEEN_TURNS = 0.02  # so that thousands of tickets are not sorted for every quick refusal


@attrs.define(eq=False)
class Ticket:
    unit: Hashable
    key: Hashable
    rank: Rank
    cost: float  # as expected
    since: float
    not_before: float = -math.inf
    stood: float = 0.0  # for how long a command's old value had stood
    retry: Callable[[], None] | None = None
    asked: float = -math.inf  # when its request was last turned away
    unpaid_borrows: float = math.inf  # how far it may borrow with a permit that was not paid for


@attrs.define(eq=False)
class Permit:
    budget: "RetryBudget"
    rank: Rank
    paid: float  # seconds of the link; 0 until a permit that was not paid in advance is used
    share: float = attrs.Factory(lambda self: self.budget.share, takes_self=True)

    @property
    def has_lapsed(self) -> bool:
        """It was given while no unit on the link worked, and one does now."""
        return self.share > self.budget.share

    def settle(self, cost: float, now: float) -> None:
        """The try is over. One that succeeded, or was never sent, costs nothing."""
        self.budget.charge(cost - self.paid, now)


class RetryBudget:
    """A request has a ticket or a permit, never both. `_ranks` counts the tickets.

    `wake` asks for `serve` to be called at a time. `burst` is how many seconds of the link may be spent at once. What
    is charged here is also charged to `within`.
    """

    def __init__(
        self,
        share: float,
        wake: Callable[[float], None],
        *,
        burst: float = 0.0,
        within: "RetryBudget | None" = None,
    ) -> None:
        self.longest_try = 0.0  # borrowing is counted in these, since the last try may have been another unit's
        self.share, self._wake, self._burst, self._within = share, wake, burst, within
        self._level = self._level_at = 0.0
        self._tickets: dict[tuple[Hashable, Hashable], Ticket] = {}
        self._ranks: Counter[Rank] = Counter()
        self._permits: dict[Hashable, dict[Hashable, Permit]] = {}
        self._last_turns: dict[Hashable, float] = {}
        self._served_at = self._last_command = -math.inf
        self.due = math.inf  # `serve` has nothing to do before this

    def check_invariants(self) -> None:
        assert +self._ranks == Counter(ticket.rank for ticket in self._tickets.values())
        assert not any(key in self._permits.get(unit, ()) for unit, key in self._tickets)
        assert self.due < math.inf or not self._tickets

    def set_share(self, share: float, now: float) -> None:
        self.charge(0, now)
        self.share = share
        self._look_again(now)

    def charge(self, seconds: float, now: float) -> None:
        drained = max(now - self._level_at, 0) * self.share
        self._level, self._level_at = max(max(self._level - drained, 0) + seconds, 0), now
        if self._within:
            self._within.charge(seconds, now)
        if seconds < 0:
            self._look_again(now)

    def _opens_at(self, borrows: float) -> float:
        credit = self._burst * (borrows + 1) if self._burst else (self.longest_try * borrows if borrows else 0)
        return self._level_at + (self._level - credit) / self.share

    def _look_again(self, when: float) -> None:
        if self._tickets:
            self.due = min(self.due, max(when, self._served_at + _BETWEEN_TURNS))
            self._wake(self.due)

    # Requests

    def admit(self, ticket: Ticket, now: float, *, borrows: int = 0) -> Permit | None:
        """Without a permit, the ticket waits. With `borrows`, it may go that many tries ahead, and before others."""
        if permit := self._use_permit(ticket, now):
            return permit
        ticket.asked = now
        waiting = self._tickets.get((ticket.unit, ticket.key))
        if ticket.rank is Rank.COMMAND:
            ahead = self._ranks[Rank.COMMAND] - bool(waiting and waiting.rank is Rank.COMMAND)
        else:
            ahead = len(self._tickets) - bool(waiting)
        if (borrows or not ahead) and now >= max(ticket.not_before, self._opens_at(borrows or BORROWS[ticket.rank])):
            self._permits.get(ticket.unit, {}).pop(ticket.key, None)
            return self._grant(ticket, now)
        self.enqueue(ticket, now)
        return None

    def _use_permit(self, ticket: Ticket, now: float) -> Permit | None:
        """A request with no ticket may use any of its unit's permits: writes are joined differently each time."""
        permits, key = self._permits.get(ticket.unit, {}), ticket.key
        if key not in permits and (ticket.unit, key) not in self._tickets:
            key = next((each for each, permit in permits.items() if permit.paid and ticket.rank <= permit.rank), key)
        if not (permit := permits.get(key)):
            return None
        if permit.paid:
            return permits.pop(key)
        if now < self._opens_at(ticket.unpaid_borrows):
            return None
        del permits[key]
        return self._grant(ticket, now)

    def _grant(self, ticket: Ticket, now: float) -> Permit:
        self._remove(ticket.unit, ticket.key)
        self._last_turns[ticket.unit] = now
        if ticket.rank is Rank.COMMAND:
            self._last_command = now
            self._look_again(now)
        self.charge(cost := max(ticket.cost, _LEAST_COST), now)
        return Permit(self, ticket.rank, cost)

    def enqueue(self, ticket: Ticket, now: float) -> None:
        """A request that already waits keeps its place, and the better of its two ranks."""
        if ticket.key in self._permits.get(ticket.unit, ()):
            return
        waiting = self._tickets.get((ticket.unit, ticket.key))
        if waiting and waiting.rank <= ticket.rank:
            waiting.retry, waiting.asked = ticket.retry or waiting.retry, max(ticket.asked, waiting.asked)
            return
        if waiting or len(self._tickets) < _MOST or ticket.rank is Rank.COMMAND:
            self._remove(ticket.unit, ticket.key)
            if len(self._tickets) >= 2 * _MOST:
                self._remove(*next(iter(self._tickets)))
            self._tickets[ticket.unit, ticket.key] = ticket
            self._ranks[ticket.rank] += 1
            self._look_again(max(now, ticket.not_before))

    def _remove(self, unit: Hashable, key: Hashable) -> Ticket | None:
        if ticket := self._tickets.pop((unit, key), None):
            self._ranks[ticket.rank] -= 1
        return ticket

    def cancel(self, unit: Hashable, key: Hashable, now: float) -> None:
        """The request is no longer expected to fail."""
        self._remove(unit, key)
        if permit := self._permits.get(unit, {}).pop(key, None):
            permit.settle(0, now)

    def release(self, unit: Hashable, now: float) -> list[Callable[[], None]]:
        """Forget a unit that is back, or gone. Returns the retries of its tickets."""
        tickets = [ticket for ticket in self._tickets.values() if ticket.unit == unit]
        for ticket in tickets:
            self._remove(unit, ticket.key)
        for permit in self._permits.pop(unit, {}).values():
            permit.settle(0, now)
        self._last_turns.pop(unit, None)
        return [ticket.retry for ticket in sorted(tickets, key=lambda ticket: ticket.rank) if ticket.retry]

    def reset(self, now: float) -> None:
        """The link was down, so earlier failures say little of the next try."""
        self._level = 0.0
        for ticket in self._tickets.values():
            ticket.not_before = -math.inf
        self._look_again(now)

    # Turns

    def serve(self, now: float) -> None:
        """Give permits to the tickets whose turn it is."""
        self._served_at, opens_at = now, math.inf
        for rank, ticket in self._in_turn(now):
            if self._tickets.get((ticket.unit, ticket.key)) is not ticket:  # an earlier retry has made its request
                continue
            if now < (at := self._opens_at(BORROWS[rank])):
                opens_at = min(opens_at, at)
                break
            self._give_turn(ticket, now)
            opens_at = now  # its retry may have left new tickets
        waits = (ticket.not_before for ticket in self._tickets.values() if ticket.not_before > now)
        self.due = math.inf
        self._look_again(min(opens_at, min(waits, default=math.inf)))

    def _give_turn(self, ticket: Ticket, now: float) -> None:
        last_turn = self._last_turns.get(ticket.unit, -math.inf)
        permits = self._permits.setdefault(ticket.unit, {})
        if len(permits) >= _MOST:
            del permits[next(iter(permits))]
        if not ticket.retry and now > ticket.asked + max(ticket.cost / self.share, _SOON):
            self._remove(ticket.unit, ticket.key)
            permits[ticket.key] = Permit(self, ticket.rank, 0.0)
            return
        permits[ticket.key] = self._grant(ticket, now)
        if ticket.retry:
            ticket.retry()
            if unused := permits.pop(ticket.key, None):
                unused.settle(0, now)
                self._last_turns[ticket.unit] = last_turn

    def _in_turn(self, now: float) -> list[tuple[Rank, Ticket]]:
        ready = [ticket for ticket in self._tickets.values() if ticket.not_before <= now]
        turn = self.longest_try / self.share
        round_of_tickets, round_of_units = (len(ready) + 1) * turn, len({ticket.unit for ticket in ready}) * turn

        def rank_of(ticket: Ticket) -> Rank:
            # Commands must not shut the others out for ever. A ticket ranks as a command when commands have been going
            # first for as long as one turn for every ticket would take. If its unit has had no turn at all meanwhile,
            # the time of one turn for every unit is enough.
            since = max(ticket.since, ticket.not_before)
            unit_since = max(since, self._last_turns.get(ticket.unit, -math.inf))
            is_overdue = self._last_command > min(since + round_of_tickets, unit_since + round_of_units)
            return Rank.COMMAND if is_overdue else ticket.rank

        def seniority(ticket: Ticket) -> float:
            if ticket.rank is Rank.COMMAND:
                return ticket.since - ticket.stood
            return ticket.since + (2 * round_of_tickets if rank_of(ticket) is Rank.REPEAT else 0.0)

        places: list[tuple[tuple[bool, int, float], Rank, Ticket]] = []
        seen: Counter[Hashable] = Counter()
        for ticket in sorted(ready, key=lambda ticket: (rank_of(ticket) is not Rank.COMMAND, seniority(ticket))):
            rank, last_turn = rank_of(ticket), self._last_turns.get(ticket.unit, -math.inf)
            place = seniority(ticket) if rank is Rank.COMMAND and last_turn <= ticket.since else last_turn
            seen[ticket.unit] += 1  # each unit's first ticket goes before any unit's second
            places.append(((rank is not Rank.COMMAND, seen[ticket.unit], place), rank, ticket))
        return [(rank, ticket) for _, rank, ticket in sorted(places, key=lambda each: each[0])]
