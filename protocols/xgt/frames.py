"""The 20-byte FEnet header."""

import struct

from protocols.model import Trouble
from protocols.sized import SizedFramer
from protocols.xgt.bodies import error_body

HEADER = 20
LSIS, GLOFA = b"LSIS-XGT\0\0", b"LGIS-GLOFA"
FROM_CLIENT, FROM_SERVER = 0x33, 0x11
# Well past the longest legal body, so that a request that is merely too large gets its proper error.
_MAX_BODY = 4096
_HEADER = struct.Struct("<10sHBBHHB")
_REQUEST_HEADER = struct.Struct("<14sHHxB")
_COMPANIES = (b"LSIS-XGT", GLOFA)  # Some clients put other bytes after the eight letters.


def wrap(
    body: bytes, source: int, invoke: int, *, company: bytes = LSIS, plc_info: int = 0, cpu_info: int = 0
) -> bytes:
    header = _HEADER.pack(company, plc_info, cpu_info, source, invoke, len(body), 0)
    return header + bytes((sum(header) & 0xFF,)) + body


class RequestWrapper:
    """`wrap` for one client. The start of its header never changes, so that is packed and summed only once."""

    def __init__(self, company: bytes, cpu_info: int) -> None:
        self._start = _HEADER.pack(company, 0, cpu_info, FROM_CLIENT, 0, 0, 0)[:14]
        self._sum = sum(self._start)

    def wrap(self, body: bytes, invoke: int) -> bytes:
        length = len(body)
        # Only the sum's low byte counts, and a high byte that is left in place adds nothing to that.
        bcc = (self._sum + invoke + (invoke >> 8) + length + (length >> 8)) & 0xFF
        return _REQUEST_HEADER.pack(self._start, invoke, length, bcc) + body


def company_of(frame: bytes) -> bytes:
    return GLOFA if frame.startswith(GLOFA) else LSIS


class XgtFramer(SizedFramer):
    header = HEADER

    def measure(self, data: bytes, at: int) -> int | Trouble:
        length = data[at + 16] | data[at + 17] << 8
        if not data.startswith(_COMPANIES, at):
            code, detail = 0x75, "bytes that are no XGT header; check that both ends use the same protocol"
        elif length > _MAX_BODY:
            code, detail = 0x76, f"an XGT header with an impossible length, {length}"
        else:
            return HEADER + length
        frame = data[at : at + 260]
        invoke = frame[14] | frame[15] << 8
        reply = wrap(error_body(frame[HEADER:], code), FROM_SERVER, invoke, company=company_of(frame))
        return Trouble("framing", detail, frame, fatal=True, reply=reply)
