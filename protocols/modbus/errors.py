"""Between faults and Modbus exception codes."""

from protocols.model import Cause, Fault

_CODES = {
    Cause.FUNCTION: 0x01,
    Cause.READ_ONLY: 0x01,
    Cause.AREA: 0x02,
    Cause.ADDRESS: 0x02,
    Cause.VALUE: 0x03,
    Cause.DEVICE: 0x04,
    Cause.BUSY: 0x06,
    Cause.EXPIRED: 0x06,
    Cause.UNIT: 0x0A,
}
_MEANINGS = {
    0x01: (Cause.FUNCTION, "illegal function"),
    0x02: (Cause.ADDRESS, "illegal data address"),
    0x03: (Cause.VALUE, "illegal data value"),
    0x04: (Cause.DEVICE, "device failure"),
    0x05: (Cause.BUSY, "accepted, still working"),
    0x06: (Cause.BUSY, "device busy"),
    0x08: (Cause.DEVICE, "memory parity error"),
    0x0A: (Cause.UNIT, "gateway path unavailable"),
    0x0B: (Cause.TIMEOUT, "gateway target did not respond"),
}


def code_of(fault: Fault) -> int:
    return fault.code or _CODES.get(fault.cause, 0x0B)


def fault_of(code: int) -> Fault:
    cause, words = _MEANINGS.get(code, (Cause.DEVICE, "not a standard code"))
    return Fault(cause, f"exception {code:02X} ({words})", code)
