"""RTU framing. Frames are found by predicted length and CRC, since USB adapters do not keep the line's timing."""

from collections.abc import Callable, Hashable

import crcmod.predefined

from protocols.adapter import ClientCodec, Exchange, Framer, Reply, ServerCodec
from protocols.modbus import server
from protocols.modbus.driver import Verbatim
from protocols.modbus.functions import FUNCTIONS, reply_size, request_size
from protocols.model import Outcome, Request, Trouble

MAX_FRAME = 256
_MOST_STRAY = 8  # At most this many stray bytes may follow a frame. Each more is another chance for a bad CRC to pass.
ECHO = "the adapter echoes what the bridge sends; set echo = true"
UNIT_0_ANSWERS = Trouble("stale", "a reply from unit 0 was dropped; if 0 is a device's own id, set broadcast = false")
crc: Callable[[bytes], int] = crcmod.predefined.mkCrcFun("modbus")


def wrap(unit: int, pdu: bytes) -> bytes:
    message = bytes((unit,)) + pdu
    return message + crc(message).to_bytes(2, "little")


def _intact(frame: bytes) -> bool:
    return 4 <= len(frame) <= MAX_FRAME and crc(frame) == 0


class RtuFramer(Framer):
    """Finds frames in a stream that may hold noise.

    At each position, the function code gives the lengths that a frame could have, and the first with a good CRC wins.
    If one of those lengths needs more bytes, the framer waits for them. Otherwise it tries the next position. Only a
    frame of unknown length needs a pause on the line to end it.

    Invariant: `buffer` holds at most two frames' worth of bytes.
    """

    hears_pauses = True
    # Whether a position that starts no frame stays so, whatever follows. Then noise is searched once, not at each feed.
    searches_once = False
    _searched = 0  # No frame starts in this many bytes at the front of `buffer`.

    def sizes(self, head: bytes) -> list[int | None]:
        """The PDU sizes that a frame starting with `head` could have.

        None among them means that only a pause can tell.
        """
        raise NotImplementedError

    def awaited(self, head: bytes) -> bool:
        """Whether `head` surely starts a frame.

        Its data is then never searched for other frames, even after a pause.
        """
        return False

    def end_at_pause(self, head: bytes, sizes: list[int | None]) -> int:
        """The size of a frame whose CRC passed at none of `sizes`, now that the line is quiet. It is 0 for no frame."""
        # A frame whose CRC ends in 00 also passes without that byte, so a frame that is one byte short is not accepted.
        return len(head) if len(head) + 1 not in sizes and _intact(head) else 0

    def feed(self, data: bytes) -> list[bytes | Trouble]:
        self.buffer += data
        found = self._scan(paused=False)
        if len(self.buffer) > 2 * MAX_FRAME:
            found.append(self._trouble(self.buffer[:-MAX_FRAME]))
            self.buffer, self._searched = self.buffer[-MAX_FRAME:], 0
        return found

    def pause(self) -> list[bytes | Trouble]:
        found = self._scan(paused=True)
        if self._damaged(self.buffer):
            found.append(self.flush())
        return found

    def flush(self) -> Trouble:
        data, self.buffer, self._searched = self.buffer, b"", 0
        return self._trouble(data)

    def _frame_sizes(self, head: bytes) -> list[int | None]:
        sizes = self.sizes(head) if len(head) > 1 else [1]
        return [size and size + 3 for size in sizes if size is None or size + 3 <= MAX_FRAME]

    def _scan(self, *, paused: bool) -> list[bytes | Trouble]:
        found: list[bytes | Trouble] = []
        at = 0 if paused else self._searched
        while at < len(self.buffer):
            head = self.buffer[at : at + MAX_FRAME + 1]
            sizes = self._frame_sizes(head)
            size = next((size for size in sizes if size and size <= len(head) and _intact(head[:size])), 0)
            if not size and paused and (at == 0 or None in sizes):
                size = self.end_at_pause(head, sizes)
            if size:
                if skipped := self.buffer[:at]:
                    found.append(skipped if _intact(skipped) else self._trouble(skipped))
                found.append(head[:size])
                self.buffer, at = self.buffer[at + size :], 0
            elif any((size or MAX_FRAME + 1) > len(head) for size in sizes) and (not paused or self.awaited(head)):
                break
            else:
                at += 1
        # After a pause the search also passes over frames that are not yet whole, so those are looked at again.
        self._searched = at if self.searches_once and not paused else 0
        return found

    def _damaged(self, data: bytes) -> bool:
        """Whether bytes that made no frame have just the length of one, which points to a bad CRC and not to noise."""
        return len(data) > 4 and len(data) in self._frame_sizes(data)

    def _trouble(self, data: bytes) -> Trouble:
        if not self._damaged(data):
            return Trouble("noise", "noise on the line; check termination, biasing, speed and format", data)
        if _intact(data[:-2] + data[:-3:-1]):
            return Trouble("checksum", "the CRC bytes are swapped; set the other end to send the low byte first", data)
        return Trouble("checksum", "a frame has a bad CRC; check termination, speed and parity", data)


class RequestFramer(RtuFramer):
    """A slave's framer. On a shared bus it sees its own requests among other units' requests and replies."""

    searches_once = True

    def __init__(self, serves: Callable[[int], bool]) -> None:
        super().__init__()
        self._serves = serves

    def sizes(self, head: bytes) -> list[int | None]:
        unit, pdu = head[0], head[1:]
        if pdu[0] == 0 or (unit == 0 and pdu[0] <= 4):
            return []
        if pdu[0] & 0x80:
            return [2]
        if unit == 0 or self._serves(unit):
            return [request_size(pdu)]
        # The shorter size is tried first, because a frame followed by a broadcast's 00 also passes the CRC at one byte
        # more.
        return sorted({request_size(pdu), reply_size(pdu)}, key=lambda size: size or MAX_FRAME)


class ReplyFramer(RtuFramer):
    """Looks for the reply to the request last sent."""

    request = b"\0\0"
    count = b""  # If the request is a read, this is the byte count that its reply must have.
    verbatim = False  # the reply may have any length
    _ends_cleanly = False  # No stray bytes followed the last reply.

    def feed(self, data: bytes) -> list[bytes | Trouble]:
        found = super().feed(data)
        if found:
            self._ends_cleanly = not self.buffer
        return found

    def end_at_pause(self, head: bytes, sizes: list[int | None]) -> int:
        if None not in sizes or (self.awaited(head) and len(head) + 1 in sizes):
            return super().end_at_pause(head, sizes)
        ends = [end for end in range(max(4, len(head) - _MOST_STRAY), len(head) + 1) if _intact(head[:end])]
        if not ends:
            return 0
        # The CRC also passes with any 00 that follows a frame, and without a 00 that ends it. So it cannot tell a stray
        # 00 from the frame's own. The reply's shape decides, or else whether the last reply had stray bytes.
        ends = [end for end in ends if not any(head[end : ends[-1]])]
        shaped = [end for end in ends if head[:end] == self.request or (end > 5 and head[2] == end - 5)]
        if shaped:
            end = shaped[0]
        elif self._ends_cleanly:
            end = ends[-1]
        else:
            end = ends[0]
        self._ends_cleanly = end == len(head)
        return end

    def sizes(self, head: bytes) -> list[int | None]:
        if head[1] & 0x7F != self.request[1]:
            return []
        if self.verbatim and head[1] in (5, 6) and self.request.startswith(head[: len(self.request)]):
            return [len(self.request) - 3, None]  # The reply repeats the request, however long that is.
        sizes = {reply_size(head[1:])}
        if head.startswith(self.request) and len(self.request) > 4:
            sizes.add(len(self.request) - 3)
        if self.verbatim and head[0] == self.request[0]:
            sizes.add(None)
        return sorted(sizes, key=lambda size: size or MAX_FRAME)

    def awaited(self, head: bytes) -> bool:
        return bool(self.count) and head.startswith(self.request[:2] + self.count)


class RtuServer(ServerCodec):
    def __init__(self, serves: Callable[[int], bool]) -> None:
        self.framer = RequestFramer(serves)

    def decode(self, frame: bytes) -> Request | None:
        return None if frame[1] & 0x80 else server.decode(frame[:-2], broadcast=frame[0] == 0)

    def encode(self, frame: bytes, request: Request, outcome: Outcome) -> bytes:
        return wrap(frame[0], server.encode(request, outcome))


def line_reply(message: bytes, request: bytes) -> Reply:
    """The reply in a serial frame. A copy of the request is an echo, unless its function is answered with a copy."""
    function = FUNCTIONS.get(message[1])
    may_repeat = not function or message[1] in (5, 6, 8, 21, 22)
    if message == request and not may_repeat:
        return Reply(None, message[0], b"", Trouble("echo", ECHO))
    return Reply(message[0], message[0], message[1:])


def _byte_count(pdu: bytes) -> bytes:
    """The byte count of a regular reply if the request is a read, and otherwise empty."""
    quantity = int.from_bytes(pdu[3:5])
    count = (quantity + 7) // 8 if pdu[0] <= 2 else quantity * 2
    return bytes([count]) if pdu[0] <= 4 and count < 256 else b""


class RtuClient(ClientCodec):
    framer: ReplyFramer

    def __init__(self) -> None:
        self.framer = ReplyFramer()

    def encode(self, unit: int, exchange: Exchange) -> tuple[Hashable, bytes]:
        self.framer.request = wrap(unit, exchange.body)
        self.framer.count = _byte_count(exchange.body)
        self.framer.verbatim = isinstance(exchange, Verbatim)
        return unit, self.framer.request

    def decode(self, frame: bytes) -> Reply:
        return line_reply(frame[:-2], self.framer.request[:-2])

    def explain(self, reply: Reply) -> Trouble | None:
        return UNIT_0_ANSWERS if reply.unit == 0 else None
