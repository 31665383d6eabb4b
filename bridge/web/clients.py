"""The web server's connections. Hypercorn would accept without limit, so it is handed them one by one."""

import logging
import math
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import attrs
import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ConnectionState

from bridge.observe.descriptors import connection_limit

log = logging.getLogger(__name__)
MAX_CLIENTS = 32
_SILENCE = 10  # seconds after which a client that does not read its answer is dropped
_TLS_HANDSHAKE = b"\x16"  # the first byte that a TLS client sends
_GRACE = 0.2  # seconds in which a new client must make its request, if others are waiting to connect


@attrs.define(eq=False)
class _HttpClient:
    sock: trio.socket.SocketType
    idle_since: float
    scope: trio.CancelScope = attrs.Factory(trio.CancelScope)
    posts: int = 0  # the POST requests that are being answered
    is_leaving: bool = False

    def dismiss(self) -> None:
        """A POST may be the very reload that ends this server, so it gets its answer first."""
        self.is_leaving = True
        if not self.posts:
            self.hang_up()

    def hang_up(self) -> None:
        self.scope.cancel()
        with suppress(OSError):
            self.sock.shutdown(socket.SHUT_RDWR)  # Hypercorn shields its sending from cancellation


async def _speaks_tls(sock: trio.socket.SocketType) -> bool:
    """Someone who types the address without https:// is served too, though only with a redirection."""
    with trio.move_on_after(_SILENCE), suppress(OSError):
        return await sock.recv(1, socket.MSG_PEEK) == _TLS_HANDSHAKE
    return False


class Clients:
    def __init__(self, app: Any, tls: Callable[[], ssl.SSLContext | None]) -> None:
        self._app, self._tls = app, tls
        self._clients: set[_HttpClient] = set()
        self._config = Config()
        self._config.include_server_header = False
        self._config.errorlog = logging.getLogger("hypercorn")
        self._config.errorlog.setLevel(logging.WARNING)

    async def accept(self, listener: socket.socket, nursery: trio.Nursery) -> None:
        """Connections beyond the limit wait in the kernel's backlog, where they use none of our file descriptors."""
        try:
            with trio.socket.from_stdlib_socket(listener.dup()) as ours:
                while True:
                    await trio.lowlevel.wait_readable(ours)
                    await self._make_room()
                    try:
                        sock, _ = await ours.accept()
                    except OSError:
                        await trio.sleep(0.1)
                    else:
                        self._clients.add(client := _HttpClient(sock, trio.current_time()))
                        nursery.start_soon(self._serve_client, client)
        finally:
            for client in self._clients:
                client.dismiss()

    async def _make_room(self) -> None:
        while len(self._clients) >= connection_limit(MAX_CLIENTS):
            idlest = min(self._clients, key=lambda each: each.idle_since)
            if trio.current_time() - idlest.idle_since > _GRACE:
                idlest.hang_up()
            await trio.sleep(0.005)

    async def _serve_client(self, client: _HttpClient) -> None:
        async def app(scope: Any, receive: Any, send: Any) -> None:
            async def receive_body() -> Any:
                # A client that is slow with its body must not keep the others out.
                client.idle_since = trio.current_time()
                try:
                    return await receive()
                finally:
                    client.idle_since = math.inf

            is_post = scope.get("method") == "POST"
            client.idle_since = math.inf
            client.posts += is_post
            try:
                await self._app(scope, receive_body if is_post else receive, send)
            finally:
                client.idle_since = trio.current_time()
                client.posts -= is_post
                if client.is_leaving:
                    client.dismiss()

        try:
            with client.sock, client.scope:
                client.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _SILENCE * 1000)
                stream: Any = trio.SocketStream(client.sock)
                if (context := self._tls()) and await _speaks_tls(client.sock):
                    stream = trio.SSLStream(stream, context, server_side=True, https_compatible=True)
                await TCPServer(ASGIWrapper(app), self._config, WorkerContext(None), ConnectionState({}), stream).run()
        except Exception:  # one client must not take the others with it
            log.exception("%s: internal error; please report it", "web")
        finally:
            self._clients.remove(client)
