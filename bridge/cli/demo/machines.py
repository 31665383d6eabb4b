"""The demo's machines: a PLC on loopback, and twelve meters on a pseudo-terminal."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

import attrs

from bridge.cli.simulate.machine import Machine, Moving
from bridge.cli.simulate.simulator import open_simulator
from bridge.settings.load import load
from bridge.values.points import Point
from protocols import bits
from protocols.model import Read

_DEVICES = """
device.plc = {{ protocol = "xgt", connect = "127.0.0.1:{plc}", cpu = "xgk" }}
device.meter = {{ protocol = "modbus-rtu", serial = "/dev/ttyUSB0", units = "1-12", profile = "eastron-sdm630" }}
"""
UNITS = range(1, 13)


@attrs.frozen
class Plant:
    line: str  # This is the serial port of the meters.
    meters: dict[int, Machine]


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


def _energy(point: Point, unit: int) -> Moving:
    """Its thousands are the unit id, which shows whose value has arrived where."""
    return Moving(point.read, lambda seconds: point.layout.pack([round(1000 * unit + seconds / 10, 2)]))


@asynccontextmanager
async def open_plant(plc: int) -> AsyncIterator[Plant]:
    """Runs the machines, with the PLC on that TCP port."""
    config = load(Path("demo.toml"), _DEVICES.format(plc=plc).encode())

    def in_plc(address: str, size: int, value: Callable[[float], int]) -> Moving:
        at = config.devices["plc"].notation.parse(address)
        return Moving(Read(at.area, at.start, size), lambda seconds: bits.to_bytes(value(seconds), size))

    async with open_simulator(config.path) as simulator:
        placement = await simulator.play(config)
        counters = [in_plc("D500", 16, lambda now: int(2 * now)), in_plc("D501", 16, lambda now: int(now / 5))]
        simulator.machines["plc"].play([*counters, in_plc("M10.0", 4, lambda now: 1 << int(2 * now) % 4)])
        meters = {unit: simulator.machines[f"meter{unit}"] for unit in UNITS}
        (energy,) = config.devices["meter1"].points.select(["energy"])
        for unit, meter in meters.items():
            meter.add([_energy(energy, unit)])
        (line,) = (each.terminal.path for each in placement.lines if each.terminal)
        yield Plant(str(line), meters)
