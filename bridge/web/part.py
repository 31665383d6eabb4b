"""What [web] adds to a bridge."""

from functools import partial
from typing import Self

import attrs

from bridge.daemon.runtime import Bridge
from bridge.links.spec import LinkSpec
from bridge.settings.part import Draft, Part, Services
from bridge.web.settings import WebSpec


@attrs.frozen
class WebPart(Part):
    spec: WebSpec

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
        return cls(spec)

    def services(self, bridge: Bridge) -> Services:
        from bridge.web.server import Web  # here, so that `check` loads no web server

        return {self.spec: partial(Web, self.spec, bridge)}
