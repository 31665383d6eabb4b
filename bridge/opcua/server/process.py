"""The server's process. `bridge.opcua.messages` says how the bridge drives it."""

import asyncio
import gc
import logging
import os
from collections.abc import Callable

from bridge.opcua import messages
from bridge.opcua.server.application import Application, CannotStart
from bridge.opcua.server.pipe import LogToBridge, Pipe

_TICK = 0.25


class Process:
    """Until the application has been built, this answers pings itself and keeps the other messages for it."""

    def __init__(self) -> None:
        self._early: asyncio.Queue[messages.ToServer] = asyncio.Queue()
        self._handle: Callable[[messages.ToServer], None] = self._keep
        self._may_listen = asyncio.Event()
        self._pipe = Pipe(self._receive)

    def _receive(self, message: messages.ToServer) -> None:
        if isinstance(message, messages.Listen):
            self._may_listen.set()
        else:
            self._handle(message)

    def _keep(self, message: messages.ToServer) -> None:
        if isinstance(message, messages.Ping):
            self._pipe.send(messages.Report())
        else:
            self._early.put_nowait(message)

    async def run(self) -> None:
        logging.basicConfig(handlers=[LogToBridge(self._pipe)], format="%(message)s", level=logging.WARNING)
        # asyncua logs whatever a client does wrong, each time. The refusals that matter are reported as such.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        start = await self._early.get()
        assert isinstance(start, messages.Start)
        try:
            application = await Application.build(start, self._pipe.send)
            gc.freeze()
            gc.enable()
            while not self._early.empty():
                application.receive(self._early.get_nowait())
            self._handle = application.receive
            await self._may_listen.wait()
            await application.listen()
        except CannotStart as error:
            self._pipe.send(messages.Failed(str(error)))
            os._exit(1)
        self._pipe.send(messages.Ready())
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(application.security.watch())
            while True:
                await asyncio.sleep(_TICK)
                application.tick(self._pipe.is_silent)


async def main() -> None:
    await Process().run()
