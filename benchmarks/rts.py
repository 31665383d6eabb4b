"""How long after a frame's end the bridge lets go of RTS. Run as a module, it is a bridge that notes the times.

The line is a pty, so the frame's end is computed, and a real driver's delay is not counted.
"""

import argparse
import fcntl
import os
import signal
import sys
import termios
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from typing import Any

from benchmarks.rig import ROOT, Rig, Subject, free_port
from benchmarks.tally import note

BAUD, SECONDS, ROWS = 19200, 5, 2000
_SILENCE = 3.5 * 10 / BAUD  # after which a device may answer


def lateness(rig: Rig, options: argparse.Namespace) -> None:
    port, other, log = free_port(), free_port(), rig.folder / "rts"
    line = f'protocol = "modbus-rtu"\nserial = "{rig.line(BAUD)[0]}"\nbaud = {BAUD}\nrts = "high"\n'
    beside = (
        f'[server.t]\nprotocol = "modbus-tcp"\nlisten = "127.0.0.1:{other}"\n'
        f'[device.e]\nprotocol = "modbus-tcp"\nconnect = "127.0.0.1:{rig.device().port}"'
    )
    routes = ['serve = "s"\nfrom = "d"', 'serve = "t:hr0"\nfrom = "e:hr0"\ncount = 1000']
    routes += [f'serve = "t:hr{at}"\nfrom = "e:hr{at}"' for at in range(1000, 1000 + ROWS)]
    path = rig.file(port, line + beside, routes)
    with log.open("a") as out:
        bridge = rig.start(port, sys.executable, "-m", "benchmarks.rts", "run", path, stdout=out, cwd=ROOT)

    def reload() -> None:
        for _ in range(SECONDS):
            bridge.process.send_signal(signal.SIGHUP)
            time.sleep(1)

    loads: dict[str, Callable[[], object]] = {
        "nothing else": lambda: None,
        "16 TCP clients, flat out": lambda: rig.measure(Subject(bridge.process, other), 16, SECONDS),
        f"reloads of {ROWS:,} routes": reload,
    }
    for name, load in loads.items():
        log.write_text("")
        with ThreadPoolExecutor() as pool:
            running = pool.submit(load)
            rig.measure(bridge, 1, SECONDS)
            running.result()
        late = sorted(float(each) * 1e3 for each in log.read_text().split())
        missed = sum(each > _SILENCE * 1e3 for each in late) / len(late)
        p99 = late[len(late) * 99 // 100]
        note(name, least=late[0], median=median(late), p99=p99, most=late[-1], missed=missed)
        print(
            f"  {name:26} {len(late)} frames, ms late: least {late[0]:.2f}  median {median(late):.2f}"
            f"  p99 {p99:.1f}  most {late[-1]:.1f}; {missed:.0%} past 3.5 characters"
        )


def _run_bridge() -> None:
    """A pty has no RTS, so its switching is caught on the way to the kernel."""
    from bridge.cli.main import main

    ioctl, write = fcntl.ioctl, os.write
    frame_ends: dict[int, float] = {}

    def noting_ioctl(port: Any, request: int, *rest: Any) -> Any:
        if request == termios.TIOCMBIS:
            frame_ends.setdefault(port, 0.0)
        elif request != termios.TIOCMBIC:
            return ioctl(port, request, *rest)
        elif end := frame_ends.pop(port, 0.0):
            write(1, b"%f\n" % (time.monotonic() - end))
        return 0

    def noting_write(descriptor: int, data: Any) -> int:
        if descriptor in frame_ends:
            frame_ends[descriptor] = time.monotonic() + len(data) * 10 / BAUD
        return write(descriptor, data)

    fcntl.ioctl, os.write = noting_ioctl, noting_write  # type: ignore[assignment]
    main()


if __name__ == "__main__":
    _run_bridge()
