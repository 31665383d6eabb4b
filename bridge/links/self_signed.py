"""A certificate and key that the bridge makes for itself. Clients trust that very one, so it is never replaced."""

import fcntl
import ipaddress
import re
import secrets
import socket
import struct
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from bridge import storage

KEY_BITS = range(2048, 4097)
MAX_FILE = 256 * 1024
# The dates are fixed, because a box with no battery may not know the year when it first starts.
VALID_FROM, VALID_UNTIL = datetime(2000, 1, 1, tzinfo=UTC), datetime(2099, 12, 31, tzinfo=UTC)
_SIOCGIFADDR = 0x8915


class CertificateError(ValueError):
    """The message begins with the name of the file that is at fault."""


def addresses(host: str) -> list[str]:
    """What a client may dial to reach `host`. For all interfaces, that is the first IPv4 address of each."""
    if host not in ("", "0.0.0.0", "::"):
        return [host.lower()]
    found = []
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for _, name in socket.if_nameindex():
            with suppress(OSError):  # This interface has no address.
                reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()))
                found.append(socket.inet_ntoa(reply[20:24]))
    return found


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _self_signed(key: rsa.RSAPrivateKey, host: str) -> x509.Certificate:
    box = re.sub(r"[^a-z0-9.-]", "", socket.gethostname().lower()).strip(".") or "localhost"
    # It names every interface, because a server is often tried on loopback first and opened to the plant later.
    hosts = dict.fromkeys([box, *addresses(host), *addresses("0.0.0.0"), "localhost", "127.0.0.1"])
    # OPC UA's ApplicationUri must be unique, and boxes that were made from one image share their host name.
    uri = x509.UniformResourceIdentifier(f"urn:{box}:fieldbridge:{secrets.token_hex(4)}")
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.DOMAIN_COMPONENT, box),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "fieldbridge"),
            x509.NameAttribute(NameOID.COMMON_NAME, f"fieldbridge@{box}"[:64]),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True, content_commitment=True, key_encipherment=True, data_encipherment=True,
        key_cert_sign=True, key_agreement=False, crl_sign=False, encipher_only=False, decipher_only=False,
    )  # fmt: skip
    public = key.public_key()
    return (
        x509.CertificateBuilder(name, name, public, x509.random_serial_number(), VALID_FROM, VALID_UNTIL)
        .add_extension(x509.SubjectAlternativeName([uri, *map(_general_name, hosts)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )


def read(path: Path) -> bytes:
    try:
        return storage.read_small(path, MAX_FILE)
    except OSError as error:
        raise CertificateError(f"{path}: cannot read it ({error.strerror})") from None


def _write(path: Path, data: bytes, mode: int) -> None:
    try:
        path.parent.mkdir(0o750, parents=True, exist_ok=True)
        storage.write_whole(path, data, mode)
    except OSError as error:
        raise CertificateError(f"{path}: cannot make it ({error.strerror})") from None


def load_key(path: Path, needed_by: str) -> rsa.RSAPrivateKey:
    data = read(path)
    loader = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        key = loader(data, None)
    except TypeError:
        raise CertificateError(f"{path}: the key is encrypted; save it without a passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise CertificateError(f"{path}: it holds no private key, in PEM or DER") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.key_size not in KEY_BITS:
        raise CertificateError(f"{path}: {needed_by} needs an RSA key of 2048 to 4096 bits")
    return key


def is_absent(path: Path) -> bool:
    """A broken link, or a file in a folder that cannot be searched, is not absent."""
    try:
        path.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def make_if_absent(cert: Path, key: Path, host: str, needed_by: str) -> None:
    """Making a key can take seconds. A key that has no certificate gets one. Raises CertificateError."""
    if is_absent(cert):
        if cert == key:
            raise CertificateError(f"{cert}: give the certificate and the key a file each")
        if is_absent(key):
            pem = rsa.generate_private_key(65537, 2048).private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
            _write(key, pem, 0o600)
        encoding = serialization.Encoding.DER if cert.suffix.lower() == ".der" else serialization.Encoding.PEM
        _write(cert, _self_signed(load_key(key, needed_by), host).public_bytes(encoding), 0o644)
    elif is_absent(key):
        raise CertificateError(f"{key}: the key is missing; restore it, or delete {cert} to get a new pair")
