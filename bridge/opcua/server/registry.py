"""The server's sessions and its connections without one. It ends those whose time or whose rights have run out."""

import time
from collections.abc import Awaitable, Callable

from bridge.opcua.server.access import Access, Refusal
from bridge.opcua.server.sessions import (
    MAX_WITHOUT_SESSION,
    TIME_TO_LOG_IN,
    Peer,
    Session,
    SessionState,
    connection_to_give_way,
    session_to_give_way,
)
from bridge.opcua.server.standard import Code
from bridge.users.file import Role, User


def is_logged_in(peer: Peer) -> bool:
    return any(each.is_activated() for each in peer.sessions)


class Registry:
    """Invariant: each open connection has an ACTIVE session, or else is in `_waiting`. Both tables are bounded."""

    def __init__(
        self,
        access: Access,
        most: int,
        refused: Callable[[str, str], None],
        delete_subscriptions: Callable[[Session], Awaitable[None]],
    ) -> None:
        self.sessions: dict[object, Session] = {}  # by token
        self._waiting: dict[Peer, float] = {}  # each with its deadline, oldest first
        self._access, self._most = access, most
        self._refused, self._delete_subscriptions = refused, delete_subscriptions

    def connected(self, peer: Peer) -> None:
        """The connection has no session that is logged in, and may stay like that only for a short time."""
        self._waiting.setdefault(peer, time.monotonic() + TIME_TO_LOG_IN)
        if len(self._waiting) > MAX_WITHOUT_SESSION:
            reason = f"more than {MAX_WITHOUT_SESSION} connections have no session"
            self._hang_up(connection_to_give_way(list(self._waiting)), Code.BadTcpServerTooBusy, reason)

    def _hang_up(self, peer: Peer, status: int, reason: str) -> None:
        self._refused(peer.address, reason)
        peer.close_with(status, reason)

    def disconnected(self, peer: Peer) -> None:
        self._waiting.pop(peer, None)
        while peer.sessions:
            session = peer.sessions.pop()
            session.processor = None
            if session.state is SessionState.ACTIVE:
                session.state = SessionState.DETACHED
            else:
                session.state = SessionState.CLOSED
                del self.sessions[session.token]

    async def add(self, session: Session, peer: Peer) -> None:
        """Raises Refusal."""
        displaced = None
        if len(self.sessions) >= self._most:
            displaced = session_to_give_way(list(self.sessions.values()), trusted=session.certificate is not None)
            if displaced is None:
                raise Refusal(Code.BadTooManySessions, f"the server has {self._most} sessions, which is its limit")
        self.sessions[session.token] = session
        session.processor = peer
        peer.sessions.add(session)
        if displaced:
            await self._shut_out(displaced, Code.BadTooManySessions, "its session gave way to a new one, at the limit")

    def activate(self, session: Session, peer: Peer, user: User | None) -> None:
        previous = session.processor
        session.state, session.user, session.last_request = SessionState.ACTIVE, user, time.monotonic()
        session.processor = peer
        peer.sessions.add(session)
        self._waiting.pop(peer, None)
        if previous and previous is not peer:
            previous.sessions.remove(session)
            if not is_logged_in(previous):
                previous.close_with(Code.BadSecureChannelClosed, "the session has moved to another connection")

    async def close(self, session: Session, *, delete_subscriptions: bool = True) -> None:
        if session.state is SessionState.CLOSED:
            return
        peer, session.processor = session.processor, None
        session.state, session.may_write = SessionState.CLOSED, False
        del self.sessions[session.token]
        if peer:
            peer.sessions.remove(session)
            if not is_logged_in(peer):
                self.connected(peer)
        if delete_subscriptions:
            await self._delete_subscriptions(session)

    async def _shut_out(self, session: Session, status: int, reason: str) -> None:
        """Hanging up tells a client at once, even one that only waits for notifications.

        A connection that carries another session that is logged in stays open for that one.
        """
        self._refused(session.address, reason)
        if (peer := session.processor) and not any(each.is_activated() for each in peer.sessions - {session}):
            peer.close_with(status, "the server has ended the session")
        await self.close(session)

    async def review(self, session: Session) -> None:
        """Give the session the rights that its certificate and its user have now, or end it."""
        try:
            if session.certificate:
                self._access.check_certificate(session.certificate)
        except Refusal as refusal:
            return await self._shut_out(session, refusal.status, f"its session was ended: {refusal.reason}")
        if not session.is_activated():
            return None
        role = self._access.role(session.user)
        if role is None:
            reason = f"its session was ended: the users file does not have {session.user_name!r} with that password"
            return await self._shut_out(session, Code.BadUserAccessDenied, reason)
        session.may_write = role >= Role.OPERATE
        return None

    async def sweep(self, now: float) -> None:
        for peer in [peer for peer, deadline in self._waiting.items() if now > deadline]:
            self._hang_up(peer, Code.BadTimeout, f"it opened no session within {TIME_TO_LOG_IN:.0f} s")
        for peer in {each.processor for each in self.sessions.values() if each.processor}:
            if now > peer.expires:
                self._hang_up(peer, Code.BadSecureChannelTokenUnknown, "it did not renew its channel in time")
        for session in list(self.sessions.values()):
            if now - session.last_request > session.timeout:
                await self.close(session)
            elif session.state is not SessionState.CLOSED:
                await self.review(session)
