"""Who is logged in. A cookie holds only a signed random id, so the server can end a session at any moment."""

import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import attrs
import trio
from itsdangerous import BadSignature, Signer

from bridge.users.file import Role, User
from bridge.users.logins import LoginRefused, Logins
from bridge.web import audit

IDLE, LIFETIME = 30 * 60, 12 * 3600  # seconds
MAX_PER_USER = 16


@attrs.define(eq=False)
class Session:
    id: str = attrs.field(repr=False)
    user: User
    address: str
    began: float
    used: float


class Sessions:
    """A browser gets an id before it logs in, so that the login too can be tied to a token. Nothing is kept for it.

    Invariant: each user has at most MAX_PER_USER sessions, and a session that has ended never lasts again.
    """

    def __init__(self, users_file: Callable[[], Path | None]) -> None:
        """`users_file` gives the one in force. Sessions go on in another file that has their users and hashes."""
        self._users_file, self._logins_of = users_file, lru_cache(1)(Logins)
        secret = secrets.token_bytes(32)
        self._cookies = Signer(secret, salt="cookie", key_derivation="hmac", digest_method="sha256")
        self._tokens = Signer(secret, salt="token", key_derivation="hmac", digest_method="sha256")
        self._open: dict[str, Session] = {}

    def _logins(self) -> Logins | None:
        """None once a reload has removed `users_file`. A request that began before that may still ask."""
        path = self._users_file()
        return self._logins_of(path) if path else None

    @staticmethod
    def new_id() -> str:
        return secrets.token_urlsafe(32)

    def cookie(self, browser: str) -> str:
        return self._cookies.sign(browser).decode()

    def browser(self, cookies: Iterable[str]) -> str | None:
        """The id in these cookies. Those of other bridges on this host fail the signature."""
        ids = []
        for cookie in cookies:
            with suppress(BadSignature):
                ids.append(self._cookies.unsign(cookie).decode())
        return max(ids, key=self._open.__contains__, default=None)

    def token(self, browser: str) -> str:
        """What our own page sends with each POST. Another site cannot read it."""
        return self._tokens.get_signature(browser).decode()

    def is_token(self, browser: str, token: str) -> bool:
        return secrets.compare_digest(self.token(browser).encode(), token.encode())

    def find(self, browser: str | None) -> tuple[Session, Role] | None:
        """The session, and the role that the users file gives its user at this moment."""
        if not (session := self._open.get(browser or "")):
            return None
        now = trio.current_time()
        if now - session.used >= IDLE or now - session.began >= LIFETIME:
            self.end(session.id, "was logged out, because the session expired")
        elif (logins := self._logins()) and (role := logins.role(session.user)):
            return session, role
        else:
            self.end(session.id, "was logged out, because the users file changed")
        return None

    async def log_in(self, name: str, password: str, address: str) -> Session:
        """The password is verified in another thread. Raises LoginRefused."""
        if not (logins := self._logins()):
            raise LoginRefused("a reload has removed users_file")
        future = logins.log_in(name, password, address)
        done, loop = trio.Event(), trio.lowlevel.current_trio_token()
        future.add_done_callback(lambda _: loop.run_sync_soon(done.set))
        await done.wait()
        user, now = future.result(), trio.current_time()
        own = [each for each in list(self._open.values()) if self.find(each.id) and each.user.name == user.name]
        if len(own) >= MAX_PER_USER:
            self.end(min(own, key=lambda each: each.used).id, "was logged out, because of too many sessions")
        # The id is a new one, so one that somebody has planted in the browser is worth nothing.
        session = Session(self.new_id(), user, address, now, now)
        self._open[session.id] = session
        return session

    def end(self, browser: str, why: str) -> None:
        if session := self._open.pop(browser, None):
            audit.record(session.user.name, session.address, why)
