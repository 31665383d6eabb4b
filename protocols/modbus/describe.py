"""Modbus messages in words, for traces."""

from protocols.modbus import errors, server
from protocols.modbus.addresses import NOTATION
from protocols.modbus.functions import FUNCTIONS
from protocols.model import Address


def describe(message: bytes, is_request: bool) -> str:
    code = message[1] & 0x7F
    words = f"unit {message[0]} FC {code} {FUNCTIONS[code].name if code in FUNCTIONS else '(not standard)'}"
    if message[1] & 0x80:
        return f"{words}: {errors.fault_of(message[-1]).detail}"
    if is_request:
        for each in server.decode(message).operations:
            words += f" {NOTATION.format(Address(each.area, each.start))} x{each.size // each.area.grain}"
    elif code in (3, 4, 23):
        values = [str(int.from_bytes(message[at : at + 2])) for at in range(3, len(message), 2)]
        words += ": " + " ".join(values[:12]) + (" ..." if len(values) > 12 else "")
    return words
