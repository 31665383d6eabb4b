"""The module's 16 ports: sampled, averaged and scaled."""

import os
from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import attrs
import trio

from bridge.devices.base import Device, Host, Place
from bridge.links.connection import error_text
from bridge.observe.health import Health
from bridge.steps import Caller, Done, Step, constant, next_tick, perform, then
from bridge.values.layout import nearest_integer
from protocols import bits
from protocols.modbus.addresses import HR, IR
from protocols.model import Cause, Fault, Read, Write
from protocols.options import number

NAME, PORTS = "smh250", 16
STUCK_AFTER = 3.0
_RETIRED_GRACE = 0.5  # retired ports answer for this long, while their successor is set up
_RETIRED = Fault(Cause.OFFLINE, "the module is being set up again")


def _read_file(path: Path) -> Fraction | Fault:
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOCTTY)
        try:
            return number(os.read(descriptor, 64).decode("latin-1"))
        finally:
            os.close(descriptor)
    except OSError as error:
        return Fault(Cause.DEVICE, f"cannot read {path} ({error_text(error)})")
    except ValueError:
        return Fault(Cause.DEVICE, f"{path} does not hold a number")


@attrs.define
class _Input:
    """One port's samples, before scaling. It outlives any change of settings that keeps its source.

    Invariant: `_total` is the sum of `_window`, and the window is empty while `fault` is set.
    """

    source: Place | Path
    health: Health
    fault: Fault | None = None
    # Each port may use one thread, so that a file read that hangs cannot take the threads of other ports.
    thread: trio.CapacityLimiter = attrs.Factory(lambda: trio.CapacityLimiter(1))
    _window: deque[Fraction] = attrs.Factory(deque)
    _total: Fraction = Fraction(0)

    def add(self, sample: Fraction | Fault) -> None:
        if isinstance(sample, Fault):
            self._window, self._total = deque(), Fraction(0)
            self.fault = Fault(Cause.DEVICE, sample.detail) if sample.is_refusal else sample
            self.health.down(sample.detail)
        else:
            self._window.append(sample)
            self._total += sample
            self.fault = None
            self.health.up("its input works again")

    def value(self, samples: int, factor: Fraction) -> int | Fault | None:
        """The scaled mean of the last `samples`; older ones are dropped. None until the first sample arrives."""
        while len(self._window) > samples:
            self._total -= self._window.popleft()
        if not self._window:
            return self.fault
        scaled = self._total / len(self._window) * factor
        rounded = nearest_integer(*scaled.as_integer_ratio())
        return min(max(rounded, 0), 0xFFFF)


class AnalogPorts(Device):
    """The ports as a read-only device.

    Invariant: a port's entry in `values` is None only before its first sample, and a read is in `_waiting` only while
    one of its ports is None. A port with no input is 0.
    """

    def __init__(
        self, inputs: Sequence[Place | Path | None], factors: list[Fraction], every: float, samples: int, host: Host
    ) -> None:
        self._inputs = {port: _Input(each, Health(f"{NAME} port {port}")) for port, each in enumerate(inputs) if each}
        self._factors, self._every, self._samples, self._host = factors, every, samples, host
        self.values: list[int | Fault | None] = [None if port in self._inputs else 0 for port in range(PORTS)]
        self._waiting: list[tuple[Sequence[int], Done]] = []  # reads that came before a port's first sample
        self._expiry = trio.CancelScope()

    def succeed(self, previous: Device) -> None:
        """Take over the samples of every input that stays, and the reads that wait."""
        if not isinstance(previous, AnalogPorts):
            return
        for port, before in previous._inputs.items():
            if port in self._inputs and self._inputs[port].source == before.source:
                self._inputs[port] = before
                self.values[port] = before.value(self._samples, self._factors[port])
        self._waiting, previous._waiting = previous._waiting, []

    def ports_reader(self, ports: Sequence[int]) -> Step:
        return lambda caller, done: self._answer(ports, done)

    def _answer(self, ports: Sequence[int], done: Done) -> None:
        data = b""
        for value in (self.values[port] for port in ports):
            if value is None:
                return self._waiting.append((ports, done))
            if isinstance(value, Fault):
                return done(value)
            data += bits.to_bytes(value, 16)
        return done(data)

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        start, size = bits.widen(read.start, read.size, 16)
        if read.area not in (IR, HR) or start + size > PORTS * 16:
            return constant(Fault(Cause.ADDRESS, "the ports are ir0 to ir15"))
        step = self.ports_reader(range(start // 16, (start + size) // 16))
        return then(step, lambda data: bits.take(data, read.start - start, read.size))

    def writer(self, unit: int | None, write: Write) -> Step:
        return constant(Fault(Cause.READ_ONLY, "the ports cannot be written"))

    async def run(self) -> None:
        origin = trio.current_time()
        self._expiry.cancel()  # after an internal error, this is run again
        self._answer_waiting()
        try:
            async with trio.open_nursery() as nursery:
                for port in self._inputs:
                    nursery.start_soon(self._follow, port, origin)
        finally:
            self._expiry = trio.CancelScope()
            self._host.nursery.start_soon(self._expire, self._expiry)

    async def _expire(self, scope: trio.CancelScope) -> None:
        """Once sampling has stopped, reads fail, so that a client does not take old values for live ones."""
        with scope:
            await trio.sleep(_RETIRED_GRACE)
            for port in self._inputs:
                self.values[port] = _RETIRED
            self._answer_waiting()

    def _answer_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []
        for ports, done in waiting:
            self._answer(ports, done)

    async def _follow(self, port: int, origin: float) -> None:
        own = self._inputs[port]
        while True:
            sample: Fraction | Fault = Fault(Cause.TIMEOUT, f"no sample within {STUCK_AFTER:g} s")
            with trio.move_on_after(STUCK_AFTER):
                sample = await self._sample(own.source, own.thread)
            own.add(sample)
            self.values[port] = own.value(self._samples, self._factors[port])
            self._answer_waiting()
            await trio.sleep_until(next_tick(origin, self._every))

    async def _sample(self, source: Place | Path, thread: trio.CapacityLimiter) -> Fraction | Fault:
        if isinstance(source, Path):
            return await trio.to_thread.run_sync(_read_file, source, abandon_on_cancel=True, limiter=thread)
        result = await perform(self._host.device(source.name).reader(None, source.read(16)), Caller(NAME, True))
        return result if isinstance(result, Fault) else Fraction(bits.to_int(result))
