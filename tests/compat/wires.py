"""The far ends of the bridge's links: loopback sockets and ptys, served by threads."""

import contextlib
import os
import select
import socket
import threading
import tty

PATIENCE = 30


class Wire:
    """A socket or the master side of a pty."""

    def __init__(self, end):
        self.end, self.closed = end, False

    def has_data(self, seconds):
        poll = select.poll()
        poll.register(self.end, select.POLLIN)
        return bool(poll.poll(seconds * 1000))

    def read(self, count):
        data = b""
        while len(data) < count:
            ready = self.has_data(0.1)
            if self.closed:
                raise ConnectionError("the scenario is over")
            if ready:
                data += (chunk := os.read(self.end.fileno(), count - len(data)))
                if not chunk:
                    raise ConnectionError("the bridge hung up")
        return data

    def write(self, data):
        os.write(self.end.fileno(), data)


class Wires:
    """Owns every socket, pty and thread of one scenario."""

    def __init__(self):
        self.wires, self.threads, self.ends = [], [], contextlib.ExitStack()

    def add(self, end):
        self.wires.append(wire := Wire(self.ends.enter_context(end)))
        return wire

    def spawn(self, serve, *arguments):
        def until_closed():
            with contextlib.suppress(OSError):
                serve(*arguments)

        self.threads.append(thread := threading.Thread(target=until_closed, daemon=True))
        thread.start()

    def reserve_port(self):
        """The socket stays bound but never listens, so the kernel gives the port to nobody but the bridge."""
        holder = self.ends.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def listen(self, serve):
        listener = self.add(socket.create_server(("127.0.0.1", 0)))

        def accept():
            while not listener.closed:
                if listener.has_data(0.1):
                    self.spawn(serve, self.add(listener.end.accept()[0]))

        self.spawn(accept)
        return listener.end.getsockname()[1]

    def dial(self, port):
        return self.add(socket.create_connection(("127.0.0.1", port)))

    def pty(self, link):
        master, slave = os.openpty()
        tty.setraw(slave)
        self.ends.callback(os.close, slave)
        link.symlink_to(os.ttyname(slave))
        return self.add(os.fdopen(master, "r+b", buffering=0))

    def close(self):
        for wire in self.wires:
            wire.closed = True
        for thread in self.threads:
            thread.join(1)
        self.ends.close()
