"""The running server: its start, what it does with the bridge's messages, and its regular work."""

import os
from collections.abc import Callable
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Self

import attrs
from asyncua import Server, ua
from asyncua.server import binary_server_asyncio

from bridge.opcua import messages
from bridge.opcua.server.connection import Connection
from bridge.opcua.server.limits import capabilities
from bridge.opcua.server.nodes import NAMESPACE, NAMESPACE_URI
from bridge.opcua.server.security import Security, secure
from bridge.opcua.server.services import Services
from bridge.opcua.server.space import Space
from bridge.opcua.server.standard_nodes import StandardNodes
from bridge.opcua.server.subscriptions import Subscriptions
from bridge.opcua.server.writes import Writes

_NAME = "fieldbridge"
_SMALLEST_CHUNK = 8000  # A client may choose chunks of 8192 bytes, of which headers and a signature take some.


class CannotStart(Exception):
    """The message is for the user."""


@attrs.frozen
class Application:
    """All that is between the pipe and the clients."""

    server: Server
    space: Space
    subscriptions: Subscriptions
    writes: Writes
    services: Services
    security: Security
    _start: messages.Start
    _send: Callable[[messages.ToBridge], None]

    @classmethod
    async def build(cls, start: messages.Start, send: Callable[[messages.ToBridge], None]) -> Self:
        """Raises CannotStart."""
        server = await _make_server(start)
        space = Space(server.iserver.aspace)
        subscriptions = Subscriptions(space, start.limits, lambda address, why: send(messages.Refused(address, why)))
        server.iserver.subscription_service = subscriptions
        writes = Writes(space, send)
        services = Services(space, subscriptions, writes)
        try:
            security = await secure(server, start, send, services.serve)
        except ValueError as error:
            raise CannotStart(str(error)) from None
        # Clients store this index with their tags. It is always 2, since a server's own URI takes 1.
        await server.nodes.namespace_array.write_value(
            [*(await server.get_namespace_array())[:NAMESPACE], NAMESPACE_URI]
        )
        return cls(server, space, subscriptions, writes, services, security, start, send)

    async def listen(self) -> None:
        """Raises CannotStart."""
        try:
            await self.server.start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            raise CannotStart(f"cannot listen on {_address(self._start)}: {cause}") from None

    def receive(self, message: messages.ToServer) -> None:
        self.writes.is_bridge_silent = False
        match message:
            case messages.Values():
                self.space.update(message)
            case messages.WriteReply():
                self.writes.finish(message)
            case messages.Define():
                self.space.define(message.variables)
            case messages.Remove():
                self.space.remove(message.handles)
            case messages.Ping():
                notifications = self.subscriptions.totals.notifications
                self._send(messages.Report(self.security.sessions(), self.services.requests, notifications))

    def tick(self, is_bridge_silent: bool) -> None:
        if is_bridge_silent and not self.writes.is_bridge_silent:
            self.writes.is_bridge_silent = True
            self.space.drop_values()
            self._send(messages.ValuesDropped())
        self.writes.give_up_overdue()
        self.space.sample_standard_values()
        self.services.forget_closed_sessions()


def _address(start: messages.Start) -> str:
    return f"[{start.host}]:{start.port}" if ":" in start.host else f"{start.host}:{start.port}"


async def _make_server(start: messages.Start) -> Server:
    binary_server_asyncio.OPCUAProtocol = Connection
    server = Server()
    server.name = server.manufacturer_name = _NAME
    server.product_uri = NAMESPACE_URI
    server.application_type = ua.ApplicationType.Server
    server.set_endpoint(f"opc.tcp://{_address(start)}")
    server.socket_address = (start.host, start.port)
    server.limits.max_message_size = start.limits.message_size
    server.limits.max_chunk_count = start.limits.message_size // _SMALLEST_CHUNK + 1

    async def load_standard_nodes(_shelf: None) -> None:
        server.iserver.aspace._nodes = StandardNodes(server.iserver.node_mgt_service)

    server.iserver.load_standard_address_space = load_standard_nodes
    await server.init()
    await server.set_build_info(NAMESPACE_URI, _NAME, _NAME, _version(), "", datetime.now(UTC))
    for name, value in capabilities(start.limits).items():
        node_id = ua.NodeId(getattr(ua.ObjectIds, f"Server_ServerCapabilities_{name}"))
        await server.write_attribute_value(node_id, ua.DataValue(value))
    return server


def _version() -> str:
    try:
        return version(_NAME)
    except PackageNotFoundError:
        return "unknown"
