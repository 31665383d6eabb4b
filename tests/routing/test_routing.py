"""What a request may rely on, end to end."""

import socket

import pytest
import trio

from tests.fakes import FakeModbus, FakePlc, instead
from tests.rig import PANEL, SCADA, STORE, device, route, server, until
from tests.wire import Peer, hx, mbap, read_pdu, registers, rtu, write_pdu, xgt, xgt_read, xgt_write

PROTOCOLS = ["modbus-tcp", "modbus-rtu", "xgt"]


@pytest.mark.parametrize("asks", PROTOCOLS)
@pytest.mark.parametrize("serves", PROTOCOLS)
async def test_words_and_bits_cross_every_pairing(rig, serves, asks):
    if asks == "modbus-rtu":
        far, link = rig.on_line("far", FakeModbus("rtu")), {"serial": "$far", "baud": 115200}
    else:
        far, link = await rig.listen("far", FakePlc() if asks == "xgt" else FakeModbus()), {}
    near = rig.pty("near") if serves == "modbus-rtu" else None
    ours, theirs = (("D5", "M1.0") if each == "xgt" else ("hr5", "coil16") for each in (serves, asks))
    await rig.start(
        server("near", serves, **{"serial": "$near"} if near else {}),
        device("far", asks, **link),
        *(route(f"near:{here}", f"far:{there}", 16) for here, there in zip(ours, theirs, strict=True)),
    )
    near = near or await rig.connect("near")
    if serves == "xgt":
        assert await near.ask_xgt(xgt_write({"%DW6": "3412", "%DW7": "CDAB"})) == []
        assert await near.ask_xgt(xgt_write({"%MX27": "01"})) == []
        assert await near.ask_xgt(xgt_read("%DB12", size=4)) == [hx("3412 CDAB")]
        assert await near.ask_xgt(xgt_read("%MX26", "%MX27")) == [b"\0", b"\1"]
    else:
        wrap = mbap if serves == "modbus-tcp" else lambda pdu: rtu("01" + pdu)
        await near.expect(wrap("10 0006 0002 04 1234 ABCD"), wrap("10 0006 0002"))
        await near.expect(wrap("05 001B FF00"), wrap("05 001B FF00"))
        await near.expect(wrap("03 0006 0002"), wrap("03 04 1234 ABCD"))
        await near.expect(wrap("01 001A 0003"), wrap("01 01 02"))
    if asks == "xgt":
        assert (far.words("D", 5, 4), far.words("M", 0, 3)) == ([0, 0x1234, 0xABCD, 0], [0, 1 << 11, 0])
    else:
        assert (far.words[5:9], far.bits[26:29], sum(far.bits)) == ([1005, 0x1234, 0xABCD, 1008], [0, 1, 0], 1)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize("protocol", [*PROTOCOLS, "modbus-ascii", "xgt-cnet"])
@pytest.mark.parametrize("link", ["127.0.0.1", "localhost", "udp://127.0.0.1", "[::1]", "reversed", "serial"])
async def test_any_protocol_over_any_link(rig, protocol, link):
    if link == "[::1]" and not has_ipv6():
        pytest.skip("this machine has no IPv6 loopback")
    ends = {"listen": f"{link}:$hop"}, {"connect": f"{link}:$hop"}
    if link == "reversed":
        ends = {"connect": "127.0.0.1:$hop"}, {"listen": "127.0.0.1:$hop"}
    elif link == "serial":
        protocol = "modbus-rtu" if protocol == "xgt" else protocol
        rig.cable("a", "b")
        ends = ({"serial": f"${end}", "baud": 19600, "format": "8E2"} for end in "ab")
    serving, asking = ends
    first = "D0" if protocol.startswith("xgt") else "hr0"
    bridge = await rig.start(
        *(STORE, server("scada"), server("hop", protocol, **serving), device("hop", protocol, **asking)),
        *(route("scada:hr0", f"hop:{first}", 9), route(f"hop:{first}", "store:D7", 9)),
    )
    await until(lambda: all(each.health.state == "up" for each in bridge.channels.values()))
    scada = await rig.connect()
    assert await scada.write(1, 11, 22) is None
    assert await scada.read(0, 4) == [0, 11, 22, 0]
    assert await rig.shell("read store:D8") == "D8 11"


@pytest.fixture
async def meter(rig):
    return await rig.listen("meter", FakeModbus())


async def test_a_request_spans_adjacent_routes_and_is_checked_whole_first(rig, meter):
    await rig.start(
        *(SCADA, device("meter"), route("scada:hr0", "meter:hr100", 2), route("scada:hr2", "meter:hr50", 2)),
        *(route("scada:hr4", "meter:hr0", read_only=True), route("scada:hr6", "meter:hr9")),
    )
    scada = await rig.connect()
    assert (await scada.write(3, 7, 7), await scada.read(4, 3), await scada.write(6, 7, 7)) == (1, 2, 2)
    assert await scada.ask("17 0005 0001 0000 0001 02 0007") == hx("97 02")
    assert meter.asked == []
    assert await scada.write(1, 5, 6) is None
    assert await scada.read(0, 5) == [1100, 5, 6, 1051, 1000]
    assert await scada.ask("17 0000 0002 0000 0001 02 0007") == hx("17 04 0007 0005")


async def test_a_large_request_is_split_but_never_inside_a_value(rig, meter):
    await rig.start(PANEL, device("meter", max_read=5, max_write=3), route("panel:D0", "meter:hr0", 50, type="u32"))
    panel = await rig.connect("panel")
    (data,) = await panel.ask_xgt(xgt_read("%DB0", size=20))
    assert await panel.ask_xgt(xgt_write({"%DB0": data[:8]}, continuous=True)) == []
    assert meter.asked == [
        *(read_pdu(0, 4), read_pdu(4, 4), read_pdu(8, 2)),
        write_pdu(0, 1000, 1001),
        write_pdu(2, 1002, 1003),
    ]


async def test_an_xgb_gets_at_most_512_bytes_and_its_own_bit_names(rig):
    plc = await rig.listen("plc", FakePlc("xgb"))
    await rig.start(PANEL, device("plc", "xgt", cpu="xgb"), route("panel:M0", "plc:M0", 1000))
    panel = await rig.connect("panel")
    assert await panel.ask_xgt(xgt_write({"%MX2764": "01"})) == []
    assert await panel.ask_xgt(xgt_read("%MB0", size=1400)) == [bytes(344) + hx("0010") + bytes(1054)]
    assert plc.names == ["%MX172C", "%MB0", "%MB512", "%MB1024"]


async def test_a_whole_xgt_route_translates_bit_names_between_families(rig):
    plc = await rig.listen("plc", FakePlc("xgb"))
    await rig.start(server("panel", "xgt", cpu="xgk"), device("plc", "xgt", cpu="xgb"), route("panel", "plc"))
    assert await (await rig.connect("panel")).ask_xgt(xgt_write({"%MX2764": "01"})) == []
    assert plc.words("M", 172) == [0x1000]


@pytest.mark.parametrize(
    ("mask_write", "sent"), [(True, ["16 0003 FDFF 0000"]), (False, ["03 0003 0001", "06 0003 01EB"])]
)
async def test_writing_a_bit_of_a_register_changes_that_bit_alone(rig, meter, mask_write, sent):
    await rig.start(SCADA, device("meter", mask_write=mask_write), route("scada:coil0", "meter:hr3.9"))
    assert await (await rig.connect()).ask("05 0000 0000") == hx("05 0000 0000")
    assert (meter.asked, meter.words[3]) == (list(map(hx, sent)), 1003 - 512)


async def test_nothing_comes_between_the_read_and_the_write_of_a_bit(rig, meter):
    meter.words[0], meter.delay = 0, 0.002
    await rig.start(SCADA, device("meter", in_flight=8), route("scada:coil0", "meter:hr0.0", 16))
    async with trio.open_nursery() as nursery:
        for bit in range(16):
            nursery.start_soon((await rig.connect()).ask, f"05 {bit:04X} FF00")
    assert meter.words[0] == 0xFFFF


async def test_a_mask_write_reaches_a_plc_as_bit_writes(rig):
    plc = await rig.listen("plc", FakePlc())
    plc.put("D", 4, 0x12)
    await rig.start(SCADA, device("plc", "xgt"), route("scada:hr0", "plc:D0", 9))
    await (await rig.connect()).ask("16 0004 00F2 0025")
    assert plc.words("D", 4) == [0x17]
    assert {body[:3] for body in plc.asked} == {hx("5800 00")}


async def test_pipelined_writes_keep_their_order_and_later_reads_see_them(rig, meter):
    await rig.start(SCADA, device("meter", in_flight=8), route("scada:hr0", "meter:hr0", 9, max_age="9s"))
    scada = await rig.connect()
    await scada.send(b"".join(mbap(write_pdu(0, at), number=at) + mbap(read_pdu(0), number=at) for at in range(30)))
    for at in range(30):
        assert await scada.mbap_frame() == mbap("10 0000 0001", number=at)
        assert await scada.mbap_frame() == mbap(f"03 02 {at:04X}", number=at)


async def test_units_choose_the_routes(rig, meter):
    await rig.start(
        *(SCADA, device("meter"), device("fixed", connect="127.0.0.1:$meter", unit=9)),
        *(
            route("scada:hr0", "fixed:hr1", unit=1),
            route("scada", "meter", unit="20-30"),
            route("scada:hr0", "meter:hr2"),
        ),
    )
    scada = await rig.connect()
    assert [await scada.read(0, unit=unit) for unit in (1, 25, 0, 255)] == [[1001], [1000], [1002], [1002]]
    assert (meter.ids, meter.connections) == ([9, 25, 0, 255], 1)


async def test_a_whole_unit_passes_any_function_but_not_malformed_ones(rig):
    bus = rig.on_line("bus", FakeModbus("rtu"))
    await rig.start(
        *(SCADA, device("bus", "modbus-rtu", serial="$bus", baud=115200)),
        *(route("scada", "bus", unit=5), route("scada", "bus", unit=6, read_only=True)),
    )
    scada = await rig.connect()
    assert await scada.ask("41 ABCD", 5) == hx("41 ABCD")
    assert await scada.ask("2B 0E 01 00", 5) == hx("AB 01")
    assert await scada.ask("03 0000 0000", 5) == hx("83 03")
    assert await scada.ask("41 ABCD", 6) == hx("C1 01")
    assert await scada.read(0, unit=7) == 0x0A
    assert bus.asked == [hx("41 ABCD"), hx("2B 0E 01 00")]


async def test_the_bridge_identifies_itself(rig):
    await rig.start(SCADA, STORE, route("scada:hr0", "store:hr0"))
    scada = await rig.connect()
    assert (await scada.ask("2B 0E 01 00"))[6:20] == b"\3\0\x0bfieldbridge"
    assert await scada.ask("41 00") == hx("C1 01")


async def test_a_serial_server_ignores_other_units_and_obeys_a_broadcast_in_silence(rig):
    line = rig.pty("bus")
    await rig.start(STORE, server("bus", "modbus-rtu", serial="$bus"), route("bus:hr0", "store:hr0", unit=3))
    for unheard in ("04 03 0000 0001", "00 03 0000 0001", "00 06 0000 0063"):
        await line.send(rtu(unheard))
        assert await line.silent(0.15)
    await line.expect(rtu("03 03 0000 0001"), rtu("03 03 02 0063"))


async def test_a_broadcast_to_a_bus_is_sent_once_and_followed_by_quiet(rig, virtual_time):
    bus = await rig.listen("bus", FakeModbus("rtu"))
    await rig.start(SCADA, device("bus", "modbus-rtu"), route("scada", "bus", unit="0-247"))
    scada = await rig.connect()
    await scada.send(mbap("06 0000 0007", 0) + mbap(read_pdu(0), 5))
    assert registers((await scada.mbap_frame())[7:]) == [7]
    assert bus.ids == [0, 5] and bus.times[1] - bus.times[0] >= 0.1


@pytest.mark.parametrize(("code", "to_xgt"), [(1, 0xE1), (2, 0x04), (3, 0xE3), (4, 0xE4), (6, 0xE6), (0x0B, 0xEB)])
async def test_a_devices_exception_is_passed_on(rig, meter, code, to_xgt):
    meter.script = [instead(lambda reply: mbap(bytes([0x83, code]), number=reply[1]))] * 2
    await rig.start(
        SCADA, PANEL, device("meter", retries=0), route("scada:hr0", "meter:hr0"), route("panel:D0", "meter:hr0")
    )
    assert await (await rig.connect()).read(0) == code
    assert await (await rig.connect("panel")).ask_xgt(xgt_read("%DW0")) == to_xgt


async def test_the_error_table(rig):
    await rig.listen("plc", FakePlc())
    await rig.start(
        *(SCADA, PANEL, device("plc", "xgt"), device("absent"), route("scada:hr0", "plc:D9000")),
        *(route("scada:hr1", "absent:hr0"), route("panel:D0", "absent:ir0")),
    )
    scada, panel = await rig.connect(), await rig.connect("panel")
    assert [await scada.read(first) for first in range(3)] == [2, 0x0B, 2]
    asked = [xgt_read("%DW0"), xgt_read("%DW1"), xgt_read("%MW0"), xgt_write({"%DW0": "0000"}), hx("9900")]
    assert [await panel.ask_xgt(each) for each in asked] == [0xEB, 0x04, 0x03, 0x10, 0x78]


@pytest.mark.parametrize(
    ("setting", "pdu", "sent"),
    [
        ("keep", "06 0000 0001", ["06 0000 0001"]),
        ("keep", "10 0000 0001 02 0001", ["10 0000 0001 02 0001"]),
        ("multiple", "06 0000 0001", ["10 0000 0001 02 0001"]),
        ("single", "10 0000 0002 04 0001 0002", ["06 0000 0001", "06 0001 0002"]),
    ],
)
async def test_the_clients_write_function_is_kept_unless_the_device_says_otherwise(rig, meter, setting, pdu, sent):
    await rig.start(SCADA, device("meter", write_function=setting), route("scada:hr0", "meter:hr0", 9))
    assert await (await rig.connect()).ask(pdu) == hx(pdu)[:5]
    assert meter.asked == list(map(hx, sent))


@pytest.mark.parametrize("size", [1, 7, 999])
async def test_requests_may_be_joined_or_split_in_any_way(rig, size):
    await rig.start(SCADA, PANEL, STORE, route("scada", "store"), route("panel", "store"))
    for name, frame, take in (
        ("scada", lambda at: mbap(read_pdu(0), number=at), Peer.mbap_frame),
        ("panel", lambda at: xgt(xgt_read("%DW0"), at), Peer.xgt_frame),
    ):
        peer, data = await rig.connect(name), b"".join(map(frame, (1, 2, 3)))
        for at in range(0, len(data), size):
            await peer.send(data[at : at + size])
            await trio.sleep(0.001)
        assert [(await take(peer))[1 if name == "scada" else 14] for _ in range(3)] == [1, 2, 3]
