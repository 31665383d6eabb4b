"""The MELSEC server, asked with frames that are built without the product's code."""

import socket
import struct

import pytest
import trio

from protocols.melsec.server import MelsecFace
from protocols.model import Fault
from tests.fakes import Fake, FakeModbus, FakePlc
from tests.rig import STORE, device, route, server
from tests.wire import Failed, hx

OWN = "00 FF FF 03 00"
READ_D100 = "50 00 00 FF FF 03 00 0C 00 10 00 01 04 00 00 64 00 00 A8 02 00"
D100_IS = "D0 00 00 FF FF 03 00 06 00 00 00 34 12 02 00"
READ_SD203 = "0104 0000 CB0000A9 0100"


def framed(body, start="50 00", to=OWN):
    return hx(start) + hx(to) + struct.pack("<HH", len(hx(body)) + 2, 16) + hx(body)


async def ask(peer, body):
    """The reply's data, or its end code. The nine bytes after an end code are checked."""
    await peer.send(framed(body))
    head = await peer.take(11)
    assert head[:7] == hx("D0 00" + OWN)
    length, end_code = struct.unpack("<HH", head[7:])
    data = await peer.take(length - 2)
    assert not end_code or data == hx(OWN) + hx(body)[:4].ljust(4, b"\0")
    return Failed(end_code) if end_code else data


def batch(command, subcommand, point, count, data=b""):
    return struct.pack("<HH", command, subcommand) + hx(point) + struct.pack("<H", count) + data


class Recorder(Fake):
    """A MELSEC PLC that confirms every write, reads `word` everywhere, and refuses all if it has an `end_code`."""

    word = end_code = 0

    async def answer(self, peer):
        start = await peer.take(2)
        head = await peer.take(11 if start[0] == 0x54 else 7)
        body = (await peer.take(int.from_bytes(head[-2:], "little")))[2:]
        self.note(body)
        data = struct.pack("<H", self.word) * body[-2] if body[:4] == hx("0104 0000") else b""
        if self.end_code:
            data = hx(OWN) + body[:4]
        return bytes([start[0] | 0x80, 0]) + head[:-2] + struct.pack("<HH", len(data) + 2, self.end_code) + data

    @property
    def writes(self):
        return [body for body in self.asked if body[1] != 0x04]


async def on_memory(rig, cpu="q", **keys):
    await rig.start(STORE, server("hmi", "melsec", cpu=cpu, **keys), route("hmi", "store"))
    return await rig.connect("hmi")


async def test_the_frames_of_the_manuals(rig):
    hmi = await on_memory(rig)
    assert await ask(hmi, "0114 0000 640000A8 0200 3412 0200") == b""
    await hmi.expect(READ_D100, D100_IS)
    await hmi.expect("54 00 CD AB 00 00" + READ_D100[5:], "D4 00 CD AB 00 00" + D100_IS[5:])
    await hmi.expect(framed("0104 0000 FFFFFFA8 0200"), "D0 00 00 FF FF 03 00 0B 00 56 C0 00 FF FF 03 00 01 04 00 00")
    assert await ask(hmi, "0114 0100 110000 90 0300 1010") == b""  # M17 to M19 are on, off, on.
    assert await ask(hmi, "0104 0100 110000 90 0300") == hx("1010")
    assert await ask(hmi, "0104 0000 100000 90 0100") == hx("0A00")
    assert await ask(hmi, "0304 0000 0101 11000090 640000A8") == hx("0500 3412 0200")
    assert await ask(hmi, "0604 0000 0101 640000A8 0200 10000090 0100") == hx("3412 0200 0A00")
    assert await ask(hmi, "1906 0000 0300 414243") == hx("0300 414243")
    assert await ask(hmi, "0101 0000") == b"FIELDBRIDGE     \x41\0"


REFUSED = [
    ("q", 0xC059, "9999 0000"),
    ("q", 0xC059, "0104 8000 000000A8 0100"),
    ("q", 0xC059, "0304 0100 0100 00000090"),
    *((cpu, 0xC059, "0104 0200 00000000A800 0100") for cpu in ("q", "l", "fx5")),
    ("q", 0xC05B, "0104 0000 000000B0 0100"),
    ("iq-r", 0xC05B, "0104 0200 00000000A801 0100"),
    ("fx5", 0xC05C, "0104 0100 00000094 0100"),
    ("q", 0xC05C, "0104 0100 000000A8 0100"),
    ("q", 0xC05C, "0114 0100 000000A8 0100 10"),
    ("q", 0xC05C, "0214 0100 02 00000090 01 000000A8 01"),
    ("q", 0xC05C, "0304 0000 0100 000000C1"),
    ("iq-r", 0xC056, "0104 0200 00000001A800 0100"),
    ("q", 0xC056, "0214 0000 0101 000000A8 0100 FFFFFFA8 01000000"),
    ("q", 0xC051, "0104 0100 00000090 0000"),
    ("q", 0xC052, "0104 0000 000000A8 0000"),
    ("q", 0xC053, "0214 0100 00"),
    ("q", 0xC054, "0304 0000 0000"),
    ("q", 0xC060, "0114 0100 00000090 0200 12"),
    ("q", 0xC060, "0214 0100 02 00000090 01 01000090 10"),
    ("iq-r", 0xC060, "0214 0300 01 000000009000 0101"),
    ("q", 0xC061, ""),
    ("q", 0xC061, "0104"),
    ("q", 0xC061, "0104 0000 000000A8 01"),
    ("q", 0xC061, "0104 0000 000000A8 0100 00"),
    ("q", 0xC061, "0114 0000 000000A8 0200 0100"),
    ("q", 0xC061, "0114 0000 000000A8 0100 0100 0200"),
    ("q", 0xC061, "0114 0100 00000090 0300 11"),
    ("q", 0xC061, "0614 0000 0200 000000A8 0100 0100"),
    ("q", 0xC061, "1906 0000 0300 4142"),
]


def end_code(cpu, body):
    codec = MelsecFace(cpu=cpu).codec(lambda unit: True)
    (frame,) = codec.framer.feed(framed(body))
    request = codec.decode(frame)
    if not isinstance(request.fault, Fault):
        return 0
    reply = codec.encode(frame, request, request.fault)
    assert not request.operations and not request.native
    assert reply[:9] + reply[11:] == hx("D0 00" + OWN + "0B 00" + OWN) + hx(body)[:4].ljust(4, b"\0")
    return int.from_bytes(reply[9:11], "little")


@pytest.mark.parametrize(("cpu", "code", "body"), REFUSED)
def test_a_bad_request_gets_its_end_code(cpu, code, body):
    assert end_code(cpu, body) == code


@pytest.mark.parametrize(
    ("cpu", "most", "code", "make"),
    [
        ("q", 960, 0xC052, lambda n: batch(0x0401, 0, "000000A8", n)),
        ("q", 960, 0xC052, lambda n: batch(0x1401, 0, "00000090", n, bytes(2 * n))),
        ("l", 7168, 0xC051, lambda n: batch(0x1401, 1, "00000090", n, bytes((n + 1) // 2))),
        ("iq-r", 7168, 0xC051, lambda n: batch(0x0401, 3, "000000009000", n)),
        ("fx5", 3584, 0xC051, lambda n: batch(0x0401, 1, "00000090", n)),
        ("q", 192, 0xC054, lambda n: hx(f"0304 0000 {n - 1:02X} 01" + "000000A8" * n)),
        ("iq-r", 96, 0xC054, lambda n: hx(f"0304 0200 {n:02X} 00" + "00000000A800" * n)),
        ("q", 160, 0xC054, lambda n: hx(f"0214 0000 {n:02X} 00" + "000000A8 0000" * n)),
        ("q", 137, 0xC054, lambda n: hx(f"0214 0000 00 {n:02X}" + "000000A8 00000000" * n)),
        ("iq-r", 80, 0xC054, lambda n: hx(f"0214 0200 {n:02X} 00" + "00000000A800 0000" * n)),
        ("q", 188, 0xC053, lambda n: hx(f"0214 0100 {n:02X}" + "00000090 01" * n)),
        ("iq-r", 94, 0xC053, lambda n: hx(f"0214 0300 {n:02X}" + "000000009000 0100" * n)),
        ("q", 120, 0xC052, lambda n: hx(f"0604 0000 {n:02X} 00" + "000000A8 0100" * n)),
        ("q", 959, 0xC052, lambda n: hx("0604 0000 0200 000000A8 0100 000000B4") + struct.pack("<H", n)),
        ("q", 956, 0xC052, lambda n: batch(0x1406, 0, "0100 000000A8", n, bytes(2 * n))),
    ],
)
def test_each_limit_is_exact(cpu, most, code, make):
    assert (end_code(cpu, make(most)), end_code(cpu, make(most + 1))) == (0, code)


async def test_split_and_joined_frames_are_answered_in_order(rig):
    hmi = await on_memory(rig)
    for byte in framed("0114 0000 640000A8 0200 3412 0200", "54 00 01 00 00 00"):
        await hmi.send(bytes([byte]))
        await trio.sleep(0.001)
    assert await hmi.take(15) == hx("D4 00 01 00 00 00" + OWN + "02 00 00 00")
    refused = "D0 00" + OWN + "0B 00 59 C0" + OWN + "99 99 00 00"
    await hmi.expect(hx(READ_D100) + framed("9999 0000") + hx(READ_D100), D100_IS + refused + D100_IS)


@pytest.mark.parametrize("garbage", [b"GET / HTTP/1.1\r\n", b"500000FF03FF000018", hx("50 00" + OWN + "FF FF")])
async def test_garbage_ends_only_its_own_connection(rig, garbage):
    hmi = await on_memory(rig)
    other = await rig.connect("hmi")
    await other.send(garbage + framed("0114 0000 000000A8 0100 0100"))
    with pytest.raises(EOFError):
        await other.take(1)
    assert await ask(hmi, "0104 0000 000000A8 0100") == bytes(2)


async def test_a_datagram_is_one_whole_frame(rig):
    await rig.start(STORE, server("hmi", "melsec", cpu="q", listen="udp://127.0.0.1:$hmi"), route("hmi", "store"))
    with trio.socket.socket(type=socket.SOCK_DGRAM) as sock:
        await sock.connect(("127.0.0.1", rig.at["hmi"]))
        await sock.send(b"noise")
        await sock.send(framed("0114 0000 000000A8 0100 0100 0200")[:-2])
        assert await sock.recv(4096) == hx("D0 00" + OWN + "0B 00 61 C0" + OWN + "01 14 00 00")
        await sock.send(framed(batch(0x0401, 0, "000000A8", 960)))
        assert await sock.recv(4096) == hx("D0 00" + OWN + "82 07 00 00") + bytes(1920)


async def test_another_station_is_not_served_in_its_place(rig):
    hmi, other = await on_memory(rig), "01 02 E0 03 05"
    write = framed("0114 0000 000000A8 0100 0100", "54 00 07 00 00 00", to=other)
    await hmi.expect(write, "D4 00 07 00 00 00" + other + "0B 00 5F C0" + other + "01 14 00 00")
    assert await ask(hmi, "0104 0000 000000A8 0100") == bytes(2)


async def test_a_read_only_server_refuses_every_kind_of_write(rig):
    hmi = await on_memory(rig, read_only=True)
    for body in (
        "0114 0000 00000090 0100 0100",
        "0114 0100 00000090 0100 10",
        "0214 0000 0100 00000090 0100",
        "0214 0100 01 00000090 01",
        "0614 0000 0001 00000090 0100 0100",
    ):
        assert await ask(hmi, body) == 0xC062
    assert await ask(hmi, "0104 0000 00000090 0100") == bytes(2)


async def test_routes_and_their_devices_fail_with_end_codes(rig, virtual_time):
    meter = await rig.listen("meter", FakeModbus())
    await rig.start(
        server("hmi", "melsec", cpu="q"),
        device("meter"),
        device("absent"),
        route("hmi:D0", "meter:hr0", 10),
        route("hmi:D10", "meter:hr10", 10, read_only=True),
        route("hmi:D50", "absent:hr0", 10),
    )
    hmi = await rig.connect("hmi")
    # Each of these writes begins with a part that is good.
    assert await ask(hmi, "0214 0000 0200 000000A8 0100 0A0000A8 0200") == 0xC062
    assert await ask(hmi, "0214 0000 0200 000000A8 0100 140000A8 0200") == 0xC056
    assert await ask(hmi, "0614 0000 0200 000000A8 0100 0100 000000B4 0100 0200") == 0xC05B
    assert not meter.asked
    assert await ask(hmi, "0304 0000 0101 0C0000A8 090000A8") == struct.pack("<3H", 1012, 1009, 1010)
    assert await ask(hmi, "0304 0000 0200 000000A8 320000A8") == 0xC05E
    meter.mute = True
    assert await ask(hmi, "0104 0000 000000A8 0100") == 0xC05E
    assert await ask(hmi, "0114 0000 000000A8 0100 0100") == 0xC05E


async def test_a_whole_unit_route_passes_end_codes_and_no_remote_control(rig):
    plc = await rig.listen("plc", Recorder())
    await rig.start(server("hmi", "melsec", cpu="q"), device("plc", "melsec", cpu="q"), route("hmi", "plc"))
    hmi = await rig.connect("hmi")
    for command in range(0x01, 0x07):
        assert await ask(hmi, f"{command:02X}10 0000 0100 0000") == 0xC059
    assert not plc.writes
    plc.word = 2
    assert await ask(hmi, READ_SD203) == hx("0200")
    plc.end_code = 0x4031
    assert await ask(hmi, "0104 0000 000000A8 0100") == 0x4031


async def test_sd203_tells_that_an_xgt_plc_behind_the_server_is_in_stop(rig, virtual_time):
    plc = await rig.listen("plc", FakePlc())
    await rig.start(server("hmi", "melsec", cpu="q"), device("plc", "xgt"), route("hmi:D0", "plc:D0", 10))
    hmi = await rig.connect("hmi")

    def in_mode(mode):
        async def reply(peer, frame):
            await peer.send(frame[:11] + bytes([mode]) + frame[12:19] + bytes([frame[19] + mode & 0xFF]) + frame[20:])

        return reply

    for mode, sd203 in ((2, 2), (1, 0), (4, 2), (1, 0)):
        plc.script = [in_mode(mode)] * 3
        assert await ask(hmi, READ_SD203) == bytes([sd203, 0])
    plc.mute = True
    assert await ask(hmi, READ_SD203) == 0xC05E
    assert await ask(hmi, "0104 0000 CB0000A9 0200") == 0xC05B


async def test_sd203_tells_that_a_melsec_plc_behind_a_range_route_is_in_stop(rig, virtual_time):
    plc = await rig.listen("plc", Recorder())
    await rig.start(server("hmi", "melsec", cpu="q"), device("plc", "melsec", cpu="q"), route("hmi:D0", "plc:D0", 10))
    hmi = await rig.connect("hmi")
    for state, sd203 in ((2, 2), (0, 0), (3, 2)):
        plc.word = state
        assert await ask(hmi, READ_SD203) == bytes([sd203, 0])
    plc.mute = True
    assert await ask(hmi, READ_SD203) == hx("0200")  # It is not in RUN until it says so.


@pytest.mark.parametrize(("ours", "asked", "theirs", "sent"), [("q", 32, "fx5", 16), ("fx5", 16, "q", 32)])
async def test_each_end_of_a_route_numbers_y_as_its_own_cpu_does(rig, caplog, ours, asked, theirs, sent):
    plc = await rig.listen("plc", Recorder())
    await rig.start(
        server("hmi", "melsec", cpu=ours),
        server("whole", "melsec", cpu=ours),
        device("plc", "melsec", cpu=theirs),
        route("hmi:Y20", "plc:Y20", 8),
        route("whole", "plc"),
    )
    for name in ("hmi", "whole"):
        assert await ask(await rig.connect(name), f"0114 0100 {asked + 1:02X}00009D 0100 10") == b""
    assert plc.writes == [hx(f"0114 0100 {number + 1:02X}00009D 0100 10") for number in (sent, asked)]
    warning = (await rig.command("check", rig.path)).stderr
    assert ("Y20 is the FX5's Y40" if theirs == "fx5" else "Y20 is the Q's Y10") in warning
