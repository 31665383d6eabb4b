"""The demo's machines: a PLC on loopback, and twelve meters on a pseudo-terminal."""

import itertools
import math
import os
import socket
import tty
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

import trio

from bridge.daemon.runtime import Bridge, open_bridge
from bridge.settings.load import load
from bridge.steps import Caller, perform
from bridge.values.typed import TypedAddress

_SETTINGS = """
server.plc = {{ protocol = "xgt", listen = "127.0.0.1:{plc}" }}
server.meter = {{ protocol = "modbus-rtu", serial = "{port}", baud = 38400 }}
device.plc = {{ builtin = "memory" }}
route = [{{ serve = "plc", from = "plc" }}, {routes}]
{meters}
"""
UNITS = range(1, 13)
_TICK = 0.25


def free_ports(**preferred: int) -> dict[str, int]:
    ports = {}
    with ExitStack() as held:
        for name, port in preferred.items():
            sock = held.enter_context(socket.socket())
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # the last run's connections may linger
            try:
                sock.bind(("127.0.0.1", port))
            except OSError:
                sock.bind(("127.0.0.1", 0))
            ports[name] = sock.getsockname()[1]
    return ports


def _settings(port: str, plc: int) -> str:
    routes = ", ".join(f'{{ serve = "meter", from = "meter{unit}", unit = {unit} }}' for unit in UNITS)
    meters = "\n".join(f'device.meter{unit} = {{ builtin = "memory" }}' for unit in UNITS)
    return _SETTINGS.format(port=port, plc=plc, routes=routes, meters=meters)


async def _wire(source: int, sink: int, pulled: Callable[[int], bool]) -> None:
    """One direction of the line. It loses the frames of a meter that is pulled."""
    while True:
        await trio.lowlevel.wait_readable(source)
        frame = os.read(source, 4096)
        if not pulled(frame[0]):
            os.write(sink, frame)


async def _simulate(plant: Bridge) -> None:
    async def put(name: str, address: str, kind: str | None, *values: float) -> None:
        access = TypedAddress.parse(plant.config.devices[name].notation, address, kind)
        await perform(plant.device(name).writer(None, access.write([str(each) for each in values])), Caller("plant"))

    for tick in itertools.count():
        seconds = tick * _TICK
        for unit in UNITS:
            volts = [round(230 + 2 * math.sin(seconds / (3 + phase) + unit + phase), 1) for phase in range(3)]
            amps = [round(4 * unit + 2 * math.sin(seconds / (6 + unit) + phase), 2) for phase in range(3)]
            watts = [round(each * current) for each, current in zip(volts, amps, strict=True)]
            await put(f"meter{unit}", "ir0", "f32", *volts, *amps, *watts)  # where an SDM630 has them
            await put(f"meter{unit}", "ir52", "f32", sum(watts))
            await put(f"meter{unit}", "ir70", "f32", 60)
            await put(f"meter{unit}", "ir342", "f32", round(1000 * unit + seconds / 10, 2))
        await put("plc", "D500", None, tick // 2 % 65536, tick // 20 % 65536)
        await put("plc", "M10.0", None, *(int(tick // 2 % 4 == lamp) for lamp in range(4)))
        await trio.sleep(_TICK)


@asynccontextmanager
async def open_plant(plc: int, pulled: Callable[[int], bool]) -> AsyncIterator[str]:
    """Runs the machines, with the PLC on that TCP port, and gives the serial port of the meters' line."""
    (near_master, near), (far_master, far) = os.openpty(), os.openpty()
    for end in (near, far):
        tty.setraw(end)
    config = load(Path("plant.toml"), _settings(os.ttyname(far), plc).encode())
    async with open_bridge(config) as plant, trio.open_nursery() as nursery:
        nursery.start_soon(_wire, near_master, far_master, pulled)
        nursery.start_soon(_wire, far_master, near_master, pulled)
        nursery.start_soon(_simulate, plant)
        await trio.sleep(0.1)  # the meters' port opens
        yield os.ttyname(near)
        nursery.cancel_scope.cancel()
