"""One piece of work for a link. An `Order` says what to ask, and a `Job` is one run of it for one caller.

A read is one exchange of a request and a reply. A write may take several: one for each part if it is too large, or a
read and then a write if it changes some bits of a register. Each sending of an exchange is called a try.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

import attrs

from bridge.devices.spec import DeviceSpec
from bridge.steps import GONE, Caller, Done
from bridge.traffic.budget import Permit
from bridge.traffic.unit import Unit
from bridge.traffic.write_history import Rank, Value
from protocols.adapter import Exchange, Steps
from protocols.model import Cause, Fault, Read, Result, Write

_EXPIRED = Fault(Cause.EXPIRED, "the request waited too long for the link, and was not sent")
_BROADCAST = Fault(Cause.UNANSWERED, "a broadcast has no reply")


@attrs.define(eq=False)  # It is never changed, but a frozen class takes three times as long to make.
class Order:
    """What is prepared once, and used again for every poll or client's request that asks the same."""

    device: DeviceSpec
    unit: Unit
    key: Hashable  # the same for requests that a unit would ignore alike
    exchange: Exchange | None = None  # a plain write's exchanges come from its driver, one by one
    read: Read | None = None
    changes: Sequence[Write] = ()  # what it writes, where that is known
    writes: bool = False
    retries: int = 0
    limit: int = 0  # how large a read may grow by sharing; 0 if it must go alone
    cached: bool = False
    exclusive: bool = False  # it may read, change and write, so nothing else may use the link meanwhile
    probe: Read | None = None  # its read, if the bridge may repeat that by itself
    is_probe: bool = False
    parts: Sequence[Write] = ()  # the separate values that it carries, by which a new command is told from a repeat
    is_login: bool = False

    @classmethod
    def reading(
        cls,
        spec: DeviceSpec,
        unit: Unit,
        read: Read,
        *,
        retries: int | None = None,
        limit: int = 0,
        cached: bool = False,
    ) -> "Order":
        exchange, retries = spec.driver.read(read), spec.options.retries if retries is None else retries
        probe = read if spec.may_read_unasked(read) else None
        return cls(spec, unit, exchange.body, exchange, read, retries=retries, limit=limit, cached=cached, probe=probe)

    @classmethod
    def writing(cls, spec: DeviceSpec, unit: Unit, write: Write, *, parts: Sequence[Write] = ()) -> "Order":
        partly = write.mask is not None or bool((write.start | write.size) % write.area.grain)
        key = write.area, write.start, write.size
        return cls(spec, unit, key, changes=(write,), writes=True, exclusive=partly, parts=parts or (write,))

    @classmethod
    def sending(
        cls,
        spec: DeviceSpec,
        unit: Unit,
        exchange: Exchange,
        changes: Sequence[Write] = (),
        *,
        parts: Sequence[Write] = (),
    ) -> "Order":
        """A native message, or a frame of several blocks."""
        if not exchange.writes:
            return cls(spec, unit, exchange.body, exchange, retries=spec.options.retries)
        key = tuple((each.area, each.start, each.size) for each in changes or parts) or exchange.body[:1]
        return cls(spec, unit, key, exchange, changes=changes, writes=True, parts=parts or changes)

    @classmethod
    def prompting(cls, spec: DeviceSpec, unit: Unit) -> "Order":
        """The probe of a locked unit. It asks nothing, and only fetches a turn for the login."""
        return cls(spec, unit, "prompt", is_probe=True)

    @property
    def commands(self) -> bool:
        """Whether it is a write, or a read that a write waits for."""
        return self.writes or bool(self.parts)

    def values(self) -> Iterator[tuple[Hashable, bytes]]:
        """Each place that it commands, with its data."""
        for part in self.parts:
            yield (self.writes, part.area, part.start, part.size, part.mask), part.data
        if self.exchange and not self.parts:
            yield self.key, self.exchange.body

    def describe(self) -> str:
        if self.read:
            return f"a read of {self.device.show(self.read)}"
        return f"a write to {self.device.show(self.changes[0])}" if self.changes else "one of the requests"


@attrs.define(eq=False)
class Job:
    """Invariant: `done` is called exactly once.

    `prepare` and `step` return the job's result if it is over, and None if it has an exchange to send.
    """

    order: Order
    caller: Caller
    done: Done
    queued: float
    deadline: float = math.inf  # It is refused if it has not been sent by then.
    asked: float = 0.0  # The request left no sooner than this, so its data is no older.
    sent: float = 0.0  # It left no later than this, so its timeout starts here. The process may stall between the two.
    due: float = 0.0  # when its timeout ends
    exchange: Exchange = attrs.field(init=False, repr=False)  # the one to send next, or the one in flight
    steps: Steps | None = None
    entry: "tuple[int, int, Job] | None" = None  # its place among the waiting reads
    waiting: bool = False
    begun: bool = False  # part of a write has left, so the rest must follow
    bad: Fault | None = None  # what was wrong with the reply that came, if one did
    ambiguous: bool = False  # a reply has come for this try, but it may be an earlier request's
    attempts: int = 0  # failed tries of the present exchange
    restarts: int = 0  # how often its steps have begun again, on a new connection
    ambiguities: int = 0  # tries that ended with an ambiguous reply
    garbled: int = 0  # frames with a bad checksum that came during this try
    epoch: int = 0  # How many writes had been queued for its unit. Only reads with the same count are joined.
    generation: int = 0  # The cache's when it was sent. Its data is not stored if the cache has been changed since.
    gave_way: int = 0  # For how many silences of its unit it has already let other units' polls go first.
    let_by: float = -1.0  # It has already let another write pass after the part that was sent at this time.
    rank: Rank = Rank.REPEAT
    untried: Sequence[Value] = ()  # its values that are new
    permit: Permit | None = None  # if it is expected to fail, and may be sent all the same

    def why_unwanted(self) -> Fault:
        """For a job whose caller has gone, or whose deadline has passed."""
        return GONE if self.caller.gone else self.bad or _EXPIRED

    def mark_tried(self) -> None:
        for value in self.untried:
            value.tried = True

    @property
    def may_time_out(self) -> bool:
        """Whether a timeout is likely: its unit has just kept silent, or has ignored this request before."""
        liveness = self.order.unit.liveness
        if not liveness.troubled:
            return False
        failure = liveness.known_failure(self.order.key)
        return bool(liveness.silences or (failure and not failure.refused))

    def prepare(self) -> Result | None:
        order = self.order
        if order.exchange:
            self.exchange = order.exchange
        elif not self.steps:
            if not order.changes:  # It has fetched a turn for the login, which is done.
                return b""
            self.steps = order.device.driver.write(order.changes[0])
            return self.step(None)
        return None

    def step(self, data: bytes | None) -> Result | None:
        """Go on to a write's next exchange, given the reply to its last."""
        broadcast, result = self.order.unit.broadcast, b""
        try:
            if self.steps:
                self.exchange, self.attempts = next(self.steps) if data is None else self.steps.send(data), 0
                if broadcast and not self.exchange.writes:
                    return Fault(Cause.FUNCTION, "a broadcast cannot read, change and write; set mask_write")
                return None
        except StopIteration as end:
            result = end.value
        acknowledged = self.steps and self.order.device.options.ack_broadcast
        return _BROADCAST if broadcast and not (result or acknowledged) else result

    def start_over(self) -> bool:
        """Begin a write again, if it has only read so far and was about to repeat a read. Returns whether it does."""
        order = self.order
        if self.begun or order.unit.login or not self.attempts or self.restarts >= order.device.options.retries:
            return False
        self.steps = order.device.driver.write(order.changes[0])
        self.exchange, self.restarts = next(self.steps), self.restarts + 1
        return True

    @property
    def patience(self) -> float:
        """How long the reply to its exchange may take."""
        device, exchange = self.order.device, self.exchange
        return device.options.timeout + device.wire_time(len(exchange.body), exchange.reply_size) + device.link.silence

    @property
    def may_retry(self) -> bool:
        """Whether a failed try is repeated. The read before a change of some bits is, like any other read."""
        order = self.order
        retries = order.device.options.retries if order.writes else order.retries
        return not (self.exchange.writes or order.unit.liveness.known_failure(order.key)) and self.attempts <= retries
