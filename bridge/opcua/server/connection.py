"""A client's TCP connection, with bounds on what it can make the server hold in either direction."""

import asyncio
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.server.binary_server_asyncio import OPCUAProtocol
from asyncua.ua.ua_binary import header_from_binary

from bridge.opcua.server.processor import Processor

LONGEST_STALL = 60.0  # A client that leaves its answers unread for this long is hung up on.
_CHUNK_SIZE = slice(4, 8)  # Where a chunk's header states its size.
_SMALLEST_CHUNK = 16  # The header and a little more. Every real message is longer.


class Connection(OPCUAProtocol):
    """Invariant: while answers wait for the client to read them, no further request is served.

    The socket is read only while the queue of chunks has room, so a client that sends ahead is slowed, not dropped.
    """

    processor: Processor | None
    _buffer: bytes

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._can_answer = asyncio.Event()
        self._can_answer.set()
        self._stall: asyncio.TimerHandle | None = None

    def data_received(self, data: bytes) -> None:
        """asyncua would collect a chunk of up to 4 GB before it judged the size, and hang up when its queue is full."""
        assert self.transport and self.processor
        self._buffer += data
        while len(self._buffer) >= _CHUNK_SIZE.stop and not self.messages.full():
            size, most = int.from_bytes(self._buffer[_CHUNK_SIZE], "little"), self.limits.max_recv_buffer
            if not _SMALLEST_CHUNK <= size <= most:
                self._buffer = b""
                status = ua.StatusCodes.BadTcpMessageTooLarge if size > most else ua.StatusCodes.BadDecodingError
                reason = f"a chunk may have {_SMALLEST_CHUNK} to {most} bytes, and this has {size}; is it OPC UA?"
                return self.processor.refuse(status, reason)
            if len(self._buffer) < size:
                break
            chunk, self._buffer = Buffer(self._buffer[:size]), self._buffer[size:]
            self.messages.put_nowait((header_from_binary(chunk), chunk))
        if self.messages.full() or not self._can_answer.is_set():
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()
        return None

    async def _process_one_msg(self, header: Any, buf: Buffer) -> bool:
        # Serving a request never waits, so without this a client's backlog would hold up all other clients.
        await asyncio.sleep(0)
        await self._can_answer.wait()
        self.data_received(b"")  # The queue has room again.
        return bool(await super()._process_one_msg(header, buf))

    def pause_writing(self) -> None:
        assert self.transport
        self._can_answer.clear()
        self.transport.pause_reading()
        self._stall = asyncio.get_running_loop().call_later(LONGEST_STALL, self.transport.abort)

    def resume_writing(self) -> None:
        assert self._stall
        self._stall.cancel()
        self._can_answer.set()
        self.data_received(b"")

    def connection_lost(self, ex: BaseException | None) -> None:
        if self._stall:
            self._stall.cancel()
        super().connection_lost(ex)
