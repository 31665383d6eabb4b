"""What the end of a transaction means. Everything that judges a unit or a request starts from here."""

import enum

from protocols.model import Cause, Result


class Meaning(enum.Enum):
    SERVED = enum.auto()
    REFUSED = enum.auto()  # an exception that the same request is likely to get again
    BUSY = enum.auto()  # the unit is there, and the request is not over: it may yet succeed
    AMBIGUOUS = enum.auto()  # a reply came, but it may be the late reply to an earlier request
    GARBLED = enum.auto()  # only damaged bytes came
    NO_ANSWER = enum.auto()  # a timeout, or a gateway's word for one


# After these the unit is known to be there.
HEARD = frozenset({Meaning.SERVED, Meaning.REFUSED, Meaning.BUSY, Meaning.AMBIGUOUS})

_MEANINGS = {
    Cause.BUSY: Meaning.BUSY,
    Cause.BAD_REPLY: Meaning.GARBLED,
    Cause.TIMEOUT: Meaning.NO_ANSWER,  # also Modbus exception 0B
    Cause.UNIT: Meaning.NO_ANSWER,  # Modbus exception 0A: the gateway answered, and the unit did not
}


def meaning_of(result: Result) -> Meaning:
    """For a result that came from the wire, or a timeout."""
    if isinstance(result, bytes):
        return Meaning.SERVED
    return _MEANINGS.get(result.cause, Meaning.REFUSED)
