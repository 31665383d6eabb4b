"""The other processes of the OPC UA benchmark: `device PORT`, `bare PORT FOLDER` and `subscriber PORT FOLDER`."""

import asyncio
import logging
import struct
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

DEVICES, POINTS = 100, 100
CHANGING = 20  # So many devices, the first ones, change every point at every poll.
_MOST_POLLS = 100_000


def value_of(device: int, point: int, polls: int) -> int:
    """A value says whose it is and how often it has changed, so that a wrong or lost one shows."""
    return (device * POINTS + point) * _MOST_POLLS + (polls if device <= CHANGING else 0)


def points_of(devices: int) -> list[tuple[int, int]]:
    return [(device, point) for device in range(1, devices + 1) for point in range(POINTS)]


async def device(port: int) -> None:
    """Modbus TCP, with a unit for each device. A point is a u32."""
    polls: Counter[tuple[int, int]] = Counter()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                number, _, _, unit, function, first, words = struct.unpack(">3H2B2H", await reader.readexactly(12))
                polls[unit, first] += 1
                values = [value_of(unit, at, polls[unit, first]) for at in range(first // 2, (first + words) // 2)]
                header = struct.pack(">3H3B", number, 0, 3 + 2 * words, unit, function, 2 * words)
                writer.write(header + struct.pack(f">{len(values)}I", *values))

    await (await asyncio.start_server(answer, "127.0.0.1", port)).serve_forever()


async def bare(port: int, folder: Path) -> None:
    """asyncua as its manual uses it, with the same nodes and the same changes, and no devices to poll."""
    from asyncua import Server, ua

    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    await server.load_certificate(folder / "peer.pem")
    await server.load_private_key(folder / "peer-key.pem")
    space = await server.register_namespace("urn:fieldbridge")
    for number in range(1, DEVICES + 1):
        parent = await server.nodes.objects.add_folder(ua.NodeId(f"m{number}", space), f"m{number}")
        for point in range(POINTS):
            node = ua.NodeId(f"m{number}.p{point}", space)
            await parent.add_variable(node, f"p{point}", value_of(number, point, 0), ua.VariantType.UInt32)
    async with server:
        began = time.monotonic()
        for turn in range(CHANGING * _MOST_POLLS):
            await asyncio.sleep(began + turn / CHANGING - time.monotonic())
            number = turn % CHANGING + 1
            for point in range(POINTS):
                value = ua.Variant(value_of(number, point, turn // CHANGING + 1), ua.VariantType.UInt32)
                await server.write_attribute_value(ua.NodeId(f"m{number}.p{point}", space), ua.DataValue(value))


async def subscriber(port: int, folder: Path) -> None:
    """Checks every point by a read, then prints each change: when it came, the node, the status and the value."""
    from asyncua import Client

    client = Client(f"opc.tcp://127.0.0.1:{port}", timeout=60, watchdog_intervall=60)
    client.application_uri = "urn:peer"
    await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{folder}/peer.pem,{folder}/peer-key.pem")

    class Printer:
        def datachange_notification(self, node, value, data) -> None:
            print(time.time(), node.nodeid.Identifier, data.monitored_item.Value.StatusCode.value, value)

    async with client:
        space = await client.get_namespace_index("urn:fieldbridge")
        points = points_of(DEVICES)
        nodes = [client.get_node(f"ns={space};s=m{number}.p{point}") for number, point in points]
        for at in range(0, len(nodes), 1000):
            values = await client.read_values(nodes[at : at + 1000])
            for point, value in zip(points[at : at + 1000], values, strict=True):
                if value is None or value_of(*point, value % _MOST_POLLS) != value:
                    sys.exit(f"device and point {point} read as {value}")
        subscription = await client.create_subscription(250, Printer())
        for at in range(0, CHANGING * POINTS, 1000):
            await subscription.subscribe_data_change(nodes[at : at + 1000], queuesize=100, sampling_interval=0)
        while True:
            sys.stdout.flush()
            await asyncio.sleep(0.2)


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    role = {"device": device, "bare": bare, "subscriber": subscriber}[sys.argv[1]]
    asyncio.run(role(int(sys.argv[2]), *map(Path, sys.argv[3:])))
