"""What a module needs to add routes that only a logged-in user may call.

    def routes(bridge: Bridge) -> list[GuardedRoute]:
        async def rename(call: Call) -> Answer:
            if not (name := call.text("name")):
                raise Refused(400, "bad_request", "the name is empty")
            call.audit(f"renamed the box to {name!r}")
            return {"name": name}

        return [GuardedRoute("POST", "/api/rename", Role.CONFIGURE, rename)]

List `routes` in `app.guarded_routes`. Before a handler runs, `guard` has checked the login, the role, the site that the
request comes from, and the size of its body.
"""

import json
from collections.abc import Awaitable, Callable, Mapping
from functools import cached_property
from typing import Any, Literal

import attrs
from starlette.responses import Response

from bridge.users.file import Role
from bridge.web import audit

SMALL_BODY = 16 * 1024
Answer = Mapping[str, object] | Response  # A mapping is sent as JSON.


class Refused(Exception):
    """It is logged, and answered as {"error": code, "message": message, **fields}. The page translates the code."""

    def __init__(self, status: int, code: str, message: str, **fields: object) -> None:
        super().__init__(message)
        self.status, self.code, self.fields = status, code, fields


@attrs.frozen(slots=False)
class Call:
    """A request that has passed the guards."""

    user: str
    address: str
    query: Mapping[str, str]
    body: bytes
    session: str = attrs.field(default="", repr=False)  # It is the same for all calls of one login.
    # For work that takes long: whether the session still lasts, and still has the route's role.
    is_still_allowed: Callable[[], bool] = lambda: True
    host: str = ""  # The Host header.
    local_address: str = ""  # The box's own address, at which the request came in.

    @cached_property
    def json(self) -> dict[str, Any]:
        """The body as a JSON object. Raises Refused."""
        try:
            found = json.loads(self.body)
        except (ValueError, RecursionError):
            found = None
        if not isinstance(found, dict):
            raise Refused(400, "bad_request", "the body must be a JSON object")
        return found

    def text(self, field: str, default: str | None = None) -> str:
        """A string in the JSON body. Raises Refused."""
        value = self.json.get(field, default)
        if not isinstance(value, str):
            raise Refused(400, "bad_request", f"{field} must be a string")
        try:
            value.encode()
        except UnicodeEncodeError:
            raise Refused(400, "bad_request", f"{field} is not valid Unicode") from None
        return value

    def audit(self, what: str) -> None:
        """Log what the user did, as in "wrote 5 to drive:speed"."""
        audit.record(self.user, self.address, what)


@attrs.frozen
class GuardedRoute:
    """Whatever changes something or causes traffic is a POST.

    A POST's handler runs to its end and is answered, even if it reloads the bridge with another [web]. It also runs to
    its end if the browser leaves.
    """

    method: Literal["GET", "POST"]
    path: str
    role: Role
    handler: Callable[[Call], Awaitable[Answer]]
    max_body: int = SMALL_BODY
    is_polled: bool = False  # The page calls it unasked, so it does not keep an idle session alive.
