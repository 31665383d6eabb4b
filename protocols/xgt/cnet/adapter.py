"""The Cnet adapter."""

from protocols import bits
from protocols.adapter import Adapter
from protocols.xgt.addresses import NOTATIONS
from protocols.xgt.cnet import errors, fields, frames
from protocols.xgt.cnet.driver import CnetDriver
from protocols.xgt.cnet.server import CnetFace
from protocols.xgt.families import DIALECT

_VERBS = {"R": "read", "W": "write", "X": "register slot", "Y": "run slot"}
_MARKS = {3: "<ETX>", 4: "<EOT>", frames.ENQ: "<ENQ>", frames.ACK: "<ACK>", frames.NAK: "<NAK>"}


def spell(data: bytes) -> str:
    return "".join(chr(byte) if 0x20 <= byte < 0x7F else _MARKS.get(byte, f"<{byte:02X}>") for byte in data)


def _asked(text: str) -> str:
    try:
        command = fields.parse(text)
    except errors.Rejected as error:
        return f"refused with {error.fault.detail}"
    size = f", {command.blocks[0].size} bytes" if command.continuous else ""
    return " ".join(block.name for block in command.blocks) + size


def describe(frame: bytes, is_request: bool) -> str:
    station, body = frames.unwrap(frame)
    text = body.decode("ascii")
    letter = text[0].upper()
    said = f"station {station} {_VERBS.get(letter, f'command {letter}')}"
    if letter in "XY":
        said += f" {text[1:3]}"  # This is the monitor slot's number.
    if frame[0] == frames.ACK:
        return f"{said}: done"
    if frame[0] == frames.NAK:
        code = fields.from_text(text[3:], 2)
        return f"{said}: {errors.fault_of(bits.to_int(code)).detail if code else 'NAK'}"
    return said if letter == "Y" else f"{said} {_asked(text[3:] if letter == 'X' else text)}"


CNET = Adapter(
    dialect=DIALECT,
    face=CnetFace,
    driver=CnetDriver,
    notations=NOTATIONS,
    describe=describe,
    spell=spell,
    has_units=True,
    usual_units=range(32),
    data_bits=7,
)
