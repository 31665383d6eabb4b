"""A server's view of Modbus, whatever the framing. A message is a unit id and a PDU."""

from functools import lru_cache

from protocols import bits
from protocols.modbus import errors, identity
from protocols.modbus.functions import DIALECT, FUNCTIONS, Malformed, only_reads, request_size
from protocols.model import Cause, Fault, Native, Outcome, Request


def _decode(message: bytes, broadcast: bool) -> Request:
    unit, pdu = message[0], message[1:]
    function = FUNCTIONS.get(pdu[0])
    if not 0 < pdu[0] < 0x80:
        return Request(unit, pdu, fault=Fault(Cause.FUNCTION, f"{pdu[0]} is not a function code"), broadcast=broadcast)
    regular = request_size(pdu) in (None, len(pdu))
    # A device might do anything with a read that has extra bytes, so that counts as a write.
    verbatim = Native(DIALECT, pdu, not (regular and only_reads(pdu)), verbatim=True)
    try:
        if not regular:
            raise Malformed(Cause.VALUE, f"the request has the wrong length for function {pdu[0]}")
        if pdu.startswith(identity.PREFIX) and not 1 <= pdu[2] <= 4:
            raise Malformed(Cause.VALUE, f"identification code {pdu[2]} is not from 1 to 4")
        operations = function.decode(pdu) if function and function.decode else ()
    except Malformed as error:
        return Request(unit, pdu, fault=error.fault, broadcast=broadcast, verbatim=verbatim)
    served = operations or pdu.startswith(identity.PREFIX)
    fault = None if served else Fault(Cause.FUNCTION, f"function {pdu[0]} is served only on whole-unit routes")
    native = None if function and function.neutral else Native(DIALECT, pdu, not only_reads(pdu))
    return Request(unit, pdu, operations, fault, native, broadcast, verbatim=verbatim)


# Clients poll the same few ranges for ever. The same request object also lets the router reuse its plan.
_decode_read = lru_cache(maxsize=4096)(_decode)


def decode(message: bytes, broadcast: bool = False) -> Request:
    return (_decode_read if message[1] <= 4 else _decode)(message, broadcast)


def encode(request: Request, outcome: Outcome) -> bytes:
    """The reply's PDU."""
    pdu = request.body
    code = pdu[0]
    if isinstance(outcome, bytes):
        if code in (3, 4, 23):
            return b"%c%c%b" % (code, len(outcome), bits.swap_bytes(outcome))
        if code in (1, 2):
            return bytes((code, len(outcome))) + outcome
        if code != 43:
            return pdu[: FUNCTIONS[code].repeats]
        outcome = identity.answer(pdu, identity.OWN, conformity=0x82)
    if isinstance(outcome, Fault):
        return bytes((code | 0x80, errors.code_of(outcome)))
    return outcome.body if isinstance(outcome, Native) else outcome
