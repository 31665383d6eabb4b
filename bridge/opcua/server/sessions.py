"""Sessions, and connections that have none: how many there may be, who gives way, and when they end. No I/O."""

import enum
import secrets
import time
import uuid
from collections import Counter
from typing import Protocol

import attrs
from asyncua import ua

from bridge.opcua.trust import Certificate
from bridge.users.file import User

SHORTEST_TIMEOUT, USUAL_TIMEOUT, LONGEST_TIMEOUT = 5.0, 60.0, 600.0
MAX_WITHOUT_SESSION = 64
TIME_TO_LOG_IN = 30.0
LONGEST_CHANNEL_LIFETIME = 24 * 3600_000  # in milliseconds


def new_nonce() -> bytes:
    return secrets.token_bytes(32)


def revised_timeout(milliseconds: float) -> float:
    """In seconds. A client that asks for 0, or for no number at all, leaves the choice to the server."""
    return min(max(milliseconds / 1000, SHORTEST_TIMEOUT), LONGEST_TIMEOUT) if milliseconds > 0 else USUAL_TIMEOUT


def revised_lifetime(milliseconds: int) -> int:
    """How long a channel's keys last, in milliseconds. A client that asks for 0 leaves the choice to the server."""
    return min(milliseconds or LONGEST_CHANNEL_LIFETIME, LONGEST_CHANNEL_LIFETIME)


def channel_expiry(lifetime: int, now: float) -> float:
    """The standard grants a quarter more. A short lifetime gets more still, since a client may stall."""
    return now + lifetime / 1000 + max(lifetime / 4000, TIME_TO_LOG_IN)


class Peer(Protocol):
    """One client's connection."""

    host: str
    address: str  # The host and the port.
    certificate: Certificate | None  # It is set once the client has opened a channel with a trusted one.
    sessions: "set[Session]"
    expires: float  # The channel ends at this time, unless the client renews it.

    def close_with(self, status: int, reason: str) -> None: ...


class SessionState(enum.Enum):
    """CREATED -> ACTIVE <-> DETACHED, and each of them -> CLOSED."""

    CREATED = enum.auto()  # Nobody has logged in yet. It ends with its connection.
    ACTIVE = enum.auto()
    DETACHED = enum.auto()  # Its connection has gone, and it waits for its client until its timeout.
    CLOSED = enum.auto()


@attrs.define(eq=False)
class Session:
    """Invariant: it has a `processor` exactly while it is CREATED or ACTIVE, and is then in that one's `sessions`."""

    name: str
    address: str
    policy: str
    certificate: Certificate | None  # None on a plain channel.
    timeout: float
    last_request: float
    processor: Peer | None = None
    state: SessionState = SessionState.CREATED
    user: User | None = None
    may_write: bool = False  # This is brought up to date before each request.
    since: float = attrs.Factory(time.time)
    nonce: bytes = attrs.field(factory=new_nonce, repr=False)
    session_id: ua.NodeId = attrs.Factory(lambda: ua.NodeId(uuid.uuid4(), 1))
    # Whoever knows the token can name the session, so it must not be guessed.
    token: ua.NodeId = attrs.field(factory=lambda: ua.NodeId(new_nonce(), 0, ua.NodeIdType.ByteString), repr=False)

    @property
    def user_name(self) -> str:
        """Empty if it is anonymous."""
        return self.user.name if self.user else ""

    @property
    def identity(self) -> tuple[str, Certificate | None]:
        """Only a session with the same identity may take over this one's subscriptions."""
        return self.user_name, self.certificate

    def is_activated(self) -> bool:
        return self.state in (SessionState.ACTIVE, SessionState.DETACHED)


def session_to_give_way(sessions: list[Session], *, trusted: bool) -> Session | None:
    """Which session ends so that a new one fits, or None to refuse the new one.

    Those that nobody has logged in to go first, and then those whose client has vanished. A client with no certificate
    never displaces one that has a trusted certificate, and gives way to such a client if it is also anonymous.
    """

    def may_end(session: Session) -> bool:
        if session.state is SessionState.ACTIVE:
            return trusted and session.certificate is None and session.user is None
        return trusted or session.certificate is None

    order = (SessionState.CREATED, SessionState.DETACHED, SessionState.ACTIVE)
    return min(
        filter(may_end, sessions),
        key=lambda each: (each.certificate is not None, order.index(each.state), each.last_request),
        default=None,
    )


def connection_to_give_way(waiting: list[Peer]) -> Peer:
    """Of connections with no session, oldest first: one with no trusted certificate, from the host that has most."""
    crowd = Counter(each.host for each in waiting)
    return min(waiting, key=lambda each: (each.certificate is not None, -crowd[each.host]))
