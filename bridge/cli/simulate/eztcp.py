"""A simulated ezTCP: the `eztcp` built-in, with its ports in a machine's memory."""

from collections.abc import Callable, Iterable

import trio

from bridge.builtins.eztcp.device import EzTcp, EzTcpBuiltin
from bridge.builtins.eztcp.settings import EzTcpSettings
from bridge.cli.simulate.machine import Machine
from bridge.daemon import announcements
from bridge.devices.base import Device, Place
from bridge.devices.spec import DeviceSpec
from bridge.servers.server import Server
from bridge.steps import Caller, Done, Step
from bridge.values.layout import BIT, Layout
from bridge.values.points import Point
from protocols.modbus.addresses import COIL, DI, IR
from protocols.modbus.eztcp.driver import NotifiedDriver
from protocols.modbus.eztcp.frames import SIG_INPUTS
from protocols.model import Address, Cause, Fault, Read, Result, Write

_USUAL_OUTPUT_BASE = 8


def settings_of(specs: Iterable[DeviceSpec]) -> EzTcpSettings | None:
    """A device is taken for an ezTCP if it has `input_base`. The file does not say where its outputs are."""
    for spec in specs:
        if isinstance(spec.driver, NotifiedDriver) and (base := spec.driver.input_base) is not None:
            if base == SIG_INPUTS:
                return EzTcpBuiltin(family="sig", inputs="in", outputs="out", analog="adc", notify=True)
            is_taken = _USUAL_OUTPUT_BASE in (base, base + 4)  # The analog input is 4 registers after the inputs.
            outputs = base + _USUAL_OUTPUT_BASE if is_taken else _USUAL_OUTPUT_BASE
            return EzTcpBuiltin(
                inputs="in", outputs="out", analog="adc", notify=True, input_base=base, output_base=outputs
            )
    return None


def _addresses(settings: EzTcpSettings) -> dict[str, Address]:
    return {
        "inputs": Address(DI, settings.first_input, is_bit=True),
        "outputs": Address(COIL, settings.first_output, is_bit=True),
        "analog": Address(IR, settings.analog_registers.start * 16),
    }


def inputs_of(settings: EzTcpSettings) -> list[Point]:
    """These move, whichever of their addresses the file uses."""
    first = settings.first_input
    inputs = [Point(f"input{port}", Address(DI, first + port, is_bit=True), BIT) for port in range(settings.ports)]
    return [*inputs, Point("analog", _addresses(settings)["analog"], Layout("u16"))]


def _or_else(step: Step, other: Step) -> Step:
    def run(caller: Caller, done: Done) -> None:
        def tried(result: Result) -> None:
            if isinstance(result, Fault) and result.cause in (Cause.ADDRESS, Cause.VALUE):
                other(caller, done)
            else:
                done(result)

        step(caller, tried)

    return run


class SimulatedEzTcp(EzTcp):
    """It is its own `Host`. An address that is no port is plain memory, since the model may have more than we know."""

    def __init__(
        self, settings: EzTcpSettings, machine: Machine, servers: Callable[[], list[Server]], nursery: trio.Nursery
    ) -> None:
        self.nursery = nursery
        self._machine, self._servers = machine, servers
        places = {role: Place(role, address, role) for role, address in _addresses(settings).items()}
        super().__init__("a simulated ezTCP", settings, places, self)

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        return _or_else(super().reader(unit, read), self._machine.reader(unit, read))

    def writer(self, unit: int | None, write: Write) -> Step:
        return _or_else(super().writer(unit, write), self._machine.writer(unit, write))

    def device(self, name: str) -> Device:
        return self._machine

    def clients(self, device: str, *, whole: bool = False) -> list[Caller]:
        return [client for client, _ in self.audience(device)]

    def audience(self, device: str) -> Iterable[tuple[Caller, list[int]]]:
        return announcements.audience(self._servers(), self)
