"""Clients' certificates: the folder of trusted ones, and the folder in which refused ones wait for the user.

A client is trusted only if its own certificate is in the folder, whoever issued it. An authority's certificate trusts
nobody else: there are no revocation lists here, so one of its clients could never be shut out again.

A certificate's URI is not compared with the client's ApplicationUri, which grants nothing here.
"""

import hashlib
import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import attrs
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding

from bridge import storage
from bridge.links.self_signed import KEY_BITS, MAX_FILE
from bridge.observe.logs import printable

MAX_CERTIFICATE = 16 * 1024
MAX_REJECTED = 100
# A clock that shows an earlier time has never been set. It must not shut out every client of a box with no battery.
CLOCK_IS_SET = datetime(2025, 1, 1, tzinfo=UTC)
_MAX_SUBJECT = 120
_KEPT_NAME = re.compile(r"[0-9a-f]{40}\.der")


@attrs.frozen
class Certificate:
    der: bytes
    parsed: x509.Certificate = attrs.field(eq=False)
    subject: str = attrs.field(eq=False)  # It is the client's own text, so it is cut short and made printable.
    key_problem: str | None = attrs.field(eq=False)

    @classmethod
    def of(cls, parsed: x509.Certificate) -> Self:
        key = parsed.public_key()
        fits = isinstance(key, rsa.RSAPublicKey) and key.key_size in KEY_BITS
        problem = None if fits else "has no RSA key of 2048 to 4096 bits, which OPC UA needs"
        subject = printable(parsed.subject.rfc4514_string())[:_MAX_SUBJECT]
        return cls(parsed.public_bytes(Encoding.DER), parsed, subject, problem)

    @property
    def thumbprint(self) -> str:
        """The SHA-1 that OPC UA's programs show. It only names a certificate: trust compares all the bytes."""
        return hashlib.sha1(self.der, usedforsecurity=False).hexdigest()

    def date_problem(self, now: datetime) -> str | None:
        begins, ends = self.parsed.not_valid_before_utc, self.parsed.not_valid_after_utc
        if now < CLOCK_IS_SET or begins <= now <= ends:
            return None
        fact = f"expired on {ends:%Y-%m-%d %H:%M}" if now > ends else f"is not valid until {begins:%Y-%m-%d %H:%M}"
        return f"{fact}, and this box's clock shows {now:%Y-%m-%d %H:%M} UTC"


def _first_of_chain(data: bytes) -> bytes:
    """A DER chain is certificates end to end. Each begins with a tag, a count of length bytes, and its length."""
    header = 2 + (data[1] & 0x7F)
    return data[: header + int.from_bytes(data[2:header])]


def parse_file(data: bytes) -> list[Certificate]:
    """All the certificates of PEM text, or the first of a DER chain. Raises ValueError."""
    try:
        if not data.startswith(b"\x30\x82") and b"-----BEGIN" in data:
            return [Certificate.of(each) for each in x509.load_pem_x509_certificates(data)]
        return [Certificate.of(x509.load_der_x509_certificate(_first_of_chain(data)))]
    except (ValueError, TypeError, KeyError, IndexError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise ValueError("it holds no certificate, in PEM or DER") from None


class Folder:
    """A folder of certificates, which may be absent. Invariant: `files` and `problems` are as at the last `refresh`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: dict[Path, list[Certificate]] = {}
        self.problems: list[str] = []
        self.certificates: set[Certificate] = set()
        self._stamps: dict[Path, storage.Stamp] | None = None
        self._folder_stamp: storage.Stamp = None

    def refresh(self) -> Self:
        self._folder_stamp = storage.stamp(self.path)
        try:
            paths = sorted(each for each in self.path.iterdir() if not each.name.startswith(".") and not each.is_dir())
        except OSError as error:
            self.files, self.certificates, self._stamps = {}, set(), None
            absent = isinstance(error, FileNotFoundError)
            self.problems = [] if absent else [f"{self.path}: cannot read the folder ({error.strerror})"]
            return self
        stamps = {each: storage.stamp(each) for each in paths}
        if stamps != self._stamps:
            self._stamps = stamps
            self._read(paths)
        return self

    def _read(self, paths: list[Path]) -> None:
        self.files, self.problems = {}, []
        for path in paths:
            try:
                self.files[path] = parse_file(storage.read_small(path, MAX_FILE))
            except OSError as error:
                self.problems.append(f"{path}: cannot read it ({error.strerror})")
            except ValueError as error:
                self.problems.append(f"{path}: {error}")
        self.certificates = {each for found in self.files.values() for each in found}

    def holds(self, certificate: Certificate) -> bool:
        """Cheap enough for each request. It sees files come and go, but a file edited in place needs a `refresh`."""
        if storage.stamp(self.path) != self._folder_stamp:
            self.refresh()
        return certificate in self.certificates

    def add(self, certificate: Certificate) -> None:
        """The file is named by the thumbprint, never by the client's own text. Raises OSError."""
        self.path.mkdir(0o750, parents=True, exist_ok=True)
        path = self.path / f"{certificate.thumbprint}.der"
        with suppress(OSError):  # A client that tries each second must not wear out the flash.
            if storage.read_small(path, MAX_FILE) == certificate.der:
                return
        storage.write_whole(path, certificate.der, 0o644)

    def remove(self, certificate: Certificate) -> None:
        """Take it out of each file that has it. Raises OSError."""
        for path, found in self.refresh().files.items():
            if certificate not in found:
                continue
            if others := [each.parsed.public_bytes(Encoding.PEM) for each in found if each != certificate]:
                storage.write_whole(path, b"".join(others), 0o644)
            else:
                path.unlink(missing_ok=True)


def keep_refused(folder: Path, certificate: Certificate) -> None:
    """Keep it, and drop others beyond `MAX_REJECTED`. The user's own files stay. Raises OSError.

    The oldest of the subject that has most goes first, so a client that makes a new certificate at each try pushes out
    only its own.
    """
    if len(certificate.der) > MAX_CERTIFICATE:
        raise OSError(0, f"it is larger than {MAX_CERTIFICATE:,} bytes")
    Folder(folder).add(certificate)
    others = [each for each in folder.iterdir() if _KEPT_NAME.fullmatch(each.name)]
    others = [each for each in others if each.stem != certificate.thumbprint]
    if len(others) >= MAX_REJECTED:
        subjects = {path: found[0].subject for path, found in Folder(folder).refresh().files.items()}
        crowd = Counter(subjects.values())
        others.sort(key=lambda each: (crowd[subjects.get(each, "")], -each.lstat().st_mtime_ns))
        for each in others[MAX_REJECTED - 1 :]:
            each.unlink(missing_ok=True)
