"""Both MELSEC roles against pymcprotocol, plc-comm-slmp, and aslmp with its simulator."""

import asyncio
import threading
from contextlib import closing

import aslmp
import aslmp.sync
import pymcprotocol
import pytest
import slmp
from aslmp.commands.block import BlockSpec, BlockWrite
from aslmp.testing import PlcSimulator, by_key

from tests.fakes import FakeModbus
from tests.protocols.test_melsec_server import Recorder
from tests.rig import SCADA, STORE, device, in_thread, route, server
from tests.wire import hx

CPUS = ["q", "l", "iq-r", "fx5"]
LINKS = [("tcp", "3e"), ("tcp", "4e"), ("udp", "3e"), ("udp", "4e")]


def number_of_20(cpu):
    """The number that X20 and Y20 have on the wire."""
    return 16 if cpu == "fx5" else 32


def pymc_client(port, cpu, frame="3e"):
    client = (pymcprotocol.Type3E if frame == "3e" else pymcprotocol.Type4E)({"iq-r": "iQ-R", "l": "L"}.get(cpu, "Q"))
    client.connect("127.0.0.1", port)
    return closing(client)


def slmp_client(port, cpu, transport="tcp"):
    profile = {"q": "qnu:qj71e71-100", "l": "lcpu:lj71e71-100", "iq-r": "iq-r", "fx5": "iq-f"}[cpu]
    target = slmp.SlmpTarget(0, 0xFF, 0x03FF, 0)
    return slmp.SlmpClient(
        "127.0.0.1", port, transport=transport, default_target=target, plc_profile=f"melsec:{profile}"
    )


def aslmp_client(port, cpu, transport="tcp", frame="3e", **keys):
    """It begins with an echo, and refuses a CPU whose model code is of another family."""
    profile = "melsec:iq-f/fx5u" if cpu == "fx5" else f"melsec:{cpu}"
    link = {"transport": aslmp.TransportKind(transport), "frame": aslmp.FrameType(frame.upper())}
    return aslmp.sync.Plc("127.0.0.1", port, profile=profile, **link, **keys)


async def serve_meter(rig, cpu, transport="tcp"):
    """D0 and up are a Modbus device's registers, and M, X and Y are its coils. The result is a Modbus client of it."""
    await rig.listen("meter", FakeModbus())
    listen = "udp://127.0.0.1:$hmi" if transport == "udp" else "127.0.0.1:$hmi"
    await rig.start(
        SCADA,
        STORE,
        server("hmi", "melsec", cpu=cpu, listen=listen),
        device("meter"),
        route("hmi:D0", "meter:hr0", 960),
        route("hmi:M0", "store:coil0", 64),
        route("hmi:X20", "store:coil100", 8),
        route("hmi:Y20", "store:coil200", 8),
        route("scada", "store"),
    )
    return await rig.connect()


async def coils(scada, first):
    return (await scada.ask(bytes([1, 0, first, 0, 8])))[2]


@pytest.mark.parametrize(("cpu", "frame"), [("q", "3e"), ("l", "4e"), ("iq-r", "4e"), ("fx5", "3e")])
async def test_pymcprotocol_as_a_client(rig, cpu, frame):
    scada = await serve_meter(rig, cpu)

    def work():
        with pymc_client(rig.at["hmi"], cpu, frame) as plc:
            assert plc.batchread_wordunits("D0", 960) == list(range(1000, 1960))  # It receives only once.
            plc.batchwrite_wordunits("D1", [-2, 3])
            plc.randomwrite(["D5"], [7], ["D6"], [0x12345678])
            assert plc.randomread(["D1", "D5", "D6"], ["D6"]) == ([-2, 7, 0x5678], [0x12345678])
            plc.batchwrite_bitunits("M1", [1, 0, 1])
            plc.randomwrite_bitunits(["M3", "M4"], [0, 1])
            assert plc.batchread_bitunits("M0", 5) == [0, 1, 0, 0, 1]
            plc.batchwrite_bitunits(f"X{number_of_20(cpu) + 1:X}", [1])  # It spells X and Y only in hex.
            plc.batchwrite_bitunits(f"Y{number_of_20(cpu) + 7:X}", [1])
            assert plc.read_cputype()[0] == "FIELDBRIDGE"
            assert plc.echo_test("hello") == (5, "hello")
            with pytest.raises(pymcprotocol.mcprotocolerror.MCProtocolError, match="C056"):
                plc.batchread_wordunits("D959", 2)
            with pytest.raises(pymcprotocol.mcprotocolerror.UnsupportedComandError):
                plc.remote_stop()

    await in_thread(work)
    assert [await coils(scada, first) for first in (0, 100, 200)] == [0x12, 0x02, 0x80]


@pytest.mark.parametrize(("cpu", "transport"), [("q", "tcp"), ("l", "udp"), ("iq-r", "udp"), ("fx5", "tcp")])
async def test_plc_comm_slmp_as_a_client(rig, cpu, transport):
    scada = await serve_meter(rig, cpu, transport)
    await scada.ask("05 0065 FF00")

    def work():
        with slmp_client(rig.at["hmi"], cpu, transport) as plc:
            assert plc.read_devices("D0", 960, bit_unit=False) == list(range(1000, 1960))
            plc.write_random_words(word_values={"D5": 7}, dword_values={"D6": 0x12345678})
            assert plc.read_random(word_devices=["D5", "D6"]).word == {"D5": 7, "D6": 0x5678}
            plc.write_block(word_blocks=[("D1", [1, 2])], bit_blocks=[("M0", [0x8012])])
            blocks = plc.read_block(word_blocks=[("D0", 3)], bit_blocks=[("M0", 1)])
            assert (blocks.word_blocks[0].values, blocks.bit_blocks[0].values) == ([1000, 1, 2], [0x8012])
            assert plc.read_devices("X20", 3, bit_unit=True) == [False, True, False]
            plc.write_random_bits({"Y27": True, "M1": False})
            assert plc.self_test_loopback("ABC") == b"ABC"
            assert plc.read_cpu_operation_state().raw_code == 0
            with pytest.raises(slmp.SlmpError) as refused:
                plc.remote_stop()
            assert refused.value.end_code == 0xC059

    await in_thread(work)
    assert [await coils(scada, first) for first in (0, 200)] == [0x10, 0x80]


@pytest.mark.parametrize(("cpu", "link"), list(zip(CPUS, LINKS, strict=True)))
async def test_aslmp_as_a_client(rig, cpu, link):
    scada = await serve_meter(rig, cpu, link[0])
    await scada.ask("05 0065 FF00")

    def work():
        with aslmp_client(rig.at["hmi"], cpu, *link) as plc:
            plc.write_f32("D2", 1.5)
            assert plc.read_words("D1", 3) == (1001, 0, 0x3FC0)
            assert plc.read_bits("X20", 3) == (False, True, False)
            plc.write_bits("Y26", [False, True])
            if cpu == "fx5":  # aslmp knows the limits of block writes for no other family.
                plc.write_blocks([BlockWrite("D8", (1, 2)), BlockWrite("M16", (5,))])
                assert plc.read_blocks([BlockSpec("D7", 3), BlockSpec("M16", 1)]) == ((1007, 1, 2), (5,))

    await in_thread(work)
    assert await coils(scada, 200) == 0x80


async def test_aslmp_notices_a_server_of_another_family(rig):
    await serve_meter(rig, "fx5")

    def work():
        with pytest.raises(aslmp.SlmpProfileMismatchError), aslmp_client(rig.at["hmi"], "q"):
            pass

    await in_thread(work)


@pytest.mark.parametrize("cpu", CPUS)
async def test_our_client_sends_what_the_peers_send_for_y21(rig, cpu):
    plc = await rig.listen("plc", Recorder())
    await rig.start(SCADA, device("plc", "melsec", cpu=cpu), route("scada:coil0", "plc:Y21", 1))
    assert await (await rig.connect()).ask("05 0000 FF00") == hx("05 0000 FF00")

    def work():
        with slmp_client(rig.at["plc"], cpu) as client:
            client.write_devices("Y21", [True], bit_unit=True)
        with aslmp_client(rig.at["plc"], cpu, handshake=aslmp.Handshake.NONE) as client:
            client.write_bits("Y21", [True])
        with pymc_client(rig.at["plc"], cpu) as client:
            client.batchwrite_bitunits(f"Y{number_of_20(cpu) + 1:X}", [1])

    await in_thread(work)
    number = number_of_20(cpu) + 1
    short, long = hx(f"0114 0100 {number:02X}00009D 0100 10"), hx(f"0114 0300 {number:02X}0000009D00 0100 10")
    ours, *theirs = plc.writes
    assert ours == short and len(theirs) == 3
    assert set(theirs) <= ({short, long} if cpu == "iq-r" else {short})


@pytest.fixture
def simulator(cpu):
    """aslmp's FX5U has the faults that were measured on a real one. It has no Q or L, so its iQ-R stands in."""
    plc = PlcSimulator(target=by_key("fx5u-32mt-ds" if cpu == "fx5" else "r04cpu"))
    loop = asyncio.new_event_loop()
    loop.run_until_complete(plc.start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield plc
    asyncio.run_coroutine_threadsafe(plc.aclose(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.mark.parametrize(("cpu", "link"), [*zip(CPUS[:3], LINKS, strict=False), *(("fx5", link) for link in LINKS)])
async def test_our_client_with_aslmps_simulator(simulator, rig, cpu, link):
    transport, frame = link
    port = simulator.port_of(transport if frame == "3e" else f"{transport}-4e")
    connect = f"udp://127.0.0.1:{port}" if transport == "udp" else f"127.0.0.1:{port}"
    await rig.start(
        SCADA,
        server("hmi", "melsec", cpu=cpu),
        device("plc", "melsec", cpu=cpu, frame=frame, connect=connect),
        route("scada:hr0", "plc:D100", 2),
        route("scada:hr2", "plc:W1F", 1),
        route("scada:hr3", "plc:D16000000", 1),
        route("scada:coil0", "plc:Y20", 8),
        route("scada:coil8", "plc:D200.A", 1),
        route("scada:di0", "plc:X20", 8),
        route("hmi", "plc"),
    )
    scada, memory, first = await rig.connect(), simulator.memory, number_of_20(cpu)
    memory.write_bits("X", first + 1, [True])
    memory.write_words("D", 200, [0x0101])
    assert await scada.ask("02 0000 0008") == hx("02 01 02")
    assert await scada.ask("0F 0005 0004 01 0D") == hx("0F 0005 0004")
    assert [number for number, on in enumerate(memory.read_bits("Y", 0, 64)) if on] == [first + 5, first + 7]
    assert memory.read_words("D", 200, 1) == (0x0501,)
    assert await scada.write(0, 0x1234, 2, 3) is None
    assert memory.read_words("D", 100, 2) + memory.read_words("W", 0x1F, 1) == (0x1234, 2, 3)
    assert await scada.read(0, 3) == [0x1234, 2, 3]
    assert await scada.read(3) == 2

    def through_both_roles():
        with aslmp_client(rig.at["hmi"], cpu) as client:
            client.write_words("D1000", range(960))
            assert client.read_words("D1000", 960) == tuple(range(960))
            assert client.read_bits("Y25", 3) == (True, False, True)

    await in_thread(through_both_roles)
    assert memory.read_words("D", 1958, 2) == (958, 959)
