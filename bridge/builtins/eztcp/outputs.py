"""Writes a gateway's outputs as `Precedence` decides.

Its tasks belong to the bridge and not to a client, so that a pulse ends even if its client has hung up.
"""

import logging
from enum import Enum, auto
from functools import partial

import trio

from bridge.builtins.eztcp.ports import IoPorts
from bridge.builtins.eztcp.precedence import Precedence
from bridge.builtins.eztcp.step_queue import StepQueue
from bridge.steps import PATIENCE, Caller, Done, perform
from protocols import bits
from protocols.modbus.eztcp.frames import Pulse
from protocols.model import Cause, Fault, Result

log = logging.getLogger(__name__)
_MAY_HAVE_BEEN_DONE = (Cause.TIMEOUT, Cause.OFFLINE, Cause.BAD_REPLY)


class _Retry(Enum):
    """The state of the task that repeats a pending write, which is the end of a pulse or a reset.

    state            event                                       next state
    IDLE             a pending write is tried                    TRYING
    TRYING, FAILING  a try fails                                 FAILING
    TRYING, FAILING  a try succeeds                              TRYING
    TRYING, FAILING  nothing is pending, or the bridge stops     IDLE
    """

    IDLE = auto()
    TRYING = auto()
    FAILING = auto()


class Outputs:
    """Invariant: a pulse's end or a reset is tried until the device confirms it, a later write replaces it, or the
    log says that it was given up. It is only ever sent to the machine for which it was decided.
    """

    def __init__(self, ports: IoPorts) -> None:
        self.precedence = Precedence(ports.all, ports.settings.macro_mask)
        self.changed = trio.Event()  # set by every write; whoever waits for it replaces it
        self._queue = StepQueue()
        self._timers: dict[int, trio.CancelScope] = {}  # by the bit of each output that is pulsing
        self._retry = _Retry.IDLE
        self._machine: object = None  # the device for which the pending writes were decided
        self._resetter: Caller | None = None  # the caller of the latest reset
        self.adopt(ports)

    def adopt(self, ports: IoPorts) -> None:
        """Takes new settings for the same outputs, after a reload. Pending writes stay pending."""
        self._ports = ports
        self._stopping = False
        precedence = self.precedence
        precedence.ports, precedence.macros = ports.all, ports.settings.macro_mask
        precedence.macro_values = precedence.slave_values = None
        precedence.slave_linked = bool(ports.settings.slaves)  # until a poll shows otherwise

    def _store(self, values: int, mask: int, caller: Caller, done: Done) -> None:
        def stored(result: Result) -> None:
            self.changed.set()
            done(result)

        if not mask:
            done(b"")
        elif self._ports.machine() is None:  # a reload removed it while this waited
            done(Fault(Cause.EXPIRED, "the outputs' device is gone"))
        else:
            self._ports.writer(values, mask)(caller, stored)

    def _own_caller(self) -> Caller:
        return Caller(self._ports.name, deadline=trio.current_time() + PATIENCE, urgent=True, insists=self._stopping)

    def _cannot(self, why: str) -> Fault:
        return Fault(Cause.DEVICE, f"the output {why}", self._ports.settings.traits.cannot_run)

    def write(self, values: int, mask: int, caller: Caller, done: Done) -> None:
        def step(caller: Caller, done: Done) -> None:
            def stored(result: Result) -> None:
                if not isinstance(result, Fault):
                    self.precedence.written(values, mask)
                done(result)

            if why := self.precedence.refuses_write(values, mask):
                done(self._cannot(why))
            else:
                self.precedence.in_use = True
                self._store(values, mask & self.precedence.free, caller, stored)

        self._queue.add(step, caller, done)

    async def drive_macros(self, values: int) -> Result:
        # Nobody else writes these bits, so the write need not wait in the queue.
        result = await self._ports.perform(partial(self._store, values, self.precedence.macros))
        self.precedence.macro_values = None if isinstance(result, Fault) else values
        return result

    async def follow(self, values: int | None, *, linked: bool) -> Result:
        def step(caller: Caller, done: Done) -> None:
            self._store_and_clear(values or 0, self.precedence.follow(values, linked=linked), caller, done)

        result = await self._ports.perform(partial(self._queue.add, step), urgent=True)
        if not linked:
            self.reset_if_alone()
        return result

    def pulse(self, pulse: Pulse, caller: Caller, done: Done) -> None:
        settings = self._ports.settings
        port = pulse.address - settings.first_output
        if settings.outputs and 0 <= port < settings.ports:
            self._queue.add(partial(self._begin_pulse, pulse, 1 << port), caller, done)
        else:
            done(Fault(Cause.ADDRESS, f"{pulse.address} is not an output's address"))

    def _begin_pulse(self, pulse: Pulse, bit: int, caller: Caller, done: Done) -> None:
        def read(result: Result) -> None:
            if isinstance(result, Fault):
                done(result)
            elif bool(bits.to_int(result) & bit) == pulse.value:
                done(self._cannot("has that value already"))
            elif self._stopping or caller.gone:
                done(self._cannot("was not pulsed: its client or the gateway is stopping"))
            else:
                self._note_machine()
                self._store(bit if pulse.value else 0, bit, caller, stored)

        def stored(result: Result) -> None:
            failed = isinstance(result, Fault)
            # A write that got no good reply may still have switched the output, so that pulse is ended at once.
            if not isinstance(result, Fault) or result.cause in _MAY_HAVE_BEEN_DONE:
                self.precedence.begin_pulse(bit, pulse.value)
                length = 0 if failed or self._stopping else pulse.milliseconds / 1000
                timer = self._timers[bit] = trio.CancelScope(deadline=trio.current_time() + length)
                self._ports.host.nursery.start_soon(self._end_pulse, bit, timer)
            done(result if failed else pulse.encode().body)

        if self._stopping:
            done(self._cannot("cannot be pulsed while the gateway is stopping"))
        elif why := self.precedence.refuses_pulse(bit):
            done(self._cannot(why))
        else:
            self._ports.reader("outputs")(caller, read)

    async def _end_pulse(self, bit: int, timer: trio.CancelScope) -> None:
        with timer:
            await trio.sleep_forever()
        if self._timers.get(bit) is timer:  # otherwise this pulse was called off, and a newer one has the bit
            del self._timers[bit]
            self.precedence.end_pulse(bit)
            self._queue.add(self._write_pending, self._own_caller())

    def client_left(self) -> None:
        self.precedence.in_use = True
        self.reset_if_alone()

    def reset_if_alone(self) -> None:
        ports, settings = self._ports, self._ports.settings

        def step(caller: Caller, done: Done) -> None:
            self._note_machine()
            self.precedence.reset(sum({1 << port for port in settings.initial}))
            self._write_pending(caller, done)

        wanted = settings.reset_on_disconnect and settings.outputs and ports.machine() is not None
        wanted = wanted and not ports.host.clients(ports.name)
        # Clients that come and go while the device is silent must not pile resets up.
        if wanted and not self._queue.ends_with(self._resetter):
            self._resetter = self._own_caller()
            self._queue.add(step, self._resetter)

    def _note_machine(self) -> None:
        """After a reload the name may mean another machine, which must not get the old one's pending writes."""
        if (machine := self._ports.machine()) != self._machine or machine is None:
            self._give_up()
            self._machine = machine

    def _store_and_clear(self, values: int, mask: int, caller: Caller, done: Done) -> None:
        def stored(result: Result) -> None:
            if not isinstance(result, Fault):
                self.precedence.clear_pending(mask)
            done(result)

        self._store(values, mask, caller, stored)

    def _write_pending(self, _: Caller, done: Done) -> None:
        """Tries the pending writes once. They set a state, so repeating it does no harm."""
        self._note_machine()
        values, mask = self.precedence.pending
        name, what = self._ports.name, self._pending_in_words()

        def tried(result: Result) -> None:
            if isinstance(result, Fault):
                log.error("%s: CANNOT %s (%s); trying again", name, what, result.detail)
            elif self._retry is _Retry.FAILING and mask:
                log.warning("%s: managed to %s at last", name, what)
            if self._retry is not _Retry.IDLE:
                self._retry = _Retry.FAILING if isinstance(result, Fault) else _Retry.TRYING
            done(result)

        if mask and self._retry is _Retry.IDLE:
            self._retry = _Retry.TRYING
            self._ports.host.nursery.start_soon(self._retry_pending)
        self._store_and_clear(values, mask, self._own_caller(), tried)

    async def _retry_pending(self) -> None:
        delay = 0.05
        try:
            while self.precedence.pending_mask:
                delay = min(delay * 2, 1.0)
                await trio.sleep(delay)
                await perform(partial(self._queue.add, self._write_pending), self._own_caller())
        finally:
            self._retry = _Retry.IDLE
            self._give_up()

    def _pending_in_words(self) -> str:
        returns = self.precedence.pending_returns
        pulses = ", ".join(str(port) for port in range(returns.bit_length()) if returns >> port & 1)
        jobs = [f"end the pulse on output {pulses}"] if returns else []
        if self.precedence.pending_mask & ~returns:
            jobs.append("reset the outputs")
        return " and ".join(jobs)

    def _give_up(self) -> None:
        if mask := self.precedence.pending_mask:
            log.critical(
                "%s: GAVE UP trying to %s; check the output by hand", self._ports.name, self._pending_in_words()
            )
            self.precedence.clear_pending(mask)

    async def finish(self) -> None:
        self._stopping = True
        for timer in self._timers.values():
            timer.cancel()
        self.reset_if_alone()
        while self._timers or self._queue.running is not None or self.precedence.pending_mask:
            await trio.sleep(0.005)
