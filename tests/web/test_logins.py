"""Logging in, cookies, TLS, and what reloads do to them."""

import logging
import ssl
import threading

import pytest
import trio

from bridge.files.problems import BadFile
from bridge.settings.load import load
from bridge.users import passwords
from bridge.users.file import Role
from bridge.web import audit, server
from bridge.web.calls import GuardedRoute
from tests.rig import STORE
from tests.web.logins import Visitor, add_user, logged_in, web

TLS = {"tls_cert": "web-cert.pem", "tls_key": "web-key.pem"}


async def start(rig, **keys):
    add_user(rig, "kim", "operate")
    await rig.start(STORE, web(**keys))


async def user_of(visitor):
    return (await visitor.get("/api/session"))[1]["user"]


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"listen": "0.0.0.0:8080"}, 'needs TLS.*tls_cert = "web-cert.pem"'),
        ({"listen": "192.0.2.1:8080"}, "needs TLS"),
        ({"tls_cert": "a.pem"}, "add tls_key too"),
        ({"tls_key": "a.pem"}, "add tls_cert too"),
        ({"tls_cert": "users", "tls_key": "users"}, "give a PEM certificate"),
        ({"tls_cert": "users", "tls_key": "absent"}, "absent: cannot read it"),
        ({"tls_cert": "a.pem", "tls_key": "a.pem"}, "a name of its own"),
        ({"users_file": "absent"}, "`fieldbridge user add` makes it"),
    ],
)
async def test_check_says_what_is_missing(rig, keys, error):
    add_user(rig, "kim", "view")
    with pytest.raises(BadFile, match=error):
        load(rig.write(STORE, web(**keys)))


async def test_a_new_box_starts_with_no_device_if_the_page_can_add_one(rig):
    add_user(rig, "kim", "configure")
    with pytest.raises(BadFile, match=r"no \[device.NAME\]"):
        load(rig.write('[web]\nlisten = "127.0.0.1:$web"\n'))
    await rig.start(web())
    for path in ("/healthz", "/api/status", "/api/page", "/metrics"):
        assert (await Visitor(rig).get(path))[0] == 200


async def test_check_makes_no_certificate(rig):
    add_user(rig, "kim", "view")
    load(rig.write(STORE, web(listen="192.0.2.1:8080", **TLS)))
    assert not list(rig.folder.glob("*.pem"))


async def test_a_login_is_logged_and_hashed_off_the_loop(rig, caplog, monkeypatch):
    threads, verify = [], passwords.verify
    monkeypatch.setattr(passwords, "verify", lambda *both: threads.append(threading.current_thread()) or verify(*both))
    await start(rig)
    visitor = Visitor(rig)
    assert await visitor.log_in("kim", "not this one") == await visitor.log_in("nobody\nweb: forged")
    anonymous = dict(visitor.cookies)
    assert (await visitor.log_in("kim"))[1]["role"] == "operate"
    cookie = visitor.reply.getheader("set-cookie")
    assert cookie.startswith(f"fieldbridge-{rig.at['web']}=") and visitor.cookies != anonymous
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and "Secure" not in cookie
    await visitor.post("/api/logout")
    assert [each.getMessage() for each in caplog.records if each.name == audit.log.name] == [
        "web: someone at 127.0.0.1 failed to log in as 'kim': wrong password",
        "web: someone at 127.0.0.1 failed to log in as 'nobody\\nweb: forged': no such user",
        "web: user 'kim' at 127.0.0.1 logged in with the role operate",
        "web: user 'kim' at 127.0.0.1 logged out",
    ]
    assert len(threads) == 3 and threading.current_thread() not in threads


async def test_wrong_passwords_are_slowed(rig):
    await start(rig)
    visitor = Visitor(rig)
    assert [(await visitor.log_in("kim", f"guess {n}"))[0] for n in range(5)] == [401] * 5
    status, answer = await visitor.log_in("kim")
    assert (status, answer["wait"], await user_of(visitor)) == (429, 1, None)


@pytest.mark.parametrize(
    "body", [b"", b"[]", b"[" * 9000, b'{"name": 1}', b'{"name": "\\ud800", "password": ""}', b"\xff"]
)
async def test_a_malformed_login(rig, body):
    await start(rig)
    visitor = Visitor(rig)
    await visitor.get("/api/session")
    assert (await visitor.post("/api/login", body))[0] == 400


async def test_a_flood_of_refusals_is_counted(caplog, autojump_clock):
    strangers = audit.Strangers()
    for _ in range(audit.STRANGERS_A_MINUTE + 7):
        strangers.record("192.0.2.1", "was refused")
    await trio.sleep(60)
    strangers.record("192.0.2.1", "was refused")
    assert len(caplog.records) == audit.STRANGERS_A_MINUTE + 2 and "7 more refusals" in caplog.text
    assert {each.levelno for each in caplog.records} == {logging.INFO}


async def test_another_bridge_on_this_host_does_not_disturb_a_session(rig):
    await start(rig)
    visitor = await logged_in(rig, "view")
    visitor.cookies = {"fieldbridge-1": "other.signature", **visitor.cookies, "fieldbridge-2": "x"}
    assert await user_of(visitor) == "view"


async def test_a_session_outlives_the_reload_that_it_asks_for(rig, monkeypatch):
    async def reload(call):
        await rig.changes.reload()
        return {"done": True}

    monkeypatch.setattr(server, "guarded_routes", lambda _: [GuardedRoute("POST", "/api/x", Role.VIEW, reload)])
    await start(rig)
    visitor = await logged_in(rig, "view")
    for keys in ({}, {"point_metrics": True}, {"listen": "127.0.0.1:$moved"}):
        rig.write(STORE, web(**keys))
        assert await visitor.post("/api/x") == (200, {"done": True})
    visitor.port = "moved"
    assert await user_of(visitor) == "view"
    (rig.folder / "others").write_text("fieldbridge users 1\n")
    await rig.reload(STORE, web(listen="127.0.0.1:$moved", users_file="others"))
    assert await user_of(visitor) is None


async def test_tls_with_a_certificate_that_is_made_and_then_replaced(rig):
    await start(rig, **TLS)
    assert (rig.folder / "web-key.pem").stat().st_mode & 0o777 == 0o600
    context = ssl.create_default_context(cafile=rig.folder / "web-cert.pem")
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    visitor = await logged_in(rig, "view", tls=context)
    assert "Secure" in visitor.reply.getheader("set-cookie")

    plain = Visitor(rig)
    assert (await plain.log_in("kim"))[0] == (await plain.get("/metrics?a=1"))[0] == 307
    assert plain.reply.getheader("location") == f"https://127.0.0.1:{rig.at['web']}/metrics?a=1"
    assert plain.cookies == {}

    _, visitor.tls = rig.certificates()
    with pytest.raises(ssl.SSLCertVerificationError):
        await user_of(visitor)
    for name in TLS.values():
        (rig.folder / name).write_bytes((rig.folder / "own.pem").read_bytes())
    await rig.changes.reload()
    assert await user_of(visitor) == "view"
