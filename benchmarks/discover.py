"""How long `discover` takes, with no flags, to find twelve meters at the third speed that it tries."""

import argparse
import heapq
import os
import select
import struct
import subprocess
import sys
import termios
import time
import tomllib
import tty
from collections.abc import Sequence

from benchmarks.rig import Rig
from benchmarks.tally import note
from protocols.modbus.rtu import wrap

LIMIT = 60
CHAR_TIME = 10 / 38400
REQUEST_SIZE = 8
VALUES = {0: 229.8, 2: 230.4, 4: 231.1, 6: 4.2, 12: 940, 70: 60.01, 72: 1234.5}
INPUTS = b"".join(struct.pack(">f", VALUES.get(at, 0)) for at in range(0, 400, 2))
SCATTERED = (23, 37, 58, 61, 90, 111, 142, 150, 177, 203, 230, 247)  # The first pass over all ids meets none of these.
BUSES = {
    "ids 1-12, 20 ms": (range(1, 13), 0.02),
    "ids 1-12, 100 ms": (range(1, 13), 0.1),
    "ids 101-112, 100 ms": (range(101, 113), 0.1),
    "scattered ids, 20 ms": (SCATTERED, 0.02),
    "scattered ids, 100 ms": (SCATTERED, 0.1),
}


def _reply(request: bytes) -> bytes:
    unit, code, first, count = struct.unpack(">BBHH", request[:6])
    data = INPUTS[2 * first : 2 * (first + count)]
    if code != 4 or len(data) != 2 * count:
        return wrap(unit, bytes([code | 0x80, 2]))
    return wrap(unit, bytes([code, len(data)]) + data)


def _play(master: int, process: subprocess.Popen[bytes], ids: Sequence[int], turnaround: float) -> None:
    """Play the meters until the command ends. They hear only 38400 baud, and each byte comes at its time on a wire."""
    due: list[tuple[float, int]] = []
    sending_until = 0.0
    while process.poll() is None:
        wait = max(due[0][0] - time.perf_counter(), 0) if due else 0.02
        if select.select([master], [], [], wait)[0]:
            request, now = os.read(master, 256), time.perf_counter()
            sending_until = now + len(request) * CHAR_TIME
            is_clear = len(request) == REQUEST_SIZE and not (due and due[0][0] < sending_until)
            if is_clear and termios.tcgetattr(master)[5] == termios.B38400 and request[0] in ids:
                for at, byte in enumerate(_reply(request), 1):
                    heapq.heappush(due, (sending_until + turnaround + at * CHAR_TIME, byte))
        while due and due[0][0] <= time.perf_counter():
            at, byte = heapq.heappop(due)
            if at > sending_until:  # An adapter is deaf while it sends.
                os.write(master, bytes([byte]))


def twelve_meters(rig: Rig, options: argparse.Namespace) -> None:
    for name, (ids, turnaround) in BUSES.items():
        master, slave = os.openpty()
        tty.setraw(slave)
        command, began = [sys.executable, "-m", "bridge", "discover", os.ttyname(slave)], time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            _play(master, process, ids, turnaround)
            tables = tomllib.loads(process.communicate()[0].decode()).get("device", {})
        seconds = time.perf_counter() - began
        os.close(master)
        os.close(slave)
        found = [(each["unit"], each["baud"], each.get("profile")) for each in tables.values()]
        assert found == [(unit, 38400, "eastron-sdm630") for unit in ids], found
        note(name, seconds=seconds, ratio=seconds / LIMIT)
        print(f"  => {name}: {seconds:.1f} s, which is {seconds / LIMIT:.2f} of the minute allowed")
