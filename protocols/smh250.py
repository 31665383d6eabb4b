"""Which requests an SMH250 analog module answers. It ignores their addresses."""

from protocols.modbus import functions
from protocols.model import Cause, Fault, Request
from protocols.xgt import bodies, families

FENET, MODBUS = families.DIALECT, functions.DIALECT


def ports_asked(dialect: str, request: Request, active: int) -> int | Fault | None:
    """How many ports a request reads, from the first active one. None if it is no read of ports."""
    body = request.body
    if dialect == MODBUS:
        if body[0] not in (3, 4) or len(body) != 5:
            return None
        count = int.from_bytes(body[3:])
        return count if 1 <= count <= active else Fault(Cause.VALUE, f"the module has {active} active ports")
    try:
        access = bodies.decode(body)
    except bodies.RequestRefused:
        return None
    if (access.command, access.kind) != (bodies.READ, bodies.CONTINUOUS):
        return None
    return active if access.blocks[0].size == 2 * active else Fault(Cause.VALUE, f"the module sends {2 * active} bytes")
