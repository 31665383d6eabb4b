"""A client that logs in as the page does, and keeps its cookies."""

import http.client
import json
from functools import cache

import argon2

from bridge.users import file
from tests.rig import in_thread, table

PASSWORD = "correct horse"


@cache
def _hash(password):
    """The cheapest that a users file takes, to keep the tests quick."""
    return argon2.PasswordHasher(time_cost=1, memory_cost=64, parallelism=1).hash(password)


def add_user(rig, name, role, password=PASSWORD):
    """Adds the user to the file `users`, or changes the one of that name. With no role, it removes the user."""
    path = rig.folder / "users"
    lines = path.read_text().splitlines() if path.exists() else [file.HEADER]
    lines = [line for line in lines if not line.startswith(f"{name}:")]
    lines += [f"{name}:{role}:{_hash(password)}"] if role else []
    path.with_suffix(".new").write_text("\n".join(lines) + "\n")
    path.with_suffix(".new").replace(path)


def web(**keys):
    return table("[web]", **{"listen": "127.0.0.1:$web", "users_file": "users"} | keys)


class Visitor:
    """Each request gives (status, body), and the body is parsed if it is JSON. `reply` is the last response."""

    def __init__(self, rig, port="web", tls=None):
        self.rig, self.port, self.tls = rig, port, tls
        self.cookies, self.token = {}, ""

    @property
    def headers(self):
        origin = f"{'https' if self.tls else 'http'}://127.0.0.1:{self.rig.at[self.port]}"
        cookie = "; ".join(f"{name}={value}" for name, value in self.cookies.items())
        return {"Origin": origin, "Cookie": cookie, "X-CSRF-Token": self.token}

    def open(self, method, path, body=None, headers=()):
        """Blocks. A header that is set to None is left out."""
        place = "127.0.0.1", self.rig.at[self.port]
        if self.tls:
            connection = http.client.HTTPSConnection(*place, timeout=20, context=self.tls)
        else:
            connection = http.client.HTTPConnection(*place, timeout=20)
        sent = {name: value for name, value in (self.headers | dict(headers)).items() if value is not None}
        connection.request(method, path, json.dumps(body).encode() if isinstance(body, dict) else body, sent)
        return connection, connection.getresponse()

    def _ask(self, *request):
        connection, reply = self.open(*request)
        self.reply, body = reply, reply.read()
        connection.close()
        if cookie := reply.getheader("set-cookie"):
            self.cookies.update([cookie.partition(";")[0].split("=", 1)])
        if reply.getheader("content-type") != "application/json":
            return reply.status, body.decode()
        answer = json.loads(body)
        self.token = answer.get("token") or self.token
        return reply.status, answer

    async def ask(self, method, path, body=None, headers=()):
        return await in_thread(self._ask, method, path, body, headers)

    async def get(self, path):
        return await self.ask("GET", path)

    async def post(self, path, body=None):
        return await self.ask("POST", path, {} if body is None else body)

    async def log_in(self, name, password=PASSWORD):
        await self.get("/api/session")
        return await self.post("/api/login", {"name": name, "password": password})


async def logged_in(rig, role, name=None, **keys):
    """A new user of that role, who is called like the role unless a name is given."""
    add_user(rig, name or role, role)
    visitor = Visitor(rig, **keys)
    assert (await visitor.log_in(name or role))[0] == 200
    return visitor
