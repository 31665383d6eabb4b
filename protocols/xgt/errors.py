"""Between faults and XGT error codes. The codes from E0 are the bridge's own: E0 plus the Modbus exception."""

from protocols.modbus import errors as modbus
from protocols.model import Cause, Fault

MEANINGS = {
    0x01: "more than 16 blocks",
    0x02: "wrong data type",
    0x03: "area not served",
    0x04: "outside the area",
    0x05: "block too long",
    0x06: "total too long",
    0x10: "bad or read-only area",
    0x11: "bad address",
    0x12: "type and name disagree",
    0x75: "wrong company id",
    0x76: "wrong length",
    0x77: "wrong checksum",
    0x78: "command not served",
}
_CODES = {Cause.FUNCTION: 0x78, Cause.READ_ONLY: 0x10, Cause.AREA: 0x03, Cause.ADDRESS: 0x04}


def code_of(fault: Fault) -> int:
    if fault.cause in _CODES and (fault.code is None or fault.cause is Cause.ADDRESS):
        return _CODES[fault.cause]
    code = modbus.code_of(fault)
    return 0xE0 + (code if code < 0x20 else 0x04)


def fault_of(code: int, *, writing: bool = False) -> Fault:
    if 0xE0 < code <= 0xFF:
        inner = modbus.fault_of(code - 0xE0)
        return Fault(inner.cause, f"error {code:02X}, a gateway's {inner.detail}", inner.code)
    detail = f"error {code:02X} ({MEANINGS.get(code, 'not a known code')})"
    if code == 0x10 and writing:
        return Fault(Cause.READ_ONLY, detail)
    if code == 0x78:
        return Fault(Cause.FUNCTION, detail)
    return Fault(Cause.ADDRESS if code in (0x03, 0x04, 0x10, 0x11) else Cause.DEVICE, detail)
