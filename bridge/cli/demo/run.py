"""A real bridge between a simulated PLC and simulated meters, on loopback and a pseudo-terminal."""

import importlib.util
import logging
import math
import os
import signal
import sys
import tempfile
from pathlib import Path

import trio
from rich.live import Live
from rich.text import Text

from bridge.cli.daemon import open_daemon
from bridge.cli.demo import machines
from bridge.cli.device_url import DeviceUrl, open_device
from bridge.cli.simulate.machine import Machine
from bridge.devices.base import Device
from bridge.observe import logs
from bridge.observe.columns import aligned
from bridge.settings.load import load
from bridge.steps import Caller, perform
from bridge.values.typed import TypedAddress
from protocols.adapter import Notation
from protocols.model import Fault

_BRIDGE = """[server.scada]
protocol = "modbus-tcp"
listen = "127.0.0.1:{scada}"

[server.panel]
protocol = "xgt"
listen = "127.0.0.1:{panel}"

[device.plc]
protocol = "xgt"
connect = "127.0.0.1:{plc}"
cpu = "xgk"

[device.meter]
protocol = "modbus-rtu"
serial = "{near}"
baud = 38400
timeout = "200ms"
units = "1-12"
profile = "eastron-sdm630"

[[route]]
name = "Line counters"
serve = "scada:40001"
from = "plc:D500"
count = 100

[[route]]
name = "Lamps"
serve = "scada:00001"
from = "plc:M10.0"
count = 16

[[route]]
name = "Meters, for the SCADA"
serve = "scada:30001"
from = "meter"
points = ["voltage_l?", "energy"]
stride = 10

[[route]]
name = "Meter 1, in tenths"
serve = "panel:D0"
from = "meter1"
points = ["voltage_l?"]
as = "i16"
scale = 10

[[transfer]]
name = "Meters into the PLC"
from = "meter"
points = ["voltage_l?", "energy", "power"]
to = "plc:D1000"
stride = 10
every = "1s"
status = "plc:M100.0"

[console]
socket = "console.sock"

[web]
listen = "127.0.0.1:{web}"
"""
_OPCUA = """
# So that any client on this machine can look at once. A plant should keep the defaults: encrypted, with a login.
[opcua]
listen = "127.0.0.1:{opcua}"
security = ["encrypt", "none"]
anonymous = "read"

[[expose]]
from = "meter"
points = ["voltage_l?", "energy", "power"]
every = "1s"
"""
_WITH_OPCUA = """OPC UA is at opc.tcp://127.0.0.1:{opcua} in a few seconds. Connect as Anonymous, with the security
None, and browse Objects/meter7. To encrypt, connect once, then type `certificates` and `trust` in the console."""
_WITHOUT_OPCUA = "To try OPC UA too, run this in the checkout first: {python} -m pip install -e '.[opcua]'"
_INTRODUCTION = """A simulated PLC (XGT) and twelve meters (Modbus RTU) are behind a real bridge. Its file is {file}
meter7 drops out for 15 s of each minute.

Try, in another terminal:
  {command} read modbus-tcp://127.0.0.1:{scada} 40001 4
  {command} write modbus-tcp://127.0.0.1:{scada} 40003 1234
  {command} read xgt://127.0.0.1:{panel} D0 3
  {command} console --socket {folder}/console.sock
    and there: read meter2, or watch meter:energy
{about_opcua}
The status page is at http://127.0.0.1:{web}/ and Ctrl-C ends the demo.
"""


async def _row(
    what: str, device: Device, notation: Notation, address: str, count: int, kind: str | None = None
) -> list[str]:
    access = TypedAddress.parse(notation, address, kind)
    result = await perform(device.reader(None, access.read(count)), Caller("demo"))
    return [
        what,
        result.detail if isinstance(result, Fault) else "  ".join(row[1] for row in access.rows(result, count)),
    ]


async def _show(ports: dict[str, int]) -> None:
    scada_spec, panel_spec, plc_spec = (
        DeviceUrl(url, {}).spec()
        for url in (
            f"modbus-tcp://127.0.0.1:{ports['scada']}",
            *(f"xgt://127.0.0.1:{ports[name]}" for name in ("panel", "plc")),
        )
    )
    async with open_device(scada_spec) as scada, open_device(panel_spec) as panel, open_device(plc_spec) as plc:
        modbus, xgt = scada_spec.notation, plc_spec.notation
        with Live(auto_refresh=False) as live:
            while True:
                await trio.sleep(0.5)
                lines = aligned((), [
                    await _row("Modbus 40001-40004 are the PLC's D500-D503", scada, modbus, "40001", 4),
                    await _row("Modbus coils 1-4 are the PLC's M10.0-M10.3", scada, modbus, "00001", 4),
                    await _row("Modbus 30021 on are meter3's V and kWh, as a block", scada, modbus, "30021", 4, "f32"),
                    await _row("XGT D0-D2 are meter1's voltages in tenths", panel, xgt, "D0", 3),
                    await _row("A transfer puts meter2 in the PLC's D1010 as REALs", plc, xgt, "D1010", 4, "f32"),
                    await _row("and keeps M100.0-M100.B on while the meters are fresh", plc, xgt, "M100.0", 12),
                ])  # fmt: skip
                if sys.stdout.isatty():
                    live.update(Text("\n".join(lines)), refresh=True)
                else:
                    print("\n".join(lines), end="\n\n", flush=True)


async def _drop_out(meter: Machine) -> None:
    await trio.sleep(30)
    while True:
        meter.is_pulled = True
        await trio.sleep(15)
        meter.is_pulled = False
        await trio.sleep(45)


async def run_demo(seconds: float | None) -> None:
    logs.set_up(logging.WARNING)
    sys.stdout = logs.unblocked(sys.stdout)
    ports = machines.free_ports(scada=5020, panel=2004, web=8080, opcua=4840, plc=0)
    if importlib.util.find_spec("asyncua"):
        settings, about_opcua = _BRIDGE + _OPCUA, _WITH_OPCUA.format(**ports)
    else:
        settings, about_opcua = _BRIDGE, _WITHOUT_OPCUA.format(python=sys.executable)
    command = os.path.abspath(sys.argv[0]) if os.access(sys.argv[0], os.X_OK) else f"{sys.executable} -m bridge"
    with (
        tempfile.TemporaryDirectory(prefix="fieldbridge-demo-") as folder,
        trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals,
    ):
        async with machines.open_plant(ports["plc"]) as plant:
            file = Path(folder, "bridge.toml")
            file.write_text(settings.format(near=plant.line, **ports))
            os.environ["STATE_DIRECTORY"] = folder  # The demo's certificates go when it ends.
            async with open_daemon(load(file)), trio.open_nursery() as display:
                places = {"file": file, "folder": folder, "command": command, **ports}
                print(_INTRODUCTION.format(about_opcua=about_opcua, **places), flush=True)
                display.start_soon(_show, ports)
                display.start_soon(_drop_out, plant.meters[7])
                with trio.move_on_after(math.inf if seconds is None else seconds):
                    await anext(signals)
                display.cancel_scope.cancel()
