"""The plant that `benchmarks.stop` runs: its file, and its devices, which share no code with the bridge."""

import random
import struct
from dataclasses import dataclass

import trio

from tests.fakes import FakePlc
from tests.wire import Peer, rtu

METERS, DRIVE = range(1, 13), 20  # unit ids
REGISTERS = (0, 2, 4, 342)  # where an SDM630 has the points that are copied
STOP, RUN = 1, 2
COMMAND_WORD, DRIVE_COMMAND = 100, 5  # in the PLC, and in the drive
STRIDE, FIRST_COPY = 10, 1000  # the SCADA sees the meters from word 0, and the PLC's copies from FIRST_COPY

# The file sets none of these three, which are the defaults that docs/configuration.md gives.
TIMEOUT, GUARD, CHARACTER = 1.0, 0.1, 10 / 9600
TURNAROUND = (0.010, 0.030)
PERIOD = 0.1  # of the command; an edit only ever shortens it
_TICKS = 4096  # a reading tells its second, and starts again after this many


@dataclass
class File:
    """The bridge's file, with what an engineer edits in it."""

    port: str
    plc: int
    scada: int
    revision: int = 0
    meters: int = len(METERS)
    meter_period: int = 5
    command_period: float = PERIOD

    def edit_comments(self) -> None:
        self.revision += 1

    def edit_meter_period(self) -> None:
        self.meter_period = 6 if self.meter_period == 5 else 5

    def edit_command_period(self) -> None:
        self.command_period = 0.08 if self.command_period == PERIOD else PERIOD

    def add_or_remove_meter(self) -> None:
        self.meters = len(METERS) - 1 if self.meters == len(METERS) else len(METERS)

    def text(self) -> str:
        points = '["voltage_l1", "voltage_l2", "voltage_l3", "energy"]'
        return f"""
server.scada = {{ protocol = "modbus-tcp", listen = "127.0.0.1:{self.scada}" }}
device.plc = {{ protocol = "xgt", connect = "127.0.0.1:{self.plc}", cpu = "xgk" }}
device.drive = {{ protocol = "modbus-rtu", serial = "{self.port}", unit = {DRIVE} }}

[device.meter]
protocol = "modbus-rtu"
serial = "{self.port}"
units = "1-{self.meters}"
profile = "eastron-sdm630"

[[transfer]]
comment = "run and stop, revision {self.revision}"
from = "plc:D{COMMAND_WORD}"
to = "drive:hr{DRIVE_COMMAND}"
every = "{self.command_period}s"
write = "on_change"

[[transfer]]
from = "drive:hr8"
to = "plc:D110"
count = 6
status = "plc:M101.0"

[[transfer]]
comment = "meters, revision {self.revision}"
from = "meter"
points = {points}
to = "plc:D{FIRST_COPY}"
stride = {STRIDE}
status = "plc:M100.0"
every = "{self.meter_period}s"

[[route]]
serve = "scada:hr0"
from = "meter"
points = {points}
stride = {STRIDE}

[[route]]
serve = "scada:hr{FIRST_COPY}"
from = "plc:D{FIRST_COPY}"
count = {STRIDE * len(METERS)}
"""


def reading(unit: int, register: int, second: int) -> int:
    """It names its meter, its register and its second, and an f32 holds it exactly."""
    return (unit * 256 + register // 2) * _TICKS + second % _TICKS


def is_reading(value: float, unit: int, register: int, since: float, until: float) -> bool:
    return any(value == reading(unit, register, second) for second in range(int(since), int(until) + 1))


class Plc(FakePlc):
    def note(self, body: bytes) -> None:
        pass  # a long run has too many requests to keep


class Line:
    """The meters and the drive on RS-485. A pty carries bytes at once, so the time that they take is added here.

    The drive keeps its command through a loss of power, as one that is set to restart by itself does.
    """

    def __init__(self, plc: Plc, chance: random.Random) -> None:
        self.powered = {*METERS, DRIVE}
        self.command = STOP
        self.commanded_at = 0.0  # when the drive's command last changed
        self.false_starts = 0
        self._plc, self._chance = plc, chance

    async def serve(self, peer: Peer) -> None:
        while True:
            frame = await peer.take(7)
            frame += await peer.take(frame[6] + 2 if frame[1] == 16 else 1)
            if frame != rtu(frame[:-2]):
                raise RuntimeError(f"the bridge sent a frame that no device understands: {frame.hex(' ')}")
            unit = frame[0]
            heard_its_start = unit in self.powered
            await trio.sleep(len(frame) * CHARACTER)
            if heard_its_start and unit in self.powered:
                reply = rtu(frame[:1] + self._execute(unit, frame[1:-2]))
                await trio.sleep(self._chance.uniform(*TURNAROUND))
                await self._send(peer, unit, reply)

    async def _send(self, peer: Peer, unit: int, reply: bytes) -> None:
        """Eight bytes at a time, as a UART hands them on. A unit that loses power breaks off."""
        began = trio.current_time()
        for at in range(0, len(reply), 8):
            await trio.sleep_until(began + min(at + 8, len(reply)) * CHARACTER)
            if unit not in self.powered:
                return
            await peer.send(reply[at : at + 8])

    def _execute(self, unit: int, pdu: bytes) -> bytes:
        function, first, count = struct.unpack_from(">BHH", pdu)
        if unit == DRIVE and function == 3:
            return bytes([3, 2 * count]) + bytes(2 * count)
        if unit == DRIVE and function in (6, 16) and first == DRIVE_COMMAND:
            self._obey(int.from_bytes(pdu[-2:]))
            return pdu[:5]
        if unit != DRIVE and function == 4 and first % 2 == count % 2 == 0:
            second = int(trio.current_time())
            values = [reading(unit, register, second) for register in range(first, first + count, 2)]
            return struct.pack(f">BB{len(values)}f", 4, 2 * count, *values)
        return bytes([function | 0x80, 2])

    def _obey(self, command: int) -> None:
        if command != self.command:
            self.command, self.commanded_at = command, trio.current_time()
            if command != STOP and self._plc.words("D", COMMAND_WORD) == [STOP]:
                self.false_starts += 1
