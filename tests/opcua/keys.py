"""Clients' certificates for tests. They share a few keys, since making one is slow."""

from datetime import UTC, datetime, timedelta
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from bridge.opcua.trust import Certificate


@cache
def key(name, bits=2048):
    return rsa.generate_private_key(65537, bits)


def key_pem(name, encryption=None):
    encryption = encryption or serialization.NoEncryption()
    return key(name).private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


def pem(cert):
    return cert.parsed.public_bytes(serialization.Encoding.PEM)


def certificate(name, days=(-1, 30), private=None, issuer=None, padding=0):
    """`issuer` is a certificate and its key. `padding` makes it that many bytes longer."""
    private = private or key("client")
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_name, signer = (issuer[0].parsed.subject, issuer[1]) if issuer else (subject, private)
    begins, ends = (datetime.now(UTC) + timedelta(each) for each in days)
    builder = x509.CertificateBuilder(
        issuer_name, subject, private.public_key(), x509.random_serial_number(), begins, ends
    )
    uri = x509.UniformResourceIdentifier("urn:test" + "x" * padding)
    return Certificate.of(
        builder.add_extension(x509.SubjectAlternativeName([uri]), False).sign(signer, hashes.SHA256())
    )
