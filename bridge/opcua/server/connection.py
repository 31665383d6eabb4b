"""A client's TCP connection, with bounds on what it can make the server hold in either direction."""

import asyncio
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.server.binary_server_asyncio import OPCUAProtocol

from bridge.opcua.server.processor import Processor

LONGEST_STALL = 60.0  # A client that leaves its answers unread for this long is hung up on.
_CHUNK_SIZE = slice(4, 8)  # Where a chunk's header states its size.


class Connection(OPCUAProtocol):
    """Invariant: while answers wait for the client to read them, no further request is read or served."""

    processor: Processor | None
    _buffer: bytes

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._can_answer = asyncio.Event()
        self._can_answer.set()
        self._stall: asyncio.TimerHandle | None = None

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        # What is left is the start of a chunk. asyncua would collect all of it, up to 4 GB, before it judged the size.
        size = max(len(self._buffer), int.from_bytes(self._buffer[_CHUNK_SIZE], "little"))
        if self.processor and size > self.limits.max_recv_buffer:
            self._buffer = b""
            reason = f"a chunk may have {self.limits.max_recv_buffer} bytes, and this has {size}"
            self.processor.close_with(ua.StatusCodes.BadTcpMessageTooLarge, reason)

    async def _process_one_msg(self, header: Any, buf: Buffer) -> bool:
        # Serving a request never waits, so without this a client's backlog would hold up all other clients.
        await asyncio.sleep(0)
        await self._can_answer.wait()
        return bool(await super()._process_one_msg(header, buf))

    def pause_writing(self) -> None:
        assert self.transport
        self._can_answer.clear()
        self.transport.pause_reading()
        self._stall = asyncio.get_running_loop().call_later(LONGEST_STALL, self.transport.abort)

    def resume_writing(self) -> None:
        assert self.transport and self._stall
        self._stall.cancel()
        self.transport.resume_reading()
        self._can_answer.set()

    def connection_lost(self, ex: BaseException | None) -> None:
        if self._stall:
            self._stall.cancel()
        super().connection_lost(ex)
