"""The loopback ports, pseudo-terminals and files that take the place of a plant's."""

import datetime
import itertools
import os
import shutil
import socket
import tempfile
import zlib
from collections.abc import AsyncIterator, Hashable, Iterable
from contextlib import asynccontextmanager
from functools import cached_property
from pathlib import Path

import trio

from bridge.cli.simulate.terminals import Terminal, forward
from bridge.links.connection import error_text
from bridge.links.link import LinkError
from bridge.links.networks import is_loopback
from bridge.links.spec import Endpoint

LOOPBACK = "127.0.0.1"
TLS_NAME = "simulated-device"
_PORTS = range(10_000, 32_000)  # Linux gives outgoing connections the ports from 32768 on.


def on_loopback(where: Endpoint) -> Endpoint | None:
    """The same place by number, if it is on loopback. No name is looked up, since the answer might be any address."""
    if where.host.removesuffix(".") == "localhost":
        return Endpoint(LOOPBACK, where.port, where.udp)
    return where if is_loopback(where.host) else None


def _is_free(port: int, *, udp: bool = False) -> bool:
    try:
        probe = socket.socket(type=socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
    except OSError as error:
        raise LinkError(f"cannot make a socket ({error_text(error)}); raise the limit with ulimit -n") from None
    with probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not udp)  # The last run's connections may linger.
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
    return True


class LocalPorts:
    """Invariant: the same key gets the same port or terminal for as long as the simulator runs."""

    def __init__(self, number: int, folder: Path, nursery: trio.Nursery) -> None:
        self.folder = folder
        self._nursery = nursery
        self._ports: dict[Hashable, int] = {}
        self._taken: set[int | None] = set()
        self._terminals: dict[Hashable, Terminal] = {}
        first = number % len(_PORTS)
        self._untried = itertools.chain(_PORTS[first:], _PORTS[:first])

    def avoid(self, ports: Iterable[int | None]) -> None:
        self._taken.update(ports)

    def address(self, key: Hashable, *, udp: bool = False) -> Endpoint:
        if key not in self._ports:
            free = (port for port in self._untried if port not in self._taken and _is_free(port, udp=udp))
            if not (port := next(free, None)):
                raise LinkError(f"no port from {_PORTS[0]} to {_PORTS[-1]} is free; simulate fewer devices")
            self._ports[key] = port
        return Endpoint(LOOPBACK, self._ports[key], udp)

    def terminal(self, key: Hashable) -> Terminal:
        if key not in self._terminals:
            self._terminals[key] = Terminal(self.folder / f"tty{len(self._terminals)}")
        return self._terminals[key]

    def cable(self, key: Hashable) -> tuple[Path, Path]:
        """Two serial ports that are joined."""
        is_new = (key, 0) not in self._terminals
        one, other = self.terminal((key, 0)), self.terminal((key, 1))
        if is_new:
            self._nursery.start_soon(forward, one, other)
            self._nursery.start_soon(forward, other, one)
        return one.path, other.path

    @cached_property
    def tls(self) -> dict[str, str]:
        """The TLS keys of both ends. A real device's private key is not at hand, so both use a certificate of ours."""
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec

        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, TLS_NAME)])
        certificate = (
            x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - datetime.timedelta(days=1))
            .not_valid_after(now + datetime.timedelta(days=365))
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(TLS_NAME)]), critical=False)
            .sign(key, hashes.SHA256())
        )
        pem, cert_file, key_file = serialization.Encoding.PEM, self.folder / "cert.pem", self.folder / "key.pem"
        cert_file.write_bytes(certificate.public_bytes(pem))
        key_file.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        return {"tls_cert": str(cert_file), "tls_key": str(key_file), "tls_ca": str(cert_file)}

    def close(self) -> None:
        while self._terminals:
            self._terminals.popitem()[1].close()


def _make_folder(number: int) -> Path:
    folder = Path(tempfile.gettempdir(), f"fieldbridge-simulate-{number:08x}")
    try:
        folder.mkdir(0o700)
    except FileExistsError:  # It may be another simulator's, or another user's.
        return Path(tempfile.mkdtemp(prefix=f"{folder.name}-"))
    return folder


@asynccontextmanager
async def open_local_ports(file: Path) -> AsyncIterator[LocalPorts]:
    """The file's path decides the ports and the folder, so a bridge finds its devices again after their restart."""
    number = zlib.crc32(os.fsencode(os.path.abspath(file)))
    try:
        folder = _make_folder(number)
    except OSError as error:
        raise LinkError(f"cannot make a temporary folder ({error_text(error)}); set TMPDIR") from None
    async with trio.open_nursery() as nursery:
        local = LocalPorts(number, folder, nursery)
        try:
            yield local
        finally:
            nursery.cancel_scope.cancel()
            local.close()
            shutil.rmtree(folder, ignore_errors=True)
