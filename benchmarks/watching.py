"""The longest that a client waits while a large plant is watched or reloaded.

The client asks every millisecond, and a run is the median of three rounds.
"""

import argparse
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from statistics import median

from benchmarks.plant import Plant
from benchmarks.rig import PEER_CORE, Rig, free_port
from benchmarks.tally import note

ROWS, ROUNDS = 10_000, 3
_READ = bytes.fromhex("0001 0000 0006 01 03 0000 0001")
_GET = """
import http.client, sys
from concurrent.futures import ThreadPoolExecutor
def get(path):
    connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]))
    connection.request("GET", path)
    assert (reply := connection.getresponse()).status == 200
    while reply.read(65536): pass
list(ThreadPoolExecutor(64).map(get, sys.argv[2:]))
"""


def _plants(rig: Rig) -> dict[str, str]:
    port = Plant(rig, 1000).port
    meters = "".join(
        f'[device.meter{at}]\nprotocol = "modbus-tcp"\nconnect = "127.1.{at >> 8}.{at & 255}:{port}"\n'
        for at in range(1, 1001)
    )
    copy = '[[transfer]]\nfrom = "{}"\nto = "m:hr{}"\nevery = "60s"\n'
    return {
        "routes": "".join(f'[[route]]\nserve = "s:hr{at}"\nfrom = "m:hr{at}"\n' for at in range(1, ROWS)),
        "transfers": "".join(copy.format(f"m:hr{ROWS + at}", at) for at in range(ROWS)),
        "transfers from 1,000 devices": meters
        + "".join(copy.format(f"meter{1 + at % 1000}:ir{at // 1000}", at) for at in range(ROWS)),
    }


def _longest_wait(rig: Rig, client: socket.socket, commands: list[list[object]], typed: str) -> float:
    """Of a client that asks without pause until the commands have ended."""
    (script := rig.folder / "typed").write_text(typed)
    with ExitStack() as files:
        running = [
            rig.spawn(*each, core=PEER_CORE, stdin=files.enter_context(script.open()), stdout=subprocess.DEVNULL)
            for each in commands
        ]
    longest = 0.0
    while any(each.poll() is None for each in running):
        began = time.perf_counter()
        client.sendall(_READ)
        if client.recv(64)[7:9] != b"\x03\x02":
            raise RuntimeError("a wrong answer")
        longest = max(longest, time.perf_counter() - began)
        time.sleep(0.001)
    if any(each.returncode for each in running):
        raise RuntimeError(f"{commands[0]} failed")
    return longest


def _watch(rig: Rig, plant: str, rows: str, rounds: int) -> None:
    port, web = free_port(), free_port()
    path = rig.folder / "watched.toml"
    text = (
        f'[server.s]\nprotocol = "modbus-tcp"\nlisten = "127.0.0.1:{port}"\n[device.m]\nbuiltin = "memory"\n'
        f'[web]\nlisten = "127.0.0.1:{web}"\n[console]\nsocket = "{path}.sock"\n'
        f'[[route]]\nserve = "s:hr0"\nfrom = "m:hr0"\n{rows}'
    )
    path.write_text(text)
    bridge = rig.start(port, sys.executable, "-m", "bridge", "run", path)
    get: list[object] = [sys.executable, "-c", _GET, web]
    console: list[object] = [sys.executable, "-m", "bridge", "console", "--socket", f"{path}.sock"]
    looking = "status\nroutes\nclients\nexplain s:hr0\n"
    with socket.create_connection(("127.0.0.1", port)) as client:
        _longest_wait(rig, client, [["sleep", 8]], "")  # it listens before it has finished starting
        for name, limit, commands, typed in (
            ("nothing", 0.1, [["sleep", 1]], ""),
            ("scrape", 0.1, [[*get, "/metrics"]], ""),
            ("page", 0.1, [[*get, "/", "/api/page", "/api/status", "/healthz"]], ""),
            ("console", 0.1, [console], looking),
            (
                "8 scrapes, 8 pages, 4 consoles",
                0.1,
                [[*get, *["/metrics", "/api/status"] * 8], *[console] * 4],
                looking,
            ),
            ("reload", 0.25, [console], "reload\n"),
        ):
            waits = []
            for turn in range(rounds):
                path.write_text(f'{text}name = "round {turn}"\n')  # so that a reload has a row to change
                waits.append(_longest_wait(rig, client, commands, typed))
            wait = median(waits)
            note(f"{plant}, {name}", ms=wait * 1000, worst_ms=max(waits) * 1000)
            figures = f"{wait * 1000:.0f} ms, {wait / limit:.2f} of the limit; at worst {max(waits) * 1000:.0f} ms"
            print(f"  => {name}: {figures}", flush=True)
    bridge.process.kill()
    bridge.process.wait()


def longest_waits(rig: Rig, options: argparse.Namespace) -> None:
    for name, rows in _plants(rig).items():
        print(f"  {ROWS:,} {name}", flush=True)
        _watch(rig, name, rows, min(options.rounds, ROUNDS))
