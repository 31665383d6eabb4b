"""What [web] adds to a bridge."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from ssl import SSLContext
from typing import Self

import attrs

from bridge.daemon.runtime import Bridge
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, value_at
from bridge.links.spec import LinkSpec
from bridge.settings.part import Draft, Part, Services
from bridge.web.settings import WebSpec
from bridge.web.web_files import WebFiles


@attrs.frozen
class WebPart(Part):
    spec: WebSpec
    files: WebFiles
    tls: SSLContext | None = attrs.field(eq=False)  # None too while the certificate is yet to be made.

    @classmethod
    def read(cls, draft: Draft) -> Self | None:
        if not (section := draft.file.single("web")):
            return None
        spec = section.read(WebSpec)
        section.allow_only(WebSpec)
        if not spec:
            return None
        draft.claims.append(("the web page", LinkSpec(listen=spec.listen), section))
        draft.watch_routes = True
        draft.has_editor = spec.users_file is not None
        files = WebFiles.of(spec, draft.file.document.path.parent)
        return cls(spec, files, files.check(section))

    @classmethod
    def locked_changes(cls, old: Values, new: Values) -> Iterator[tuple[Keys, str]]:
        keys = "web", "users_file"
        if value_at(old, keys) != value_at(new, keys):
            yield keys, "the page cannot change this"

    def services(self, bridge: Bridge) -> Services:
        from bridge.web.server import Web  # here, so that `check` loads no web server

        return {self.spec: partial(Web, self.spec, bridge, self.files, _InForce(bridge))}


@attrs.frozen
class _InForce:
    _bridge: Bridge

    def users_file(self) -> Path | None:
        part = self._bridge.config.parts.get(WebPart)
        return part.files.users_file if isinstance(part, WebPart) else None

    def tls(self) -> SSLContext | None:
        part = self._bridge.config.parts.get(WebPart)
        return part.tls if isinstance(part, WebPart) else None
