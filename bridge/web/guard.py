"""Logging in and out, and the checks that a request passes before a guarded route's handler sees it."""

import math
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import attrs
import trio
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from bridge.links.sockets import host_of
from bridge.observe.encoding import as_json
from bridge.users.file import MAX_NAME, Role
from bridge.users.logins import LoginRefused, Throttled, TooManyLogins
from bridge.web import audit
from bridge.web.calls import SMALL_BODY, Call, GuardedRoute, Refused
from bridge.web.headers import HEADERS
from bridge.web.sessions import Session, Sessions

TOKEN_HEADER = "X-CSRF-Token"
_COOKIE = "fieldbridge-"
_BODY_PAUSE = 10  # seconds that a body may stop coming


async def no_logins(request: Request) -> Response:
    """/api/session without `users_file`."""
    return JSONResponse({"enabled": False, "user": None, "role": None, "token": None}, headers=HEADERS)


def _address(request: Request) -> str:
    return str(host_of(request.scope["client"])) if request.scope.get("client") else "an unknown address"


def _other_site() -> Refused:
    return Refused(403, "other_site", "the request did not come from this bridge's own page; load the page again")


def _check_site(request: Request) -> None:
    """A browser says which site a request comes from. Another port of this host is another site too."""
    host, origin = request.headers.get("host", "").lower(), request.headers.get("origin")
    # Behind a proxy that does the TLS, the page has https and we have http.
    if origin is not None and origin.lower() not in (f"https://{host}", f"{request.scope['scheme']}://{host}"):
        raise _other_site()
    if request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        raise _other_site()


async def _body(request: Request, most: int) -> bytes:
    too_large = Refused(413, "too_large", f"the request is larger than {most:,} bytes", most=most)
    stated = request.headers.get("content-length", "")
    if stated.isdecimal() and int(stated) > most:
        raise too_large
    body = bytearray()
    with trio.move_on_after(_BODY_PAUSE) as pause:
        try:
            async for piece in request.stream():
                if len(body) + len(piece) > most:
                    raise too_large
                body += piece
                pause.deadline = trio.current_time() + _BODY_PAUSE
            return bytes(body)
        except ClientDisconnect:
            pass
    raise Refused(400, "bad_request", "the request was cut short")


class Guard:
    def __init__(self, sessions: Sessions, guarded: Iterable[GuardedRoute]) -> None:
        self.sessions, self.guarded = sessions, list(guarded)
        self._strangers = audit.Strangers()
        self.routes = [
            self._route("GET", "/api/session", self._session),
            self._route("POST", "/api/login", self._log_in),
            self._route("POST", "/api/logout", self._log_out),
            *(self._route(each.method, each.path, partial(self._call, each)) for each in self.guarded),
        ]

    def _route(self, method: str, path: str, respond: Callable[[Request], Awaitable[Response]]) -> Route:
        async def endpoint(request: Request) -> Response:
            try:
                _check_site(request)
                response = await respond(request)
            except Refused as refusal:
                self._log_refusal(request, f"was refused {path}: {refusal}")
                answer = {"error": refusal.code, "message": str(refusal), **refusal.fields}
                response = Response(await as_json(answer), refusal.status, media_type="application/json")
            response.headers.update(HEADERS)
            return response

        return Route(path, endpoint, methods=[method])

    def _log_refusal(self, request: Request, what: str) -> None:
        if found := self.sessions.find(self._browser(request)):
            audit.record(found[0].user.name, _address(request), what)
        else:
            self._strangers.record(_address(request), what)

    def _browser(self, request: Request) -> str | None:
        # All of our names count, so that a session outlives a change of the port.
        return self.sessions.browser(value for name, value in request.cookies.items() if name.startswith(_COOKIE))

    def _check_token(self, request: Request) -> str:
        browser = self._browser(request)
        if not (browser and self.sessions.is_token(browser, request.headers.get(TOKEN_HEADER, ""))):
            raise _other_site()
        return browser

    def _check_role(self, browser: str | None, needed: Role) -> Session:
        if not (found := self.sessions.find(browser)):
            raise Refused(401, "no_login", "not logged in, or the session has ended")
        session, role = found
        if role < needed:
            raise Refused(403, "wrong_role", f"this needs the role {needed!s}", role=str(needed))
        return session

    async def _call(self, route: GuardedRoute, request: Request) -> Response:
        def is_still_allowed() -> bool:
            found = self.sessions.find(browser)
            return found is not None and found[1] >= route.role

        browser, is_post = self._browser(request), route.method == "POST"
        self._check_role(browser, route.role)
        if is_post:
            self._check_token(request)
        body = await _body(request, route.max_body if is_post else 0)
        session = self._check_role(browser, route.role)  # Again, since a body can take any time to come.
        if not route.is_polled:
            session.used = trio.current_time()
        call = Call(session.user.name, _address(request), request.query_params, body, session.id, is_still_allowed)
        call = attrs.evolve(call, host=request.headers.get("host", ""), local_address=host_of(request.scope["server"]))
        with trio.CancelScope(shield=is_post):
            answer = await route.handler(call)
        if isinstance(answer, Response):
            return answer
        return Response(await as_json(answer), media_type="application/json")

    def _describe(self, request: Request, browser: str) -> Response:
        """What the page needs to know of its session, with the cookie if the browser does not have it yet."""
        user, role = None, None
        if found := self.sessions.find(browser):
            user, role = found[0].user.name, str(found[1])
        response = JSONResponse({"enabled": True, "user": user, "role": role, "token": self.sessions.token(browser)})
        if browser != self._browser(request):
            # Browsers share cookies among a host's ports, so the name holds the port as the browser knows it.
            port = request.headers.get("host", "").rpartition(":")[2]
            name = _COOKIE + (port if port.isascii() and port.isdigit() else request.scope["scheme"])
            is_tls = request.scope["scheme"] == "https"
            response.set_cookie(name, self.sessions.cookie(browser), secure=is_tls, httponly=True, samesite="strict")
        return response

    async def _session(self, request: Request) -> Response:
        """The page polls this, so it does not count as use of the session."""
        return self._describe(request, self._browser(request) or self.sessions.new_id())

    async def _log_in(self, request: Request) -> Response:
        before, address = self._check_token(request), _address(request)
        form = Call("", address, {}, await _body(request, SMALL_BODY))
        name = form.text("name")
        try:
            session = await self.sessions.log_in(name, form.text("password"), address)
        except LoginRefused as refusal:
            self._strangers.record(address, f"failed to log in as {name[:MAX_NAME]!r}: {refusal}")
            return _failed_login(refusal)
        self.sessions.end(before, "was logged out by a new login in the same browser")
        audit.record(session.user.name, address, f"logged in with the role {session.user.role!s}")
        return self._describe(request, session.id)

    async def _log_out(self, request: Request) -> Response:
        browser = self._check_token(request)
        await _body(request, SMALL_BODY)
        self.sessions.end(browser, "logged out")
        return self._describe(request, self.sessions.new_id())


def _failed_login(refusal: LoginRefused) -> Response:
    """The answer does not tell whether the name exists."""
    if not isinstance(refusal, Throttled | TooManyLogins):
        return JSONResponse({"error": "wrong_password", "message": "the name or the password is wrong"}, 401)
    wait = math.ceil(refusal.wait) if isinstance(refusal, Throttled) else 1
    answer = {"error": "throttled", "message": f"too many tries; wait {wait} s", "wait": wait}
    return JSONResponse(answer, 429, {"Retry-After": str(wait)})
