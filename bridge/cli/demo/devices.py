"""The demo's machines with no bridge, for someone who writes their own file."""

import logging
import math
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import trio

from bridge.cli.demo import machines
from bridge.links.link import LinkError
from bridge.observe import logs

_PORT = Path("ttyDEMO")
_INTRODUCTION = """PLC     xgt://127.0.0.1:{plc}  an XGK
meters  modbus-rtu://./{port}  twelve SDM630s, units 1-12
Type a unit id and Enter to pull that meter off the line, or to put it back. Ctrl-C ends."""


@contextmanager
def _linked_as_port(line: str) -> Iterator[None]:
    """A pseudo-terminal's number changes from run to run, so a file needs a name that stays."""
    try:
        _PORT.symlink_to(line)
    except FileExistsError:
        raise LinkError(f"./{_PORT} exists; if no other demo runs in this folder, remove it") from None
    except OSError as error:
        raise LinkError(f"cannot make ./{_PORT}: {error.strerror}; start in a folder of your own") from None
    try:
        yield
    finally:
        _PORT.unlink(missing_ok=True)


def _typed() -> bytes:
    with suppress(OSError):
        return os.read(0, 4096)
    return b""


async def _pull_on_request(plant: machines.Plant) -> None:
    units = {b"%d" % unit: unit for unit in machines.UNITS}
    # In the background of a shell, reading the terminal would stop the process. This makes the read fail instead.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    while typed := await trio.to_thread.run_sync(_typed, abandon_on_cancel=True):
        for word in typed.split():
            if unit := units.get(word):
                meter = plant.meters[unit]
                meter.is_pulled = not meter.is_pulled
                print(f"Meter {unit} is {'pulled' if meter.is_pulled else 'back'}.", flush=True)
            else:
                print(f"Type a unit id from 1 to {len(units)}.", flush=True)


async def run_devices(seconds: float | None) -> None:
    logs.set_up(logging.WARNING)
    plc = machines.free_ports(plc=2004)["plc"]
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        async with machines.open_plant(plc) as plant, trio.open_nursery() as nursery:
            with _linked_as_port(plant.line), trio.move_on_after(math.inf if seconds is None else seconds):
                print(_INTRODUCTION.format(plc=plc, port=_PORT), flush=True)
                nursery.start_soon(_pull_on_request, plant)
                await anext(signals)
            nursery.cancel_scope.cancel()
