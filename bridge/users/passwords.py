"""Salted slow hashes. Making or verifying one takes tens of milliseconds or more, so no event loop may do it."""

import re
import unicodedata

import argon2

# One lane and 19 MiB, which a small ARM box can spare. Each hash states its own costs, so these may rise later.
_HASHER = argon2.PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1, type=argon2.Type.ID)
_HASH = re.compile(r"\$argon2id\$v=19\$m=(\d{1,7}),t=(\d\d?),p=([1-8])\$[A-Za-z0-9+/]{22}\$[A-Za-z0-9+/]{43}", re.ASCII)
_MAX_KIBIBYTES, _MAX_PASSES = 256 * 1024, 16
MIN_LENGTH, MAX_LENGTH = 8, 128
# No password gives this hash. It is verified for an unknown name, which then takes as long as a wrong password.
DECOY = f"$argon2id$v=19$m={_HASHER.memory_cost},t={_HASHER.time_cost},p={_HASHER.parallelism}${'A' * 22}${'A' * 43}"


def _encoded(password: str) -> bytes:
    """Korean text comes composed from Windows and decomposed from macOS, and is the same password."""
    return unicodedata.normalize("NFC", password).encode("utf-8", "surrogatepass")


def hashed(password: str) -> str:
    """Raises ValueError for a password that is too short or could not be typed again."""
    if not MIN_LENGTH <= len(unicodedata.normalize("NFC", password)) <= MAX_LENGTH:
        raise ValueError(f"a password has {MIN_LENGTH} to {MAX_LENGTH} characters")
    if not password.isprintable() or "\ufffd" in password:
        raise ValueError("the password has a control character, or is not UTF-8")
    return _HASHER.hash(_encoded(password))


def is_hash(text: str) -> bool:
    """Whether it is whole, and has costs that the box can bear."""
    match = _HASH.fullmatch(text)
    return match is not None and 64 <= int(match[1]) <= _MAX_KIBIBYTES and 1 <= int(match[2]) <= _MAX_PASSES


def verify(password_hash: str, password: str) -> bool:
    try:
        return _HASHER.verify(password_hash, _encoded(password))
    except argon2.exceptions.VerificationError:
        return False
