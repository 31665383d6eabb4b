"""The server as node-opcua's client sees it. That stack shares no code with asyncua. `make second-stack` installs it.

Each of the two takes seconds to start, so one test goes through a user's whole first day.
"""

import json
import os
import re
import struct
import subprocess
from pathlib import Path

import pytest
import trio
from cryptography import x509

from bridge.users import editing
from bridge.users.file import ROLES
from tests.fakes import FakeModbus
from tests.rig import device, in_thread, need, table

FOLDER = Path(__file__).with_name("second_stack")
POLICIES = ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"]
PASSWORD = "긴 암호 for the test"
POINTS = """name,address,type,scale,unit,comment,states,writable
level,hr0,u16,,%,탱크 수위,,
signed,hr1,i16,,,,,
total,hr2,u32,,,,,
flow,hr4,f32,,,,,
volts,hr6,u16,0.1,V,,,true
label,hr7,string(4),,,,,
mode,hr9,u16,,,,0=stop;5=run,
setpoint,hr10,u16,,,,,true
running,coil0,bool,,,,0=off;1=on,
"""
NAMES = [row.split(",")[0] for row in POINTS.splitlines()[1:]]
CLIENT_CERTIFICATE = (
    "req -x509 -newkey rsa:2048 -nodes -keyout client-key.pem -out client.pem -subj /CN=second-stack"
    " -addext subjectAltName=URI:urn:second-stack,IP:127.0.0.1 -addext extendedKeyUsage=clientAuth"
    " -addext keyUsage=digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"
)


class ClientError(Exception):
    pass


class SecondStack:
    """`await stack.read(...)` runs that command of client.js."""

    def __init__(self, rig):
        if not (FOLDER / "node_modules").is_dir():
            (pytest.fail if os.environ.get("CI") else pytest.skip)("node-opcua is not installed: make second-stack")
        subprocess.run([need("openssl"), *CLIENT_CERTIFICATE.split()], cwd=rig.folder, check=True, capture_output=True)
        self._process = subprocess.Popen(
            [need("node"), FOLDER / "client.js"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=rig.folder,
            env=os.environ | {"HOME": str(rig.folder), "XDG_CONFIG_HOME": str(rig.folder)},
        )
        rig.closing.enter_context(self._process)
        rig.closing.callback(self._process.kill)

    def __getattr__(self, command):
        async def ask(*arguments):
            self._process.stdin.write(json.dumps([command, *arguments]).encode() + b"\n")
            self._process.stdin.flush()
            answer = json.loads(await in_thread(self._process.stdout.readline))
            if "error" in answer:
                raise ClientError(answer["error"])
            return answer["result"]

        return ask


def node(point):
    return f"ns=2;s=plc.{point}"


def settings(*points):
    return (
        device("plc", points="points.csv", timeout="1s"),
        table("[opcua]", listen="127.0.0.1:$opcua", security=["encrypt", "sign"], users_file="users"),
        table("[[expose]]", from_="plc", points=list(points), every="100ms", writable=["setpoint", "volts"]),
    )


async def eventually(ask, is_right):
    with trio.move_on_after(40):
        answer = await ask()
        while not is_right(answer):
            await trio.sleep(0.05)
            answer = await ask()
        return answer
    raise AssertionError(f"the last answer was {answer}")


async def check_discovery(stack, url):
    async def discover():
        try:
            return await stack.discover(url)
        except ClientError as error:
            if "ECONNREFUSED" not in str(error):
                raise

    found = await eventually(discover, bool)
    offered = {(each["policy"], each["mode"]) for each in found["endpoints"]}
    assert offered == {(policy, mode) for policy in POLICIES for mode in ("Sign", "SignAndEncrypt")}
    assert all(each["logins"] == ["UserName"] and each["url"].rstrip("/") == url for each in found["endpoints"])
    certificate = x509.load_der_x509_certificate(bytes.fromhex(found["certificate"]))
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.UniformResourceIdentifier) == found["servers"]
    assert "127.0.0.1" in map(str, names.get_values_for_type(x509.IPAddress))


async def check_trust_and_login(rig, stack, url):
    with pytest.raises(ClientError, match="rejected by server"):  # node-opcua only logs the reason.
        await stack.connect(url, POLICIES[0], "SignAndEncrypt", "kim", PASSWORD)
    (refused,) = [line for line in (await rig.shell("certificates")).splitlines() if "second-stack" in line]
    await rig.shell("trust " + re.search(r"\b[0-9A-Fa-f]{8,}\b", refused)[0])
    for policy, mode in [(POLICIES[0], "Sign"), *((policy, "SignAndEncrypt") for policy in POLICIES)]:
        assert (await stack.connect(url, policy, mode, "kim", PASSWORD))[2] == "urn:fieldbridge"
        assert await stack.read("i=2259") == ["Good", "Int32", 0]  # The server's state is Running.
    with pytest.raises(ClientError, match=r"BadUserAccessDenied|BadIdentityTokenRejected"):
        await stack.connect(url, POLICIES[0], "SignAndEncrypt", "kim", "not the password")


async def check_nodes(stack):
    assert "plc" in (await stack.browse("i=85", 0))[0]
    assert await stack.browse("ns=2;s=plc", 3) == [NAMES[:3], NAMES[3:6], NAMES[6:8]]
    await eventually(lambda: stack.read(node("level")), lambda read: read[0] == "Good")
    for point, kind, type_id, value in [
        ("level", "UInt16", 5, 50),
        ("signed", "Int16", 4, -2),
        ("total", "UInt32", 7, 0x10002),
        ("flow", "Float", 10, 1.5),
        ("volts", "Double", 11, 230.5),
        ("label", "String", 12, "PUMP"),
        ("mode", "UInt16", 5, 5),
    ]:
        assert await stack.read(node(point)) == ["Good", kind, value]
        assert (await stack.read(node(point), "DataType"))[2] == f"ns=0;i={type_id}"
    assert (await stack.read(node("level"), "Description"))[2]["text"] == "탱크 수위"
    unit = await stack.property(node("volts"), "EngineeringUnits")
    assert (unit["displayName"]["text"], unit["unitId"]) == ("V", int.from_bytes(b"VLT"))
    states = await stack.property(node("mode"), "EnumValues")
    assert [(each["value"], each["displayName"]["text"]) for each in states] == [([0, 0], "stop"), ([0, 5], "run")]


async def check_writes(stack, plc):
    asked = len(plc.asked)
    assert await stack.write(node("setpoint"), "UInt16", 77) == "Good"
    assert plc.words[10] == 77
    assert await stack.write(node("level"), "UInt16", 1) == "BadNotWritable"
    assert await stack.write(node("setpoint"), "String", "1") == "BadTypeMismatch"
    assert await stack.write(node("volts"), "Double", 7000) == "BadOutOfRange"
    assert len([pdu for pdu in plc.asked[asked:] if pdu[0] in (6, 16)]) == 1
    plc.holes.add(10)
    assert await stack.write(node("setpoint"), "UInt16", 78) == "BadDeviceFailure"
    plc.holes.clear()
    await eventually(lambda: stack.read(node("level")), lambda read: read[0] == "Good")


async def hears(stack, change):
    return await eventually(lambda: stack.heard(node("level")), lambda heard: heard[-1:] == [change])


async def check_deadband(stack, plc):
    await stack.subscribe(node("level"), 5)
    await hears(stack, ["Good", 50])
    for plc.words[0] in (53, 56):  # Each step is within the deadband, but the two together are not.
        await eventually(lambda: stack.read(node("level")), lambda read: read[2] == plc.words[0])
    plc.mute = True
    await hears(stack, ["BadNoCommunication", None])
    plc.mute = False
    heard = await hears(stack, ["Good", 56])
    assert heard == [["Good", 50], ["Good", 56], ["BadNoCommunication", None], ["Good", 56]]


async def check_reload(rig, stack, plc):
    """The client never reconnects, so all of this is in the session that it had."""
    await rig.reload(*settings(*[name for name in NAMES if name != "flow"]))
    await eventually(lambda: stack.read(node("running")), lambda read: read == ["Good", "Boolean", False])
    assert (await stack.property(node("running"), "TrueState"))["text"] == "on"
    assert (await stack.read(node("flow")))[0] == "BadNodeIdUnknown"
    plc.words[0] = 90
    assert (await hears(stack, ["Good", 90]))[4:] == [["Good", 90]]


async def test_node_opcua_discovers_logs_in_browses_writes_and_subscribes(rig):
    stack, plc = SecondStack(rig), await rig.listen("plc", FakeModbus())
    plc.words[:10] = struct.unpack(">10H", struct.pack(">HhIfH4sH", 50, -2, 0x10002, 1.5, 2305, b"PUMP", 5))
    (rig.folder / "points.csv").write_text(POINTS)
    for name, role in (("kim", "operate"), ("lee", "view")):
        editing.add(rig.folder / "users", name, ROLES[role], PASSWORD)
    await rig.start(*settings(*NAMES[:-1]))
    url = f"opc.tcp://127.0.0.1:{rig.at['opcua']}"

    await check_discovery(stack, url)
    await check_trust_and_login(rig, stack, url)
    await stack.connect(url, POLICIES[1], "SignAndEncrypt", "lee", PASSWORD)
    await check_nodes(stack)
    assert await stack.write(node("setpoint"), "UInt16", 1) == "BadUserAccessDenied"
    await stack.connect(url, POLICIES[2], "SignAndEncrypt", "kim", PASSWORD)
    await check_writes(stack, plc)
    await check_deadband(stack, plc)
    await check_reload(rig, stack, plc)
    await stack.disconnect()
