"""A planned read transaction that says which reads it serves, and whether their data came in one reply."""

from collections.abc import Callable

import attrs

from bridge.steps import Caller, Deliver


@attrs.frozen(eq=False)
class Fetch:
    """One planned transaction, as a `TransactionStep`.

    `run` calls its first `Deliver` if one reply gave all the results. If the device would not take the transaction, and
    the parts were read one by one, it calls the second: those results are from different moments.
    """

    numbers: frozenset[int]  # These are the positions of the reads that it serves.
    run: Callable[[Caller, Deliver, Deliver], None]

    def __call__(self, caller: Caller, deliver: Deliver) -> None:
        self.run(caller, deliver, deliver)
