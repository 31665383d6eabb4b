"""The server's end of its pipes to the bridge."""

import asyncio
import logging
import os
import select
import time
import traceback
from collections.abc import Callable

from bridge.opcua.messages import SILENCE, Decoder, Log, ToBridge, ToServer, ValuesDropped, WriteRequest, encode

# Beyond this many unsent bytes, only the messages that the bridge must not miss are added.
_BACKLOG = 1024 * 1024


class Pipe:
    def __init__(self, receive: Callable[[ToServer], None]) -> None:
        self._receive, self._decoder = receive, Decoder()
        self._loop = asyncio.get_running_loop()
        self._last_heard = time.monotonic()
        self._unsent = bytearray()
        # A library that prints must not damage the messages, so standard output is turned into standard error.
        self._input, self._output = 0, os.dup(1)
        os.dup2(2, 1)
        os.set_blocking(self._output, False)
        self._loop.add_reader(self._input, self._read)

    @property
    def is_silent(self) -> bool:
        """The pipe is looked at too, since a server that was busy or stopped has itself not been listening."""
        return time.monotonic() - self._last_heard > SILENCE and not select.select([self._input], [], [], 0)[0]

    def _read(self) -> None:
        data = os.read(self._input, 65536)
        if not data:
            # The bridge has ended. There is nothing to save, and the kernel closes the clients' connections.
            os._exit(0)
        try:
            for message in self._decoder.feed(data):
                self._receive(message)
        except Exception:
            # After a lost message the nodes could show old values as Good. The bridge starts a new server.
            traceback.print_exc()
            os._exit(1)
        self._last_heard = time.monotonic()

    def send(self, message: ToBridge) -> None:
        if len(self._unsent) < _BACKLOG or isinstance(message, WriteRequest | ValuesDropped):
            self._unsent += encode(message)
            self._write()

    def _write(self) -> None:
        try:
            del self._unsent[: os.write(self._output, self._unsent)]
        except BlockingIOError:
            pass
        except BrokenPipeError:
            os._exit(0)
        if self._unsent:
            self._loop.add_writer(self._output, self._write)
        else:
            self._loop.remove_writer(self._output)


class LogToBridge(logging.Handler):
    def __init__(self, pipe: Pipe) -> None:
        super().__init__()
        self._pipe, self._loop = pipe, asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        self._loop.call_soon_threadsafe(self._pipe.send, Log(record.levelno, self.format(record)))
