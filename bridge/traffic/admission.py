"""Keeps a link for the units that work, and still tries those that fail. No I/O, and no clock of its own.

A request that is expected to fail (see liveness.py) may only be sent with a permit from a budget (see budget.py):

    the last try was     reads               writes
    silent or damaged    a tenth of the link a fifth of the link
    refused              half of that tenth  half of that fifth

A refusal is quick and a timeout is slow, so they wait in separate lines; otherwise a mistyped address would stand in
the way of a dead unit's probe. Without a permit a request fails at once, with the fault that it met the last time.

A dead unit's reads all fail at once. The link probes the unit by itself, so it is found whoever asks for it.
While no unit on the link works, there is nobody to protect, so reads get half of the link and writes all of it.

A failing write is ranked by its value (see write_history.py):

- A new command goes first, and may borrow two tries. It is a fallback, the 0 of a status bit, or a new value for a
  place where the old one had stood still.
- A value that keeps moving takes turns with the other units. When it comes to rest, it is a command again.
- A value that was tried in vain takes turns too, and first waits between FIRST_WAIT and LONGEST_WAIT.

A client cannot wait for a turn. So its new command may take its unit's next turn ahead of time, and its new value is
always sent to a place that only refused the last one. MQTT commands and the console count as clients.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial

from bridge.traffic.budget import BORROWS, Permit, RetryBudget, Ticket
from bridge.traffic.job import Job
from bridge.traffic.liveness import LEAST_LIMIT, Attempt, Change, Failure, limit_for
from bridge.traffic.outcome import HEARD, Meaning
from bridge.traffic.unit import Unit
from bridge.traffic.units import Units
from bridge.traffic.write_history import Rank, rank_of
from protocols.model import Fault

log = logging.getLogger(__name__)
READ_SHARE, WRITE_SHARE = 0.1, 0.2
IDLE_READ_SHARE, IDLE_WRITE_SHARE = 0.5, 1.0  # while no unit on the link works
FIRST_WAIT, LONGEST_WAIT = 1.0, 16.0  # before a repeat; it doubles only where the unit answers other requests
_REFUSALS_BURST = 0.25  # seconds of the link
# A client that scans 247 absent units leaves a permit for each. Its next scan may use only so many of them at once.
_CLIENTS_BURST = 12
_NEW_AGAIN = 60.0  # a client that gives the same value after so long gives a new command
_PROBE = object()  # the key of a dead unit's ticket


class Admission:
    """A job holds a permit from `refusal` until `served`, `failed` or `withdrawn` settles it.

    `calls` holds what is to be called before the next request leaves, in order.
    """

    def __init__(self, units: Units, probe: Callable[[Unit], None], wake: Callable[[float], None]) -> None:
        self.calls: deque[Callable[[], None]] = deque()
        self._units, self._probe = units, probe
        self._longest_try = 0.0
        self._idle = False
        self._reads = reads = RetryBudget(READ_SHARE, wake)
        self._writes = writes = RetryBudget(WRITE_SHARE, wake)
        self._budgets = {  # by whether the request writes, and whether it was refused
            (True, False): writes,
            (True, True): RetryBudget(WRITE_SHARE / 2, wake, burst=_REFUSALS_BURST, within=writes),
            (False, False): reads,
            (False, True): RetryBudget(READ_SHARE / 2, wake, burst=_REFUSALS_BURST, within=reads),
        }

    def check_invariants(self) -> None:
        for budget in self._budgets.values():
            budget.check_invariants()
        for unit in self._units.known.values():
            unit.liveness.check_invariants()

    def adopt(self, removed: list[Unit], now: float) -> None:
        """The link's devices have changed."""
        self._longest_try = max(spec.failed_try for spec in self._units.devices)
        for budget in self._budgets.values():
            budget.longest_try = self._longest_try
            for unit in removed:
                budget.release(unit, now)
        for unit in self._units.known.values():
            unit.liveness.forget_asked()
        self._review_link(now)

    def may_have_restarted(self) -> None:
        """Any unit may have: the connection was lost."""
        self.calls += (unit.may_have_restarted for unit in self._units.known.values())

    def reconnected(self, now: float) -> None:
        for budget in self._budgets.values():
            budget.reset(now)
        for unit in self._units.known.values():
            self.keep_probing(unit, now)

    @property
    def due(self) -> float:
        return min(budget.due for budget in self._budgets.values())

    def serve(self, now: float) -> None:
        for budget in self._budgets.values():
            if now >= budget.due:
                budget.serve(now)

    # Before a request

    def rank(self, job: Job, now: float) -> None:
        """For every job that carries values, since a unit may fail at any time."""
        caller, quick = job.caller, self._longest_try / WRITE_SHARE
        if caller.period < math.inf:
            quick = max(quick, 1.5 * caller.period)
        new_after = math.inf if caller.background else _NEW_AGAIN
        job.untried = job.order.unit.history.offer(job.order.values(), now, quick, new_after=new_after)
        job.rank = rank_of(job.untried, now, quick, urgent=caller.urgent)

    def refusal(self, job: Job, now: float) -> Fault | None:
        """None if the job may be sent."""
        order, caller = job.order, job.caller
        unit = order.unit
        if not (failure := unit.liveness.known_failure(order.key)):
            return None
        if unit.liveness.dead and not (order.commands or order.is_probe):
            if order.probe and (caller.background or unit.liveness.heard > -math.inf):  # a client may be scanning
                unit.liveness.add_probe(order.key, order.probe)
            if self._units.can_probe(unit):
                self.keep_probing(unit, now)
                return failure.last.fault
        if job.attempts:  # its retry is not worth a turn
            return job.bad or failure.last.fault
        # A remembered refusal would be false news about a value that is new, and a client cannot be called back.
        is_clients_new_value = job.rank is not Rank.REPEAT and not caller.background
        # After a reply that might have been a late one, the unit is there, and the second sending ends the same try.
        if job.permit and job.permit.has_lapsed and not (is_clients_new_value or job.ambiguities):
            job.permit = None
        if job.permit or caller.insists or (is_clients_new_value and failure.refused):
            return None
        budget, ticket = self._budgets[order.commands, failure.refused], self._ticket(job, failure, now)
        job.permit = budget.admit(ticket, now)
        if not job.permit and is_clients_new_value and job.rank is Rank.COMMAND:
            job.permit = self._ahead_of_turn(unit, budget, ticket, now)
        return None if job.permit else failure.last.fault

    def _ahead_of_turn(self, unit: Unit, budget: RetryBudget, ticket: Ticket, now: float) -> Permit | None:
        """A client may stop every drive at once, so each failing unit may have one turn in a round ahead of time."""
        failing = sum(each.liveness.troubled for each in self._units.known.values())
        if now < unit.borrowed_at + failing * self._longest_try / WRITE_SHARE:
            return None
        most_for_commands = BORROWS[Rank.COMMAND] + 1  # the try whose turn it was, and those that may be borrowed
        if permit := budget.admit(ticket, now, borrows=most_for_commands + failing):
            unit.borrowed_at = now
        return permit

    def _ticket(self, job: Job, failure: Failure, now: float) -> Ticket:
        order = job.order
        if order.is_probe:
            return self._probe_ticket(order.unit, failure, now)
        # Several scaled points may share the factor that is read for them.
        key = order.key if order.writes or not order.parts else (order.key, order.parts[0].start)
        ticket = Ticket(order.unit, key, job.rank, failure.last.cost, now)
        ticket.unpaid_borrows = math.inf if job.caller.background else _CLIENTS_BURST
        ticket.stood = max((each.stood for each in job.untried), default=0.0)
        ticket.retry = job.caller.retry if order.commands else None
        if job.rank is Rank.REPEAT and not failure.refused:
            doublings = min(max(failure.tries_over_limit, 0), 16) if order.unit.liveness.working else 0
            ticket.not_before = _ended(failure) + min(FIRST_WAIT * 2**doublings, LONGEST_WAIT)
        return ticket

    def _probe_ticket(self, unit: Unit, failure: Failure, now: float) -> Ticket:
        not_before = unit.last_probed + FIRST_WAIT
        rank = Rank.MOVING if not_before == -math.inf else Rank.REPEAT
        return Ticket(unit, _PROBE, rank, failure.last.cost, now, not_before, retry=partial(self._probe, unit))

    def keep_probing(self, unit: Unit, now: float) -> None:
        if not unit.prober and (death := unit.liveness.known_failure(_PROBE)) and self._units.can_probe(unit):
            self._reads.enqueue(self._probe_ticket(unit, death, now), now)

    # After it

    def served(self, job: Job, now: float) -> None:
        order = job.order
        unit = order.unit
        was_failing = unit.liveness.known_failure(order.key)
        change = unit.liveness.served(order.key, order.probe, now, writes=order.writes)
        self.withdrawn(job, now)
        for budget in self._budgets.values() if was_failing else ():
            budget.cancel(unit, order.key, now)
        self._act_on(change, unit, now)

    def heard(self, job: Job, now: float) -> None:
        """The unit has replied, and the job goes on."""
        unit = job.order.unit
        self._act_on(unit.liveness.answered(None, now), unit, now)

    def failed(self, job: Job, meaning: Meaning, fault: Fault, cost: float, now: float, login: Hashable = None) -> None:
        """`login` is the key of the login, if that was sent in the job's turn. The job is then not to blame."""
        order = job.order
        unit, liveness = order.unit, order.unit.liveness
        limit = LEAST_LIMIT if order.writes and not login else limit_for(order.device.options.retries)
        # Somebody else may make the very read that a waiting probe was about to make.
        is_probe = order.is_probe or bool(unit.prober and order.read == unit.probe_read)
        attempt = Attempt(order.key, meaning, fault, job.sent, cost, limit, order.writes, is_probe)
        if login:
            attempt = Attempt(login, meaning, fault, job.sent, cost, limit, is_login=True)
        change = liveness.failed(attempt, now, partial(self._units.may_probe, unit))
        if Change.BACKED_OFF in change and not (login or liveness.speaks_for_the_unit(order.key)):
            what = f"answers, but not {order.describe()}; that is asked only now and then"
            log.warning("%s: %s", unit.health.name, what)
        self._act_on(change, unit, now)
        job.mark_tried()
        if job.permit:
            job.permit.settle(cost, now)
            job.permit = None
        if meaning not in HEARD:
            unit.condition.missed = now
            if not liveness.dead:
                self._probe(unit)
        failure = liveness.known_failure(order.key)
        probed = liveness.dead and not order.commands and self._units.can_probe(unit)
        if failure and not failure.refused and not probed and not order.is_probe:
            job.rank = Rank.REPEAT
            (self._writes if order.commands else self._reads).enqueue(self._ticket(job, failure, now), now)

    def withdrawn(self, job: Job, now: float) -> None:
        if job.permit:
            job.permit.settle(0, now)
            job.permit = None

    def _act_on(self, change: Change, unit: Unit, now: float) -> None:
        if Change.MAY_HAVE_RESTARTED in change:
            self.calls.append(unit.may_have_restarted)
        if Change.DIED in change:
            # The verdict may rest on a few bad ranges. If another read is left to try, it need not wait.
            unit.last_probed = (
                -math.inf if unit.liveness.has_untried_read(partial(self._units.may_probe, unit)) else now
            )
            self.keep_probing(unit, now)
        elif Change.RETURNED in change:
            for budget in self._budgets.values():
                self.calls += budget.release(unit, now)
        self._review_link(now)

    def _review_link(self, now: float) -> None:
        was_idle, self._idle = self._idle, not any(unit.liveness.working for unit in self._units.known.values())
        if self._idle != was_idle:
            self._reads.set_share(IDLE_READ_SHARE if self._idle else READ_SHARE, now)
            self._writes.set_share(IDLE_WRITE_SHARE if self._idle else WRITE_SHARE, now)


def _ended(failure: Failure) -> float:
    return failure.last.sent + failure.last.cost
