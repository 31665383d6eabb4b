"""The console on a Unix socket. Each side sends one JSON object a line."""

import fcntl
import json
import logging
import os
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import trio

from bridge.console import place
from bridge.console.shell import PROMPT, Shell
from bridge.console.syntax import MAX_LINE, Rows
from bridge.daemon.reload import Reloader
from bridge.daemon.runtime import Bridge
from bridge.links.connection import error_text
from bridge.links.link import LinkError
from bridge.observe.descriptors import connection_limit
from bridge.observe.encoding import as_json
from bridge.settings.part import Service

log = logging.getLogger(__name__)
MAX_CONSOLES = 16
_ROWS_AT_ONCE = 5000
_NARROWEST = 20


def _is_listening(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
        return probe.connect_ex(str(path)) == 0


class _SocketSession:
    """One attached console.

    Invariant: `_running` is set exactly while a command runs, and every message but "stop" is ignored meanwhile.
    """

    def __init__(self, stream: trio.SocketStream, shell: Shell) -> None:
        self._stream, self._shell = stream, shell
        self._sender, self._outbox = trio.open_memory_channel[bytes](16)
        self._running: trio.CancelScope | None = None

    async def event(self, message: dict[str, Any]) -> None:
        # Another task does the writing, so that cancelling a command never cuts a JSON line in two.
        await self._sender.send(json.dumps(message).encode() + b"\n")

    async def text(self, line: str) -> None:
        await self.event({"text": line})

    async def table(self, columns: list[str], rows: Rows) -> None:
        for at in range(0, len(rows) or 1, _ROWS_AT_ONCE):
            await self._sender.send(await as_json({"columns": columns, "rows": rows[at : at + _ROWS_AT_ONCE]}) + b"\n")

    async def serve(self) -> None:
        async with self._stream, trio.open_nursery() as nursery:
            nursery.start_soon(self._write)
            words, safe_for_history = self._shell.completions(), self._shell.safe_for_history()
            await self.event({"prompt": PROMPT, "words": words, "completes": True, "harmless": safe_for_history})
            buffer = b""
            async for data in self._stream:
                *lines, buffer = (buffer + data).split(b"\n")
                if len(buffer) > 8 * MAX_LINE:
                    break
                for line in lines:
                    await self._handle(json.loads(line), nursery)
            nursery.cancel_scope.cancel()

    async def _write(self) -> None:
        async for data in self._outbox:
            await self._stream.send_all(data)

    async def _handle(self, message: dict[str, Any], nursery: trio.Nursery) -> None:
        if self._running:
            if "stop" in message:
                self._running.cancel()
        elif "line" in message:
            width = message.get("width")
            self._shell.screen.width = max(width, _NARROWEST) if isinstance(width, int) else None
            self._running = trio.CancelScope()
            nursery.start_soon(self._run, str(message["line"]), self._running)
        elif "display" in message:
            await self.event({"display": self._shell.display()})
        elif "complete" in message:
            complete = self._shell.complete_name if message.get("names") else self._shell.complete_place
            await self.event({"places": complete(str(message["complete"]))})

    async def _run(self, line: str, scope: trio.CancelScope) -> None:
        error = None
        with scope:
            error = await self._shell.run(line, self)
        self._running = None
        await self.event({"done": True, "error": error})


class SocketConsole(Service):
    """Listens on the console's socket.

    Invariant: the socket file is ours exactly while `_listener` is set, and closing `_held` removes both.
    """

    def __init__(self, path: Path | None, bridge: Bridge, changes: Reloader) -> None:
        self.path = path
        self._wanted, self._bridge, self._changes = path, bridge, changes
        self._held = ExitStack()
        self._listener: socket.socket | None = None
        self._nursery: trio.Nursery | None = None
        self._consoles = 0

    def claim(self) -> None:
        if self._wanted:
            self._bind(self._wanted)
            return
        default = place.default_socket()
        for path in (default, default.with_name(f"console-{os.getpid()}.sock")):
            try:
                self._bind(path)
                break
            except LinkError as error:
                log.warning("%s: %s", "console", error)

    def _bind(self, path: Path) -> None:
        try:
            with ExitStack() as held:
                path.parent.mkdir(0o750, parents=True, exist_ok=True)
                if not self._wanted and not place.is_ours(path):
                    raise LinkError(f"{path.parent} belongs to another user; set socket in [console]")
                listener = held.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK))
                folder = os.open(path.parent, os.O_RDONLY)
                try:
                    fcntl.flock(folder, fcntl.LOCK_EX)  # two bridges starting at once must not both find it stale
                    if _is_listening(path):
                        raise LinkError(f"another bridge has the console at {path}; set another socket in [console]")
                    if path.is_socket():
                        path.unlink()
                    os.fchmod(listener.fileno(), 0o660)  # before it has a name, so that it is never open to all
                    listener.bind(str(path))
                    held.callback(path.unlink, missing_ok=True)
                    path.chmod(0o660)
                    listener.listen()
                finally:
                    os.close(folder)
                held.callback(trio.lowlevel.notify_closing, listener)
                self.path, self._listener, self._held = path, listener, held.pop_all()
        except OSError as error:
            raise LinkError(
                f"cannot make the console's socket {path} ({error_text(error)}); set socket in [console]"
            ) from None
        if self._nursery:
            self._nursery.start_soon(self._accept, listener, self._nursery)

    def release(self) -> None:
        self._listener = None
        with suppress(OSError):
            self._held.close()

    def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        nursery.start_soon(self._release_at_end)
        if self._listener:
            log.info("%s: attach with: fieldbridge console --socket %s", "console", self.path)
            nursery.start_soon(self._accept, self._listener, nursery)

    async def _release_at_end(self) -> None:
        try:
            await trio.sleep_forever()
        finally:
            self.release()

    async def _accept(self, listener: socket.socket, nursery: trio.Nursery) -> None:
        while self._listener is listener:
            try:
                await trio.lowlevel.wait_readable(listener)
                nursery.start_soon(self._serve_client, listener.accept()[0])
            except (OSError, trio.ClosedResourceError):
                await trio.sleep(0.1)

    async def _serve_client(self, sock: socket.socket) -> None:
        self._consoles += 1
        try:
            with sock:
                if self._consoles <= connection_limit(MAX_CONSOLES):
                    stream = trio.SocketStream(trio.socket.from_stdlib_socket(sock))
                    await _SocketSession(stream, Shell(self._bridge, self._changes)).serve()
        except* (trio.BrokenResourceError, trio.ClosedResourceError, json.JSONDecodeError):
            pass
        except* Exception:
            log.exception("%s: internal error; please report it", "console")
        finally:
            self._consoles -= 1
