"""The XGT adapter."""

from protocols.adapter import Adapter
from protocols.xgt import bodies, errors
from protocols.xgt.addresses import NOTATIONS
from protocols.xgt.bodies import CONTINUOUS, READ, STATUS, WRITE
from protocols.xgt.driver import XgtDriver
from protocols.xgt.families import DIALECT
from protocols.xgt.frames import HEADER
from protocols.xgt.server import XgtFace

_COMMANDS = {READ: "read", WRITE: "write", STATUS: "status"}


def describe(frame: bytes, is_request: bool) -> str:
    body = frame[HEADER:]
    command = int.from_bytes(body[:2], "little") & ~1
    name = _COMMANDS.get(command, f"command {command:02X}")
    if not is_request:
        failed = any(body[6:8])
        return f"{name}: {errors.fault_of(int.from_bytes(body[8:10], 'little')).detail if failed else 'done'}"
    if command not in (READ, WRITE):
        return name
    try:
        access = bodies.decode(body)
    except bodies.RequestRefused as error:
        return f"{name}: {errors.MEANINGS[error.code]}"
    size = f", {access.blocks[0].size} bytes" if access.kind == CONTINUOUS else ""
    return f"{name} {' '.join(block.name for block in access.blocks)}{size}"


XGT = Adapter(
    dialect=DIALECT,
    face=XgtFace,
    driver=XgtDriver,
    notations=NOTATIONS,
    describe=describe,
    port=2004,
    udp_port=2005,
    keep_alive=5.0,
    not_on_serial='XGT on a serial port is Cnet, another protocol; write protocol = "xgt-cnet"',
    pipelines=True,
)
