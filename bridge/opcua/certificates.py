"""The server's own certificate and key. Clients trust that very certificate, so one that exists is never replaced."""

import fcntl
import ipaddress
import re
import secrets
import socket
import struct
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import attrs
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from bridge import storage
from bridge.opcua.trust import KEY_BITS, MAX_FILE, Certificate, parse_file

# The dates are fixed, because a box with no battery may not know the year when it first starts.
VALID_FROM, VALID_UNTIL = datetime(2000, 1, 1, tzinfo=UTC), datetime(2099, 12, 31, tzinfo=UTC)
_SIOCGIFADDR = 0x8915


class CertificateError(ValueError):
    """The message begins with the name of the file that is at fault."""


@attrs.frozen
class Identity:
    certificate: Certificate
    key: rsa.RSAPrivateKey
    application_uri: str
    hosts: tuple[str, ...]  # The names and addresses in the certificate.

    def warnings(self, host: str, now: datetime) -> list[str]:
        """What clients will object to. `host` is the address that the server listens on."""
        found = []
        if problem := self.certificate.date_problem(now):
            found.append(f"the server's certificate {problem}")
        if missing := [each for each in _addresses(host) if each not in self.hosts]:
            found.append(
                f"the server's certificate does not name {', '.join(missing)}, so a client that dials it may warn or "
                "refuse; delete the certificate and restart to get a new one, which clients must then trust"
            )
        return found


def _addresses(host: str) -> list[str]:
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
    hosts = dict.fromkeys([box, *_addresses(host), *_addresses("0.0.0.0"), "localhost", "127.0.0.1"])
    # An ApplicationUri must be unique, and boxes that were made from one image share their host name.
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


def _read(path: Path) -> bytes:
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


def _load_key(path: Path) -> rsa.RSAPrivateKey:
    data = _read(path)
    loader = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        key = loader(data, None)
    except TypeError:
        raise CertificateError(f"{path}: the key is encrypted; save it without a passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise CertificateError(f"{path}: it holds no private key, in PEM or DER") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.key_size not in KEY_BITS:
        raise CertificateError(f"{path}: OPC UA needs an RSA key of 2048 to 4096 bits")
    return key


def load(cert: Path, key: Path) -> Identity:
    """Raises CertificateError."""
    data = _read(cert)
    try:
        certificate = parse_file(data)[0]
    except ValueError as error:
        raise CertificateError(f"{cert}: {error}") from None
    private = _load_key(key)
    if certificate.key_problem or certificate.parsed.public_key() != private.public_key():
        raise CertificateError(f"{key}: this is not the key of {cert}")
    try:
        names = certificate.parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, x509.DuplicateExtension, IndexError, ValueError):
        raise CertificateError(f"{cert}: OPC UA needs a URI in its subjectAltName, like urn:plant:bridge1") from None
    hosts = [*names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))]
    return Identity(certificate, private, uri, tuple(each.lower() for each in hosts))


def _is_absent(path: Path) -> bool:
    """A broken link, or a file in a folder that cannot be searched, is not absent."""
    try:
        path.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def load_or_make(cert: Path, key: Path, host: str) -> Identity:
    """Making a key can take seconds. A key that has no certificate gets one. Raises CertificateError."""
    if _is_absent(cert):
        if cert == key:
            raise CertificateError(f"{cert}: give the certificate and the key a file each")
        if _is_absent(key):
            pem = rsa.generate_private_key(65537, 2048).private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
            _write(key, pem, 0o600)
        encoding = serialization.Encoding.DER if cert.suffix.lower() == ".der" else serialization.Encoding.PEM
        _write(cert, _self_signed(_load_key(key), host).public_bytes(encoding), 0o644)
    elif _is_absent(key):
        raise CertificateError(f"{key}: the key is missing; restore it, or delete {cert} to get a new pair")
    return load(cert, key)
