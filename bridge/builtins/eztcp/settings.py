"""The keys of the `eztcp` built-in, and the address map that follows from them."""

import re
from collections.abc import Collection
from typing import ClassVar

import attrs

from bridge.builtins.eztcp.macros import Macro, macro
from bridge.devices.base import Builtin, Place, Resolver
from protocols import __version__
from protocols.adapter import Notation
from protocols.modbus.addresses import NOTATION
from protocols.modbus.eztcp.frames import SIG_ADC_BITS, SIG_INPUTS, SIG_OUTPUTS
from protocols.modbus.functions import DIALECT
from protocols.options import OptionError, boolean, choice, integer, key, label, listed, period, table_of, text

MAX_PORTS = 16  # one register, which is all that FC 16 writes and all that the comment objects can name


@attrs.frozen
class GatewayFamily:
    max_read: int
    analog_max: int
    functions: tuple[int, ...]
    cannot_run: int  # the exception code for a write or a pulse that is refused
    fixed_map: bool = False


FAMILIES = {
    "cie": GatewayFamily(8, 1023, (7, 43, 105), 4),
    "sig": GatewayFamily(125, 4095, (43,), 6, fixed_map=True),
    "ezi": GatewayFamily(1, 0, (7, 105), 4),
}
_port, _address = integer(0, MAX_PORTS - 1), integer(0, 65535 - MAX_PORTS)


def _object(value: object) -> str:
    # The seven regular objects must fit one reply.
    if len((words := label(value)).encode()) > 32:
        raise ValueError("the text has more than 32 bytes")
    return words


def _mac(value: object) -> str:
    if not re.fullmatch(r"[0-9A-F]{2}(:[0-9A-F]{2}){5}", written := text(value).upper().replace("-", ":")):
        raise ValueError("write six pairs of hex digits, like 02:00:00:00:00:01")
    return written


@attrs.frozen
class EzTcpSettings(Builtin):
    family: str = key(choice(*FAMILIES), "cie")
    inputs: str | None = key(text, None)
    outputs: str | None = key(text, None)
    analog: str | None = key(text, None)
    ports: int = key(integer(1, MAX_PORTS), 8)
    analog_ports: int = key(integer(1, 16), 1)
    input_base: int | None = key(_address, None)
    output_base: int | None = key(_address, None)
    every: float = key(period, 0.05)
    macros: tuple[tuple[int, Macro], ...] = key(table_of(_port, macro), ())
    notify: bool = key(boolean, False)
    notify_unit: int | None = key(integer(0, 255), None)
    counter_bits: str = key(choice("16", "32"), "16")
    adc_threshold: int = key(integer(0, 4095), 2048)
    reset_on_disconnect: bool = key(boolean, False)
    initial: tuple[int, ...] = key(listed(_port), ())
    slaves: tuple[str, ...] = key(listed(text), ())
    slave_input_base: int = key(_address, 0)
    slave_output_base: int = key(_address, 8)
    combine: str = key(choice("and", "or"), "or")
    poll: float = key(period, 1.0)
    master_function: str = key(choice("16", "5"), "16")
    vendor_name: str = key(_object, "fieldbridge")
    product_code: str = key(_object, "fieldbridge")
    revision: str = key(_object, __version__)
    vendor_url: str = key(_object, "")
    product_name: str = key(_object, "fieldbridge I/O gateway")
    model_name: str = key(_object, "eztcp stand-in")
    application_name: str = key(_object, "fieldbridge")
    comment: str = key(_object, "")
    mac: str = key(_mac, "02:00:00:00:00:01")
    input_comments: tuple[str, ...] = key(listed(_object), ())
    output_comments: tuple[str, ...] = key(listed(_object), ())

    max_clients: ClassVar[int | None] = 8

    def __attrs_post_init__(self) -> None:
        if not (self.inputs or self.outputs or self.analog):
            raise OptionError("builtin", 'say where the ports live, like inputs = "plc:M0.0"')
        for name in ("input_base", "output_base") if self.traits.fixed_map else ():
            if getattr(self, name) is not None:
                raise OptionError(name, f"the {self.family} family has fixed addresses; remove it")
        if self.analog and not self.traits.analog_max:
            raise OptionError("analog", f"the {self.family} family has no analog inputs; remove it")
        if self.traits.fixed_map and self.analog and self.inputs and self.ports > SIG_ADC_BITS - SIG_INPUTS:
            raise OptionError("ports", "more than 10 inputs would overlap the one-bit analog inputs; lower it")
        taken = list(self.analog_registers) if self.analog else []
        if self.inputs:
            taken.append(self.first_input)
        if self.outputs and self.first_output in taken:
            raise OptionError("output_base", "the outputs' register is also an input's; move it")
        notified = "" if self.traits.fixed_map else "inputs"
        for name, needs in (("macros", "inputs outputs"), ("slaves", "inputs outputs"), ("notify", notified)):
            if getattr(self, name) and (missing := [each for each in needs.split() if not getattr(self, each)]):
                raise OptionError(name, f"this needs {missing[0]}; add it")
        for name, used in (
            ("macros", [port for output, each in self.macros for port in (output, each.highest_input)]),
            ("initial", self.initial),
            ("input_comments", range(len(self.input_comments))),
            ("output_comments", range(len(self.output_comments))),
        ):
            if max(used, default=0) >= self.ports:
                raise OptionError(name, f"port {max(used)} does not exist; ports count from 0 to {self.ports - 1}")

    @property
    def traits(self) -> GatewayFamily:
        return FAMILIES[self.family]

    @property
    def first_input(self) -> int:
        return SIG_INPUTS if self.traits.fixed_map else self.input_base or 0

    @property
    def first_output(self) -> int:
        if self.traits.fixed_map:
            return SIG_OUTPUTS
        return 8 if self.output_base is None else self.output_base

    @property
    def analog_registers(self) -> range:
        first = 0 if self.traits.fixed_map else self.first_input + 4
        return range(first, first + self.analog_ports)

    @property
    def macro_mask(self) -> int:
        return sum({1 << port for port, _ in self.macros})

    @property
    def notation(self) -> Notation:
        return NOTATION

    @property
    def dialect(self) -> str:
        return DIALECT

    def whole_unit_warning(self, units: Collection[int]) -> str | None:
        usual = 0xFF if self.traits.fixed_map else 1
        if not self.notify or self.notify_unit is not None or usual in units:
            return None
        sent = min(set(units) - {0}, default=0)
        return (
            f"its notifications carry unit id {sent}, where release 1.0 sent {usual}; "
            f"write notify_unit = {sent} or notify_unit = {usual}, whichever the clients expect"
        )

    def resolve(self, place: Resolver) -> dict[str, Place]:
        found = {}
        if self.inputs:
            found["inputs"] = place("inputs", self.inputs, bits=True, count=self.ports)
        if self.outputs:
            found["outputs"] = place("outputs", self.outputs, bits=True, count=self.ports, writes=True)
        if self.analog:
            found["analog"] = place("analog", self.analog, bits=False, count=self.analog_ports)
        by_bit = self.master_function == "5"
        for slave in self.slaves:
            outputs = f"{slave}:{'coil' if by_bit else 'hr'}{self.slave_output_base}"
            found[f"from {slave}"] = place("slaves", f"{slave}:hr{self.slave_input_base}", bits=False, count=1)
            found[f"to {slave}"] = place("slaves", outputs, bits=by_bit, count=1, writes=True)
        return found
