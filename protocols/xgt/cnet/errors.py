"""Between faults and NAK codes. Those from 00E0 are the bridge's own, as on FEnet: E0 plus the Modbus exception."""

import attrs

from protocols.model import Cause, Fault
from protocols.xgt import errors as fenet
from protocols.xgt.requests import XgtRefusal

MALFORMED, TOO_LONG, OUTSIDE = 0x0011, 0x1232, 0x7132
# Each with its meaning, and the code that says the same on FEnet.
_NAKS = {
    0x0003: ("more than 16 blocks", 0x01),
    0x0004: ("name too long", 0x11),
    0x0007: ("wrong type letter", 0x02),
    0x0011: ("malformed field", 0x11),
    0x0090: ("empty monitor slot", 0x78),
    0x0190: ("no such monitor slot to run", 0x78),
    0x0290: ("no such monitor slot to register", 0x78),
    0x1132: ("unknown or read-only area", 0x03),
    0x1232: ("too much data for one frame", 0x05),
    0x1234: ("surplus characters", 0x76),
    0x1332: ("mixed types", 0x12),
    0x1432: ("a value is not hex", 0xE3),
    0x7132: ("outside the area", 0x04),
}
_OF_FENET = {twin: code for code, (_, twin) in _NAKS.items()} | {0x06: TOO_LONG, 0x10: 0x1132, 0x78: 0x00E1}


@attrs.frozen
class Nak(XgtRefusal):
    nak: int = 0


class Rejected(Exception):
    def __init__(self, code: int) -> None:
        self.fault = fault_of(code)


def fault_of(code: int) -> Nak:
    if 0xE0 < code <= 0xFF:
        inner = fenet.fault_of(code)
        return Nak(inner.cause, inner.detail.replace("error ", "NAK 00", 1), inner.code, code, code)
    meaning, twin = _NAKS.get(code, ("not a known code", 0xE4))
    cause = Cause.ADDRESS if code in (0x0004, 0x1132, OUTSIDE) else Cause.DEVICE
    return Nak(cause, f"NAK {code:04X} ({meaning})", None, twin, code)


def of_fenet(code: int) -> int:
    return code if 0xE0 < code <= 0xFF else _OF_FENET.get(code, 0x00E4)


def code_of(fault: Fault) -> int:
    if isinstance(fault, Nak):
        return fault.nak
    return of_fenet(fault.error if isinstance(fault, XgtRefusal) else fenet.code_of(fault))
