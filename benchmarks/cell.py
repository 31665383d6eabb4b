"""Handshakes and changes of address, timed by the Modbus devices that see them.

A handshake runs from the rise of the trigger, at a random moment, until `done` is set in the PLC. The run fails if
`done` comes before the data is in the target or in the spool's files. For a change of address, the one in use goes on
accepting connections and stops replying. That time runs from the first request that it ignores until a value from the
other address is in the transfer's target.
"""

import argparse
import math
import random
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from statistics import median

from pymodbus.client import ModbusTcpClient

from benchmarks.plant import table
from benchmarks.rig import Rig, free_port
from benchmarks.tally import note

TRANSACTION, PERIOD, TIMEOUT = 0.02, 0.1, 1.0  # In seconds. The timeout is the default.
TRIGGER, DONE, FAILED = 0, 1, 2
WORDS = 20


class Device:
    """A Modbus TCP device. It acts in the middle of a transaction, as if request and reply were equally slow."""

    def __init__(self, rig: Rig) -> None:
        self.words, self.coils = [0] * WORDS, [0] * 8
        self.changed_at = 0.0  # When a write last changed something.
        self.is_mute = False  # It accepts connections and requests, but does nothing.
        self.first_ignored = math.inf
        self._listener = rig.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port: int = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, peer: socket.socket) -> None:
        with suppress(OSError), peer, peer.makefile("rb") as stream:
            while len(head := stream.read(7)) == 7:
                request = stream.read(int.from_bytes(head[4:6]) - 1)
                if self.is_mute:
                    self.first_ignored = min(self.first_ignored, time.monotonic())
                    continue
                time.sleep(TRANSACTION / 2)
                reply = self._execute(request)
                time.sleep(TRANSACTION / 2)
                peer.sendall(head[:4] + struct.pack(">HB", len(reply) + 1, head[6]) + reply)

    def _execute(self, request: bytes) -> bytes:
        function, first, count = struct.unpack_from(">BHH", request)
        if function == 1:
            return bytes([1, 1, sum(bit << at for at, bit in enumerate(self.coils[first : first + count]))])
        if function == 3:
            return struct.pack(f">BB{count}H", 3, 2 * count, *self.words[first : first + count])
        if function == 5:
            self._write(self.coils, first, [count >> 15])
        elif function == 6:
            self._write(self.words, first, [count])
        elif function == 15:
            self._write(self.coils, first, [request[6] >> at & 1 for at in range(count)])
        elif function == 16:
            self._write(self.words, first, list(struct.unpack(f">{count}H", request[6:])))
        else:
            return bytes([function | 0x80, 1])
        return request[:5]

    def _write(self, memory: list[int], first: int, values: list[int]) -> None:
        if memory[first : first + len(values)] != values:
            self.changed_at = time.monotonic()
            memory[first : first + len(values)] = values

    def transaction_time(self) -> float:
        """As a client that asks it directly finds it."""
        times = []
        with ModbusTcpClient("127.0.0.1", port=self.port) as client:
            for _ in range(25):
                began = time.monotonic()
                client.read_holding_registers(0, count=WORDS)
                times.append(time.monotonic() - began)
        return median(times)


def _until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"waited 30 s for {what}")
        time.sleep(0.002)


def _device(name: str, connect: object, **keys: object) -> str:
    return table(f"[device.{name}]", protocol="modbus-tcp", connect=connect, **keys)


def _start(rig: Rig, *tables: str) -> Callable[[], None]:
    """Gives a function that ends the bridge."""
    (path := rig.folder / "cell.toml").write_text("".join(tables))
    with (log := rig.folder / "cell.log").open("w") as out:
        process = rig.spawn(sys.executable, "-m", "bridge", "run", path, stderr=out, cwd=rig.source)
    _until(lambda: "ready\n" in log.read_text() or process.poll() is not None, "the bridge")
    if process.poll() is not None:
        raise RuntimeError(log.read_text())

    def end() -> None:
        process.terminate()
        process.wait()

    return end


def _report(name: str, times: list[float], limit: float) -> None:
    middle, longest = median(times), max(times)
    word = "within it" if longest <= limit else "FALLS SHORT"
    note(name, median_ms=middle * 1e3, longest_ms=longest * 1e3, limit_ms=limit * 1e3, ratio=longest / limit)
    print(
        f"  => {name}: {len(times)} times, median {middle * 1e3:.0f} ms, longest {longest * 1e3:.0f} ms, "
        f"{longest / limit:.3f}x the limit of {limit * 1e3:.0f} ms: {word}"
    )


def _give_records(plc: Device, seconds: float, has_arrived: Callable[[], bool]) -> list[float]:
    """Play the PLC's side. Gives the time from each rise of the trigger to `done`."""
    times: list[float] = []
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(random.uniform(PERIOD, 2 * PERIOD))  # So the trigger rises at any moment of the period.
        plc.words[:] = [len(times) + 1] * WORDS
        began, plc.coils[TRIGGER] = time.monotonic(), 1
        _until(lambda: plc.coils[DONE] or plc.coils[FAILED], "done")
        if plc.coils[FAILED] or not has_arrived():
            raise RuntimeError(f"record {len(times) + 1} has failed, or done came before its data")
        times.append(plc.changed_at - began)
        plc.coils[TRIGGER] = 0
        _until(lambda: not plc.coils[DONE], "done to be cleared")
    return times


def handshake(rig: Rig, options: argparse.Namespace) -> None:
    plc, mes = Device(rig), Device(rig)
    limit = PERIOD + 4 * plc.transaction_time()
    bits = {"trigger": f"plc:coil{TRIGGER}", "done": f"plc:coil{DONE}", "failed": f"plc:coil{FAILED}"}
    keys = {"every": f"{PERIOD}s", **bits}

    copy = table("[[transfer]]", from_="plc:hr0", to="mes:hr0", count=WORDS, **keys)
    end = _start(rig, _device("plc", plc.address), _device("mes", mes.address), copy)
    _report("a transfer", _give_records(plc, options.watch, lambda: mes.words == plc.words), limit)
    end()

    (rig.folder / "record.csv").write_text("name,address\n" + "".join(f"w{at},hr{at}\n" for at in range(WORDS)))
    no_broker = table("[mqtt]", connect=f"127.0.0.1:{free_port()}", prefix="cell", spool="spool.db")
    publish = table("[[publish]]", from_="plc", **keys)
    end = _start(rig, _device("plc", plc.address, points="record.csv"), no_broker, publish)

    def is_in_the_spool() -> bool:
        wanted = b'"w0":%d,' % plc.words[0]
        return any(wanted in each.read_bytes() for each in rig.folder.glob("spool.db*"))

    _report("a record for MQTT", _give_records(plc, options.watch, is_in_the_spool), limit)
    end()


def change_of_address(rig: Rig, options: argparse.Namespace) -> None:
    pair, target = [Device(rig), Device(rig)], Device(rig)
    for number, each in enumerate(pair, 1):
        each.words[0] = number
    copy = table("[[transfer]]", from_="plc:hr0", to="target:hr0", every=f"{PERIOD}s")
    plc = _device("plc", [each.address for each in pair], timeout=f"{TIMEOUT}s")
    end = _start(rig, plc, _device("target", target.address), copy)
    _until(lambda: target.words[0], "the first value")
    times: list[float] = []
    while sum(times) < options.watch:
        time.sleep(random.uniform(1, 1 + PERIOD))
        old, new = pair if target.words[0] == 1 else pair[::-1]
        old.first_ignored, old.is_mute = math.inf, True
        _until(lambda: target.words[0] == new.words[0], "a value from the other address")  # noqa: B023
        times.append(target.changed_at - old.first_ignored)
        old.is_mute = False
    _report("a change of address", times, 3 * TIMEOUT)
    end()
