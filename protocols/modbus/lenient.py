"""Finding Modbus/TCP replies in a stream with wrong length fields, and other bytes between its frames."""

from protocols.adapter import Exchange, Framer
from protocols.modbus.driver import Verbatim
from protocols.modbus.eztcp.frames import NOTIFY
from protocols.modbus.functions import MAX_PDU, reply_size
from protocols.model import Trouble

_HEADER = 7
_REMEMBERED = 1024  # At most this many unanswered requests are remembered.


class LenientFramer(Framer):
    """A frame starts where a header matches an open request, or is wholly valid. All other bytes are skipped."""

    def __init__(self, *, any_ids: bool) -> None:
        super().__init__()
        self._any_ids = any_ids
        self._open: dict[bytes, Exchange] = {}
        # These bytes are too few to be a header. They are kept out of `buffer`, where a device's heartbeat would be
        # reported as a frame cut short.
        self._tail = b""

    def expect(self, frame: bytes, exchange: Exchange) -> None:
        self._open[self._ids(frame)] = exchange
        if len(self._open) > _REMEMBERED:
            del self._open[next(iter(self._open))]

    def feed(self, data: bytes) -> list[bytes | Trouble]:
        data, self.buffer, self._tail = self.buffer + self._tail + data, b"", b""
        found: list[bytes | Trouble] = []
        at = 0
        while len(data) - at > _HEADER:
            head = data[at : at + _HEADER + MAX_PDU]
            size = 0 if head[2] or head[3] else self._pdu_size(head)
            if not 0 < size <= MAX_PDU:
                at += 1
            elif len(head) < _HEADER + size:
                self.buffer = head
                return found
            else:
                found.append(head[: _HEADER + size])
                at += _HEADER + size
                if self._answered(head):
                    del self._open[self._ids(head)]
        self._tail = data[at:]
        return found

    def _ids(self, head: bytes) -> bytes:
        return b"" if self._any_ids else head[:2] + head[6:7]

    def _answered(self, head: bytes) -> Exchange | None:
        exchange = self._open.get(self._ids(head))
        # With no ids to match, a length of 0 is more likely the protocol id of a header that starts two bytes later.
        if not exchange or (self._any_ids and head[4:6] == b"\0\0"):
            return None
        return exchange if head[_HEADER] & 0x7F == exchange.body[0] else None

    def _pdu_size(self, head: bytes) -> int:
        """The PDU's size, or a lower bound while too few bytes have come.

        It is not positive if no frame starts here.
        """
        pdu, stated = head[_HEADER:], int.from_bytes(head[4:6]) - 1
        size, exchange = reply_size(pdu), self._answered(head)
        if not exchange:  # It can only be a late reply, or a notification.
            if size is None:
                return stated if head[:2] == b"\0\0" and pdu[0] == NOTIFY else 0
            return size if size == stated or len(pdu) < size < stated <= MAX_PDU else 0
        if isinstance(exchange, Verbatim):
            if pdu[0] in (5, 6):
                return len(exchange.body)
            if pdu[0] < 0x80 and pdu[0] not in (1, 2, 3, 4, 15, 16, 23):  # its content may have any shape
                return stated
        return size or stated
