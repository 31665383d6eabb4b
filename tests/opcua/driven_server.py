"""The real server process, with the test in the bridge's place at the other end of its pipes."""

import asyncio
import itertools
import queue
import socket
import subprocess
import sys
import threading
import time

from asyncua import Client, ua

from bridge.opcua import certificates, messages
from bridge.opcua.messages import DataType, Status


class DrivenServer:
    def __init__(self, folder, **settings):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.process = subprocess.Popen(
            [sys.executable, "-m", "bridge.opcua.server"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        certificates.load_or_make(folder / "cert.pem", folder / "key.pem", "127.0.0.1")
        self.is_frozen = False
        self.report = messages.Report()
        self.heard = []
        self._writes = queue.Queue()
        self._handles, self._lock, self._closed = itertools.count(1), threading.Lock(), threading.Event()
        paths = {"trusted": "trusted", "rejected": "rejected", "cert": "cert.pem", "key": "key.pem"}
        usual = {"host": "127.0.0.1", "port": self.port, "security": ("none",), "anonymous": "write"}
        self.send(messages.Start(**usual, **{key: str(folder / name) for key, name in paths.items()}, **settings))
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._read, self._ping)]
        for thread in self._threads:
            thread.start()

    def _read(self):
        decoder = messages.Decoder()
        while data := self.process.stdout.read(65536):
            for message in decoder.feed(data):
                if isinstance(message, messages.Report):
                    self.report = message
                elif isinstance(message, messages.WriteRequest):
                    self._writes.put(message)
                else:
                    self.heard.append(message)

    def _ping(self):
        while not self._closed.wait(0.1):
            if not self.is_frozen:
                self.send(messages.Ping())

    def send(self, message):
        with self._lock:
            self.process.stdin.write(messages.encode(message))

    def listen(self):
        self.send(messages.Listen())
        asyncio.run(until(lambda: messages.Ready() in self.heard or self.process.poll() is not None, 60))
        assert messages.Ready() in self.heard, self.heard

    def close(self):
        """Gives the exit status that the end of its input brings."""
        self._closed.set()
        self._threads[1].join()
        self.process.stdin.close()
        try:
            return self.process.wait(10)
        finally:
            self.process.kill()
            self._threads[0].join()
            self.process.stdout.close()

    def variable(self, node_id, data_type=DataType.Double, **more):
        device, _, name = node_id.partition(".")
        return messages.Variable(next(self._handles), node_id, device, name, data_type, 0.01, **more)

    def define(self, node_id, data_type=DataType.Double, value=None, **more):
        variable = self.variable(node_id, data_type, **more)
        self.send(messages.Define((variable,)))
        if value is not None:
            self.set(variable, value)
        return variable

    def set(self, variable, *values, at=None):
        """Each is a value, or the Bad status that stands in its place."""
        for each in values:
            change = (None, each) if isinstance(each, Status) else (each, Status.Good)
            self.send(messages.Values(at or time.time(), [(variable.handle, *change)]))

    async def next_write(self):
        await until(lambda: not self._writes.empty())
        return self._writes.get()

    @property
    def has_write(self):
        return not self._writes.empty()

    def client(self, user=None, password=None):
        client = Client(f"opc.tcp://127.0.0.1:{self.port}", timeout=20, watchdog_intervall=60)
        if user:
            client.set_user(user)
            client.set_password(password)
        return client

    def megabytes(self):
        with open(f"/proc/{self.process.pid}/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmRSS")) / 1024


async def until(condition, patience=20):
    async with asyncio.timeout(patience):
        while not condition():
            await asyncio.sleep(0.005)


def node_id(variable):
    return ua.NodeId(variable.node_id, 2)


async def ask(client, service, **parameters):
    """Send any request, without the help and the checks of asyncua's client. Gives the response."""
    request = getattr(ua, f"{service}Request")()
    for name, value in parameters.items():
        setattr(request.Parameters, name, value)
    data = await client.uaclient.protocol.send_request(request, 20)
    return ua.ua_binary.struct_from_binary(getattr(ua, f"{service}Response"), data)


def names(statuses):
    return [getattr(each, "StatusCode", each).name for each in statuses]


class Subscription:
    """It publishes only when the test says so."""

    @classmethod
    async def create(cls, client, **more):
        self = cls()
        usual = {"RequestedPublishingInterval": 50, "RequestedLifetimeCount": 10_000, "RequestedMaxKeepAliveCount": 1}
        self.revised = (
            await ask(client, "CreateSubscription", **usual | {"PublishingEnabled": True} | more)
        ).Parameters
        self.client, self.id = client, self.revised.SubscriptionId
        return self

    async def ask(self, service, **parameters):
        return await ask(self.client, service, SubscriptionId=self.id, **parameters)

    async def monitor(self, *nodes, **more):
        usual = {"SamplingInterval": 0, "QueueSize": 100, "DiscardOldest": True}
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node, ua.AttributeIds.Value),
                ua.MonitoringMode.Reporting,
                ua.MonitoringParameters(ClientHandle=number, **usual | more),
            )
            for number, node in enumerate(nodes)
        ]
        both = ua.TimestampsToReturn.Both
        return (await self.ask("CreateMonitoredItems", ItemsToCreate=items, TimestampsToReturn=both)).Results

    async def publish(self):
        return (await ask(self.client, "Publish")).Parameters

    async def notifications(self):
        """All up to the next keep-alive."""
        found = []
        while data := (await self.publish()).NotificationMessage.NotificationData:
            found += data[0].MonitoredItems
        return found

    async def values(self):
        """Each is a value, or the name of its Bad status."""
        values = [each.Value for each in await self.notifications()]
        return [each.StatusCode.name if each.StatusCode.is_bad() else each.Value.Value for each in values]
