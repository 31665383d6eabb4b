"""One run of one scenario on one program: its folder, its devices, its processes, and the results that it notes."""

import contextlib
import http.client
import json
import os
import re
import signal
import socket
import string
import subprocess
import time

from tests import preloaded
from tests.compat import frames, outputs
from tests.compat.wires import PATIENCE, Wires

CONFIG = "bridge.toml"


class ScenarioError(Exception):
    """The program did not do something that the rest of the scenario needs."""


class Plant:
    """In files and arguments, `$name` stands for the address of the port or device of that name."""

    def __init__(self, program, folder):
        self.program, self.folder = program, folder
        self.wires, self.ports, self.devices, self.lines = Wires(), {}, {}, {}
        self.results, self.bridge = {}, None
        self.systemd = self.wires.add(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.systemd.end.bind(str(folder / "notify"))
        self.environment = program.environment | {
            "PATH": os.defpath,
            "HOME": str(folder),
            "LANG": "C.UTF-8",
            "RUNTIME_DIRECTORY": str(folder),
            "NOTIFY_SOCKET": str(folder / "notify"),
        }

    def close(self):
        if self.bridge:
            self.bridge.kill()
            self.bridge.wait()
        self.wires.close()

    def note(self, key, value):
        assert key not in self.results, f"{key} is noted twice"
        text = json.dumps({key: value}).replace(f"{self.folder}/", "")
        names = {str(port): name for name, port in self.ports.items()}
        text = re.sub(r"127\.0\.0\.1:(\d+)", lambda found: "$" + names.get(found[1], "client"), text)
        text = re.sub(r"(?<='127\.0\.0\.1', )\d+", lambda found: "$" + names[found[0]], text)
        self.results |= json.loads(text)

    def until(self, condition, what):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                raise ScenarioError(f"waited in vain for {what}")
            time.sleep(0.01)

    # Devices

    def listen(self, name, serve):
        """`serve` is a method of a device, which is returned."""
        self.ports[name] = self.wires.listen(serve)
        return self.devices.setdefault(name, serve.__self__)

    def on_line(self, name, serve):
        self.wires.spawn(serve, self.wires.pty(self.folder / name))
        return self.devices.setdefault(name, serve.__self__)

    def client_line(self, name):
        self.lines[name] = self.wires.pty(self.folder / name)

    @contextlib.contextmanager
    def step(self, key):
        """Notes what the body puts into the dict, and the frames that each device gets meanwhile."""
        before = {name: len(device.heard) for name, device in self.devices.items()}
        yield (found := {})
        heard = [f"{name}: {each}" for name, at in before.items() for each in self.devices[name].heard[at:]]
        self.note(key, found | {"to devices": heard})

    # Files and commands

    def fill(self, text):
        for name in re.findall(r"\$(\w+)", text):
            if name not in self.ports:
                self.ports[name] = self.wires.reserve_port()
        return string.Template(text).substitute({name: f"127.0.0.1:{port}" for name, port in self.ports.items()})

    def write(self, name, content):
        (self.folder / name).write_bytes(content if isinstance(content, bytes) else self.fill(content).encode())

    def command(self, line, stdin=""):
        arguments, keys = self.fill(line).split(), {"cwd": self.folder, "env": self.environment}
        if self.program.preloaded:
            with preloaded.Piped(arguments, stdin.encode(), **keys) as process:
                process.wait(2 * PATIENCE)
            done = process.result
        else:
            arguments = [self.program.command, *arguments]
            done = subprocess.run(arguments, input=stdin.encode(), capture_output=True, timeout=2 * PATIENCE, **keys)
        return done.returncode, done.stdout.decode(), done.stderr.decode()

    def check(self, table, file=CONFIG, layout=False):
        """Notes the cells by their column's name, and with `layout` also the order of the columns.

        `said` is never compared. It is where the warning about a conflict between releases is looked for.
        """
        code, out, err = self.command(f"check {file} --csv {table}")
        printed = outputs.csv_table(out)
        found = {"exit": code, "points at": outputs.places(err), "said": err}
        found |= printed if layout else {"rows": printed["rows"]}
        self.note(f"check {file} --csv {table}", found)

    # The running bridge

    def start(self, text=None):
        if text:
            self.write(CONFIG, text)
        with (self.folder / "log").open("a") as log:
            keys = {"stdout": log, "stderr": log, "cwd": self.folder, "env": self.environment}
            if self.program.preloaded:
                self.bridge = preloaded.Process(["run", CONFIG], **keys)
            else:
                self.bridge = subprocess.Popen([self.program.command, "run", CONFIG], stdin=subprocess.DEVNULL, **keys)
        self.wait_until_ready()

    def wait_until_ready(self):
        def is_ready():
            if self.bridge.poll() is not None:
                raise ScenarioError(f"the bridge ended with {self.bridge.returncode}")
            return self.systemd.has_data(0) and b"READY=1" in self.systemd.end.recv(4096)

        self.until(is_ready, "READY=1")

    def reload(self, old, new):
        path = self.folder / CONFIG
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        self.bridge.send_signal(signal.SIGHUP)
        self.wait_until_ready()

    def stop(self, key="exit on SIGTERM"):
        self.bridge.terminate()
        self.until(lambda: self.bridge.poll() is not None, "the bridge to stop")
        self.note(key, self.bridge.returncode)

    # Clients

    def client(self, server):
        if server not in self.lines:
            self.lines[server] = self.wires.dial(self.ports[server])
        return self.lines[server]

    def reply(self, server, take):
        """`server` is a name, or a connection of the scenario's own."""
        wire = self.client(server) if isinstance(server, str) else server

        def read(count):
            data = b""
            while len(data) < count:
                if not wire.has_data(PATIENCE):
                    raise ScenarioError(f"no whole reply from {server}")
                data += wire.read(1)
            return data

        return take(read)

    def exchange(self, server, label, request, take, show=frames.show):
        key = f"{server} {label}"
        while key in self.results:
            key += ", again"
        with self.step(key) as found:
            self.client(server).write(request)
            found["reply"] = show(self.reply(server, take))

    def modbus(self, server, *pdus, unit=1):
        for pdu in pdus:
            self.exchange(server, f"unit {unit}: {pdu}", frames.mbap(bytes.fromhex(pdu), unit), frames.take_mbap)

    def rtu(self, server, *pdus, unit=1):
        for pdu in pdus:
            request = frames.rtu(bytes([unit]) + bytes.fromhex(pdu))
            self.exchange(server, f"unit {unit}: {pdu}", request, frames.take_rtu)

    def fenet(self, server, *lines):
        for line in lines:
            self.exchange(server, line, frames.fenet(frames.fenet_body(line)), frames.take_fenet)

    def cnet(self, server, *texts):
        for text in texts:
            self.exchange(server, text, frames.cnet("\x05", text), frames.take_cnet, bytes.decode)

    def get(self, path):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.ports["web"], PATIENCE)) as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.status, reply.headers["Content-Type"], reply.read().decode()

    def console(self, *lines):
        """Each line's output, from one console. The file must have a memory called `mark`, whose reads part them."""
        code, out, err = self.command("console", "".join(f"{line}\nread mark:hr9999\n" for line in lines))
        parts = re.split(r"(?m)^hr9999 +0\n", out)
        if len(parts) != len(lines) + 1:
            raise ScenarioError(f"the console printed {out!r} and {err!r}")
        self.note("the console", {"exit": code, "errors": err.splitlines()})
        return [part.splitlines() for part in parts[:-1]]
