"""Sockets: binding them, tuning them, and a connection on one."""

import errno
import fcntl
import logging
import select
import socket
import struct
import termios
import time
from contextlib import suppress
from typing import Any

import trio

from bridge.links.connection import MAX_BACKLOG, FileConnection, Waited, error_text
from bridge.links.link import LinkError
from bridge.links.spec import Endpoint
from bridge.loop.reactor import is_readable

log = logging.getLogger(__name__)
Addresses = list[tuple[socket.AddressFamily, Any]]
_IP_FREEBIND, _SIOCGSTAMPNS = 15, 0x8907
_INTERFACE_NAME = 16  # the most bytes in one
_LAST_DATA_RECEIVED = struct.Struct("52xI")  # in TCP_INFO, in milliseconds
_BIND_ADVICE = {
    errno.EADDRINUSE: "another program has the port; stop it (ss -tulpn shows which) or choose another port",
    errno.EACCES: "ports below 1024 need CAP_NET_BIND_SERVICE; run as the service, or choose a port like 5020",
    errno.ENODEV: "there is no such network interface; ip link lists them",
}


def host_of(address: Any) -> str:
    return str(address[0]).removeprefix("::ffff:").partition("%")[0]


def name_of(address: Any) -> str:
    return str(Endpoint(host_of(address), address[1]))


def bind_to_interface(sock: socket.socket, interface: str | None) -> None:
    if interface:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())


def datagram_age(sock: socket.socket, longest: float) -> float:
    """How many seconds ago the last datagram read arrived, or `longest` if that is unknown.

    The first call on a socket makes the kernel begin to keep these times.
    """
    with suppress(OSError):
        seconds, nanoseconds = struct.unpack("2l", fcntl.ioctl(sock, _SIOCGSTAMPNS, bytes(struct.calcsize("2l"))))
        age = time.time() - seconds - nanoseconds / 1e9
        if 0 <= age < longest:  # Any other age means that the system's clock has been set.
            return float(age)
    return longest


def _kind(where: Endpoint) -> socket.SocketKind:
    return socket.SOCK_DGRAM if where.udp else socket.SOCK_STREAM


def _cannot_listen(where: Endpoint, error: Exception) -> LinkError:
    advice = _BIND_ADVICE.get(getattr(error, "errno", 0), "check the address")
    return LinkError(f"cannot listen on {where} ({error_text(error)}): {advice}")


async def look_up(where: Endpoint) -> Addresses:
    """The addresses for `bind`. This is a separate step because looking up a name may take long."""
    try:
        found = await trio.socket.getaddrinfo(where.host, where.port, type=_kind(where))
    except (OSError, ValueError) as error:
        raise _cannot_listen(where, error) from None
    return list(dict.fromkeys((family, address) for family, _, _, _, address in found))


def bind(where: Endpoint, addresses: Addresses, interface: str | None = None) -> list[socket.socket]:
    """Non-blocking sockets, which do not listen yet."""
    kind = _kind(where)
    bound: list[socket.socket] = []
    try:
        for family, address in addresses:
            bound.append(sock := socket.socket(family, kind | socket.SOCK_NONBLOCK))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not where.udp)
            bind_to_interface(sock, interface)
            try:
                sock.bind(address)
            except OSError as error:
                if error.errno != errno.EADDRNOTAVAIL:
                    raise
                # At boot, or with the cable out, the address may come later.
                sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
                sock.bind(address)
                log.warning("%s is not an address of this box; listening for when it becomes one", address[0])
    except OSError as error:
        for sock in bound:
            sock.close()
        raise _cannot_listen(where, error) from None
    return bound


def listen(where: Endpoint, bound: list[socket.socket]) -> None:
    for sock in bound:
        try:
            if where.udp:
                datagram_age(sock, 0)
            else:
                sock.listen(1024)
            while where.udp:  # Datagrams that came since the socket was bound are too old to act on.
                sock.recv(1)
        except BlockingIOError:
            continue
        except OSError as error:
            raise _cannot_listen(where, error) from None


class SocketConnection(FileConnection):
    def __init__(self, sock: socket.socket, address: Any, nursery: trio.Nursery) -> None:
        super().__init__(sock.fileno(), name_of(address), nursery)
        self.host = host_of(address)
        self.datagrams = sock.type == socket.SOCK_DGRAM
        self._socket = sock
        sock.setblocking(False)
        if self.datagrams:
            datagram_age(sock, 0)
        else:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_BACKLOG)
            # A pulled cable leaves a connection half open; these find it within 20 s, busy or idle.
            for option, value in (
                (socket.TCP_NODELAY, 1),
                (socket.TCP_KEEPIDLE, 10),
                (socket.TCP_KEEPINTVL, 3),
                (socket.TCP_USER_TIMEOUT, 19_000),
            ):
                sock.setsockopt(socket.IPPROTO_TCP, option, value)

    def _waited(self, longest: float, *, drained: bool) -> Waited:
        if self.datagrams:
            return Waited(age := datagram_age(self._socket, longest), age)
        last = longest
        with suppress(OSError, struct.error):
            if drained:  # The kernel joins segments, and knows only when the newest came.
                info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _LAST_DATA_RECEIVED.size)
                last = min(_LAST_DATA_RECEIVED.unpack(info)[0] / 1000, longest)
        return Waited(longest, last, is_readable(self.descriptor, select.POLLRDHUP))

    def change_port(self) -> None:
        if self.closed or not self.datagrams:
            return
        old = self._socket
        try:
            # The old socket is still open here, so the new one cannot be given its port.
            with socket.socket(old.family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as new:
                interface = old.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, _INTERFACE_NAME)
                bind_to_interface(new, interface.rstrip(b"\0").decode())
                new.connect(old.getpeername())
                datagram_age(new, 0)
                self._reactor.replace(self.descriptor, new.fileno())
        except OSError as error:
            self.close(error_text(error))

    def retract(self) -> None:
        # TCP would deliver the data whenever the cable came back, long after its client was told of the failure.
        # Closing with a linger time of 0 discards it.
        if self.closed or self.datagrams:
            return
        if self._backlog or any(fcntl.ioctl(self.descriptor, termios.TIOCOUTQ, bytes(4))):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close("the network does not deliver")

    def _close_file(self) -> None:
        self._socket.close()
