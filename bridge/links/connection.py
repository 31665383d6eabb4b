"""An open line to one peer.

This is the fast path, and it has no Trio checkpoint in it: the poller hands on what arrives, and `send` is a plain
call that whoever has the reply may make. A connection's task only waits for its end.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from time import perf_counter

import attrs
import trio

from bridge.loop.reactor import is_readable, reactor

MAX_BACKLOG = 64 * 1024
_CHUNK = 4096  # a flooding peer gets this much work done for each of its turns
Receiver = Callable[[bytes], None]


@attrs.frozen
class Waited:
    """How long some bytes lay in the kernel, because the bridge had stalled."""

    first: float  # at most
    last: float
    hung_up: bool = False  # their sender has closed the connection since


class Connection(ABC):
    reason = "closed by the other end"

    def __init__(self, peer: str) -> None:
        self.peer = peer
        self.host: str | None = None  # the peer's IP address
        self.role: str | None = None  # from the peer's certificate
        self.datagrams = False
        self.quiet_at = 0.0  # nothing may be sent before this time
        self.proven = False  # set by its user once the peer has made sense
        self.closed = False
        self.waited: Waited | None = None  # of the bytes being handed on
        self._ended = trio.Event()

    @abstractmethod
    async def pump(self, receive: Receiver) -> None:
        """Hand on what arrives, until nothing more will."""

    @abstractmethod
    def send(self, data: bytes) -> None:
        """Never blocks and never raises: a connection that cannot take more is closed."""

    def send_soon(self, data: bytes) -> None:
        """Like `send`, but it may leave in one piece with others of the same moment."""
        self.send(data)

    def send_gathered(self) -> None:  # noqa: B027
        """Send now what `send_soon` has kept."""

    def close(self, reason: str) -> None:
        if not self.closed:
            self.closed, self.reason = True, reason
            self._ended.set()
            self._release()

    @abstractmethod
    def _release(self) -> None: ...

    def readable(self) -> bool:
        """Whether data or an end is waiting for `pump`."""
        return False

    def pull(self) -> None:  # noqa: B027
        """Hand on what has arrived, now. Whoever judges that nothing came in time must call this first."""

    def retract(self) -> None:  # noqa: B027
        """Make sure that what has not left yet never does."""


class FileConnection(Connection):
    """A connection on a non-blocking descriptor, which it owns."""

    def __init__(self, descriptor: int, peer: str, nursery: trio.Nursery) -> None:
        super().__init__(peer)
        self.descriptor = descriptor
        self._nursery = nursery
        self._backlog = bytearray()
        self._gathered = b""
        self._reactor = reactor()
        self.since = perf_counter()  # nothing came before this

    async def pump(self, receive: Receiver) -> None:
        descriptor, overdue, failures = self.descriptor, self._reactor.overdue, []

        def ready() -> None:
            try:
                data = os.read(descriptor, _CHUNK)
            except BlockingIOError:
                return
            except OSError as error:
                self.close(error_text(error))
                return
            try:
                if overdue and descriptor in overdue and data:
                    self._receive_late(receive, data)
                elif data:
                    receive(data)
                if data or self.datagrams:
                    return
            except Exception as error:  # raised in the connection's own task, which it ends
                failures.append(error)
            self._reactor.forget(descriptor)
            self._ended.set()

        if not self.closed:
            self._reactor.watch(descriptor, ready, self.since)
            try:
                await self._ended.wait()
            finally:
                if not self.closed:  # or the number may be another file's by now
                    self._reactor.forget(descriptor)
        if failures:
            raise failures[0]

    def _receive_late(self, receive: Receiver, data: bytes) -> None:
        longest = perf_counter() - self._reactor.overdue[self.descriptor]
        drained = not self.readable() if self.datagrams else len(data) < _CHUNK
        if drained:
            del self._reactor.overdue[self.descriptor]
        self.waited = self._waited(longest, drained=drained)
        try:
            receive(data)
        finally:
            self.waited = None

    def _waited(self, longest: float, *, drained: bool) -> Waited:
        """For the bytes just read. A serial port does not tell when they came."""
        return Waited(longest, longest)

    def pull(self) -> None:
        if not self.closed:
            self._reactor.pull(self.descriptor)

    def send_soon(self, data: bytes) -> None:
        if not self._reactor.batching or self.datagrams:
            self.send(data)
            return
        if not self._gathered:
            self._reactor.after_batch.append(self.send_gathered)
        self._gathered += data

    def send_gathered(self) -> None:
        data, self._gathered = self._gathered, b""
        if data:
            self.send(data)

    def send(self, data: bytes) -> None:
        if self.closed:
            return
        if not self._backlog:
            written = self._write(data)
            if written == len(data) or self.closed or self.datagrams:
                return
            data = data[written:]
            self._nursery.start_soon(self._drain)
        self._backlog += data
        if len(self._backlog) > MAX_BACKLOG:
            self.close("it does not read what is sent to it")

    def _write(self, data: bytes | bytearray) -> int:
        try:
            return os.write(self.descriptor, data)
        except BlockingIOError:
            return 0
        except OSError as error:
            self.close(error_text(error))
            return 0

    async def _drain(self) -> None:
        while self._backlog and not self.closed:
            try:
                await trio.lowlevel.wait_writable(self.descriptor)
            except trio.ClosedResourceError:
                return
            if not self.closed:
                del self._backlog[: self._write(self._backlog)]

    def readable(self) -> bool:
        return self.closed or is_readable(self.descriptor)

    def _release(self) -> None:
        self._reactor.forget(self.descriptor)
        trio.lowlevel.notify_closing(self.descriptor)
        self._close_file()

    @abstractmethod
    def _close_file(self) -> None: ...


def error_text(error: BaseException) -> str:
    said = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return said[0].lower() + said[1:]
