"""The three files of a TLS link: its certificate, its key, and the authority that it trusts."""

import hashlib
import ssl
from pathlib import Path

from bridge.links.connection import error_text
from bridge.links.files import read_file
from protocols.options import OptionError

MAX_MEGABYTES = 8
# OpenSSL's codes for what only VERIFY_X509_STRICT refuses, such as a missing key usage or key identifier.
_STRICT_ONLY = range(78, 95)


def explain(error: Exception) -> str:
    """OpenSSL's reason for an error, in lower-case words."""
    reason = getattr(error, "verify_message", None) or getattr(error, "reason", None)
    return reason.replace("_", " ").lower() if reason else error_text(error)


def remedy(error: Exception) -> str | None:
    """Advice for a certificate that is refused only for its form, as Python does by default from 3.13 on."""
    if getattr(error, "verify_code", None) not in _STRICT_ONLY:
        return None
    return (
        "Python 3.13 and later check certificates strictly; issue the CA's again with keyUsage = keyCertSign, "
        "critical basicConstraints and a subjectKeyIdentifier, and the others with an authorityKeyIdentifier"
    )


def _no_password() -> bytes:
    """OpenSSL calls this for an encrypted key. Without it, OpenSSL would wait for a passphrase on the terminal."""
    raise OptionError("tls_key", "the key is encrypted; save it without a passphrase, readable by the bridge alone")


def load_context(cert: str, key: str, ca: str | None, *, listens: bool) -> ssl.SSLContext:
    """With no `ca`, it trusts the system's authorities."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listens else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        if ca:
            context.load_verify_locations(ca)
        else:
            context.load_default_certs()
    except OSError as error:
        raise OptionError("tls_ca", f"{ca} holds no PEM certificate ({explain(error)})") from None
    _load_own(context, cert, key)
    return context


def server_context(cert: str, key: str) -> ssl.SSLContext:
    """For a server that asks its clients for no certificate. Raises OptionError."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    _load_own(context, cert, key)
    return context


def _load_own(context: ssl.SSLContext, cert: str, key: str) -> None:
    try:
        context.load_cert_chain(cert, key, _no_password)
    except OSError as error:
        raise OptionError(
            "tls_cert", f"give a PEM certificate and the key that belongs to it ({explain(error)})"
        ) from None


def check(cert: str, key: str, ca: str, *, listens: bool) -> str:
    """Check that the files can be used, and return a digest of their contents. Raises OptionError."""
    digest = hashlib.sha256()
    for name, path in (("tls_cert", cert), ("tls_key", key), ("tls_ca", ca)):
        try:
            digest.update(read_file(Path(path), MAX_MEGABYTES))
        except ValueError as error:
            raise OptionError(name, f"{path}: {error}") from None
    load_context(cert, key, ca, listens=listens)
    return digest.hexdigest()
