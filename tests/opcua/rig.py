"""A bridge with an OPC UA server, for tests on either side of the pipe."""

from tests.rig import table, until

OPEN = {"security": ["none"], "anonymous": "write"}


def opcua(**keys):
    """The table [opcua], on the port `$opcua`. `opcua(**OPEN)` needs neither certificates nor users."""
    return table("[opcua]", **{"listen": "127.0.0.1:$opcua"} | keys)


def expose(source, **keys):
    return table("[[expose]]", from_=source, **keys)


def url(rig):
    return f"opc.tcp://127.0.0.1:{rig.at['opcua']}"


def service(rig):
    (found,) = (each for each in rig.bridge.services.values() if each.health and each.health.name == "opcua")
    return found


async def until_serving(rig):
    """For a bridge from `rig.start`."""
    await until(lambda: service(rig).health.state == "up", 60)


async def until_logged_serving(process, times=1):
    """For a bridge from `rig.spawn`."""
    await until(lambda: process.log.read_text().count("serves OPC UA at") >= times, 60)
