"""One piece of work for a link."""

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


@attrs.define(eq=False)  # never changed; a frozen one takes three times as long to make
class Order:
    """The part of a job that is prepared once."""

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
    """An order, run once for one caller. Its methods return the result if the job is over, and else None."""

    order: Order
    caller: Caller
    done: Done
    queued: float
    deadline: float = math.inf  # for being sent
    asked: float = 0.0  # it left no sooner than this, which dates its data
    sent: float = 0.0  # and no later than this, which starts its timeout; a stall may lie between them
    due: float = 0.0
    exchange: Exchange = attrs.field(init=False, repr=False)  # the one to send next, or the one in flight
    steps: Steps | None = None
    entry: "tuple[int, int, Job] | None" = None  # its place among the waiting reads
    waiting: bool = False
    begun: bool = False  # part of a write has left, so the rest must follow
    bad: Fault | None = None  # what was wrong with the reply that came, if one did
    ambiguous: bool = False  # a reply has come for this try, but it may be an earlier request's
    attempts: int = 0
    ambiguities: int = 0
    garbled: int = 0
    epoch: int = 0  # of its unit's queued writes
    generation: int = 0  # of its unit's cache
    gave_way: int = 0  # to other polls, for this many silences of its unit
    let_by: float = -1.0  # another write, after the part that was sent at this time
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
        """Whether it is likely to: its unit has just kept silent, or has ignored this request before."""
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

    @property
    def patience(self) -> float:
        """How long the reply to its exchange may take."""
        device, exchange = self.order.device, self.exchange
        return device.options.timeout + device.wire_time(len(exchange.body), exchange.reply_size) + device.link.silence

    @property
    def may_retry(self) -> bool:
        """After a try that failed. A write's own read, before it changes some bits, is retried like any other."""
        order = self.order
        retries = order.device.options.retries if order.writes else order.retries
        return not (self.exchange.writes or order.unit.liveness.known_failure(order.key)) and self.attempts <= retries
