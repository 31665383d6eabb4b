"""The files that [web] names: its users, its certificate and its key."""

import os
from pathlib import Path
from ssl import SSLContext
from typing import Self

import attrs

from bridge.files.problems import Section
from bridge.links.certificates import MAX_MEGABYTES, server_context
from bridge.links.files import read_file
from bridge.links.link import LinkError
from bridge.users import file as users
from bridge.web.settings import WebSpec
from protocols.options import OptionError


@attrs.frozen
class WebFiles:
    users_file: Path | None
    tls_cert: Path | None
    tls_key: Path | None

    @classmethod
    def of(cls, spec: WebSpec, folder: Path) -> Self:
        names = spec.users_file, spec.tls_cert, spec.tls_key
        return cls(*(folder.absolute() / name if name else None for name in names))

    def check(self, section: Section) -> SSLContext | None:
        """Report what is wrong with them. Returns the certificate, if it is there already."""
        if self.users_file:
            try:
                if not users.read(self.users_file):
                    section.warn(
                        "users_file", "users_file: it has no users, so nobody can log in; run fieldbridge user add"
                    )
            except users.UsersFileError as error:
                section.error("users_file", f"users_file: {error}")
        if self.tls_cert and os.path.lexists(self.tls_cert):
            try:
                return self._load_tls()
            except ValueError as error:
                section.error("tls_cert", f"tls_cert: {error}")
        elif self.tls_cert and self.tls_cert == self.tls_key:
            section.error(
                "tls_cert", "tls_cert: there is no such file; to have it made, give tls_key a name of its own"
            )
        return None

    def make_tls(self, host: str) -> SSLContext | None:
        """Load the certificate, and make it first if it is absent. That can take seconds. Raises LinkError."""
        if not (self.tls_cert and self.tls_key):
            return None
        from bridge.links import self_signed  # A page with no TLS does without the large library behind this.

        try:
            self_signed.make_if_absent(self.tls_cert, self.tls_key, host, "a certificate that the bridge makes")
            return self._load_tls()
        except ValueError as error:
            raise LinkError(f"the web page has no certificate: {error}") from None

    def _load_tls(self) -> SSLContext:
        for path in filter(None, (self.tls_cert, self.tls_key)):
            try:
                read_file(path, MAX_MEGABYTES)  # OpenSSL would wait for ever on a pipe.
            except ValueError as error:
                raise OptionError("tls_cert", f"{path}: {error}") from None
        return server_context(str(self.tls_cert), str(self.tls_key))
