"""Modbus/TCP framing: the MBAP header."""

import struct
from collections.abc import Hashable

import attrs

from protocols.adapter import ClientCodec, Exchange, Reply, ServerCodec
from protocols.modbus import server
from protocols.modbus.functions import DIALECT
from protocols.modbus.lenient import LenientFramer
from protocols.model import Native, Outcome, Request, Trouble
from protocols.sized import SizedFramer

_HEADER = struct.Struct(">HHHB")
# Its first field keeps five bytes of the request: the transaction id, the protocol id and the length's high byte.
_REPLY_HEADER = struct.Struct("5sBB")
# This gives a frame's size from the four bytes of its protocol id and length.
_SIZES = {length.to_bytes(4): 6 + length for length in range(2, 255)}
_ANY = "any"  # With lenient_ids every request has this key, and only one is outstanding at a time.
_WRONG_IDS = Trouble(
    "stale",
    "a reply with a wrong transaction or unit id was dropped; if the device garbles them, set lenient_ids = true",
)


def wrap(number: int, unit: int, pdu: bytes) -> bytes:
    return _HEADER.pack(number, 0, len(pdu) + 1, unit) + pdu


class MbapFramer(SizedFramer):
    header = 6
    advice = ""

    def feed(self, data: bytes) -> list[bytes | Trouble]:
        """A fast path for the usual case, where the data is nothing but whole frames."""
        if self.buffer:
            return super().feed(data)
        if _SIZES.get(data[2:6]) == (end := len(data)):
            return [data]
        found: list[bytes | Trouble] = []
        at = 0
        while (size := _SIZES.get(data[at + 2 : at + 6])) and at + size <= end:
            found.append(data[at : at + size])
            at += size
        return found + super().feed(data[at:]) if at < end else found

    def measure(self, data: bytes, at: int) -> int | Trouble:
        if size := _SIZES.get(data[at + 2 : at + 6]):
            return size
        detail = "bytes that are no Modbus/TCP header; check that both ends use the same protocol"
        return Trouble("framing", detail + self.advice, data[at : at + 260], fatal=True)


class _ReplyFramer(MbapFramer):
    advice = "; if the device sends wrong lengths, greetings or heartbeats, set lenient_frames = true"

    def flush(self) -> Trouble:
        trouble = super().flush()
        return attrs.evolve(trouble, detail=trouble.detail + self.advice)


class MbapServer(ServerCodec):
    def __init__(self) -> None:
        self.framer = MbapFramer()

    def decode(self, frame: bytes) -> Request:
        return server.decode(frame[6:])

    def encode(self, frame: bytes, request: Request, outcome: Outcome) -> bytes:
        pdu = server.encode(request, outcome)
        return _REPLY_HEADER.pack(frame, len(pdu) + 1, frame[6]) + pdu

    def announce(self, unit: int, message: Native) -> bytes:
        return wrap(0, unit, message.body) if message.dialect == DIALECT else b""


class MbapClient(ClientCodec):
    def __init__(self, *, lenient: bool = False, lenient_frames: bool = False) -> None:
        self._finder = LenientFramer(any_ids=lenient) if lenient_frames else None
        self.framer = self._finder or _ReplyFramer()
        self._lenient = lenient
        self._number = self._unit = 0

    def encode(self, unit: int, exchange: Exchange) -> tuple[Hashable, bytes]:
        # The transaction id is never 0, which devices use for frames that nobody asked for.
        number = self._number = self._number % 0xFFFF + 1
        self._unit = unit
        frame = _HEADER.pack(number, 0, len(exchange.body) + 1, unit) + exchange.body
        if self._finder:
            self._finder.expect(frame, exchange)
        return (_ANY if self._lenient else number << 8 | unit), frame

    def decode(self, frame: bytes) -> Reply:
        unit = frame[6]
        if self._lenient:
            return Reply(_ANY, unit, frame[7:])
        number = frame[0] << 8 | frame[1]
        return Reply(number << 8 | unit if number else None, unit, frame[7:])

    def explain(self, reply: Reply) -> Trouble | None:
        if self._lenient or not self._number:
            return None
        number = reply.key >> 8 if isinstance(reply.key, int) else 0
        may_be_late = number and 0 < (self._number - number) % 0xFFFF < 255
        repeated = number == self._number and reply.unit == self._unit
        return None if may_be_late or repeated else _WRONG_IDS
