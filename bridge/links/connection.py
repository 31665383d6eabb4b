"""An open byte stream, or exchange of datagrams, with one peer.

Every request passes through here, so there is no Trio checkpoint on the way. The reactor calls the receiver with what
arrives, and `send` is a plain call that any task or callback may make. A connection's own task only waits for it to
end.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from time import perf_counter

import attrs
import trio

from bridge.loop.reactor import is_readable, reactor

MAX_BACKLOG = 64 * 1024
_CHUNK = 4096  # Reading no more at a time keeps a peer that floods us from starving the others.
Receiver = Callable[[bytes], None]


@attrs.frozen
class Waited:
    """How long some received bytes lay in the kernel's buffer, because the bridge had stalled."""

    first: float  # The oldest of the bytes waited at most this many seconds.
    last: float  # The same for the newest, for which the kernel often knows the true time.
    hung_up: bool = False  # Their sender has closed the connection since.


class Connection(ABC):
    """What a server or a channel sees of one peer, whatever the transport.

    Its user awaits `pump`, and calls `send` from anywhere. `pump` returns when the peer stops sending, or when either
    side closes the connection. After a TCP half-close it is not yet `closed`, so outstanding replies can still be sent.
    The link closes it when its user has finished.

    Invariant: it is closed at most once. From then on `reason` says why, and `pump` does not go on waiting.
    """

    reason = "closed by the other end"

    def __init__(self, peer: str) -> None:
        self.peer = peer
        self.host: str | None = None  # the peer's IP address
        self.role: str | None = None  # from the peer's certificate
        self.datagrams = False
        self.quiet_at = 0.0  # On a serial line, the silence between frames ends at this time.
        # Its user sets this once the peer has sent a valid frame. The link then reopens it without back-off.
        self.proven = False
        self.closed = False
        self.waited: Waited | None = None  # The receiver finds this set if its bytes were delayed by a stall.
        self._ended = trio.Event()

    def check_invariants(self) -> None:
        assert not self.closed or self._ended.is_set(), f"the closed connection to {self.peer} is still read"

    @abstractmethod
    async def pump(self, receive: Receiver) -> None:
        """Call `receive` with each piece of data that arrives, and return when no more will."""

    @abstractmethod
    def send(self, data: bytes) -> None:
        """Never blocks and never raises: a connection that cannot take more is closed."""

    def send_soon(self, data: bytes) -> None:
        """Like `send`, but the data may be held to the end of the reactor's batch, to share one system call."""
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
        """Deliver at once whatever has arrived.

        Call this before declaring a timeout: after a stall, a reply that came in time may still be in the kernel.
        """

    def change_port(self) -> None:  # noqa: B027
        """Send the next datagram from a new port, so that no reply to an earlier one can arrive. A stream has none."""

    def retract(self) -> None:  # noqa: B027
        """Make sure that data which is still in the send buffer never leaves, by closing the connection if need be."""


class FileConnection(Connection):
    """A connection on a non-blocking descriptor, which it owns.

    `send` writes straight to the descriptor. What the kernel does not take goes into a backlog, which a task drains.

    Invariant: while it is open, the backlog is at most MAX_BACKLOG, and datagrams have none. Data from `send_soon` is
    held only while the reactor has promised to send it.
    """

    def __init__(self, descriptor: int, peer: str, nursery: trio.Nursery) -> None:
        super().__init__(peer)
        self.descriptor = descriptor
        self._nursery = nursery
        self._backlog = bytearray()
        self._gathered = b""
        self._reactor = reactor()
        self.since = perf_counter()  # No data can have arrived before this time.

    def check_invariants(self) -> None:
        super().check_invariants()
        self._reactor.check_invariants()
        assert self.closed or len(self._backlog) <= MAX_BACKLOG, f"the backlog for {self.peer} has no bound"
        assert not (self.datagrams and self._backlog), "datagrams would be joined in the backlog"
        assert not self._gathered or self.send_gathered in self._reactor.after_batch, "held data would never be sent"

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
            except Exception as error:  # It is raised again below, so that it ends only this connection.
                failures.append(error)
            self._reactor.forget(descriptor)
            self._ended.set()

        if not self.closed:
            self._reactor.watch(descriptor, ready, self.since)
            try:
                await self._ended.wait()
            finally:
                if not self.closed:  # Once it is closed, its descriptor's number may belong to another file.
                    self._reactor.forget(descriptor)
        if failures:
            raise failures[0]

    def _receive_late(self, receive: Receiver, data: bytes) -> None:
        """Deliver data that was waiting when a stall ended, and tell the receiver how old it may be."""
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
        """The age of the bytes just read. A serial port does not tell when they came, so the worst is assumed."""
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
    """An error's message without its number, starting in lower case, for use inside a sentence."""
    said = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return said[0].lower() + said[1:]
