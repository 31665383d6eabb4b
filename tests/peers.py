"""A pymodbus server in a process of its own. Register n holds 100 + n."""

import subprocess
import sys

from tests.rig import in_thread

_SCRIPT = """
import asyncio, ssl, sys
from pymodbus import FramerType, server
from pymodbus.simulator import DataType, SimData, SimDevice

async def main(kind, where):
    bits = [SimData(0, values=[False] * 64, datatype=DataType.BITS)]
    words = [SimData(0, values=list(range(100, 300)), datatype=DataType.REGISTERS)]
    unit = SimDevice(0, (bits, list(bits), words, list(words)))
    if kind in ("rtu", "ascii"):
        made = server.ModbusSerialServer(unit, port=where, framer=FramerType(kind), baudrate=19200)
    elif kind == "tls":
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile="ca.pem")
        context.load_cert_chain("own.pem")
        context.verify_mode = ssl.CERT_REQUIRED
        made = server.ModbusTlsServer(unit, address=("127.0.0.1", int(where)), sslctx=context)
    else:
        made = getattr(server, f"Modbus{kind.title()}Server")(unit, address=("127.0.0.1", int(where)))
    await made.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.Event().wait()

asyncio.run(main(*sys.argv[1:]))
"""


async def pymodbus_server(rig, kind, where):
    process = subprocess.Popen(
        [sys.executable, "-c", _SCRIPT, kind, str(where)], stdout=subprocess.PIPE, cwd=rig.folder
    )
    rig.closing.enter_context(process)
    rig.closing.callback(process.kill)
    assert await in_thread(process.stdout.readline) == b"ready\n"
