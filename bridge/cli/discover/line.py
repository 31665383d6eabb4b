"""The serial line of a search: it sends one read at a time, and sorts everything that comes back.

A channel cannot do this job. It drops late replies and noise, and those are what a search learns from.
"""

import math
from collections import deque
from collections.abc import Awaitable, Callable

import attrs
import trio

from bridge.cli.discover.scope import Scope, Setting
from bridge.links.connection import Connection
from bridge.links.link import LinkError
from bridge.links.serial import SerialLink
from bridge.links.spec import LinkSpec
from protocols.adapter import Exchange
from protocols.model import Read, Result

Opener = Callable[[LinkSpec, trio.Nursery], Awaitable[Connection]]
_MOST_STRAY = 2  # A transceiver that changes direction may add this many bytes of all zeros or all ones.
_MOST_HEARD = 1024  # The replies to a few reads are never this many bytes.
_LONGEST_FRAME = 520


class OtherMaster(LinkError):
    def __init__(self, port: object) -> None:
        super().__init__(
            f"another master is talking on {port}, or the line is noisy, so the search has stopped; "
            "disconnect that master, or check termination and biasing"
        )


async def open_port(link: LinkSpec, nursery: trio.Nursery) -> Connection:
    return await SerialLink(link, "discover").open(nursery)


@attrs.frozen
class Heard:
    """What came in one wait, apart from the adapter's echo."""

    result: Result | None = None  # This is the reply of the unit that was asked.
    turnaround: float = 0.0
    others: tuple[int, ...] = ()  # These units sent any further replies.
    garbled: bool = False

    @property
    def is_disturbed(self) -> bool:
        return bool(self.others) or self.garbled

    def then(self, later: "Heard") -> "Heard":
        return attrs.evolve(self, others=self.others + later.others, garbled=self.garbled or later.garbled)


class Line:
    """Invariant: it sends nothing but reads, and each only after the line has been silent for a frame's gap."""

    def __init__(self, scope: Scope, nursery: trio.Nursery, opener: Opener) -> None:
        self.echoes = False
        self.sent_at = -math.inf  # This is when the last request left the wire.
        self._scope, self._nursery, self._opener = scope, nursery, opener
        self._link = scope.spec.link
        self._connection: Connection | None = None
        self._received = b""
        self._first_at = self._last_at = -math.inf
        self._news = trio.Event()
        self._sent: deque[bytes] = deque(maxlen=8)  # An adapter may deliver an echo several requests late.
        self._request: tuple[int, Exchange] | None = None
        self._asked: set[int] = set()

    async def use(self, setting: Setting) -> None:
        link = self._scope.link(setting)
        if self._connection and link == self._link:
            return
        self.close()
        self._link, self._connection = link, await self._opener(link, self._nursery)
        self._nursery.start_soon(self._pump, self._connection)

    def close(self) -> None:
        if self._connection:
            self._connection.close("the search has left this setting")

    async def _pump(self, connection: Connection) -> None:
        await connection.pump(self._receive)
        connection.close(connection.reason)
        self._news.set()

    def _receive(self, data: bytes) -> None:
        self._last_at = trio.current_time()
        if not self._without_echo():
            self._first_at = self._last_at
        self._received += data
        self._news.set()

    async def ask(self, unit: int, read: Read, wait: float) -> Heard:
        """Send a read. It returns at the unit's reply, or when none has begun `wait` seconds after the request."""
        assert self._connection
        driver = self._scope.spec.driver
        await trio.sleep_until(self._last_at + self._link.silence)
        earlier = await self.listen(0)
        self._request = unit, driver.read(read)
        _, frame = driver.codec().encode(*self._request)
        self._sent.append(frame)
        self._asked.add(unit)
        self._connection.send(frame)
        self.sent_at = trio.current_time() + len(frame) * self._link.char_time
        heard = await self._collect(self.sent_at + wait + self._link.char_time, unit)
        return heard.then(earlier)

    async def listen(self, seconds: float) -> Heard:
        return await self._collect(trio.current_time() + seconds, None)

    async def expect_silence(self, seconds: float) -> Heard:
        """Listen while no reply is due. Raises OtherMaster at anything but a very late one."""
        heard = await self.listen(seconds)
        if heard.garbled:
            raise OtherMaster(self._link.serial)
        return heard

    async def _collect(self, deadline: float, unit: int | None) -> Heard:
        assert self._connection
        limit = deadline + self._link.pause + _LONGEST_FRAME * self._link.char_time
        while True:
            self._connection.pull()
            if self._connection.closed:
                raise LinkError(f"lost {self._link.serial} ({self._connection.reason}); check the adapter")
            if len(self._received) > _MOST_HEARD:
                raise OtherMaster(self._link.serial)
            heard, rest = self._sort(unit, has_ended=False)
            # Bytes that are no frame yet may be the start of one, so they get until the line pauses.
            end = min(max(deadline, self._last_at + self._link.pause), limit) if rest else deadline
            if heard.result is not None or trio.current_time() >= end:
                break
            self._news = trio.Event()
            with trio.move_on_at(end):
                await self._news.wait()
        heard, rest = self._sort(unit, has_ended=True)
        if self._without_echo() != self._received:
            self.echoes = True
        self._received = b""
        if self._requests_in(rest) or not self._asked.issuperset(heard.others):
            raise OtherMaster(self._link.serial)
        return heard

    def _without_echo(self) -> bytes:
        data = self._received
        for frame in self._sent:
            data = data.replace(frame, b"", 1)
        return data

    def _sort(self, unit: int | None, *, has_ended: bool) -> tuple[Heard, bytes]:
        """The replies among the received bytes, and the bytes that are left over."""
        rest = self._without_echo()
        if not (self._request and rest):
            return Heard(garbled=bool(rest)), rest
        codec, exchange = self._scope.spec.driver.codec(), self._request[1]
        codec.encode(*self._request)  # A framer finds replies by their request.
        result, others = None, []
        frames = codec.framer.feed(rest)
        if has_ended:  # Any sooner, the first part of a long reply could pass the checksum by chance.
            frames += codec.framer.pause()
        for frame in frames:
            # At a pause, a framer passes any frame with a good checksum, and so also another master's request.
            if not isinstance(frame, bytes) or frame in self._requests_in(frame):
                continue
            if (reply := codec.decode(frame)).key is None or reply.unit is None:
                continue
            rest = rest.replace(frame, b"", 1)
            if reply.unit == unit and result is None:
                result = exchange.parse(reply.body)
            else:
                others.append(reply.unit)
        is_stray = len(rest) <= _MOST_STRAY and not rest.strip(b"\0\xff")
        return Heard(result, max(self._first_at - self.sent_at, 0.0), tuple(others), not is_stray), rest

    def _requests_in(self, data: bytes) -> list[bytes]:
        codec = self._scope.spec.adapter.face().codec(lambda unit: True)
        frames = [frame for frame in codec.framer.feed(data) if isinstance(frame, bytes)]
        return [frame for frame in frames if (request := codec.decode(frame)) and request.operations]
