"""How a running bridge gets a new configuration: its files are read again, or saved with changes."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial

import trio

from bridge.daemon.heap import Heap
from bridge.daemon.runtime import Bridge
from bridge.files.problems import BadFile
from bridge.links.link import LinkError
from bridge.settings import save
from bridge.settings.config import Config
from bridge.settings.load import load

log = logging.getLogger(__name__)


def _switches(new: Config, old: Config | None) -> list[AbstractAsyncContextManager[None]]:
    return [part.switch(old.parts.get(kind) if old else None) for kind, part in new.parts.items()]


class Reloader:
    """Runs one change of configuration at a time, and logs its result.

    `reload`, `save` and `rewrite` return the new configuration's warnings. If they raise BadFile, the old configuration
    is still in force and still on disk.
    """

    def __init__(self, bridge: Bridge) -> None:
        # The console's `set` keeps its changes here until `apply`. All consoles share them.
        self.staged: dict[str, object] = {}
        self.heap = Heap()
        self._bridge = bridge
        self._lock = trio.Lock()
        bridge.reloader = self

    async def reload(self) -> list[str]:
        async def work() -> trio.Event:
            config = await trio.to_thread.run_sync(load, self._bridge.config.path)
            return await self._bridge.apply(config, None, _switches(config, self._bridge.config))

        return await self._attempt("reload", work)

    async def save(self, changes: Mapping[tuple[str, ...], object]) -> list[str]:
        async def work() -> trio.Event:
            old = self._bridge.config
            await trio.to_thread.run_sync(save.check_unchanged, old.path, old.source)
            source = await trio.to_thread.run_sync(save.edited, old.source, old.path, changes)
            config = await trio.to_thread.run_sync(load, old.path, source)
            commit = partial(save.replace, old.path, old.source, source, secret=config.has_secrets) if changes else None
            # With nothing to save, each part sets up all that the file says, as if it were new.
            return await self._bridge.apply(config, commit, _switches(config, old if changes else None))

        return await self._attempt("apply", work)

    async def rewrite(self, prepare: Callable[[], Awaitable[tuple[Config, Callable[[], None]]]]) -> list[str]:
        """`prepare` gives a checked configuration that is not on disk yet, and the function that saves its files."""

        async def work() -> trio.Event:
            config, commit = await prepare()
            return await self._bridge.apply(config, commit, _switches(config, self._bridge.config))

        return await self._attempt("apply", work)

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """No change runs during the block, which may load a configuration only to check it."""
        async with self._lock:
            with self.heap.rebuilding():
                yield

    async def _attempt(self, what: str, work: Callable[[], Awaitable[trio.Event]]) -> list[str]:
        failures: list[str] = []
        finished = trio.Event()

        async def run() -> None:
            retired = None
            async with self._lock:
                try:
                    with self.heap.rebuilding():
                        retired = await work()
                except (BadFile, LinkError) as error:
                    failures.extend(str(error).splitlines())
                except Exception as error:
                    log.exception("%s: internal error; please report it", what)
                    failures.append(f"internal error: {type(error).__name__}")
            if retired is not None:  # This is outside the lock, so that the next change need not wait for dead devices.
                await retired.wait()
            for line in failures:
                log.error("%s failed, and the old configuration stays: %s", what, line, extra={"always": True})
            if not failures:
                log.info("%s done: %s is in force", what, self._bridge.config.path, extra={"always": True})
                for line in self._bridge.config.warnings:
                    log.warning("%s", line, extra={"always": True})
            finished.set()

        # It runs in one of the bridge's tasks, because the console that asked may close, or be replaced by this very
        # change.
        self._bridge.nursery.start_soon(run)
        await finished.wait()
        if failures:
            raise BadFile(*failures)
        return self._bridge.config.warnings
