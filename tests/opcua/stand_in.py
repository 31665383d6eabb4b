"""A stand-in for the server's process, so that the bridge's side is tested without the cost of starting asyncua.

The process is real, and only joins its pipes to a socket of the test, which plays the server.
"""

import os
import time
from contextlib import suppress

import trio

from bridge.opcua import messages as m
from tests.rig import until

RELAY = """
import os, select, socket
link = socket.create_connection(("127.0.0.1", %d))
link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
link.sendall(b"%%10d" %% os.getpid())
while True:
    for source in select.select([0, link.fileno()], [], [])[0]:
        if not (data := os.read(source, 4096)):
            os._exit(0)
        link.sendall(data) if source == 0 else os.write(1, data)
"""
WAITING = None, m.Status.BadWaitingForInitialData


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class StandIn:
    def __init__(self):
        self.pids = []
        self.failure = None  # With this, it fails in place of listening.
        self.report = m.Report()
        self.changes = []  # Each is a node id, a value and a status.
        self.variables, self.shown, self.replies = {}, {}, {}
        self.at_listen = None  # The node ids that existed then.
        self._lock, self._writes = trio.Lock(), 0

    async def serve(self, stream):
        self.pids.append(int(await stream.receive_some(10)))
        self.variables, self.shown, self._stream, decoder = {}, {}, stream, m.Decoder()
        with suppress(trio.BrokenResourceError):
            async for data in stream:
                for message in decoder.feed(data):
                    await self._take(message)

    async def _take(self, message):
        match message:
            case m.Start():
                self.start = message
            case m.Define():
                for variable in message.variables:
                    self.variables[variable.handle] = variable
                    self.shown.setdefault(variable.node_id, WAITING)
            case m.Remove():
                for handle in message.handles:
                    del self.shown[self.variables.pop(handle).node_id]
            case m.Values():
                for handle, value, status in message.changes:
                    self.shown[self.variables[handle].node_id] = value, status
                    self.changes.append((self.variables[handle].node_id, value, status))
            case m.Listen():
                self.at_listen = set(self.shown)
                await self.send(m.Failed(self.failure) if self.failure else m.Ready())
            case m.Ping():
                await self.send(self.report)
            case m.WriteReply():
                self.replies[message.number] = [each.name for each in message.statuses]

    async def send(self, message):
        async with self._lock:
            await self._stream.send_all(m.encode(message))

    def signal(self, number):
        os.kill(self.pids[-1], number)

    def variable(self, id):
        return next(each for each in self.variables.values() if each.node_id == id)

    async def shows(self, id, value, status="Good"):
        await until(lambda: self.shown.get(id) == (value, m.Status[status]))

    async def ask(self, *items, patience=m.WRITE_PATIENCE):
        """Send a Write of pairs of a node id and a value, and give its number."""
        self._writes += 1
        handles = tuple((self.variable(id).handle, value) for id, value in items)
        await self.send(m.WriteRequest(self._writes, "kim", "127.0.0.1:50000", time.monotonic() + patience, handles))
        return self._writes

    async def reply(self, number):
        await until(lambda: number in self.replies)
        return self.replies[number]

    async def write(self, *items, **keys):
        return await self.reply(await self.ask(*items, **keys))
