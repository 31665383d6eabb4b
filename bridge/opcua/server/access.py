"""Who may come in: a channel by its certificate, and a session by its user."""

import asyncio
import hmac
import threading
from datetime import UTC, datetime
from pathlib import Path

from asyncua import ua
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from bridge.opcua import trust
from bridge.opcua.certificates import Identity
from bridge.opcua.messages import Start
from bridge.opcua.server.standard import Code
from bridge.opcua.trust import Certificate
from bridge.users.file import MAX_NAME, Role, User
from bridge.users.logins import LoginRefused, Logins, Throttled, TooManyLogins

# RSA with PKCS #1 v1.5 padding is left out, since a server that decrypts it can be made to give secrets away.
_PASSWORD_HASHES: dict[str, hashes.HashAlgorithm] = {
    "http://www.w3.org/2001/04/xmlenc#rsa-oaep": hashes.SHA1(),
    "http://opcfoundation.org/UA/security/rsa-oaep-sha2-256": hashes.SHA256(),
}
_MAX_ENCRYPTED_PASSWORD = 1024
_LONGEST_HOLD = 2.0  # Clients give up on a request after a few seconds.
_ANONYMOUS_ROLES = {"none": None, "read": Role.VIEW, "write": Role.OPERATE}


class Refusal(Exception):
    """The client gets the status, and the log gets the reason."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status, self.reason = status, reason


async def _verified(logins: Logins, name: str, password: str, source: object) -> User:
    """A short wait is served here, so that someone who has mistyped a few times is slowed but not refused."""
    try:
        return await asyncio.wrap_future(logins.log_in(name, password, source))
    except Throttled as throttled:
        if throttled.wait > _LONGEST_HOLD:
            raise
        await asyncio.sleep(throttled.wait)
    return await asyncio.wrap_future(logins.log_in(name, password, source))


class Access:
    def __init__(self, start: Start, identity: Identity) -> None:
        self.trusted = trust.Folder(Path(start.trusted)).refresh()
        self.logins = Logins(Path(start.users_file)) if start.users_file else None
        self._rejected, self._rejected_lock = Path(start.rejected), threading.Lock()
        self._anonymous_role, self._key = _ANONYMOUS_ROLES[start.anonymous], identity.key

    def check_certificate(self, certificate: Certificate) -> None:
        """Raises Refusal."""
        if certificate.key_problem:
            status, problem = Code.BadCertificatePolicyCheckFailed, certificate.key_problem
        elif dates := certificate.date_problem(datetime.now(UTC)):
            status, problem = Code.BadCertificateTimeInvalid, dates
        elif not self.trusted.holds(certificate):
            status = Code.BadSecurityChecksFailed
            problem = f"is not trusted; to let it in, type in the console: trust {certificate.thumbprint}"
        else:
            return
        raise Refusal(status, f"the certificate {certificate.subject!r} {problem}")

    async def admit_certificate(self, sent: bytes | None) -> Certificate:
        """The client's certificate, which is the first of a chain. One that is refused is kept. Raises Refusal."""
        try:
            certificate = trust.parse_file(sent or b"")[0]
        except ValueError:
            raise Refusal(Code.BadCertificateInvalid, "it sent no certificate that can be read") from None
        try:
            self.check_certificate(certificate)
        except Refusal as refusal:
            if not self.trusted.holds(certificate):
                try:
                    await asyncio.to_thread(self._keep, certificate)
                except OSError as error:
                    refusal.reason += f" (but it cannot be kept in {self._rejected}: {error.strerror})"
            raise
        return certificate

    def _keep(self, certificate: Certificate) -> None:
        with self._rejected_lock:
            trust.keep_refused(self._rejected, certificate)

    def role(self, user: User | None) -> Role | None:
        """The role that a user has at this moment, or an anonymous client. None allows nothing."""
        if user is None:
            return self._anonymous_role
        return self.logins.role(user) if self.logins else None

    async def log_in(self, token: object, nonce: bytes, source: object, *, encrypted: bool) -> User | None:
        """The token's user, or None if it is anonymous. `encrypted` says whether the channel is. Raises Refusal."""
        is_null = token is None or (isinstance(token, ua.ExtensionObject) and token.TypeId.is_null())
        if is_null or isinstance(token, ua.AnonymousIdentityToken):
            if self._anonymous_role is None:
                raise Refusal(Code.BadIdentityTokenRejected, 'it gave no user, and anonymous is "none"')
            return None
        if not isinstance(token, ua.UserNameIdentityToken):
            raise Refusal(Code.BadIdentityTokenRejected, "it must log in with a user's name and password")
        if self.logins is None:
            raise Refusal(Code.BadIdentityTokenRejected, "it gave a user, but there is no users_file")
        name, password = token.UserName or "", self._password(token, nonce, encrypted)
        try:
            return await _verified(self.logins, name, password, source)
        except LoginRefused as error:
            status = Code.BadServerTooBusy if isinstance(error, TooManyLogins) else Code.BadUserAccessDenied
            raise Refusal(status, f"login as {name[:MAX_NAME]!r} failed: {error}") from None

    def _password(self, token: ua.UserNameIdentityToken, nonce: bytes, encrypted: bool) -> str:
        secret = token.Password or b""
        if not token.EncryptionAlgorithm and secret and not encrypted:
            raise Refusal(Code.BadIdentityTokenInvalid, "it sent a password in clear; change that password")
        try:
            if token.EncryptionAlgorithm:
                secret = self._decrypted(secret, _PASSWORD_HASHES[token.EncryptionAlgorithm], nonce)
            return secret.decode()
        except (KeyError, ValueError):
            raise Refusal(
                Code.BadIdentityTokenInvalid, "its password is not UTF-8, encrypted with RSA-OAEP for this session"
            ) from None

    def _decrypted(self, secret: bytes, digest: hashes.HashAlgorithm, nonce: bytes) -> bytes:
        """Inside are a length, the password and the session's nonce. asyncua skips the nonce, which stops a replay."""
        if len(secret) > _MAX_ENCRYPTED_PASSWORD:
            raise ValueError("too long")
        size, oaep = (self._key.key_size + 7) // 8, padding.OAEP(padding.MGF1(digest), digest, None)
        plain = b"".join(self._key.decrypt(secret[at : at + size], oaep) for at in range(0, len(secret), size))
        content = plain[4 : 4 + int.from_bytes(plain[:4], "little")]
        if not hmac.compare_digest(content[-len(nonce) :], nonce):
            raise ValueError("another session's nonce")
        return content[: -len(nonce)]
