"""GET /api/frames: the live frames of one server or device, as lines of JSON, for as long as the request lasts.

The frames come from the taps that the console's `trace` uses, where logins are already hidden.
"""

from collections import deque
from functools import partial

import trio
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from bridge.console.traffic import traceable
from bridge.daemon.runtime import Bridge
from bridge.loop.pacing import paced
from bridge.observe.encoding import as_json
from bridge.observe.health import Record
from bridge.observe.trace import Frame
from bridge.users.file import Role
from bridge.values.points import fold
from bridge.web.calls import Answer, Call, GuardedRoute, Refused

MAX_VIEWERS, LONGEST = 4, 600  # seconds
BATCH, EVERY = 100, 0.25  # Of the frames in each period, only the newest are decoded and sent.


def routes(bridge: Bridge) -> list[GuardedRoute]:
    return [GuardedRoute("GET", "/api/frames", Role.VIEW, partial(_watch, bridge, trio.Semaphore(MAX_VIEWERS)))]


async def _watch(bridge: Bridge, seats: trio.Semaphore, call: Call) -> Answer:
    typed, name = call.query.get("name", "").strip(), None
    if typed:
        name = next((own for each, own in traceable(bridge).items() if fold(each) == fold(typed)), None)
        if not name:
            raise Refused(404, "no_link", f"no server or device with a link is called {typed[:80]!r}")
    if not seats.value:
        raise Refused(429, "too_many_viewers", f"{MAX_VIEWERS} others are watching frames", most=MAX_VIEWERS)
    call.audit(f"began to watch the frames of {name or 'every link'}")
    return _Stream(bridge, seats, call, name)


def _record(frame: Frame) -> Record:
    names = frame.names
    return {
        "time": frame.time,
        "link": ", ".join(names) if len(names) <= 3 else f"{names[0]} … {names[-1]}",
        "peer": frame.peer,
        "sent": frame.sent,
        "meaning": frame.meaning,
        "data": frame.adapter.spell(frame.data),
    }


class _Stream(Response):
    def __init__(self, bridge: Bridge, seats: trio.Semaphore, call: Call, name: str | None) -> None:
        self.status_code, self.raw_headers = 200, [(b"content-type", b"application/x-ndjson")]
        self._bridge, self._seats, self._call, self._name = bridge, seats, call, name
        self._waiting: deque[Frame] = deque(maxlen=BATCH)
        self._seen = 0

    def _tap(self, frame: Frame) -> None:
        if self._name is None or self._name in frame.names:
            self._waiting.append(frame)
            self._seen += 1

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def end_when_the_viewer_leaves() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            nursery.cancel_scope.cancel()

        async with self._seats, trio.open_nursery() as nursery:
            nursery.cancel_scope.deadline = trio.current_time() + LONGEST
            nursery.start_soon(end_when_the_viewer_leaves)
            self._bridge.taps.append(self._tap)
            try:
                await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
                while scope["method"] == "GET" and self._call.is_still_allowed():
                    await send({"type": "http.response.body", "body": await self._next_line(), "more_body": True})
                    await trio.sleep(EVERY)
            finally:
                self._bridge.taps.remove(self._tap)
                nursery.cancel_scope.cancel()
        await send({"type": "http.response.body"})

    async def _next_line(self) -> bytes:
        """An empty batch is sent too, since only sending finds a viewer whose cable has been pulled."""
        frames, dropped = list(self._waiting), self._seen - len(self._waiting)
        self._waiting.clear()
        self._seen = 0
        return await as_json({"dropped": dropped, "frames": await paced(frames, _record)}) + b"\n"
