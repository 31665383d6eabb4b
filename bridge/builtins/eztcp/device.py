"""The gateway as its clients see it: one memory, as bits and as registers."""

import struct
from collections.abc import Callable
from functools import partial

import attrs
import trio

from bridge.builtins.eztcp import objects
from bridge.builtins.eztcp.master import Master
from bridge.builtins.eztcp.notifier import Notifier
from bridge.builtins.eztcp.outputs import Outputs
from bridge.builtins.eztcp.ports import IoPorts
from bridge.builtins.eztcp.settings import EzTcpSettings
from bridge.devices.base import Device, Host, Place
from bridge.observe.health import Health
from bridge.steps import Caller, Step, constant, next_tick, sequence, then
from protocols import bits
from protocols.modbus import identity
from protocols.modbus.addresses import COIL, DI, HR, IR
from protocols.modbus.eztcp import frames
from protocols.modbus.eztcp.frames import SIG_ADC_BITS, SIG_COUNTERS
from protocols.modbus.functions import DIALECT
from protocols.model import Area, Cause, Fault, Native, Read, Result, Write

_WORD = struct.Struct("<H")
_NO_PORT = Fault(Cause.ADDRESS, "no port has this address")


@attrs.frozen
class _View:
    area: Area
    start: int
    size: int
    source: Callable[[float], Step]  # given the greatest age allowed


class EzTcp(Device):
    dialect = DIALECT

    def __init__(self, name: str, settings: EzTcpSettings, places: dict[str, Place], host: Host) -> None:
        self._settings = settings
        self._ports = IoPorts(name, settings, places, host)
        self._outputs: Outputs = Outputs(self._ports)
        self._notifier = Notifier(self._ports)
        self._counts: list[int] = [0] * settings.ports
        self._views = self._lay_out()
        # A reload that replaces one of these devices replaces the gateway too: its outputs must be left safe on the old
        # device, and its subscription to a slave's notifications ends with the slave's link.
        self.bound_to = {place.name for role, place in places.items() if role not in ("inputs", "analog")}

    def succeed(self, previous: Device) -> None:
        if not isinstance(previous, EzTcp) or previous._settings.ports > self._settings.ports:
            return
        old, new = previous._ports.places, self._ports.places
        if old.get("inputs") == new.get("inputs"):
            self._counts[: len(previous._counts)] = previous._counts
        if old.get("outputs") == new.get("outputs"):
            self._outputs = previous._outputs
            self._outputs.adopt(self._ports)

    def _lay_out(self) -> list[_View]:
        settings, views = self._settings, []
        inputs, outputs = partial(self._ports.reader, "inputs", None), partial(self._ports.reader, "outputs", None)
        sizes = {DI: settings.ports, COIL: settings.ports, HR: 16, IR: 16}
        if settings.inputs:
            views += [_View(area, settings.first_input * area.grain, sizes[area], inputs) for area in (DI, HR, IR)]
        if settings.outputs:
            views += [_View(area, settings.first_output * area.grain, sizes[area], outputs) for area in (COIL, HR)]
        if settings.analog:
            first, count = settings.analog_registers.start, settings.analog_ports
            views += [_View(area, first * 16, count * 16, self._analog) for area in (HR, IR)]
            if settings.traits.fixed_map:
                views.append(_View(DI, SIG_ADC_BITS, count, self._analog_bits))
        if settings.inputs and settings.traits.fixed_map:
            size = settings.ports * int(settings.counter_bits)
            views += [_View(area, SIG_COUNTERS * 16, size, self._counters) for area in (HR, IR)]
        return views

    def _analog(self, max_age: float) -> Step:
        shape, most = f"<{self._settings.analog_ports}H", self._settings.traits.analog_max
        step = self._ports.reader("analog", self._settings.analog_ports * 16, max_age)
        return then(step, lambda data: struct.pack(shape, *(min(each, most) for each in struct.unpack(shape, data))))

    def _analog_bits(self, max_age: float = 0.0) -> Step:
        level = self._settings.adc_threshold
        return then(
            self._analog(max_age), lambda data: bits.pack([each >= level for (each,) in _WORD.iter_unpack(data)])
        )

    def _counted(self) -> bytes:
        size = int(self._settings.counter_bits)
        return bits.swap_bytes(b"".join(bits.to_bytes(count, size)[::-1] for count in self._counts))

    def _counters(self, max_age: float) -> Step:
        # Reading the inputs too makes the counts fail while their device does.
        return then(self._ports.reader("inputs", None, max_age), lambda inputs: self._counted())

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        if read.area.grain > 1 and read.size > 16 * (most := self._settings.traits.max_read):
            return constant(Fault(Cause.VALUE, f"this family reads at most {most} registers at once"))
        end = read.start + read.size
        views = [v for v in self._views if v.area is read.area and v.start < end and read.start < v.start + v.size]
        if not any(view.start <= read.start for view in views):
            return constant(_NO_PORT)
        covered = sum(min(end, view.start + view.size) - max(read.start, view.start) for view in views)
        if read.area.grain == 1 and covered < read.size:
            return constant(_NO_PORT)

        def join(parts: list[bytes]) -> Result:
            value = sum(bits.to_int(part) << view.start >> read.start for view, part in zip(views, parts, strict=True))
            return bits.to_bytes(value, read.size)

        return sequence([view.source(max_age) for view in views], join)

    def writer(self, unit: int | None, write: Write) -> Step:
        settings, ports = self._settings, self._ports
        offset = write.start - settings.first_output * write.area.grain
        if write.area is HR and write.size > 16:
            return constant(Fault(Cause.VALUE, "FC 16 writes one register"))
        width = 16 if write.area is HR else settings.ports
        if not (settings.outputs and write.area in (COIL, HR) and 0 <= offset < width):
            return constant(_NO_PORT)
        mask = bits.ones(write.size) if write.mask is None else write.mask
        named = mask << offset
        value = (bits.to_int(write.data) << offset) & named
        # A 1 for a bit that has no port is ignored. Only a sig refuses it, and only in a register.
        if settings.traits.fixed_map and write.area is HR and value & ~ports.all:
            return constant(_NO_PORT)
        return partial(self._outputs.write, value & ports.all, named & ports.all)

    def passer(self, unit: int | None, message: Native) -> Step:
        pdu, settings = message.body, self._settings
        if pdu[0] not in settings.traits.functions or (pdu[0] == 43 and not pdu.startswith(identity.PREFIX)):
            return super().passer(unit, message)
        if pdu[0] == 7:
            return constant(bytes([7, settings.macro_mask & 0xFF]))
        if pdu[0] == 43:
            return lambda caller, done: done(
                objects.answer(pdu, settings, caller.number, self._outputs.precedence.pulsing)
            )
        pulse = frames.decode_pulse(pdu)
        return constant(pulse) if isinstance(pulse, Fault) else partial(self._outputs.pulse, pulse)

    def client_left(self, caller: Caller) -> None:
        self._outputs.client_left()

    async def finish(self) -> None:
        await self._outputs.finish()

    async def run(self) -> None:
        settings, watch = self._settings, self._notifier.watch
        async with trio.open_nursery() as nursery:
            if settings.slaves:
                nursery.start_soon(Master(self._ports, self._outputs).run)
            if settings.notify and settings.traits.fixed_map:
                if settings.outputs:
                    outputs = partial(self._ports.reader, "outputs")
                    nursery.start_soon(watch, settings.first_output, outputs, self._outputs)
                if settings.analog:
                    nursery.start_soon(watch, SIG_ADC_BITS, self._analog_bits)
            if settings.inputs and (settings.notify or settings.macros or settings.traits.fixed_map):
                await self._follow_inputs()

    async def _follow_inputs(self) -> None:
        ports, settings, health = self._ports, self._settings, Health(f"{self._ports.name} inputs")
        origin, last, written_at = trio.current_time(), None, 0.0
        while True:
            result = await ports.perform(ports.reader("inputs"))
            if isinstance(result, bytes):
                state = bits.to_int(result)
                self._sampled(result, 0 if last is None else state & ~last)
                last = state
                wanted = sum({each.holds(state) << port for port, each in settings.macros})
                # The macros' outputs are also written once a second, so that a PLC that has restarted gets them back.
                stale = wanted != self._outputs.precedence.macro_values or trio.current_time() > written_at + 1
                if settings.macros and stale:
                    result, written_at = await self._outputs.drive_macros(wanted), trio.current_time()
            if isinstance(result, Fault):
                health.down(result.detail)
            else:
                health.up("work again")
            await trio.sleep_until(next_tick(origin, settings.every))

    def _sampled(self, inputs: bytes, risen: int) -> None:
        self._notifier.update(self._settings.first_input, inputs)
        if self._settings.traits.fixed_map:
            self._counts = [count + (risen >> port & 1) for port, count in enumerate(self._counts)]
            self._notifier.update(SIG_COUNTERS, self._counted())


@attrs.frozen
class EzTcpBuiltin(EzTcpSettings):
    """The entry point. It is not in settings.py, which would then import the modules that import it."""

    def build(self, name: str, places: dict[str, Place], host: Host) -> Device:
        return EzTcp(name, self, places, host)
