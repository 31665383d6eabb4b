"""Links that listen, over TCP or UDP."""

import logging
import resource
import socket
from abc import abstractmethod
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any

import trio

from bridge.links import sockets
from bridge.links.connection import Connection, Receiver, Waited, error_text
from bridge.links.link import Link, LinkError, LinkUser
from bridge.links.spec import LinkSpec
from bridge.loop.reactor import is_readable, reactor

log = logging.getLogger(__name__)
MAX_HANDSHAKES = 32
PEER_EXPIRY = 60.0
_INTERFACE_POLL = 1.0
_SPARE_DESCRIPTORS = 16  # Clients must leave these for devices, the console and saving the configuration.


class Listener(Link):
    """The listening sockets of one endpoint, one for each address that its name has.

    The reactor watches them while `serve` runs. With the `interface` key, `serve` also polls for that interface, and
    binds again when it comes back.

    Invariant: it has sockets only between `claim` and `release`. It may be claimed and have none, while its interface
    is missing.
    """

    def __init__(self, spec: LinkSpec, name: str) -> None:
        super().__init__(spec, name)
        self._sockets: list[socket.socket] = []
        self._serving: tuple[LinkUser, trio.Nursery] | None = None
        self._addresses: sockets.Addresses = []
        self._claimed = False
        self._listens = False  # This outlasts `release`, so that sockets which are bound again listen at once.
        self._bound_to: int | None = None  # The index of the interface that the sockets are bound to.

    def check_invariants(self) -> None:
        assert self._claimed or not self._sockets, f"{self.name} holds a port that it has released"

    async def prepare(self) -> None:
        self._addresses = await sockets.look_up(self.spec.endpoint)

    def claim(self) -> None:
        """A missing interface is no error: like a serial adapter, it may be plugged in later."""
        self._bound_to = self._interface_index()
        if self._bound_to or not self.spec.interface:
            self._sockets = sockets.bind(self.spec.endpoint, self._addresses, self.spec.interface)
            if self._listens:
                self.listen()
            self._watch()
        self._claimed = True

    def listen(self) -> None:
        self._listens = True
        sockets.listen(self.spec.endpoint, self._sockets)

    def release(self) -> None:
        self._claimed = False
        self._unbind()

    def _unbind(self) -> None:
        while self._sockets:
            reactor().forget(self._sockets[-1].fileno())
            self._sockets.pop().close()

    async def serve(self, user: LinkUser, nursery: trio.Nursery) -> None:
        self._serving = user, nursery
        try:
            self._watch()
            while self.spec.interface:
                if self._claimed:
                    self._follow_interface(user)
                await trio.sleep(_INTERFACE_POLL)
            await trio.sleep_forever()
        finally:
            self._serving = None
            self.release()

    def _interface_index(self) -> int | None:
        try:
            return socket.if_nametoindex(self.spec.interface) if self.spec.interface else None
        except OSError:
            return None

    def _follow_interface(self, user: LinkUser) -> None:
        """Bind again if need be. A socket is bound to an interface's index, and a replugged adapter has a new one."""
        if not self._sockets or self._interface_index() != self._bound_to:
            self._unbind()
            try:
                self.claim()
            except LinkError as error:
                user.link_down(str(error))
                return
        if self._sockets:
            user.listening()
        else:
            user.link_down(f"there is no network interface {self.spec.interface}; plug it in, or see ip link")

    def _watch(self) -> None:
        if self._serving:
            for sock in self._sockets:
                reactor().watch(sock.fileno(), partial(self._ready, sock))

    def _ready(self, sock: socket.socket) -> None:
        assert self._serving
        overdue = reactor().overdue
        try:
            self._accept(sock, *self._serving, overdue.get(sock.fileno()))
            if sock.fileno() in overdue and not is_readable(sock.fileno()):
                del overdue[sock.fileno()]
        except (BlockingIOError, ConnectionError):
            pass
        except OSError as error:
            log.warning("%s: cannot take a client (%s)", self.name, error_text(error))
            # The socket stays readable, so watching it without a pause would spin.
            since = overdue.get(sock.fileno(), perf_counter() - 0.1)
            reactor().forget(sock.fileno())
            self._serving[1].start_soon(self._watch_later, sock, since)

    async def _watch_later(self, sock: socket.socket, since: float) -> None:
        await trio.sleep(0.1)
        if sock in self._sockets:
            reactor().watch(sock.fileno(), partial(self._ready, sock), since)

    @abstractmethod
    def _accept(self, sock: socket.socket, user: LinkUser, nursery: trio.Nursery, since: float | None) -> None:
        """Accept one client or datagram. After a stall, `since` is the earliest time at which it can have come."""


class TcpListener(Listener):
    def __init__(self, spec: LinkSpec, name: str) -> None:
        super().__init__(spec, name)
        self._handshakes: list[Connection] = []

    def _accept(self, sock: socket.socket, user: LinkUser, nursery: trio.Nursery, since: float | None) -> None:
        client, address = sock.accept()
        if client.fileno() >= resource.getrlimit(resource.RLIMIT_NOFILE)[0] - _SPARE_DESCRIPTORS:
            log.warning("%s: out of file descriptors, so clients are turned away; raise LimitNOFILE", self.name)
            client.close()
        elif not user.admits(sockets.host_of(address)):
            client.close()
        else:
            use = partial(self._use_securely, user) if self.spec.tls_ca else user.use
            connection = sockets.SocketConnection(client, address, nursery)
            connection.since = since or connection.since
            nursery.start_soon(self._run_connection, use, connection)

    async def _use_securely(self, user: LinkUser, plain: Connection) -> None:
        from bridge.links import tls

        self._handshakes.append(plain)
        # The oldest is closed, so that clients which never finish a handshake cannot keep the others out.
        if len(self._handshakes) > MAX_HANDSHAKES:
            self._handshakes[-MAX_HANDSHAKES - 1].close("too many handshakes at once")
        spec = self.spec
        try:
            secured = await tls.secure(plain, spec)
        except LinkError as error:
            log.warning("%s: %s", self.name, error)
            return
        finally:
            self._handshakes.remove(plain)
        # A reload may have changed the certificates or `allow` during the handshake.
        if spec == self.spec and user.admits(str(plain.host)):
            await self._run_connection(user.use, secured)


class _Peer(Connection):
    """One sender of datagrams, presented as a connection. It closes after PEER_EXPIRY of silence."""

    def __init__(self, sock: socket.socket, address: Any) -> None:
        super().__init__(sockets.name_of(address))
        self.host = sockets.host_of(address)
        self.datagrams = True
        self.socket, self.local = sock, sock.getsockname()
        self._address = address
        self._heard = 0.0
        # Datagrams wait here, each with its time of arrival, until the peer's task has called `pump`.
        self._queued: list[tuple[bytes, float]] = []
        self._receive: Receiver | None = None

    def deliver(self, data: bytes, age: float) -> None:
        self._heard = trio.current_time()
        if self._receive:
            self.waited = Waited(age, age) if age else None
            self._receive(data)
        else:
            self._queued.append((data, perf_counter() - age))

    def pull(self) -> None:
        reactor().pull(self.socket.fileno())

    async def pump(self, receive: Receiver) -> None:
        self._receive = receive
        while self._queued:
            data, came = self._queued.pop(0)
            self.deliver(data, perf_counter() - came)
        while not self.closed and trio.current_time() < self._heard + PEER_EXPIRY:
            with trio.move_on_at(self._heard + PEER_EXPIRY):
                await self._ended.wait()
        self.close("silent for a minute")

    def send(self, data: bytes) -> None:
        with suppress(OSError):
            self.socket.sendto(data, self._address)

    def _release(self) -> None:
        self._queued.clear()


class UdpListener(Listener):
    def __init__(self, spec: LinkSpec, name: str) -> None:
        super().__init__(spec, name)
        self._peers: dict[Any, _Peer] = {}

    def claim(self) -> None:
        """Bind, and move the known peers to the new sockets.

        This matters when a failed reload is undone: a device among the peers only answers, so it would never make
        itself known again.
        """
        super().claim()
        bound = {sock.getsockname(): sock for sock in self._sockets}
        for peer in self._peers.values():
            peer.socket = bound.get(peer.local, peer.socket)

    def _accept(self, sock: socket.socket, user: LinkUser, nursery: trio.Nursery, since: float | None) -> None:
        data, address = sock.recvfrom(8192)
        if not data:
            return
        peer = self._peers.get(address)
        if peer is None or peer.closed:
            if not user.admits(sockets.host_of(address)):
                return
            peer = self._peers[address] = _Peer(sock, address)
            nursery.start_soon(self._serve_peer, user, peer, address)
        peer.socket = sock
        peer.deliver(data, sockets.datagram_age(sock, perf_counter() - since) if since else 0.0)

    async def _serve_peer(self, user: LinkUser, peer: _Peer, address: Any) -> None:
        await self._run_connection(user.use, peer)
        if self._peers.get(address) is peer:
            del self._peers[address]
