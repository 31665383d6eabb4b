"""Warns of serial settings that are valid, but are probably typing mistakes."""

import os
import re
from pathlib import Path

from bridge.files.problems import Section
from bridge.links.spec import LinkSpec

_WINDOWS_PORT = re.compile(r"([\\/]{2}\.[\\/]|/dev/)?COM\d+:?", re.IGNORECASE)
_SPEEDS = (
    *(50, 75, 110, 134, 150, 200, 300, 600, 1200, 1800, 2400, 4800, 7200, 9600, 14400, 19200, 28800, 38400, 56000),
    *(57600, 76800, 115200, 128000, 187500, 230400, 250000, 256000, 460800, 500000, 576000, 921600, 1000000),
    *(1152000, 1500000, 2000000, 2500000, 3000000, 3500000, 4000000, 6000000, 12000000),
)


def _meant(baud: int) -> int:
    """The usual speed that has one zero more or fewer, or else the nearest one."""
    slips = (speed for speed in _SPEEDS if baud in (speed * 10, speed / 10))
    return next(slips, None) or min(_SPEEDS, key=lambda speed: abs(speed - baud))


def warn(link: LinkSpec, section: Section, folder: Path, data_bits: int = 0) -> None:
    """`link` is as it was written. `data_bits` is the fewest that its protocol can use."""
    if not link.serial:
        return
    if _WINDOWS_PORT.fullmatch(link.serial) and not os.path.lexists(folder / link.serial):
        advice = 'write a path like "/dev/ttyUSB0"; ls /dev/serial/by-id lists the adapters'
        section.warn("serial", f"serial: {link.serial} is a Windows name; {advice}")
    if link.baud not in _SPEEDS:
        section.warn("baud", f"baud: {link.baud} is not a usual speed; did you mean {_meant(link.baud)}?")
    if int(link.format[0]) < data_bits:
        advice = f'write "{data_bits}{link.format[1:]}", or check the protocol'
        section.warn("format", f"format: this protocol needs {data_bits} data bits, so {link.format} fails; {advice}")
