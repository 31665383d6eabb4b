"""Starts the `fieldbridge` command as a fork of a process that has already imported it.

The imports take a second, and the tests start the command hundreds of times. A fork is a real process with its own
arguments, folder, environment, streams, signals and exit status. It says nothing about the order of imports or the
program's size, so tests of those use `subprocess`.
"""

import atexit
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("fieldbridge"))
_MODULES = ("bridge.cli.main", "bridge.cli.daemon", "bridge.cli.oneoff", "bridge.cli.report")
# Python and the C library read these variables only at start, so each set of their values has a server of its own.
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_", "TZ")
_servers, _lock = {}, threading.Lock()


def _server_for(environment):
    key = frozenset(item for item in environment.items() if item[0].startswith(_READ_AT_START))
    with _lock:
        if key not in _servers:
            _servers[key], theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            with theirs:
                arguments = [sys.executable, "-P", __file__, str(theirs.fileno())]
                # The streams are pipes, so that Python sets up `sys.stdout` and the others for files that cannot seek.
                pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
                process = subprocess.Popen(arguments, env=dict(key), pass_fds=[theirs.fileno()], **pipes)
            atexit.register(process.communicate)
            atexit.register(_servers[key].close)
            if not _servers[key].recv(1):
                del _servers[key]
                raise RuntimeError(f"the command cannot be imported:\n{process.stderr.read().decode()}")
        return _servers[key]


class Process:
    """The running command, with the methods of `subprocess.Popen`. The Python code `setup` runs in it first."""

    def __init__(self, arguments, *, stdin=None, stdout=None, stderr=None, cwd=None, env=None, setup=""):
        environment = dict(os.environ if env is None else env)
        request = json.dumps([[*map(str, arguments)], str(cwd or Path.cwd()), environment, setup])
        self.returncode = None
        self._reports, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, open(os.devnull, "r+b", buffering=0) as nothing:
            files = [(each or nothing).fileno() for each in (theirs, stdin, stdout, stderr)]
            socket.send_fds(_server_for(environment), [request.encode()], files)
        self.pid = int(self._reports.recv(32))

    def fileno(self):
        """It is readable once the process has ended."""
        return self._reports.fileno()

    def wait(self, timeout=None):
        if self.returncode is None:
            ended = select.poll()
            ended.register(self, select.POLLIN)
            if not ended.poll(None if timeout is None else timeout * 1000):
                raise subprocess.TimeoutExpired(COMMAND, timeout)
            with self._reports:
                self.returncode = int(self._reports.recv(32))
        return self.returncode

    def poll(self):
        try:
            return self.wait(0)
        except subprocess.TimeoutExpired:
            return None

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class Piped(Process):
    """A command that is given all its input, and whose output is kept. `result` is there after the `with` block."""

    def __init__(self, arguments, data, **keys):
        (its_in, our_in), (our_out, its_out), (our_err, its_err) = os.pipe(), os.pipe(), os.pipe()
        with open(its_in, "rb") as stdin, open(its_out, "wb") as stdout, open(its_err, "wb") as stderr:
            super().__init__(arguments, stdin=stdin, stdout=stdout, stderr=stderr, **keys)
        self._arguments, self._threads = arguments, ThreadPoolExecutor(3)
        self._threads.submit(_write, our_in, data)  # A command may end without reading it, so an error is ignored.
        self._outputs = [self._threads.submit(_read, each) for each in (our_out, our_err)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.result = subprocess.CompletedProcess(self._arguments, self.wait(), *(x.result() for x in self._outputs))
        self._threads.shutdown()


def _write(descriptor, data):
    with open(descriptor, "wb") as file:
        file.write(data)


def _read(descriptor):
    with open(descriptor, "rb") as file:
        return file.read()


def _watch(pid, reports):
    """Reports the pid, and then the exit status. The pid stays taken until the test has read that."""
    reports.send(b"%d" % pid)
    end = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
    reports.send(b"%d" % (end.si_status if end.si_code == os.CLD_EXITED else -end.si_status))
    reports.recv(1)
    os.waitpid(pid, 0)


def _serve(requests):
    """Returns only in a fork, with the request that it is to run."""
    requests.send(b"!")
    while True:
        request, files, *_ = socket.recv_fds(requests, 1 << 18, 4)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        if not request:
            os._exit(0)
        if not os.fork():
            break
        for each in files:
            os.close(each)
    requests.close()
    pid = os.fork()
    with socket.socket(fileno=files[0]) as reports:
        if pid:
            try:
                os.closerange(0, 3)
                for each in files[1:]:
                    os.close(each)
                _watch(pid, reports)
            finally:
                os._exit(0)
    for number, each in enumerate(files[1:]):
        os.dup2(each, number)
        os.close(each)
    return json.loads(request)


def _main():
    for name in _MODULES:
        importlib.import_module(name)
    gc.freeze()  # A collection in a fork would copy every page of the heap.
    arguments, folder, environment, setup = _serve(socket.socket(fileno=int(sys.argv[1])))
    sys.argv = [COMMAND, *arguments]
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    exec(setup, {})
    sys.exit(sys.modules["bridge.cli.main"].main())


if __name__ == "__main__":
    _main()
