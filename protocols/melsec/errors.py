"""From end codes to faults."""

import attrs

from protocols.model import Cause, Fault

TOO_MANY_BITS, TOO_MANY_WORDS, TOO_MANY_RANDOM_BITS, TOO_MANY_RANDOM_WORDS = 0xC051, 0xC052, 0xC053, 0xC054
BEYOND_THE_END, UNKNOWN_COMMAND, NO_SUCH_DEVICE, BAD_REQUEST = 0xC056, 0xC059, 0xC05B, 0xC05C
CPU_SILENT, WRONG_ROUTE, BAD_BIT_VALUE, WRONG_LENGTH, WRITE_REFUSED = 0xC05E, 0xC05F, 0xC060, 0xC061, 0xC062

# Families swap C051 and C052, so the four codes are not told apart.
_TOO_MANY = Cause.VALUE, "too many points in one request; lower max_read or max_write"
_BEYOND = Cause.ADDRESS, "beyond the end of the device; check the address, and the device's size in the PLC"
_NOT_IN_RUN = (
    Cause.READ_ONLY,
    'writing in RUN is not enabled; in GX Works, turn on "Enable online change" in the Ethernet port\'s parameters',
)
MEANINGS = {
    **dict.fromkeys(range(TOO_MANY_BITS, TOO_MANY_RANDOM_WORDS + 1), _TOO_MANY),
    **dict.fromkeys((BEYOND_THE_END, 0x4031), _BEYOND),
    **dict.fromkeys((WRITE_REFUSED, 0x0055, 0x4010), _NOT_IN_RUN),
    UNKNOWN_COMMAND: (Cause.FUNCTION, "the PLC does not know the command"),
    NO_SUCH_DEVICE: (Cause.ADDRESS, "the PLC has no such device"),
    BAD_REQUEST: (Cause.ADDRESS, "the PLC has no such device, or not in these units"),
    CPU_SILENT: (Cause.TIMEOUT, "the CPU did not answer in time; raise timer"),
    WRONG_ROUTE: (Cause.UNIT, "wrong route; check network, station, module and drop"),
    BAD_BIT_VALUE: (Cause.VALUE, "a bit's value is neither 0 nor 1"),
    WRONG_LENGTH: (Cause.VALUE, "the request has the wrong length"),
}


@attrs.frozen
class Refusal(Fault):
    """A PLC's end code, which a MELSEC server can give to its own client unchanged."""

    end_code: int = 0


def fault_of(end_code: int) -> Refusal:
    cause, meaning = MEANINGS.get(end_code, (Cause.DEVICE, "look it up in the PLC's manual"))
    return Refusal(cause, f"end code {end_code:04X} ({meaning})", end_code=end_code)
