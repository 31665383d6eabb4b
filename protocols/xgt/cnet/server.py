"""The bridge as a Cnet station."""

from collections.abc import Callable
from functools import lru_cache

import attrs

from protocols import bits
from protocols.adapter import Face, Notation, ServerCodec
from protocols.model import Cause, Fault, Native, Outcome, Request
from protocols.options import boolean, choice, key
from protocols.xgt import bodies, requests
from protocols.xgt.addresses import XgtNotation
from protocols.xgt.cnet import errors, fields, frames
from protocols.xgt.cnet.errors import MALFORMED, OUTSIDE, TOO_LONG, Rejected
from protocols.xgt.cnet.fields import CnetCommand
from protocols.xgt.cnet.frames import ACK, ENQ, LONGEST, NAK
from protocols.xgt.families import DEFAULT, FAMILIES


@attrs.frozen(eq=False)
class _Asked(Request):
    unicast: bool = True
    command: CnetCommand | None = None


def _fault(request: Request, command: CnetCommand) -> Fault | None:
    """FEnet has one code for a name that is misspelt and for one past its area's end."""
    is_well_spelt = all(block.name[3:].isdigit() for block in command.blocks)
    if request.fault and errors.code_of(request.fault) == MALFORMED and is_well_spelt:
        return errors.fault_of(OUTSIDE)
    return request.fault


def _decode(station: int, body: bytes, cpu: str | None) -> _Asked:
    try:
        command = fields.parse(body.decode("ascii"))
    except Rejected as error:
        return _Asked(station, body, fault=error.fault)
    # The manual allows a WSB of 60 words, though its frame is then a few characters too long.
    longest = 3 + max(command.reply_size, 0 if command.continuous else len(body) - 3)
    if frames.size(longest, bcc=body[:1].islower()) > LONGEST:
        return _Asked(station, body, fault=errors.fault_of(TOO_LONG))
    request = requests.decode(command.access.encode(), FAMILIES[cpu] if cpu else None)
    return _Asked(station, body, request.operations, _fault(request, command), request.native, command=command)


# Clients poll the same few ranges for ever. The same request object also lets the router reuse its plan.
_decode_read = lru_cache(maxsize=4096)(_decode)


class CnetServer(ServerCodec):
    """Monitor slots belong to the connection, so two panels never run each other's."""

    def __init__(self, face: "CnetFace", serves: Callable[[int], bool]) -> None:
        self.framer = frames.CnetFramer()
        self._face, self._serves = face, serves
        self._slots: dict[tuple[int, int], _Asked] = {}
        self._slot_count = (FAMILIES[face.cpu] if face.cpu else DEFAULT).monitor_slots

    def decode(self, frame: bytes) -> Request | None:
        if frame[0] != ENQ:
            return None
        station, body = frames.unwrap(frame)
        letter = body[:1].upper()
        if letter not in (b"X", b"Y"):
            return (_decode_read if letter == b"R" else _decode)(station, body, self._face.cpu)
        try:
            return (self._register if letter == b"X" else self._recall)(station, body)
        except Rejected as error:
            return _Asked(station, body, fault=error.fault)

    def _register(self, station: int, body: bytes) -> Request:
        slot, inner = _slot(body, self._slot_count, 0x0290), body[3:]
        if inner[:1].upper() != b"R":
            raise Rejected(MALFORMED)
        asked = _decode_read(station, inner, self._face.cpu)
        # With no cpu, the names may be those of any PLC behind a whole-unit route.
        if asked.fault and (self._face.cpu or all(_decode(station, inner, cpu).fault for cpu in FAMILIES)):
            return _Asked(station, body, fault=asked.fault)
        if self._serves(station):
            self._slots[station, slot] = asked
        return _Asked(station, body)

    def _recall(self, station: int, body: bytes) -> Request:
        slot = _slot(body, self._slot_count, 0x0190)
        if body[3:]:
            raise Rejected(0x1234)
        if not (asked := self._slots.get((station, slot))):
            raise Rejected(0x0090)
        return asked

    def encode(self, frame: bytes, request: Request, outcome: Outcome) -> bytes:
        assert isinstance(request, _Asked)
        station, head, command = request.unit or 0, frame[3:6], request.command
        if isinstance(outcome, Fault):
            return frames.wrap(NAK, station, b"%s%04X" % (head, errors.code_of(outcome)))
        if not command:
            return frames.wrap(ACK, station, head)
        if isinstance(outcome, Native):
            if any(outcome.body[6:8]):
                return frames.wrap(NAK, station, b"%s%04X" % (head, errors.of_fenet(bits.to_int(outcome.body[8:10]))))
            outcome = bodies.data_of(command.access, outcome.body)
            # Manuals and clients disagree on what a bit's byte means if it is neither 0 nor 1.
            if command.width == 1 and any(each > 1 for each in outcome):
                return self.encode(frame, request, Fault(Cause.BAD_REPLY, "a bit is neither 00 nor 01"))
        counted = self._face.block_count and head[:1].upper() != b"Y"
        return frames.wrap(ACK, station, head + command.answer(outcome, counted=counted).encode())


def _slot(body: bytes, count: int, out_of_range: int) -> int:
    if not (number := fields.from_text(body[1:3].decode("ascii"), 1)):
        raise Rejected(MALFORMED)
    if number[0] >= count:
        raise Rejected(out_of_range)
    return number[0]


@attrs.frozen
class CnetFace(Face):
    cpu: str | None = key(choice(*FAMILIES), None)
    block_count: bool = key(boolean, True)

    @property
    def notation(self) -> Notation:
        return XgtNotation(FAMILIES[self.cpu] if self.cpu else DEFAULT)

    def codec(self, serves: Callable[[int], bool]) -> ServerCodec:
        return CnetServer(self, serves)
