import threading

import pytest

from bridge.users import logins, passwords, throttle
from bridge.users.logins import LoginRefused, Logins, Throttled, TooManyLogins
from bridge.users.throttle import Throttle
from tests.users.test_file import HASH, TEXT


@pytest.fixture
def verified(monkeypatch):
    """Each hash that is verified, with its thread. The slow work itself is left out."""
    seen = []

    def verify(password_hash, password):
        seen.append((password_hash, threading.current_thread()))
        return (password_hash, password) == (HASH, "right")

    monkeypatch.setattr(passwords, "verify", verify)
    return seen


@pytest.fixture
def desk(tmp_path):
    (tmp_path / "users").write_text(TEXT)
    desk = Logins(tmp_path / "users", clock=lambda: 0.0)
    yield desk
    desk.close()


def outcome(desk, name, password, source="here"):
    return type(desk.log_in(name, password, source).exception() or "in")


def test_an_unknown_name_costs_the_same_work_as_a_wrong_password(desk, verified):
    assert outcome(desk, "nobody", "right") is outcome(desk, "김철수", "wrong") is LoginRefused
    (decoy, first_thread), (_, second_thread) = verified
    assert passwords.is_hash(decoy) and decoy.split("$")[:4] == passwords.hashed("long enough").split("$")[:4]
    assert first_thread is second_thread is not threading.current_thread()


def test_tries_sent_at_once_are_slowed_too_and_lock_nobody_else_out(desk, verified):
    for each in [desk.log_in("김철수", f"wrong {number}", "there") for number in range(25)]:
        assert each.exception()
    assert len(verified) == throttle.FREE_FAILURES
    assert outcome(desk, "김철수", "right", "there") is Throttled
    assert desk.log_in("김철수", "right", "here").result().name == "김철수"


def test_a_source_that_tries_many_names_is_slowed(desk, verified):
    assert [outcome(desk, f"name{number}", "wrong") for number in range(22)][-3:] == [
        LoginRefused,
        Throttled,
        Throttled,
    ]


def test_waiting_logins_are_bounded(desk, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(passwords, "verify", lambda *_: release.wait())
    try:
        waiting = [desk.log_in("김철수", "right", "there") for _ in range(logins.MAX_WAITING_PER_SOURCE)]
        with pytest.raises(TooManyLogins):
            desk.log_in("김철수", "right", "there")
        waiting += [desk.log_in("김철수", "right", source) for source in range(logins.MAX_WAITING - len(waiting))]
        with pytest.raises(TooManyLogins):
            desk.log_in("김철수", "right", "elsewhere")
    finally:
        release.set()
    assert all(each.result() for each in waiting)
    assert desk.log_in("김철수", "right", "there").result()


def test_a_new_password_or_a_missing_file_ends_a_users_rights(desk, verified, tmp_path):
    user = desk.log_in("김철수", "right", "here").result()
    (tmp_path / "users").unlink()
    assert desk.role(user) is None and "no such file" in desk.error
    (tmp_path / "users").write_text(TEXT)
    assert desk.role(user) is user.role and desk.error is None
    (tmp_path / "users").write_text(TEXT.replace(HASH, passwords.DECOY) + "\n")
    assert desk.role(user) is None


def test_the_wait_doubles_up_to_a_limit_and_is_forgotten():
    slow, waits = Throttle(), []
    for _ in range(11):
        slow.failed("key", 0)
        waits.append(slow.wait("key", 0))
    assert waits == [0, 0, 0, 0, 1, 2, 4, 8, 16, 30, 30]
    assert (slow.wait("key", 20), slow.wait("other", 0)) == (10, 0)
    slow.failed("key", throttle.FORGET_AFTER)
    assert slow.wait("key", throttle.FORGET_AFTER) == 0


def test_a_flood_of_keys_neither_fills_memory_nor_clears_a_record():
    slow = Throttle(capacity=8)
    for key in [*["guessed"] * 9, *range(100)]:
        slow.failed(key, 0)
    assert (len(slow), slow.wait("guessed", 0)) == (8, 16)
