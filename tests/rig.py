"""Bridges, fakes and clients on loopback and ptys that the test makes."""

import itertools
import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import tty
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
import trio
import trustme

from bridge.cli.daemon import open_daemon
from bridge.console.shell import Shell
from bridge.settings.load import load
from tests import preloaded
from tests.preloaded import COMMAND
from tests.wire import Peer

ROOT = Path(__file__).parent.parent
# Below the range that the kernel hands to clients, and apart for each worker.
_FIRST_PORT = 11000 + 2500 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw7")[2:]) % 8)
# Two runs on one machine start at different places. Otherwise a bridge of one could reach a device of the other.
_ports = (_FIRST_PORT + number % 2500 for number in itertools.count(os.getpid() * 397))

SCADA = 'server.scada = { protocol = "modbus-tcp", listen = "127.0.0.1:$scada" }\n'
PANEL = 'server.panel = { protocol = "xgt", listen = "127.0.0.1:$panel" }\n'
STORE = 'device.store = { builtin = "memory" }\n'


def free_port():
    for port in _ports:
        with suppress(OSError), socket.socket() as sock:
            sock.bind(("127.0.0.1", port))
            return port
    raise AssertionError


def need(program):
    if not (found := shutil.which(program)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return found


def table(header, **keys):
    """TOML. A trailing underscore is dropped from a key, and a key set to None is left out."""

    def show(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f'"{name}" = {show(each)}' for name, each in value.items()) + " }"
        return str(value).lower() if isinstance(value, bool) else repr(value)

    lines = [f"{name.rstrip('_')} = {show(value)}" for name, value in keys.items() if value is not None]
    return "\n".join([header, *lines, ""])


def route(serve, source, count=None, **keys):
    return table("[[route]]", serve=serve, from_=source, count=count, **keys)


def transfer(source, to, count=None, **keys):
    return table("[[transfer]]", from_=source, to=to, count=count, **keys)


def server(name, protocol="modbus-tcp", **keys):
    link = {} if keys.keys() & {"listen", "connect", "serial"} else {"listen": f"127.0.0.1:${name}"}
    return table(f"[server.{name}]", protocol=protocol, **link, **keys)


def device(name, protocol="modbus-tcp", **keys):
    link = {} if keys.keys() & {"listen", "connect", "serial"} else {"connect": f"127.0.0.1:${name}"}
    family = {"cpu": "xgk"} if protocol.startswith("xgt") else {}
    return table(f"[device.{name}]", protocol=protocol, **link, **family | keys)


async def until(condition, seconds=20):
    with trio.fail_after(seconds):
        while not condition():
            await trio.sleep(0.01)


async def together(*works):
    """Start them in this order, and give their results."""
    results = [None] * len(works)

    async def run(at):
        results[at] = await works[at]

    async with trio.open_nursery() as nursery:
        for at in range(len(works)):
            nursery.start_soon(run, at)
            await trio.sleep(0.002)
    return results


class _Places(dict):
    def __missing__(self, name):
        return self.setdefault(name, free_port())


class _Lines:
    def __init__(self):
        self.lines = []

    async def text(self, line):
        self.lines.append(line)

    async def table(self, columns, rows):
        self.lines += [" ".join(row).strip() for row in rows]


class Rig:
    """In a file, $name is a port, or the path of the pty of that name."""

    def __init__(self, nursery, folder, closing):
        self.nursery, self.folder, self.closing = nursery, folder, closing
        self.path = folder / "bridge.toml"
        self.at = _Places()
        self._stop, self._stopped = trio.Event(), trio.Event()

    def fill(self, text):
        return re.sub(r"\$([a-z]\w*)", lambda found: str(self.at[found[1]]), text)

    def write(self, *parts, name="bridge.toml"):
        (self.folder / name).write_text(self.fill("".join(parts)))
        return self.folder / name

    async def start(self, *parts):
        async def run(config, task_status):
            async with open_daemon(config) as made:
                task_status.started(made)
                await self._stop.wait()
            self._stopped.set()

        self.bridge, self.changes = await self.nursery.start(run, load(self.write(*parts) if parts else self.path))
        links = [*self.bridge.servers.values(), *self.bridge.channels.values()]
        await until(lambda: all(each.health.state != "starting" for each in links))
        return self.bridge

    async def reload(self, *parts):
        self.write(*parts)
        await self.changes.reload()

    async def stop(self):
        self._stop.set()
        await self._stopped.wait()

    async def shell(self, line):
        """What a console line prints, or its error."""
        out = _Lines()
        return await Shell(self.bridge, self.changes).run(line, out) or "\n".join(out.lines)

    async def connect(self, name="scada", source=None):
        stream = await trio.open_tcp_stream("127.0.0.1", self.at[name], local_address=source)
        self.closing.callback(stream.socket.close)
        return Peer(stream)

    async def listen(self, name, fake):
        """`fake.scope.cancel()` switches it off."""

        async def run(task_status):
            with trio.CancelScope() as fake.scope:
                await trio.serve_tcp(fake.serve, self.at[name], host="127.0.0.1", task_status=task_status)

        await self.nursery.start(run)
        return fake

    def certificates(self):
        """A server's TLS keys, and the context of a client that it trusts."""
        authority, context = trustme.CA(), ssl.create_default_context()
        own = authority.issue_cert("127.0.0.1")
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        own.private_key_and_cert_chain_pem.write_to_path(self.folder / "own.pem")
        authority.configure_trust(context)
        own.configure_cert(context)
        return {"tls_cert": "own.pem", "tls_key": "own.pem", "tls_ca": "ca.pem"}, context

    def pty(self, name):
        """The far end of a serial line. Its name is a link, as under /dev/serial/by-id."""
        master, slave = os.openpty()
        tty.setraw(slave)
        self.at[name] = link = self.folder / name
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(slave))
        self.closing.callback(os.close, slave)
        stream = trio.lowlevel.FdStream(master)
        self.closing.callback(stream.close)
        return Peer(stream)

    def on_line(self, name, fake):
        self.nursery.start_soon(fake.serve, self.pty(name).stream)
        return fake

    def cable(self, one, other):
        """Two serial ports joined."""

        async def carry(source, sink):
            async for data in source.stream:
                await sink.send(data)

        ends = self.pty(one), self.pty(other)
        self.nursery.start_soon(carry, *ends)
        self.nursery.start_soon(carry, *ends[::-1])

    async def command(self, *arguments, stdin="", program=COMMAND):
        arguments, data = [self.fill(str(each)) for each in arguments], stdin.encode()
        if program == COMMAND:
            with preloaded.Piped(arguments, data, cwd=self.folder) as process:
                await trio.lowlevel.wait_readable(process)
            done = process.result
        else:
            captured = {"capture_stdout": True, "capture_stderr": True}
            done = await trio.run_process([program, *arguments], stdin=data, check=False, cwd=self.folder, **captured)
        done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
        assert "Traceback" not in done.stderr, done.stderr
        return done

    async def links_started(self):
        """Waits until a spawned bridge has tried each of its links, so that its serial ports are open."""
        with trio.fail_after(20):
            while "starting" in (await self.command("console", stdin="status")).stdout:
                await trio.sleep(0.05)

    async def spawn(self, *parts, prefix=(), fresh=False, setup="", **environment):
        """`fieldbridge run`, once it is ready. Its log is the file `process.log`.

        With `fresh`, a prefix or an environment, it starts in a new interpreter. Otherwise it is a preloaded fork, in
        which the Python code `setup` runs first.
        """
        log = self.folder / f"log{free_port()}"
        with log.open("w") as out:
            arguments = ["run", self.write(*parts) if parts else self.path]
            if fresh or prefix or environment:
                assert not setup
                process = subprocess.Popen([*prefix, COMMAND, *arguments], stderr=out, env=os.environ | environment)
            else:
                process = preloaded.Process(arguments, stderr=out, setup=setup)
        self.closing.callback(process.wait)
        self.closing.callback(process.send_signal, signal.SIGKILL)
        process.log = log
        await until(lambda: "ready\n" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        return process


def in_thread(function, *arguments, **keys):
    return trio.to_thread.run_sync(partial(function, *arguments, **keys), abandon_on_cancel=True)
