"""Each test walks every guarded route that the bridge has, so a new route is tested without being named here."""

import logging
import socket

import attrs
import pytest
import trio

from bridge.users.file import Role
from bridge.web import app, server, sessions
from bridge.web.server import Web
from tests.rig import STORE, in_thread, table
from tests.web.logins import Visitor, add_user, logged_in, web

# A route that is added without a guard must be listed here, by someone who has made sure that it only looks.
OPEN = {"/api/status", "/api/points", "/api/page", "/healthz", "/metrics", "/api/session"}
OPEN |= {"/api/point", "/api/layout.csv", "/api/points.csv"}
LEAST_ROLE = {"/api/read": Role.VIEW, "/api/frames": Role.VIEW}
LEAST_ROLE |= dict.fromkeys(("/api/write/prepare", "/api/write", "/api/counters/zero"), Role.OPERATE)


@pytest.fixture
async def plant(rig, monkeypatch, caplog):
    """Its guarded routes have handlers that only note that they were reached."""

    def noting(bridge):
        async def handler(call):
            rig.reached.append(call)
            return {}

        rig.routes = [attrs.evolve(each, handler=handler) for each in app.guarded_routes(bridge)]
        return rig.routes

    def starlette(routes, **keys):
        rig.all_routes = routes
        return real(routes=routes, **keys)

    real, rig.reached = app.Starlette, []
    monkeypatch.setattr(server, "guarded_routes", noting)
    monkeypatch.setattr(app, "Starlette", starlette)
    caplog.set_level(logging.INFO)
    add_user(rig, "kim", "configure")
    await rig.start(STORE, web())
    return rig


async def walk(visitor, routes, body=b"{}", **headers):
    """The set of (status, code) that the routes answer with."""
    assert routes
    found, headers = set(), {name.replace("_", "-"): value for name, value in headers.items()}
    for route in routes:
        status, answer = await visitor.ask(route.method, route.path, body if route.method == "POST" else None, headers)
        found.add((status, answer.get("error") if isinstance(answer, dict) else None))
    return found


def posts(rig):
    return [each for each in rig.routes if each.method == "POST"]


def own_posts(rig):
    return [attrs.evolve(posts(rig)[0], path=path, max_body=16384) for path in ("/api/login", "/api/logout")]


def guard_of(rig):
    return next(each._guard for each in rig.bridge.services.values() if isinstance(each, Web))


NO_LOGIN, OTHER_SITE, SERVED = {(401, "no_login")}, {(403, "other_site")}, {(200, None)}


async def test_every_route_is_guarded_or_known_to_only_look(plant):
    visitor = Visitor(plant)
    for path in ("/", "/api/status", "/api/points", "/api/page", "/healthz", "/metrics"):
        assert (await visitor.get(path))[0] == 200
    guarded = {each.path for each in plant.routes} | {"/api/login", "/api/logout"}
    others = [each for each in plant.all_routes if each.path not in guarded]
    assert {each.path for each in others if each.name != "static"} == OPEN
    assert all(each.methods == {"GET", "HEAD"} for each in others)
    assert [each.role for each in plant.routes] == [LEAST_ROLE.get(each.path, Role.CONFIGURE) for each in plant.routes]


async def test_without_users_file_no_guarded_route_exists(plant):
    visitor = await logged_in(plant, "configure")
    await plant.reload(STORE, table("[web]", listen="127.0.0.1:$web"))
    assert await walk(visitor, plant.routes + own_posts(plant)) == {(404, None)}
    assert (await visitor.get("/api/session"))[1]["enabled"] is False
    await plant.reload(STORE, web())
    assert await walk(visitor, plant.routes) == NO_LOGIN


async def test_no_login(plant, caplog):
    visitor = Visitor(plant)
    assert await walk(visitor, plant.routes) == NO_LOGIN
    await visitor.get("/api/session")  # This gives a cookie and a token, which are no login.
    assert await walk(visitor, plant.routes) == NO_LOGIN
    await visitor.log_in("kim")
    ((name, cookie),) = visitor.cookies.items()
    assert await walk(visitor, plant.routes, Cookie=f"{name}={cookie.partition('.')[0]}.\xe9AAA") == NO_LOGIN
    assert plant.reached == []
    assert all(f"someone at 127.0.0.1 was refused {each.path}: not logged in" in caplog.text for each in plant.routes)


@pytest.mark.parametrize("role", Role)
async def test_the_role_decides(plant, role, caplog):
    visitor = await logged_in(plant, str(role), "박 기사")
    for route in plant.routes:
        assert await walk(visitor, [route]) == (SERVED if role >= route.role else {(403, "wrong_role")})
        assert (f"user '박 기사' at 127.0.0.1 was refused {route.path}:" in caplog.text) == (role < route.role)
    assert len(plant.reached) == sum(role >= each.role for each in plant.routes)


async def test_another_site_cannot_post(plant):
    visitor, other = await logged_in(plant, "configure"), await logged_in(plant, "configure", "lee")
    everything, login = plant.routes + own_posts(plant), b'{"name": "kim", "password": "correct horse"}'
    for origin in ("http://other.example", "null", f"http://127.0.0.1:{plant.at['neighbour']}"):
        assert await walk(visitor, everything, login, Origin=origin) == OTHER_SITE
    assert await walk(visitor, everything, login, Origin=None, Sec_Fetch_Site="same-site") == OTHER_SITE
    for token in (None, other.token, "\xe9"):
        assert await walk(visitor, posts(plant) + own_posts(plant), login, **{"X-CSRF-Token": token}) == OTHER_SITE
    for route in posts(plant) + own_posts(plant):
        assert (await visitor.get(route.path))[0] == 405 or route.path in {
            r.path for r in plant.routes if r.method == "GET"
        }
    assert plant.reached == []
    assert (await visitor.get("/api/session"))[1]["user"] == "configure"


def aged(rig, **seconds):
    for session in guard_of(rig).sessions._open.values():
        for field, amount in seconds.items():
            setattr(session, field, getattr(session, field) - amount)


@pytest.mark.parametrize("end", ["logout", "new login", "idle", "lifetime", "removed", "new password", "damaged file"])
async def test_a_stale_session(plant, end):
    visitor = await logged_in(plant, "configure", "kim")
    stale = {name: visitor.headers[name] for name in ("Cookie", "X-CSRF-Token")}
    assert await walk(visitor, plant.routes[:1], **stale) == SERVED
    plant.reached.clear()
    match end:
        case "logout":
            await visitor.post("/api/logout")
        case "new login":
            await visitor.log_in("kim")
        case "idle":
            aged(plant, used=sessions.IDLE)
        case "lifetime":
            aged(plant, began=sessions.LIFETIME)
        case "removed":
            add_user(plant, "kim", None)
        case "new password":
            add_user(plant, "kim", "configure", "another password")
        case "damaged file":
            (plant.folder / "users").write_text("kim")
    assert await walk(visitor, plant.routes, **stale) == NO_LOGIN
    assert plant.reached == []


async def test_a_demotion_acts_at_once(plant):
    visitor = await logged_in(plant, "configure", "kim")
    add_user(plant, "kim", "view")
    assert await walk(visitor, [each for each in plant.routes if each.role > Role.VIEW]) == {(403, "wrong_role")}
    assert (await visitor.get("/api/session"))[1]["role"] == "view"


@pytest.mark.parametrize("used", [False, True])
async def test_only_the_user_keeps_a_session_alive(plant, used):
    visitor = await logged_in(plant, "configure")
    aged(plant, used=sessions.IDLE - 60)
    for path in ("/api/session", "/api/page", "/api/points", *["/api/frames"] * used):
        assert (await visitor.get(path))[0] == 200
    aged(plant, used=60)
    assert await walk(visitor, plant.routes) == (SERVED if used else NO_LOGIN)


def post_by_hand(visitor, path, header, *steps):
    """Each step is bytes to send, or something to do meanwhile. Gives the status."""
    with socket.create_connection(("127.0.0.1", visitor.rig.at["web"]), timeout=20) as sock:
        headers = visitor.headers | {"Host": f"127.0.0.1:{visitor.rig.at['web']}"}
        lines = [f"POST {path} HTTP/1.1", header, *(f"{name}: {value}" for name, value in headers.items())]
        sock.sendall("\r\n".join([*lines, "", ""]).encode())
        for step in steps:
            step(sock) if callable(step) else sock.sendall(step)
        return int(sock.recv(4096).split()[1])


async def test_too_large_a_body(plant):
    visitor = await logged_in(plant, "configure")
    for route in posts(plant) + own_posts(plant):
        size = route.max_body + 1
        assert size < 64 << 20
        assert await in_thread(post_by_hand, visitor, route.path, f"Content-Length: {size}") == 413
        chunk = b"%x\r\n" % size + bytes(size)
        assert await in_thread(post_by_hand, visitor, route.path, "Transfer-Encoding: chunked", chunk) == 413
    assert plant.reached == []


@pytest.mark.parametrize("removed", ["user", "users_file"])
async def test_a_login_that_ends_while_the_body_comes_is_refused(plant, removed):
    def remove(sock):
        assert b" 100 " in sock.recv(4096)
        assert Visitor(plant)._ask("GET", "/healthz")[0] == 200  # By now the first check has been passed.
        if removed == "user":
            add_user(plant, "kim", None)
        else:
            trio.from_thread.run(plant.reload, STORE, web(users_file=None))

    for route in posts(plant):
        await plant.reload(STORE, web())
        visitor = await logged_in(plant, "configure", "kim")
        header = "Content-Length: 2\r\nExpect: 100-continue"
        assert await in_thread(post_by_hand, visitor, route.path, header, remove, b"{}") == 401
    assert plant.reached == []
