"""Understands the frames that an ezTCP sends without being asked."""

import attrs

from protocols import bits
from protocols.adapter import Reply
from protocols.modbus.addresses import COIL, DI, HR, IR
from protocols.modbus.driver import ModbusDriver
from protocols.modbus.eztcp import frames
from protocols.modbus.functions import DIALECT
from protocols.model import Area, Native, Notice, Read, Write
from protocols.options import OptionError, integer, key

_ANY_INPUT = tuple(Read(area, 0, 0x10000 * area.grain) for area in (HR, IR, DI))
# The tables in which a sig shows what it announces at each address, and the most bits before the next thing begins.
_SIG_VIEWS = {
    frames.SIG_INPUTS: ((HR, IR, DI), frames.SIG_ADC_BITS - frames.SIG_INPUTS),
    frames.SIG_OUTPUTS: ((HR, COIL), 16),
    frames.SIG_ADC_BITS: ((DI,), 16),
}


def _changed(first: int, data: bytes) -> tuple[Read, ...]:
    # Ports are one memory: registers in both tables, and bits counted from the same address.
    return tuple(Read(area, first * area.grain, len(data) * 8) for area in (HR, IR, DI, COIL))


def _values(first: int, data: bytes, areas: tuple[Area, ...], most_bits: int) -> tuple[Write, ...]:
    # The frame does not say how many ports there are, so bits past the eighth are kept only up to the last 1.
    ports = min(most_bits, max(8, bits.to_int(data).bit_length()))
    sizes = {area: ports if area.grain == 1 else len(data) * 8 for area in areas}
    return tuple(Write(area, first * area.grain, size, bits.take(data, 0, size)) for area, size in sizes.items())


@attrs.frozen
class NotifiedDriver(ModbusDriver):
    input_base: int | None = key(integer(0, 65535), None)

    def __attrs_post_init__(self) -> None:
        if self.input_base is not None and not self.numbered:
            raise OptionError(
                "input_base",
                "without transaction ids an unasked reply looks like an answer; use modbus-tcp without lenient_ids",
            )

    def notice(self, reply: Reply) -> Notice | None:
        message, inputs = Native(DIALECT, reply.body), ((HR, IR, DI), 16)
        if found := frames.decode_notify(reply.body):
            views = _SIG_VIEWS.get(found[0], inputs if found[0] == self.input_base else ((HR, IR), 0))
            return Notice(_changed(*found), _values(*found, *views), message)
        if not (data := frames.decode_unasked_reply(reply.body)):
            return None
        if self.input_base is None:
            return Notice(_ANY_INPUT, (), message, understood=False) if self.numbered and reply.key is None else None
        # It has an id that we may have used, so it could be a late reply about another register.
        if reply.key is not None:
            return Notice(_changed(self.input_base, data))
        return Notice(_changed(self.input_base, data), _values(self.input_base, data, *inputs), message)
