"""Starts the processes that are measured, all on loopback and ptys."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import tty
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from pymodbus.client import ModbusTcpClient

_PYMODBUS = """
import sys
from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
data = SimData(0, values=[word * 7 + 3 for word in range(400)], datatype=DataType.REGISTERS)
StartTcpServer(SimDevice(0, [data]), address=("127.0.0.1", int(sys.argv[1])))
"""
_SPIN = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): os.sched_yield()"
ROOT = Path(__file__).parent.parent
_MELSEC = 'protocol = "melsec"\ncpu = "q"'
SERVER_KEYS = {"modbus": 'protocol = "modbus-tcp"', "xgt": 'protocol = "xgt"', "melsec": _MELSEC}
DEVICE_KEYS = SERVER_KEYS | {"xgt": 'protocol = "xgt"\ncpu = "xgk"'}
SUBJECT_CORE, PEER_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
FIRST = {"modbus": "hr0", "xgt": "D0", "melsec": "D0"}


def cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


class Subject(NamedTuple):
    process: subprocess.Popen[bytes]
    port: int
    speaks: str = "modbus"

    def cpu(self) -> float:
        return cpu_seconds(self.process.pid)

    def megabytes(self) -> float:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return int(sock.getsockname()[1])


class Rig(ExitStack):
    def __init__(self, folder: Path, *, pinned: bool = False) -> None:
        super().__init__()
        self.folder, self.pinned = folder, pinned
        self.source = ROOT  # of the bridges that `run` starts
        for name in ("load", "device", "field", "relay"):
            if not (folder / name).exists():
                subprocess.run(["cc", "-O2", "-o", folder / name, Path(__file__).with_name(f"{name}.c")], check=True)

    def export(self, commit: str) -> Path | None:
        """The source as it was at a commit, unless this is no clone that has it."""
        archive = shutil.which("git") and subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if not archive or archive.returncode:
            return None
        (folder := self.folder / "earlier").mkdir(exist_ok=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        return folder

    def keep_cores_awake(self) -> None:
        """In a virtual machine, waking a halted core goes through the host, and takes longer than a request does."""
        for core in {SUBJECT_CORE, PEER_CORE}:
            spinner = subprocess.Popen([sys.executable, "-c", _SPIN, str(os.getpid())])
            self.callback(spinner.wait)
            self.callback(spinner.kill)
            os.sched_setaffinity(spinner.pid, {core})
            os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))

    def _pin(self, pid: int, core: int) -> None:
        if self.pinned:
            os.sched_setaffinity(pid, {core})

    def spawn(self, *command: object, core: int = SUBJECT_CORE, **streams: Any) -> subprocess.Popen[bytes]:
        environment = {**os.environ, "RUNTIME_DIRECTORY": str(self.folder), "STATE_DIRECTORY": str(self.folder)}
        process = subprocess.Popen(list(map(str, command)), env=environment, **streams)
        self._pin(process.pid, core)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def pty(self) -> tuple[int, str]:
        """The device's end, and the bridge's."""
        master, slave = os.openpty()
        tty.setraw(slave)
        for end in (master, slave):
            self.callback(os.close, end)
        return master, os.ttyname(slave)

    def start(
        self, port: int, *command: object, speaks: str = "modbus", core: int = SUBJECT_CORE, **streams: Any
    ) -> Subject:
        """Returns once it listens."""
        process = self.spawn(*command, core=core, stderr=subprocess.DEVNULL, **streams)
        while process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return Subject(process, port, speaks)
            time.sleep(0.005)
        raise RuntimeError(f"{command} did not start")

    def device(self, speaks: str = "modbus") -> Subject:
        return self.start(port := free_port(), self.folder / "device", speaks, port, speaks=speaks, core=PEER_CORE)

    def line(self, baud: int, speaks: str = "rtu") -> tuple[str, Path]:
        """A paced device's port, and the file that lists the shortest silences."""
        master, port = self.pty()
        with (silences := self.folder / f"silences{master}").open("w") as out:
            self.spawn(self.folder / "device", speaks, master, baud, core=PEER_CORE, pass_fds=[master], stdout=out)
        return port, silences

    def proxy(self) -> Subject:
        port, device = free_port(), self.device()
        command = (sys.executable, "-m", "modbus_proxy", "-b", f"tcp://127.0.0.1:{port}")
        return self.start(port, *command, "--modbus", f"tcp://127.0.0.1:{device.port}")

    def relay(self) -> Subject:
        device = self.device()
        return self.start(port := free_port(), self.folder / "relay", port, device.port)

    def pymodbus(self) -> Subject:
        return self.start(port := free_port(), sys.executable, "-c", _PYMODBUS, port)

    def file(self, port: int, device: str, routes: list[str], serves: str = "modbus") -> Path:
        server = f'[server.s]\n{SERVER_KEYS[serves]}\nlisten = "127.0.0.1:{port}"\n'
        (path := self.folder / f"{port}.toml").write_text(
            f"{server}[device.d]\n{device}\n" + "".join(f"[[route]]\n{each}\n" for each in routes)
        )
        return path

    def run(self, device: str, routes: list[str], serves: str = "modbus") -> Subject:
        path = self.file(port := free_port(), device, routes, serves)
        return self.start(port, sys.executable, "-m", "bridge", "run", path, speaks=serves, cwd=self.source)

    def bridge(
        self,
        serves: str = "modbus",
        asks: str = "modbus",
        device: str = "",
        route: str = "",
        routes: list[str] | None = None,
    ) -> Subject:
        table = f'{DEVICE_KEYS[asks]}\nconnect = "127.0.0.1:{self.device(asks).port}"\n{device}'
        mapped = f'serve = "s:{FIRST[serves]}"\nfrom = "d:{FIRST[asks]}"\ncount = 30000\n{route}'
        return self.run(table, routes or [mapped], serves)

    def memory(self) -> Subject:
        subject = self.run('builtin = "memory"', ['serve = "s:hr0"\nfrom = "d:hr0"\ncount = 400'])
        with ModbusTcpClient("127.0.0.1", port=subject.port) as client:
            for first in range(0, 400, 100):
                client.write_registers(first, [word * 7 + 3 for word in range(first, first + 100)])
        return subject

    def measure(
        self, subject: Subject, clients: int, seconds: float, stride: int = 20, words: int = 10
    ) -> dict[str, float]:
        arguments = subject.speaks, subject.port, clients, seconds, stride, words
        command = [str(each) for each in (self.folder / "load", *arguments)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as load:
            assert load.stdin and load.stdout
            self._pin(load.pid, PEER_CORE)
            load.stdout.readline()
            before = subject.cpu()
            load.stdin.write(b"\n")
            result: dict[str, float] = json.loads(load.stdout.readline())
            result["cpu"] = (subject.cpu() - before) / result["answers"]
        if result["errors"]:
            raise RuntimeError(f"{result['errors']} wrong answers of {result['answers']}")
        return result
