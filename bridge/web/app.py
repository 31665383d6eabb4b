"""The HTTP routes. Those made here need no login: they are read-only, and cause no device traffic."""

from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import trio
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from bridge.daemon.runtime import Bridge
from bridge.links.networks import within
from bridge.links.sockets import host_of
from bridge.loop.pacing import SharedPace, paced
from bridge.observe.encoding import as_json
from bridge.observe.health import Record
from bridge.status import services, statistics
from bridge.web import counters, frames, metrics, overview, page_routes, points, reading, writing
from bridge.web.calls import GuardedRoute
from bridge.web.editor import routes as editor
from bridge.web.finder import Finders
from bridge.web.guard import Guard, no_logins
from bridge.web.headers import HEADERS
from bridge.web.search import BadQuery
from bridge.web.settings import WebSpec, host_is_ours
from bridge.web.single_flight import SingleFlight
from bridge.web.trends import Trends

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


class _Pieces(Response):
    """A response that is sent piece by piece, since joining a large body would stall the traffic."""

    def __init__(self, pieces: list[bytes], media_type: str) -> None:
        super().__init__(media_type=media_type, headers=HEADERS | {"Content-Length": str(sum(map(len, pieces)))})
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        pace = SharedPace()
        for piece in self._pieces:
            await pace()
            await send({"type": "http.response.body", "body": piece, "more_body": True})
        await send({"type": "http.response.body"})


def _static_files() -> dict[str, tuple[bytes, str]]:
    return {
        "/" + each.name.removesuffix("index.html"): (each.read_bytes(), kind)
        for each in (files("bridge.web") / "static").iterdir()
        if (kind := _TYPES.get(each.name.rpartition(".")[2]))
    }


def _refusal(request: Request, error: Exception) -> Response:
    return PlainTextResponse(f"{error}.\n", 400, HEADERS)


def guarded_routes(bridge: Bridge) -> list[GuardedRoute]:
    """They exist only with `users_file`. They are made once, so what they remember outlives reloads."""
    routes = reading.routes(bridge) + writing.routes(bridge)
    routes += frames.routes(bridge) + counters.routes(bridge)
    routes += editor.routes(bridge)
    return routes


def make_app(
    spec: WebSpec, bridge: Bridge, history: Iterable[dict[str, Any]], trends: Trends, guard: Guard | None
) -> ASGIApp:
    contents = _static_files()
    # This bounds the memory that answers take. It is apart from the lock of `render_snapshot`, so that the page need
    # not wait for a large scrape of the metrics, which takes seconds.
    one_at_a_time = trio.Lock()
    finders = Finders()

    async def static(request: Request) -> Response:
        content, kind = contents[request.scope["path"]]
        return Response(content, media_type=kind, headers=HEADERS)

    @SingleFlight
    async def status_text() -> bytes:
        async def render(now: Record) -> bytes:
            del now["services"]  # these rows are text for people; programs read each service's own section
            return await as_json(now | {"history": list(history)})

        return await statistics.render_snapshot(bridge, render, routes=statistics.MAX_ROUTES)

    @SingleFlight
    async def metrics_text() -> list[bytes]:
        async def render(now: Record) -> list[bytes]:
            readings = await paced(bridge.points.polled(), points.reading) if spec.point_metrics else None
            return await metrics.render(now, readings)

        return await statistics.render_snapshot(bridge, render)

    @SingleFlight
    async def health() -> tuple[bool, bytes]:
        down = statistics.failing(bridge)
        verdict = {"status": "degraded" if down else "ok", "down": down}
        return bool(down), await as_json(verdict | services.summaries(bridge))

    async def status(request: Request) -> Response:
        return Response(await status_text(), media_type="application/json", headers=HEADERS)

    async def point_values(request: Request) -> Response:
        async with one_at_a_time:
            text = await as_json(await points.answer(bridge.points, trends, request.query_params))
        return Response(text, media_type="application/json", headers=HEADERS)

    async def page(request: Request) -> Response:
        async with one_at_a_time:
            now = await overview.answer(bridge, trends, finders, request.query_params)
            text = await as_json(now | {"history": list(history)})
        return Response(text, media_type="application/json", headers=HEADERS)

    async def healthz(request: Request) -> Response:
        degraded, text = await health()
        return Response(
            text, 503 if degraded and "strict" in request.query_params else 200, HEADERS, "application/json"
        )

    async def exposition(request: Request) -> Response:
        return _Pieces(await metrics_text(), "text/plain; version=0.0.4")

    routes = [Route("/api/status", status), Route("/healthz", healthz), Route("/metrics", exposition)]
    routes += [Route("/api/points", point_values), Route("/api/page", page), *page_routes.routes(bridge, trends)]
    routes += [Route(path, static) for path in contents]
    routes += guard.routes if guard else [Route("/api/session", no_logins)]
    inner = Starlette(routes=routes, exception_handlers={BadQuery: _refusal})

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        app: ASGIApp = inner
        if scope["type"] == "http":
            if not within(host_of(scope["client"]) if scope.get("client") else None, spec.allow):
                app = PlainTextResponse("This address is not in allow.\n", 403)
            elif not host_is_ours(Request(scope).headers.get("host", ""), spec):
                app = PlainTextResponse("Unknown host name; add it to hosts in [web].\n", 400)
            elif spec.tls_cert and scope["scheme"] != "https":
                app = RedirectResponse(Request(scope).url.replace(scheme="https"), 307, HEADERS)
        await app(scope, receive, send)

    return guarded
