"""Logins against a users file that may change at any time."""

import hmac
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from bridge import storage
from bridge.users import file, passwords
from bridge.users.file import Role, User, UsersFileError
from bridge.users.throttle import Throttle

MAX_WAITING, MAX_WAITING_PER_SOURCE = 128, 32
_FREE_NAMES_PER_SOURCE = 20


class LoginRefused(Exception):
    """The message is for the log. The client must not learn from it whether the name exists."""


class TooManyLogins(LoginRefused):
    pass


class Throttled(LoginRefused):
    """The password was not looked at."""

    def __init__(self, wait: float) -> None:
        super().__init__(f"too many wrong passwords; the next try counts in {max(wait, 1):.0f} s")
        self.wait = wait


class Logins:
    """Invariant: one thread verifies, so one hash's memory is in use at most, and each try sees the failures before it.

    Failures count against a source, and against a name at that source. They never count against a name alone, since
    anyone could then lock the plant's SCADA out. A wrong password that is repeated is no new guess, and slows only
    itself: a program that keeps an old password must not lock out its neighbour that has the new one.
    """

    def __init__(self, path: Path, clock: Callable[[], float] = time.monotonic) -> None:
        self._path, self._clock = path, clock
        self._lock = threading.Lock()  # for the file's contents and `_waiting`
        self._stamp: storage.Stamp = None
        self._users: dict[str, User] = {}
        self._error: str | None = None
        self._waiting: Counter[Hashable] = Counter()
        self._by_name, self._by_source = Throttle(), Throttle(free=_FREE_NAMES_PER_SOURCE)
        self._by_password, self._digest_key = Throttle(), secrets.token_bytes(32)
        self._verifier = ThreadPoolExecutor(1, "passwords")

    def _current(self) -> dict[str, User]:
        with self._lock:
            stamp = storage.stamp(self._path)
            if stamp is None or stamp != self._stamp or self._error:
                self._stamp = stamp
                try:
                    self._users, self._error = file.read(self._path), None
                except UsersFileError as error:
                    self._users, self._error = {}, str(error)
            return self._users

    @property
    def error(self) -> str | None:
        """Why the file lets nobody in, if it is missing or damaged."""
        self._current()
        return self._error

    def role(self, user: User) -> Role | None:
        """The role that a user who has logged in has now. None if the user has gone, or has another password."""
        current = self._current().get(user.name)
        return current.role if current and current.password_hash == user.password_hash else None

    def log_in(self, name: str, password: str, source: Hashable) -> Future[User]:
        """Returns at once. `source` is where the try comes from. Raises LoginRefused, as does the future."""
        with self._lock:
            if self._waiting.total() >= MAX_WAITING or self._waiting[source] >= MAX_WAITING_PER_SOURCE:
                raise TooManyLogins("too many logins are waiting")
            self._waiting[source] += 1
        # Anything longer than these cuts is wrong anyway, and must not fill the throttle's memory.
        name = file.normal_name(name[: 4 * file.MAX_NAME])
        future = self._verifier.submit(self._verify, name, password[: 4 * passwords.MAX_LENGTH], source)
        future.add_done_callback(lambda _: self._finished(source))
        return future

    def _finished(self, source: Hashable) -> None:
        with self._lock:
            self._waiting -= Counter([source])

    def _verify(self, name: str, password: str, source: Hashable) -> User:
        users, now = self._current(), self._clock()
        if error := self._error:
            raise LoginRefused(error)
        user = users.get(name)
        # The hash is part of it, because a wrong password may become the right one.
        tried = repr((name, password, user and user.password_hash)).encode()
        guess = source, hmac.digest(self._digest_key, tried, "sha256")
        waits = self._by_password.wait(guess, now), self._by_name.wait((source, name), now)
        if wait := max(*waits, self._by_source.wait(source, now)):
            raise Throttled(wait)
        right = passwords.verify(user.password_hash if user else passwords.DECOY, password)
        if user and right:
            self._by_name.succeeded((source, name))
            return user
        # The source counts names, not tries, so one program that repeats an old password does not stop its neighbours.
        if not self._by_password.count(guess, now):
            if not self._by_name.count((source, name), now):
                self._by_source.failed(source, self._clock())
            self._by_name.failed((source, name), self._clock())
        self._by_password.failed(guess, self._clock())
        raise LoginRefused("wrong password" if user else "no such user")

    def close(self) -> None:
        self._verifier.shutdown(wait=False, cancel_futures=True)
