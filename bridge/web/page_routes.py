"""The routes of an opened point and of the downloads. They need no login, and cause no device traffic."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import trio
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from bridge.daemon.runtime import Bridge
from bridge.loop.pacing import SharedPace
from bridge.observe.encoding import as_json
from bridge.settings import layout_list, point_list
from bridge.settings.config import Config
from bridge.web import point_detail
from bridge.web.headers import HEADERS
from bridge.web.trends import Trends

Rows = Callable[[Config], Iterator[Sequence[str]]]


async def _as_csv(rows: Iterator[Sequence[str]]) -> bytes:
    pace, out = SharedPace(), io.StringIO()
    writer = csv.writer(out)
    for row in rows:
        await pace()
        writer.writerow(row)
    # Without the mark, Excel would read Korean names in the local code page.
    return out.getvalue().encode("utf-8-sig")


def routes(bridge: Bridge, trends: Trends) -> list[Route]:
    one_download = trio.Lock()  # This bounds the memory that they take.

    async def point(request: Request) -> Response:
        device, name = (request.query_params.get(key, "") for key in ("device", "name"))
        record = await point_detail.answer(bridge, trends, device, name)
        if not record:
            return PlainTextResponse("There is no such point.\n", 404, HEADERS)
        return Response(await as_json(record), media_type="application/json", headers=HEADERS)

    async def download(name: str, rows: Rows, request: Request) -> Response:
        async with one_download:
            body = await _as_csv(rows(bridge.config))
        headers = HEADERS | {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(body, media_type="text/csv", headers=headers)

    lists = {"layout.csv": layout_list.rows, "points.csv": point_list.rows}
    downloads = [Route(f"/api/{name}", partial(download, name, rows)) for name, rows in lists.items()]
    return [Route("/api/point", point), *downloads]
