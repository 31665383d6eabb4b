"""A client's frames on one connection, and the shapes that their replies must have.

A 3E reply does not name its request. So the bridge reconnects after a timeout or a stray reply, and over UDP sends each
request from a new port. That cannot catch a TCP gateway that repeats a reply after the next request has left. Only the
serial number of 4E can.
"""

from collections.abc import Hashable

from protocols.adapter import ClientCodec, Exchange, Reply
from protocols.melsec import errors, frames
from protocols.model import Cause, Fault, Result, Trouble

_3E = "3e"  # the key of every 3E reply, which names no request
_OUT_OF_STEP = Trouble("stale", 'a reply came late, twice or unasked; if this repeats, try frame = "4e"', fatal=True)


def data_of(size: int | None, body: bytes) -> Result:
    """The data of a reply's body, which must have `size` bytes if that is known."""
    if end_code := body[0] | body[1] << 8:
        return errors.fault_of(end_code)
    if size is not None and len(body) != size + 2:
        return Fault(Cause.BAD_REPLY, f"the reply has {len(body) - 2} bytes of data, and {size} were asked for")
    return body[2:]


def bits_of(count: int, body: bytes) -> Result:
    packed = data_of((count + 1) // 2, body)
    if isinstance(packed, Fault):
        return packed
    return frames.unpack_bits(packed, count) or Fault(Cause.BAD_REPLY, "the reply has a bit that is neither 0 nor 1")


class MelsecClient(ClientCodec):
    def __init__(self, route: bytes, timer: int, *, numbered: bool) -> None:
        self.framer = frames.MelsecFramer(requests=False)
        self._route, self._timer, self._numbered = route, timer, numbered
        self._start, self._header = (
            (frames.REPLY_4E, frames.HEADER_4E) if numbered else (frames.REPLY_3E, frames.HEADER_3E)
        )
        self._serial = 0

    def encode(self, unit: int, exchange: Exchange) -> tuple[Hashable, bytes]:
        if not self._numbered:
            return _3E, frames.request(exchange.body, self._route, self._timer)
        serial = self._serial = self._serial + 1 & 0xFFFF
        return serial, frames.request(exchange.body, self._route, self._timer, serial)

    def decode(self, frame: bytes) -> Reply:
        if not frame.startswith(self._start):
            return Reply(None, None, frame, Trouble("framing", "a reply is not in the request's frame; check frame"))
        if not frame.startswith(self._route, self._header - 7):
            route = frames.route_of(frame).hex(" ").upper()
            return Reply(None, None, frame, Trouble("framing", f"a reply has another route than its request: {route}"))
        return Reply(frame[2] | frame[3] << 8 if self._numbered else _3E, None, frame[self._header :])

    def explain(self, reply: Reply) -> Trouble | None:
        """After one 3E reply too many, no other on that connection can be trusted."""
        return None if self._numbered else _OUT_OF_STEP
