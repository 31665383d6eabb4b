"""Work that ends in a callback.

A step is a function of a `Caller` and a `done` callback. It is prepared once, and run for every request that needs it.
It calls `done` exactly once, at once or later, from whichever task has the result. That keeps Trio's scheduler out of
the request path.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import attrs
import trio

from protocols.model import Cause, Fault, Native, Result

PATIENCE = 5.0  # The bridge's own requests may wait this many seconds for their link.
GONE = Fault(Cause.UNANSWERED, "the client has gone")


@attrs.define(eq=False)
class Caller:
    """On whose behalf a step runs. A link serves its callers in rotation, so that none can starve the others."""

    name: str
    background: bool = False  # It is the bridge's own polling, all of which counts as one caller.
    gone: bool = False  # Setting this withdraws its requests that have not been sent.
    deadline: float = math.inf  # A request that has not been sent by this time is refused.
    number: int = 0  # A client gets the lowest number that no other client of its server has.
    push: Callable[[int, Native], None] = lambda unit, message: None
    urgent: bool = False  # Its writes make something safe, and go before all others.
    insists: bool = False  # This is its last chance, so even a unit that is backed off is tried.
    due: float | None = None  # For a poll, this is when its next cycle begins.
    period: float = math.inf  # This is the period of the poll, or of the transfer that writes.
    answered: float = math.inf  # When a device first gave it data.
    retry: Callable[[], None] | None = None  # The link calls this when a write that failed may be tried again.


Done = Callable[[Result], None]
Step = Callable[[Caller, Done], None]
Deliver = Callable[[list[tuple[int, Result]]], None]
# A step that serves some of a list of reads or writes. It delivers each result with its position in that list.
TransactionStep = Callable[[Caller, Deliver], None]


def transaction_of(number: int, step: Step) -> TransactionStep:
    return lambda caller, deliver: step(caller, lambda result: deliver([(number, result)]))


# The released names, which outside code may use.
Trip = TransactionStep
trip_of = transaction_of


def constant(result: Result) -> Step:
    return lambda caller, done: done(result)


def then(step: Step, convert: Callable[[bytes], Result]) -> Step:
    def run(caller: Caller, done: Done) -> None:
        step(caller, lambda result: done(result if isinstance(result, Fault) else convert(result)))

    return run


def sequence(steps: Sequence[Step], join: Callable[[list[bytes]], Result] = b"".join, *, commits: bool = False) -> Step:
    """One step after another, up to the first fault.

    With `commits`, the rest follows the first even if the client goes: half a write is worse than all or none.
    """
    if len(steps) == 1 and join == b"".join:
        return steps[0]

    def run(caller: Caller, done: Done) -> None:
        parts: list[bytes] = []
        looping = False

        def advance() -> None:
            # A loop, not recursion: thousands of steps may finish at once.
            nonlocal looping
            looping = True
            while (at := len(parts)) < len(steps):
                asker = caller
                if commits and at:
                    asker = Caller(caller.name, caller.background, deadline=trio.current_time() + PATIENCE)
                steps[at](asker, collect)
                if len(parts) == at:
                    looping = False
                    return
            done(join(parts))

        def collect(result: Result) -> None:
            if isinstance(result, Fault):
                done(result)
                return
            parts.append(result)
            if not looping:
                advance()

        advance()

    return run


def in_turn(trips: Sequence[TransactionStep]) -> TransactionStep:
    """Run transactions one after another, and deliver all their results together."""

    def run(caller: Caller, deliver: Deliver) -> None:
        found: list[tuple[int, Result]] = []

        def collect(done: Done, results: list[tuple[int, Result]]) -> None:
            found.extend(results)
            done(b"")

        def step_of(transaction: TransactionStep) -> Step:
            return lambda caller, done: transaction(caller, partial(collect, done))

        sequence([step_of(transaction) for transaction in trips])(caller, lambda result: deliver(found))

    return run


async def perform(step: Step, caller: Caller) -> Result:
    """Run a step from ordinary async code. If that is cancelled, what has not been sent never is."""
    results: list[Result] = []
    finished = trio.Event()

    def done(result: Result) -> None:
        results.append(result)
        finished.set()

    caller = attrs.evolve(caller)
    await trio.lowlevel.checkpoint_if_cancelled()
    step(caller, done)
    try:
        await finished.wait()
    finally:
        caller.gone = True
    return results[0]


def next_tick(origin: float, period: float) -> float:
    """The next multiple of `period` after `origin`. Ticks do not drift, and missed ones are skipped."""
    return origin + (math.floor((trio.current_time() - origin) / period + 1e-6) + 1) * period
