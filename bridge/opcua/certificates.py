"""The server's own certificate and key. Clients trust that very certificate, so one that exists is never replaced."""

from datetime import datetime
from pathlib import Path

import attrs
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa

from bridge.links.self_signed import CertificateError as CertificateError
from bridge.links.self_signed import addresses, load_key, make_if_absent, read
from bridge.opcua.trust import Certificate, parse_file

_NEEDED_BY = "OPC UA"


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
        if missing := [each for each in addresses(host) if each not in self.hosts]:
            found.append(
                f"the server's certificate does not name {', '.join(missing)}, so a client that dials it may warn or "
                "refuse; delete the certificate and restart to get a new one, which clients must then trust"
            )
        return found


def load(cert: Path, key: Path) -> Identity:
    """Raises CertificateError."""
    data = read(cert)
    try:
        certificate = parse_file(data)[0]
    except ValueError as error:
        raise CertificateError(f"{cert}: {error}") from None
    private = load_key(key, _NEEDED_BY)
    if certificate.key_problem or certificate.parsed.public_key() != private.public_key():
        raise CertificateError(f"{key}: this is not the key of {cert}")
    try:
        names = certificate.parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, x509.DuplicateExtension, IndexError, ValueError):
        raise CertificateError(f"{cert}: OPC UA needs a URI in its subjectAltName, like urn:plant:bridge1") from None
    hosts = [*names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))]
    return Identity(certificate, private, uri, tuple(each.lower() for each in hosts))


def load_or_make(cert: Path, key: Path, host: str) -> Identity:
    """Making a key can take seconds. A key that has no certificate gets one. Raises CertificateError."""
    make_if_absent(cert, key, host, _NEEDED_BY)
    return load(cert, key)
