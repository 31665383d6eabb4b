"""What a search covers: its protocol, speeds, formats and unit ids, each with the likeliest first."""

import os
from typing import NamedTuple
from urllib.parse import quote

import attrs

from bridge.cli.device_url import DeviceUrl
from bridge.devices.spec import DeviceSpec
from bridge.devices.units import units
from bridge.files.problems import BadFile
from bridge.links.spec import LinkSpec
from protocols.model import Read
from protocols.options import integer, listed, period

_BAUDS = (9600, 19200, 38400, 115200, 57600, 4800, 2400, 1200)
_FORMATS = {
    "modbus-rtu": ("8N1", "8E1", "8O1", "8N2"),
    "modbus-ascii": ("8N1", "7E1", "8E1", "7O1", "7N2"),
    "xgt-cnet": ("8N1", "8E1", "8O1", "7E1"),
}
_USUAL_FORMATS = 2
_WAIT = 0.12  # This covers a turnaround of 100 ms, and the 16 ms for which a USB adapter holds bytes back.


class Setting(NamedTuple):
    baud: int
    format: str

    def __str__(self) -> str:
        return f"{self.baud} {self.format}"


@attrs.frozen
class Scope:
    url: str
    spec: DeviceSpec
    bauds: tuple[int, ...]
    bauds_given: bool
    units: tuple[int, ...]
    wait: float  # How long after a request's end its reply may begin.

    @property
    def settings(self) -> list[Setting]:
        return [Setting(baud, each) for baud in self.bauds for each in _FORMATS[self.spec.protocol]]

    @property
    def latest(self) -> float:
        """For how long after a request a late reply is expected."""
        return max(1.0, 2 * self.wait)

    @property
    def probe(self) -> Read:
        """The read that looks for a unit."""
        read = self.spec.driver.probe()
        assert read
        return read

    def has_usual_format(self, setting: Setting) -> bool:
        return setting.format in _FORMATS[self.spec.protocol][:_USUAL_FORMATS]

    def link(self, setting: Setting) -> LinkSpec:
        return attrs.evolve(self.spec.link, baud=setting.baud, format=setting.format)

    def request_time(self, setting: Setting) -> float:
        """How long the probe takes to send."""
        driver = self.spec.driver
        return driver.wire_size(len(driver.read(self.probe).body)) * self.link(setting).char_time


def _bauds(text: str) -> tuple[int, ...]:
    found = listed(integer(50, 12_000_000))(text.replace(",", " ").split())
    if not found:
        raise ValueError("name a speed, or several like 9600,19200")
    return tuple(dict.fromkeys(found))


def read_scope(port: str, protocol: str, ids: str | None, bauds: str | None, timeout: str | None) -> Scope:
    """The scope that the command's arguments name. Raises BadFile."""
    if "://" in port or not port:
        raise BadFile(f"{port!r} is not a serial port; write its path, like /dev/ttyUSB0")
    url = f"{protocol}://{quote(os.path.abspath(port))}"
    spec = DeviceUrl(url, {}).spec()
    flag = "--units"
    try:
        asked = set(spec.adapter.usual_units if ids is None else units(ids))
        numbers = tuple(sorted(each for each in asked if each != spec.driver.broadcast_unit))
        if not numbers:
            raise ValueError("0 is the broadcast, which no unit answers; name ids like 1-8")
        flag = "--bauds"
        speeds = _BAUDS if bauds is None else _bauds(bauds)
        flag = "--timeout"
        wait = _WAIT if timeout is None else period(timeout)
    except ValueError as error:
        raise BadFile(f"{flag}: {error}") from None
    return Scope(url, spec, speeds, bauds is not None, numbers, wait)
