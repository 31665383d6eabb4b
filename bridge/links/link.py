"""A source of connections. Role and protocol are its user's business."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

import trio

from bridge.links.connection import Connection
from bridge.links.spec import LinkSpec

log = logging.getLogger(__name__)
FIRST_RETRY, LONGEST_RETRY = 0.1, 2.0
SETTLED = 0.25  # a connection closed sooner than this was turned away, not idle


class LinkError(Exception):
    """Says what is wrong, and what to do about it."""


class LinkUser(ABC):
    @abstractmethod
    async def use(self, connection: Connection) -> None:
        """The connection is closed when this returns."""

    @abstractmethod
    def link_down(self, why: str) -> None:
        """The link cannot be opened now, and will be tried again."""

    def listening(self) -> None:  # noqa: B027
        """A link that listens can take connections, which ends any `link_down`."""

    async def wanted(self) -> None:  # noqa: B027
        """Returns when the link should be open."""

    def admits(self, host: str) -> bool:
        return True


class Link(ABC):
    """`spec` may be replaced by one with the same `port`. That holds from the next connection on."""

    def __init__(self, spec: LinkSpec, name: str) -> None:
        self.spec = spec
        self.name = name

    async def prepare(self) -> None:  # noqa: B027
        """Whatever `claim` needs that may take long. Raises LinkError."""

    async def check_opens(self) -> None:  # noqa: B027
        """Raise LinkError if a port of this box cannot be opened."""

    def claim(self) -> None:  # noqa: B027
        """Take the address to listen on, or raise LinkError."""

    def listen(self) -> None:  # noqa: B027
        """Let clients in, just before `serve`: a port that listens must be served."""

    def release(self) -> None:  # noqa: B027
        """Give the address back. Open connections stay, and `claim` may follow."""

    @abstractmethod
    async def serve(self, user: LinkUser, nursery: trio.Nursery) -> None:
        """Hand every connection to `user`, until cancelled."""

    async def _run_connection(self, use: Callable[[Connection], Awaitable[None]], connection: Connection) -> None:
        try:
            await use(connection)
        except Exception:  # a failure ends one connection, never the nursery
            log.exception("%s: internal error; the connection was closed, please report it", self.name)
        finally:
            connection.close(connection.reason)


class DialledLink(Link):
    """One connection at a time, opened again with back-off for ever."""

    @abstractmethod
    async def open(self, nursery: trio.Nursery) -> Connection:
        """Raises LinkError."""

    def describe_early_close(self, reason: str) -> str:
        return f"lost {self.spec} ({reason})"

    async def serve(self, user: LinkUser, nursery: trio.Nursery) -> None:
        delay = FIRST_RETRY
        while True:
            await user.wanted()
            spec = self.spec
            try:
                connection = await self.open(nursery)
            except LinkError as error:
                if self.spec != spec:
                    continue
                user.link_down(str(error))
            except Exception as error:
                log.exception("%s: internal error while opening the link; please report it", self.name)
                user.link_down(f"cannot open {spec} ({type(error).__name__})")
            else:
                if self.spec != spec:
                    connection.close("its settings have changed")
                    continue
                opened = trio.current_time()
                await self._run_connection(user.use, connection)
                if connection.proven or trio.current_time() - opened > SETTLED:
                    delay = FIRST_RETRY
                    continue
                user.link_down(self.describe_early_close(connection.reason))
            await trio.sleep(delay)
            delay = min(delay * 2, LONGEST_RETRY)
