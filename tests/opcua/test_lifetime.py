"""The real server's process, under `fieldbridge run`."""

import os
import signal
import socket
from pathlib import Path

import trio

from tests.opcua.rig import OPEN, expose, opcua
from tests.opcua.stand_in import is_running
from tests.rig import table, until

STORE = table("[device.store]", builtin="memory", points="points.csv")


def ignores_hangups(pid):
    """Ignoring SIGHUP is the last thing that the process does before it imports the server."""
    ignored = Path(f"/proc/{pid}/status").read_text().partition("SigIgn:")[2].split()[0]
    return int(ignored, 16) >> (signal.SIGHUP - 1) & 1


async def test_a_hung_server_ends_with_a_bridge_that_is_killed(rig):
    rig.write("name,address,type\nlevel,D0,u16\n", name="points.csv")
    bridge = await rig.spawn(STORE, opcua(**OPEN), expose("store"))
    children = Path(f"/proc/{bridge.pid}/task/{bridge.pid}/children")
    await until(children.read_text)
    child = int(children.read_text())
    try:
        await until(lambda: b"launch.py" in Path(f"/proc/{child}/cmdline").read_bytes() and ignores_hangups(child))
        os.kill(child, signal.SIGSTOP)
        bridge.kill()
        await until(lambda: not is_running(child), 5)
    finally:
        if is_running(child):
            os.kill(child, signal.SIGKILL)


async def test_a_port_that_is_taken_stops_the_start(rig):
    rig.write("name,address,type\nlevel,D0,u16\n", name="points.csv")
    with socket.create_server(("127.0.0.1", rig.at["opcua"])), trio.fail_after(30):
        done = await rig.command("run", rig.write(STORE, opcua(**OPEN), expose("store")))
    assert done.returncode and f"cannot listen on 127.0.0.1:{rig.at['opcua']}" in done.stderr
