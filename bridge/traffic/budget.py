"""A share of a link's time for tries that are expected to fail. No I/O, and no clock of its own.

The budget is a leaky bucket. A try pours in the seconds that it takes from the link, and with a share of one tenth a
second drains away in ten. A try may begin while the bucket is empty; a new value may also borrow.

A request that finds no room is refused at once, and leaves a *ticket*. When the ticket's turn comes it becomes a
*permit*: the try is paid for in advance, and waits for that request to be made again. So it does not matter who asks
most often, or first. A ticket with a `retry` has its request made at once.

Turns go to commands first, the one whose old value had stood longest at the front, and then round the units.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable

import attrs

from bridge.traffic.write_history import Rank

BORROWS = {Rank.COMMAND: 2, Rank.MOVING: 1, Rank.REPEAT: 0}  # tries ahead of the budget
_MOST = 4096  # tickets, and permits for one unit
_PATIENCE = 60.0  # for how long, at least, a better rank can keep a ticket waiting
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


@attrs.define(eq=False)
class Permit:
    budget: "RetryBudget"
    rank: Rank
    paid: float  # seconds of the link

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
        self._share, self._wake, self._burst, self._within = share, wake, burst, within
        self._level = self._level_at = 0.0
        self._tickets: dict[tuple[Hashable, Hashable], Ticket] = {}
        self._ranks: Counter[Rank] = Counter()
        self._permits: dict[Hashable, dict[Hashable, Permit]] = {}
        self._last_turns: dict[Hashable, float] = {}
        self._served_at = -math.inf
        self.due = math.inf  # `serve` has nothing to do before this

    def check_invariants(self) -> None:
        assert +self._ranks == Counter(ticket.rank for ticket in self._tickets.values())
        assert not any(key in self._permits.get(unit, ()) for unit, key in self._tickets)
        assert self.due < math.inf or not self._tickets

    def set_share(self, share: float, now: float) -> None:
        self.charge(0, now)
        self._share = share
        self._look_again(now)

    def charge(self, seconds: float, now: float) -> None:
        drained = max(now - self._level_at, 0) * self._share
        self._level, self._level_at = max(max(self._level - drained, 0) + seconds, 0), now
        if self._within:
            self._within.charge(seconds, now)
        if seconds < 0:
            self._look_again(now)

    def _opens_at(self, borrows: int) -> float:
        credit = self._burst * (borrows + 1) if self._burst else self.longest_try * borrows
        return self._level_at + (self._level - credit) / self._share

    def last_turn(self, unit: Hashable) -> float:
        return self._last_turns.get(unit, -math.inf)

    def _look_again(self, when: float) -> None:
        if self._tickets:
            self.due = min(self.due, max(when, self._served_at + _BETWEEN_TURNS))
            self._wake(self.due)

    # Requests

    def admit(self, ticket: Ticket, now: float, *, borrows: int = 0) -> Permit | None:
        """Without a permit, the ticket waits. With `borrows`, it may go that many tries ahead, and before others."""
        if permit := self._held_for(ticket):
            return permit
        waiting = self._tickets.get((ticket.unit, ticket.key))
        ahead = sum(count for rank, count in self._ranks.items() if rank <= ticket.rank)
        if waiting and waiting.rank <= ticket.rank:
            ahead -= 1
        if (borrows or not ahead) and now >= max(ticket.not_before, self._opens_at(borrows or BORROWS[ticket.rank])):
            return self.grant(ticket, now)
        self.enqueue(ticket, now)
        return None

    def _held_for(self, ticket: Ticket) -> Permit | None:
        """A request with no ticket may use any of its unit's permits: writes are joined differently each time."""
        permits = self._permits.get(ticket.unit)
        if not permits:
            return None
        if ticket.key in permits or (ticket.unit, ticket.key) in self._tickets:
            return permits.pop(ticket.key, None)
        key = next((key for key, permit in permits.items() if ticket.rank <= permit.rank), ticket.key)
        return permits.pop(key, None)

    def grant(self, ticket: Ticket, now: float) -> Permit:
        """Pay for a try, whether or not there is room."""
        self._remove(ticket.unit, ticket.key)
        self._last_turns[ticket.unit] = now
        self.charge(ticket.cost, now)
        return Permit(self, ticket.rank, ticket.cost)

    def enqueue(self, ticket: Ticket, now: float) -> None:
        """A request that already waits keeps its place, and the better of its two ranks."""
        if ticket.key in self._permits.get(ticket.unit, ()):
            return
        waiting = self._tickets.get((ticket.unit, ticket.key))
        if waiting and waiting.rank <= ticket.rank:
            waiting.retry = ticket.retry or waiting.retry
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
        last_turn = self.last_turn(ticket.unit)
        permits = self._permits.setdefault(ticket.unit, {})
        if len(permits) >= _MOST:
            del permits[next(iter(permits))]
        permits[ticket.key] = self.grant(ticket, now)
        if ticket.retry:
            ticket.retry()
            if unused := permits.pop(ticket.key, None):
                unused.settle(0, now)
                self._last_turns[ticket.unit] = last_turn

    def _in_turn(self, now: float) -> list[tuple[Rank, Ticket]]:
        ready = [ticket for ticket in self._tickets.values() if ticket.not_before <= now]
        # Commands must not shut the others out for ever. Any ticket ranks with them after several whole rotations.
        rotation = len(self._tickets) * self.longest_try / self._share
        too_old = now - max(_PATIENCE, 4 * rotation)
        places: list[tuple[tuple[bool, int, float], Rank, Ticket]] = []
        seen: Counter[Hashable] = Counter()
        for ticket in sorted(ready, key=_place_within_unit):
            rank = Rank.COMMAND if ticket.since < too_old else ticket.rank
            place = self.last_turn(ticket.unit)
            if rank is Rank.COMMAND and (place <= ticket.since or ticket.rank is not Rank.COMMAND):
                place = ticket.since - ticket.stood
            seen[ticket.unit] += 1
            places.append(((rank is not Rank.COMMAND, seen[ticket.unit], place), rank, ticket))
        return [(rank, ticket) for _, rank, ticket in sorted(places, key=lambda each: each[0])]


def _place_within_unit(ticket: Ticket) -> tuple[bool, float]:
    if ticket.rank is Rank.COMMAND:
        return False, ticket.since - ticket.stood
    return True, ticket.since + (_PATIENCE if ticket.rank is Rank.REPEAT else 0.0)
