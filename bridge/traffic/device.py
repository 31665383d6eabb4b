"""A device at the far end of a link: it fits requests to the device's limits and hands them to the channel."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import attrs
import trio

from bridge.devices.base import Condition, Device
from bridge.devices.spec import DeviceSpec
from bridge.steps import Caller, Done, Step, TransactionStep, constant, sequence, then
from bridge.traffic import planner
from bridge.traffic.channel import Channel
from bridge.traffic.job import Order
from bridge.traffic.transactions import CurrentTrips, Gatherer, write_trips
from bridge.traffic.unit import Unit
from protocols import bits
from protocols.model import Area, Cause, Fault, Native, Read, Request, Result, Write

log = logging.getLogger(__name__)
_NO_BROADCAST = Fault(
    Cause.UNIT, "unit 0 on a serial line is a broadcast, which cannot read; if it is a device, set broadcast = false"
)


class WireDevice(Device):
    def __init__(self, spec: DeviceSpec, channel: Channel) -> None:
        self.spec = spec
        self.channel = channel
        self.dialect = spec.dialect

    @property
    def identity(self) -> object:
        return self.spec.machine

    def unit_for(self, asked: int | None) -> int:
        return self.spec.unit_for(asked)

    def joinable(self, area: Area) -> int:
        return self.spec.driver.limit(area, False) if self.spec.options.share_reads else 0

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        target = self.channel.units.get(self.spec, unit)
        if target.broadcast:
            return self._refuse_broadcast
        parts = planner.fetches(self.spec, read)
        steps, sizes = [self._fetcher(target, max_age, part) for part in parts], [part.size for part in parts]
        step = steps[0] if len(steps) == 1 else sequence(steps, partial(bits.join, sizes))
        if sum(sizes) == read.size:
            return step
        return then(step, lambda data: bits.take(data, read.start - parts[0].start, read.size))

    def reader_before(self, unit: int | None, read: Read, commands: Sequence[Write]) -> Step:
        target, fetch, *more = self.channel.units.get(self.spec, unit), *planner.fetches(self.spec, read)
        if target.broadcast or more:
            return self.reader(unit, read)
        ask = partial(self.channel.submit, attrs.evolve(Order.reading(self.spec, target, fetch), parts=commands))
        return then(ask, lambda data: bits.take(data, read.start - fetch.start, read.size))

    def _refuse_broadcast(self, caller: Caller, done: Done) -> None:
        log.warning("%s: %s", self.spec.name, _NO_BROADCAST.detail)
        done(_NO_BROADCAST)

    def count_fetches(self, read: Read) -> int:
        return len(planner.fetches(self.spec, read))

    def _fetcher(self, unit: Unit, max_age: float, read: Read) -> Step:
        """One transaction, unless the cache has the answer."""
        spec = self.spec
        # With a limit of one bit, it is shared only with reads of exactly the same range.
        limit = 1 if read in spec.read_whole else spec.driver.limit(read.area, False)
        order = Order.reading(spec, unit, read, limit=limit if spec.options.share_reads else 0, cached=max_age > 0)
        ask = partial(self.channel.submit, order)
        if not max_age:
            return ask

        def recall(caller: Caller, done: Done) -> None:
            data = unit.cache.get(read, trio.current_time() - max_age)
            if data is None:
                ask(caller, done)
            else:
                unit.cache_hits += 1
                done(data)

        return recall

    def gatherer(
        self, unit: int | None, reads: Sequence[Read], max_age: float = 0.0
    ) -> Callable[[], Sequence[TransactionStep]]:
        target = self.channel.units.get(self.spec, unit)
        if target.broadcast or not self.spec.options.share_reads:
            return super().gatherer(unit, reads, max_age)
        fetcher, reader = partial(self._fetcher, target, max_age), partial(self.reader, unit, max_age=max_age)
        gatherer = Gatherer(self.spec, target, self.channel.submit, reads, fetcher, reader, blocks=not max_age)
        return CurrentTrips(gatherer, target)

    def writer(self, unit: int | None, write: Write) -> Step:
        return partial(self.channel.submit, Order.writing(self.spec, self.channel.units.get(self.spec, unit), write))

    def writers(self, unit: int | None, writes: Sequence[Write]) -> Sequence[TransactionStep]:
        return write_trips(self.spec, self.channel.units.get(self.spec, unit), self.channel.submit, writes)

    def takes_as_broadcast(self, asked: int | None) -> bool:
        return self.spec.options.unit is None and self.channel.units.get(self.spec, asked).broadcast

    def native_of(self, unit: int | None, request: Request) -> Native | None:
        message, fault = request.verbatim, request.fault
        if not message or message.dialect != self.dialect:
            return request.native
        if self.spec.driver.takes_verbatim:
            # A regular broadcast goes as a write, which ack_broadcast can answer.
            return message if fault or not self.channel.units.get(self.spec, unit).broadcast else request.native
        if fault and not request.native:
            advice = "if the device takes such requests, set verbatim = true"
            log.warning("%s: %s", self.spec.name, f"a request was refused, since {fault.detail}; {advice}")
        return request.native

    def passer(self, unit: int | None, message: Native) -> Step:
        target, exchange = self.channel.units.get(self.spec, unit), self.spec.driver.native(message)
        if isinstance(exchange, Fault):
            return constant(exchange)
        if target.broadcast and not message.writes:
            return self._refuse_broadcast
        operations = self.spec.driver.operations(message) if message.writes else ()
        parts = [each for each in operations if isinstance(each, Write)]
        return partial(self.channel.submit, Order.sending(self.spec, target, exchange, parts=parts))

    def instead_of(self, message: Native, max_age: float) -> Sequence[Read | Write]:
        # A message is planned like any other request if it is too large for the device, or if it is a read that the
        # cache (`max_age`) or a `read_whole` range must serve. Otherwise it is passed on as it is.
        spec = self.spec
        found = spec.driver.operations(message)
        size = sum(each.size for each in found)
        too_large = any(size > spec.driver.limit(each.area, message.writes) for each in found)
        too_large |= bool(found) and isinstance(spec.driver.native(message), Fault)  # as by its frame's length
        planned = max_age or any(whole.overlaps(each) for whole in spec.read_whole for each in found)
        return found if too_large or (planned and not message.writes) else ()

    def condition(self, unit: int | None) -> Condition:
        return self.channel.units.get(self.spec, unit).condition

    def mode_reader(self, max_age: float = 0.0) -> Step | None:
        if not (read := self.spec.mode_read):
            return None
        unit, ask = self.channel.units.get(self.spec, None), self.reader(None, read)

        def step(caller: Caller, done: Done) -> None:
            began = trio.current_time()

            def take(result: Result) -> None:
                if isinstance(result, bytes):
                    unit.mode_was_read(mode := self.spec.driver.mode_of(result), began)
                    if max_age:  # The cache may hold what another server's clients read during a STOP that is over.
                        unit.cache.drop(None)
                    done((mode or "").encode())
                else:
                    done(Fault(result.cause, f"cannot tell RUN from STOP by {self.spec.show(read)}: {result.detail}"))

            if unit.condition.mode and began - unit.mode_read_at < max_age:
                done(unit.condition.mode.encode())
            else:
                ask(caller, take)

        return step

    def watch(self, unit: int | None, read: Read, changed: Callable[[], None]) -> Callable[[], None]:
        watchers = self.channel.units.get(self.spec, unit).watchers
        watchers.append((read, changed))
        return partial(watchers.remove, (read, changed))
