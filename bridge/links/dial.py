"""Links that connect, over TCP or UDP."""

import os
import socket

import trio

from bridge.links.connection import Connection, error_text
from bridge.links.link import DialledLink, LinkError
from bridge.links.sockets import SocketConnection, bind_to_interface

CONNECT_TIMEOUT = 3.0


class Dialler(DialledLink):
    async def open(self, nursery: trio.Nursery) -> Connection:
        where, why = self.spec.endpoint, "no answer"
        kind = socket.SOCK_DGRAM if where.udp else socket.SOCK_STREAM
        try:
            found = await trio.socket.getaddrinfo(where.host, where.port, type=kind)
        except OSError as error:
            raise LinkError(
                f"cannot find {where.host} ({error_text(error)}); check the name, or use an address"
            ) from None
        # IPv4 is tried first. Few field devices speak IPv6, and a UDP connect succeeds even if nobody is there.
        for family, _, _, _, address in sorted(found, key=lambda each: each[0]):
            try:
                with trio.move_on_after(CONNECT_TIMEOUT), socket.socket(family, kind) as plain:
                    bind_to_interface(plain, self.spec.interface)
                    with trio.socket.from_stdlib_socket(plain) as sock:
                        await sock.connect(address)
                        connection = SocketConnection(socket.socket(fileno=sock.detach()), address, nursery)
                    break
            except OSError as error:
                # Trio's own message holds the address as a Python tuple, so the system's message is used.
                why = os.strerror(error.errno).lower() if error.errno else error_text(error)
        else:
            raise LinkError(f"cannot connect to {where} ({why}); check its power, cable, address and port")
        if not self.spec.tls_ca:
            return connection
        from bridge.links import tls  # Imported here, so that a bridge without TLS does not load it.

        return await tls.secure(connection, self.spec)

    def describe_early_close(self, reason: str) -> str:
        return f"{self.spec} ends the connection at once ({reason}); it may have no free connection, or refuse this box"
