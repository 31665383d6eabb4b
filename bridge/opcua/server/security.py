"""Secures an asyncua server. As it comes, asyncua lets in any certificate and any password."""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from asyncua import Server
from asyncua.server import binary_server_asyncio

from bridge.observe.logs import printable
from bridge.opcua import certificates
from bridge.opcua.certificates import Identity
from bridge.opcua.messages import ClientSession, Log, Refused, Start, ToBridge
from bridge.opcua.server.access import Access
from bridge.opcua.server.endpoints import Endpoints
from bridge.opcua.server.processor import Processor, Serve, Shared
from bridge.opcua.server.registry import Registry
from bridge.opcua.server.sessions import Session

SWEEP_PERIOD = 0.5


class Security:
    def __init__(
        self, server: Server, start: Start, identity: Identity, send: Callable[[ToBridge], None], serve: Serve
    ) -> None:
        self._server, self._send = server, send
        self._access = Access(start, identity)
        self._registry = Registry(self._access, start.limits.sessions, self._refused, self._delete_subscriptions)
        self._problems: list[str] = []
        shared = Shared(identity, Endpoints(start, identity), self._access, self._registry, serve, self._refused)
        self.make_processor = partial(Processor, shared)

    def _refused(self, address: str, reason: str) -> None:
        self._send(Refused(address, printable(reason)))

    def _subscriptions(self, session: Session) -> dict[int, Any]:
        everyones = self._server.iserver.subscription_service.subscriptions
        return {number: each for number, each in everyones.items() if each.session_id == session.session_id}

    async def _delete_subscriptions(self, session: Session) -> None:
        await self._server.iserver.subscription_service.delete_subscriptions(list(self._subscriptions(session)))

    def sessions(self) -> tuple[ClientSession, ...]:
        """Those that are logged in, including any that wait for their client to connect again."""
        return tuple(self._describe(each) for each in self._registry.sessions.values() if each.is_activated())

    def _describe(self, session: Session) -> ClientSession:
        subscriptions = self._subscriptions(session).values()
        items = sum(len(each.items) for each in subscriptions)
        return ClientSession(
            session.name, session.user_name, session.address, session.policy, session.since, len(subscriptions), items
        )

    async def sweep(self, now: float) -> None:
        """Follow the trusted folder and the users file, and end what has run out."""
        problems = [f"{each}; it is ignored" for each in self._access.trusted.refresh().problems]
        if self._access.logins and (error := self._access.logins.error):
            problems.append(f"{error}; until that is corrected, no user can log in")
        for problem in problems:
            if problem not in self._problems:
                self._send(Log(logging.WARNING, printable(problem)))
        self._problems = problems
        await self._registry.sweep(now)

    async def watch(self) -> None:
        while True:
            await self.sweep(time.monotonic())
            await asyncio.sleep(SWEEP_PERIOD)


async def secure(server: Server, start: Start, send: Callable[[ToBridge], None], serve: Serve) -> Security:
    """Call this between the server's `init` and its `start`, and then run `watch`. Raises CertificateError."""
    identity = certificates.load(Path(start.cert), Path(start.key))
    for warning in identity.warnings(start.host, datetime.now(UTC)):
        send(Log(logging.WARNING, f"{start.cert}: {warning}"))
    for folder in (start.trusted, start.rejected):
        with suppress(OSError):  # It is made only so that the user finds it. A failure is reported when it matters.
            os.makedirs(folder, 0o750, exist_ok=True)
    await server.set_application_uri(identity.application_uri)
    server.set_security_policy([])  # `Endpoints` has them.
    server.iserver.max_pending_activation_seconds = 0  # `Registry` has this timeout.
    security = Security(server, start, identity, send, serve)
    binary_server_asyncio.UaProcessor = security.make_processor
    return security
