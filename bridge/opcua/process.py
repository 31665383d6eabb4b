"""One run of the server's process, and the pipes to it."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import IO

import trio

from bridge import children
from bridge.loop.condition import ConditionVariable
from bridge.opcua.messages import PING_PERIOD, Decoder, Ready, Report, ToBridge, ToServer, encode

log = logging.getLogger(__name__)
COMMAND = [str(Path(__file__).with_name("launch.py"))]  # What the interpreter is given to run.
HUNG_AFTER = 10.0  # A server that answers no ping for this long is killed.
_HUNG_WHILE_STARTING = 60.0  # Importing asyncua takes long on a small box, and answers nothing meanwhile.
_STALL = 4 * PING_PERIOD
_CATCHING_UP = 1.0  # After a stall, the server takes this long at most to read what waited in its sockets.
_NICENESS = 5
_MOST_UNSENT = 64 * 1024
_TIME_TO_EXIT = 0.5


class Ended(Exception):
    """The process is of no more use. The message says why, for the user."""


def _stream(pipe: IO[bytes] | None) -> trio.lowlevel.FdStream:
    assert pipe
    with pipe:
        return trio.lowlevel.FdStream(os.dup(pipe.fileno()))


def _spawn() -> "subprocess.Popen[bytes]":
    # Trio would start it from a worker thread, and the kernel would kill it when that thread ends: see `launch`.
    # It gets a process group of its own, so that Ctrl-C stops the bridge first.
    return subprocess.Popen(
        [*children.interpreter(), "-X", f"utf8={sys.flags.utf8_mode}", *COMMAND, str(os.getpid()), *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=children.environment(),
        process_group=0,
    )


class ServerProcess:
    """Invariant: nothing here blocks the bridge's loop, whatever the process does.

    The unsent bytes are bounded: values wait for `room`, and replies are few, since a process that reads none of them
    answers no ping either, and is killed.
    """

    def __init__(self, popen: "subprocess.Popen[bytes]") -> None:
        self.pid = popen.pid
        self.has_ended = False
        self._popen = popen
        self._input, self._output, self._errors = map(_stream, (popen.stdin, popen.stdout, popen.stderr))
        self._unsent = bytearray()
        self._changed = ConditionVariable()
        self._longest_silence = _HUNG_WHILE_STARTING
        self._silence = 0.0
        self._heard = time.monotonic()
        self._last_stall = 0.0, 0.0  # When it began and ended.

    @classmethod
    @asynccontextmanager
    async def open(cls) -> AsyncIterator["ServerProcess"]:
        """The process is gone when the block has been left. Raises Ended if it cannot be started."""
        try:
            process = cls(_spawn())
        except OSError as error:
            raise Ended(f"the server's process cannot be started ({error.strerror})") from None
        try:
            yield process
        finally:
            with trio.CancelScope(shield=True):
                await process._end()

    def send(self, message: ToServer) -> None:
        self.queue(message)
        self.flush()

    def queue(self, message: ToServer) -> None:
        """It may wait for the next `flush`. Each write wakes the process, which then competes for the processor."""
        if not self.has_ended:
            self._unsent += encode(message)
            if len(self._unsent) >= _MOST_UNSENT:
                self.flush()

    def flush(self) -> None:
        self._changed.notify_all()

    async def room(self) -> None:
        """Let the bridge's other work run, and wait while the process is behind with its reading."""
        await trio.lowlevel.checkpoint()
        await self._changed.wait_for(lambda: len(self._unsent) < _MOST_UNSENT)

    def true_deadline(self, deadline: float) -> float:
        """The server dates a write when it reads it. One read just after a stall may have waited through all of it."""
        began, ended = self._last_stall
        now = time.monotonic()
        return deadline - (now - began) if now < ended + _CATCHING_UP else deadline

    async def run(self, receive: Callable[[ToBridge], Awaitable[None]]) -> str:
        """Carry messages both ways until the process is of no more use, and say why that is."""
        reasons: list[str] = []

        async def until_ended(work: Callable[[], Awaitable[None]]) -> None:
            try:
                await work()
            except Ended as ended:
                reasons.append(str(ended))
                nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            for work in (lambda: self._read(receive), self._write, self._watch, self._log_errors):
                nursery.start_soon(until_ended, work)
        self.has_ended = True
        return reasons[0]

    async def _write(self) -> None:
        with suppress(trio.BrokenResourceError):  # `_read` finds out why, after the process's last words.
            while True:
                await self._changed.wait_for(lambda: self._unsent)
                data = bytes(self._unsent)
                await self._input.send_all(data)
                del self._unsent[: len(data)]
                self._changed.notify_all()

    async def _read(self, receive: Callable[[ToBridge], Awaitable[None]]) -> None:
        decoder = Decoder()
        while data := await self._output.receive_some(8192):
            try:
                messages = decoder.feed(data)
            except ValueError as error:
                raise Ended(f"the server's process has sent nonsense: {error}") from None
            for message in messages:
                self._note(message)
                await receive(message)
        await self._wait_for_exit(_TIME_TO_EXIT)
        code = self._popen.returncode
        if code is not None and code < 0:
            raise Ended(f"the server's process was ended by signal {-code} ({signal.strsignal(-code)})")
        raise Ended("the server's process has ended" + (f" with status {code}" if code else ""))

    def _note(self, message: ToBridge) -> None:
        now = time.monotonic()
        if isinstance(message, Ready):
            self._longest_silence, self._last_stall = HUNG_AFTER, (0.0, 0.0)
            # Forwarding comes first from here on. A start at low priority could take minutes on a busy box.
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self.pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
        elif now - self._heard > _STALL:
            self._last_stall = self._heard, now
        if isinstance(message, Ready | Report):
            self._silence = 0.0
        self._heard = now

    async def _watch(self) -> None:
        # This counts its own sleeps and reads no clock, so that a stall of the bridge is not blamed on the server.
        while self._silence < self._longest_silence:
            await trio.sleep(PING_PERIOD)
            self._silence += PING_PERIOD
        raise Ended(f"the server's process has not answered for {self._longest_silence:g} s")

    async def _log_errors(self) -> None:
        while data := await self._errors.receive_some(8192):
            for line in filter(str.strip, data.decode(errors="replace").splitlines()):
                log.warning("%s: %s", "opcua", line)

    async def _wait_for_exit(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            while self._popen.poll() is None:
                await trio.sleep(0.01)

    async def _end(self) -> None:
        self.has_ended = True
        with ExitStack() as closing:
            closing.callback(self._output.close)
            closing.callback(self._errors.close)
            self._input.close()
            await self._wait_for_exit(_TIME_TO_EXIT)
            self._popen.kill()
            await self._wait_for_exit(5)  # Its port is free only once it has gone.
