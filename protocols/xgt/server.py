"""The bridge as a PLC: XGT requests in, replies out."""

import struct
from collections.abc import Callable
from functools import lru_cache

import attrs

from protocols.adapter import Face, Notation, ServerCodec
from protocols.model import Native, Outcome, Request, Trouble
from protocols.options import boolean, choice, integer, key
from protocols.xgt import bodies, errors, frames, requests
from protocols.xgt.addresses import XgtNotation
from protocols.xgt.bodies import READ, STATUS
from protocols.xgt.families import DEFAULT, FAMILIES, CpuFamily
from protocols.xgt.frames import HEADER
from protocols.xgt.requests import XgtRefusal, refusal

_RUNNING = 1
_STATES = {"stop": 2, "error": 4, "debug": 8}
_STATE_BITS = 0x0F00  # These bits of the header's PLC info hold the mode.
_BAD_BCC = Trouble("bcc", "requests have a wrong BCC, as those of many clients do")
_REPLY = struct.Struct("<HHHHH")


def _decode(body: bytes, cpu: str | None, good_bcc: bool) -> Request:
    request = requests.decode(body, FAMILIES[cpu] if cpu else None)
    return request if good_bcc else attrs.evolve(request, trouble=_BAD_BCC)


# Clients poll the same few ranges for ever. The same request object also lets the router reuse its plan.
_decode_read = lru_cache(maxsize=4096)(_decode)


class XgtServer(ServerCodec):
    tells_mode = True

    def __init__(self, family: CpuFamily | None, *, strict_bcc: bool = False, plc_info: int | None = None) -> None:
        self.framer = frames.XgtFramer()
        self._family = family or DEFAULT
        self._cpu = family.name if family else None
        self._strict_bcc = strict_bcc
        self._plc_info = _RUNNING << 8 | self._family.cpu_type if plc_info is None else plc_info

    def decode(self, frame: bytes) -> Request | None:
        if frame[13] == frames.FROM_SERVER:
            return None
        body, good_bcc = frame[HEADER:], sum(frame[:19]) & 0xFF == frame[19]
        if self._strict_bcc and not good_bcc:
            return Request(None, body, fault=refusal(0x77), trouble=_BAD_BCC)
        is_cached = body[:1] == b"\x54" and len(body) < 400  # Only reads of a usual size are worth keeping.
        return (_decode_read if is_cached else _decode)(body, self._cpu, good_bcc)

    def encode(self, frame: bytes, request: Request, outcome: Outcome) -> bytes:
        return frames.wrap(
            self._body(request, outcome),
            frames.FROM_SERVER,
            frame[14] | frame[15] << 8,
            company=frames.company_of(frame),
            plc_info=self._plc_info & ~_STATE_BITS | _STATES[self.mode] << 8 if self.mode else self._plc_info,
            cpu_info=self._family.cpu_info,
        )

    def _body(self, request: Request, outcome: Outcome) -> bytes:
        asked = request.body
        if not isinstance(outcome, bytes):
            if isinstance(outcome, Native):
                return outcome.body
            return bodies.error_body(
                asked, outcome.error if isinstance(outcome, XgtRefusal) else errors.code_of(outcome)
            )
        if asked[0] == STATUS:
            cpu = self._family.cpu_info << 8 | self._family.cpu_type
            state = _STATES[self.mode] if self.mode else _RUNNING
            return struct.pack("<6HIHHIIIHH", STATUS + 1, 0, 0, 0, 0, 0x18, 0, cpu, 0, state, 0, 0, 0x0100, 0)
        count = asked[6]
        body = _REPLY.pack(asked[0] + 1, asked[2], 0, 0, count)
        if asked[0] == READ:
            size = len(outcome) // count
            for at in range(0, len(outcome), size):
                body += size.to_bytes(2, "little") + outcome[at : at + size]
        return body


@attrs.frozen
class XgtFace(Face):
    cpu: str | None = key(choice(*FAMILIES), None)
    strict_bcc: bool = key(boolean, False)
    plc_info: int | None = key(integer(0, 0xFFFF), None)

    @property
    def notation(self) -> Notation:
        return XgtNotation(FAMILIES[self.cpu] if self.cpu else DEFAULT)

    def codec(self, serves: Callable[[int], bool]) -> ServerCodec:
        return XgtServer(FAMILIES[self.cpu] if self.cpu else None, strict_bcc=self.strict_bcc, plc_info=self.plc_info)

    def whole_unit_warning(self, device: Notation) -> str | None:
        if self.cpu or not (isinstance(device, XgtNotation) and device.family.hex_bits):
            return None
        return (
            "with no cpu, names reach the XGB as they are, so an XGK client's M172.C is M276.4, where release 1.0 made "
            'it M172.C; write cpu = "xgk" here if the clients are set up for an XGK, or cpu = "xgb" if for an XGB'
        )
