"""The bridge as a process: its consoles, its signals, and what it tells systemd."""

import logging
import os
import resource
import signal
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

import trio

from bridge.console.serial import SerialConsole
from bridge.console.socket import SocketConsole
from bridge.daemon.reload import Reloader
from bridge.daemon.runtime import Bridge, open_bridge
from bridge.daemon.watchdog import run_watchdog
from bridge.files.journal import Journal
from bridge.files.problems import BadFile
from bridge.settings.config import Config
from bridge.settings.part import Services
from bridge.status.statistics import failing

log = logging.getLogger(__name__)


def notify(*lines: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
            sock.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)


@asynccontextmanager
async def open_daemon(config: Config) -> AsyncIterator[tuple[Bridge, Reloader]]:
    """A bridge with its consoles."""
    made: list[Reloader] = []  # it needs the bridge, which first exists in the call of `consoles`

    def consoles(bridge: Bridge, config: Config) -> Services:
        if not made:
            made.append(Reloader(bridge))
        console = config.console
        found: Services = {console.socket: partial(SocketConsole, console.socket, bridge, made[0])}
        if console.serial:
            found[console.serial] = partial(SerialConsole, console.serial, bridge, made[0])
        return found

    Journal(config.path).recover()
    async with open_bridge(config, consoles) as bridge:
        yield bridge, made[0]


def _status(bridge: Bridge) -> str:
    down, clients = failing(bridge), sum(len(server.sessions) for server in bridge.servers.values())
    counts = f"servers: {len(bridge.servers)}, devices: {len(bridge.devices)}, clients: {clients}"
    verdict = f"down: {', '.join(down[:5])}" if down else "nothing is down"
    # A line break in a name would begin another message to systemd.
    return "STATUS=" + " ".join(f"{counts}; {verdict}".split())


async def _report(bridge: Bridge) -> None:
    """Feeds systemd's watchdog. This is a task and not a thread, so that it stops if the event loop is stuck."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    watched = microseconds.isdigit() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    keep_alive = ["WATCHDOG=1"] if watched else []
    while True:
        notify(_status(bridge), *keep_alive)
        await trio.sleep(min(int(microseconds) / 3e6, 5) if watched else 5)


async def _reload(bridge: Bridge, changes: Reloader) -> None:
    notify("RELOADING=1")
    with suppress(BadFile):  # the log has the reason
        await changes.reload()
    notify("READY=1", _status(bridge))


async def serve(config: Config) -> None:
    """Until SIGTERM or SIGINT."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with open_daemon(config) as (bridge, changes), trio.open_nursery() as nursery:
            for name, server in bridge.servers.items():
                log.info("%s: serves %s on %s", name, server.spec.protocol, server.spec.link)
            await bridge.nursery.start(run_watchdog, bridge)  # a stall just after "ready" must be noticed too
            changes.heap.settle()
            log.info("ready")
            notify("READY=1", _status(bridge))
            if "NOTIFY_SOCKET" in os.environ:
                nursery.start_soon(_report, bridge)
            async for number in signals:
                if number != signal.SIGHUP:
                    break
                nursery.start_soon(_reload, bridge, changes)
            log.info("stopping")
            notify("STOPPING=1")
            nursery.cancel_scope.cancel()
