"""The bridge as a MELSEC PLC: requests in, replies out. One port takes 3E and 4E frames alike."""

import struct
from collections.abc import Callable
from functools import lru_cache

import attrs

from protocols import bits
from protocols.adapter import Face, Notation, ServerCodec
from protocols.melsec import errors, frames, requests
from protocols.melsec.addresses import MelsecNotation
from protocols.melsec.devices import CPU_HINT, DEVICES, FAMILIES
from protocols.melsec.frames import OWN_ROUTE
from protocols.melsec.requests import MelsecRequest
from protocols.model import Cause, Fault, Outcome, Request, Trouble
from protocols.options import choice, key

_RUN, _STOP = b"\0\0", b"\2\0"  # as SD203 has them
_NAME = b"FIELDBRIDGE".ljust(16)
# Clients choose the radix of X and Y by the model code, so each family gives that of one of its CPUs.
_MODEL_CODES = {"q": 0x0041, "l": 0x0541, "iq-r": 0x4800, "fx5": 0x4A21}
# Any other cause means that the device behind the route gave no usable answer.
_END_CODES = {
    Cause.FUNCTION: errors.UNKNOWN_COMMAND,
    Cause.READ_ONLY: errors.WRITE_REFUSED,
    Cause.ADDRESS: errors.BEYOND_THE_END,
    Cause.VALUE: errors.BAD_REQUEST,
    Cause.UNIT: errors.WRONG_ROUTE,
}
# To serve such a request would be to read or write another PLC than the one that the client means.
_OTHER_STATION = errors.Refusal(
    Cause.UNIT,
    "the request is for another station; set the client to network 0, station 255, module 03FF and drop 0",
    end_code=errors.WRONG_ROUTE,
)
_CUT_SHORT = errors.Refusal(Cause.VALUE, "the datagram is shorter than its header says", end_code=errors.WRONG_LENGTH)
_READS = {struct.pack("<H", command) for command in (frames.READ, frames.RANDOM_READ, requests.BLOCK_READ)}


def _decode(message: bytes, cpu: str, route: bytes) -> MelsecRequest:
    """A message is a frame from its route on: route(5), length(2), timer(2) and the body."""
    body = message[9:]
    if message[:5] != route:
        return MelsecRequest(None, body, fault=_OTHER_STATION)
    if bits.to_int(message[5:7]) != len(message) - 7:
        return MelsecRequest(None, body, fault=_CUT_SHORT)
    return requests.decode(body, FAMILIES[cpu])


# Clients poll the same few ranges for ever. The same request object also lets the router reuse its plan.
# A long read may hold 192 operations, so fewer of those are kept.
_decode_short_read = lru_cache(maxsize=4096)(_decode)
_decode_long_read = lru_cache(maxsize=256)(_decode)
_SHORT_READ, _LONG_READ = 64, 800  # the most bytes in a message of each kind


class _RequestFramer(frames.MelsecFramer):
    def pause(self) -> list[bytes | Trouble]:
        """A datagram has ended within a frame. If its header is whole, the client can be told so."""
        if not self.buffer or len(self.buffer) < frames.header_size(self.buffer):
            return []
        frame, self.buffer = self.buffer, b""
        return [frame]


class MelsecServer(ServerCodec):
    tells_mode = True

    def __init__(self, cpu: str, route: bytes = OWN_ROUTE) -> None:
        self.framer = _RequestFramer(requests=True)
        self._cpu, self._route = cpu, route

    def wants_mode(self, request: Request) -> bool:
        return False  # Only a read of SD203 tells the mode, and the router asks for it by `asks_mode`.

    def decode(self, frame: bytes) -> Request:
        message = frame[2:] if frame[0] == 0x50 else frame[6:]  # A 4E frame's serial number differs each time.
        if len(message) > _LONG_READ or message[9:11] not in _READS:
            return _decode(message, self._cpu, self._route)
        cached = _decode_short_read if len(message) <= _SHORT_READ else _decode_long_read
        return cached(message, self._cpu, self._route)

    def encode(self, frame: bytes, request: Request, outcome: Outcome) -> bytes:
        if isinstance(outcome, Fault):
            return frames.reply(frame, end_code=self._end_code(outcome))
        assert isinstance(request, MelsecRequest) and isinstance(outcome, bytes)
        if request.bit_count:
            return frames.reply(frame, frames.pack_bits(outcome, request.bit_count))
        return frames.reply(frame, outcome or self._own_answer(request))

    def _own_answer(self, request: MelsecRequest) -> bytes:
        """The data of a reply that holds no device's values."""
        if request.command == frames.CPU_TYPE:
            return _NAME + bits.to_bytes(_MODEL_CODES[self._cpu], 16)
        if request.command == frames.ECHO:
            return request.body[4:]
        if request.asks_mode:  # No route serves SD203, so it tells of all the PLCs behind this server.
            return _STOP if self.mode else _RUN
        return b""

    def _end_code(self, fault: Fault) -> int:
        if isinstance(fault, errors.Refusal):
            return fault.end_code
        if fault.cause is Cause.AREA:
            return requests.no_such_device(FAMILIES[self._cpu])
        return _END_CODES.get(fault.cause, errors.CPU_SILENT)


@attrs.frozen(kw_only=True)
class MelsecFace(Face):
    cpu: str = key(choice(*FAMILIES), hint=CPU_HINT)
    route: bytes = OWN_ROUTE  # This is no key. A simulated PLC takes its device's, and so can be another station.

    @property
    def notation(self) -> MelsecNotation:
        return MelsecNotation(FAMILIES[self.cpu])

    def codec(self, serves: Callable[[int], bool]) -> ServerCodec:
        return MelsecServer(self.cpu, self.route)

    def whole_unit_warning(self, device: Notation) -> str | None:
        ours, output = self.notation, DEVICES["Y"]
        if not isinstance(device, MelsecNotation) or device.family.radix(output) == ours.family.radix(output):
            return None
        return (
            f"X and Y pass by their number on the wire, so the {ours.family.label} client's Y20 is the "
            f"{device.family.label}'s {device.format(ours.parse('Y20'))}; write "
            f'cpu = "{device.family.name}" here and set the clients up for that, or give X and Y routes of their own'
        )
