"""Sollae ezTCP gateways. The frames are those of the note "Modbus/TCP of ezTCP"."""

import pytest
import trio

from bridge.builtins.eztcp.macros import macro
from tests.builtins.eztcp import PULSE, file, gateway
from tests.fakes import FakeModbus, instead, lost
from tests.rig import SCADA, STORE, device, route, server, transfer, until
from tests.wire import hx, mbap, rtu


@pytest.mark.parametrize(
    ("inputs", "before", "asked", "reply", "after"),
    [
        (0, 0x8D, "0000 0000 0006 01 01 0008 0008", "0000 0000 0004 01 01 01 8D", 0x8D),
        (0x15, 0, "0000 0000 0006 01 02 0000 0008", "0000 0000 0004 01 02 01 15", 0),
        (0xFF, 0, "0000 0000 0006 01 03 0000 0001", "0000 0000 0005 01 03 02 00FF", 0),
        (0x88, 0, "0000 0000 0006 01 04 0000 0001", "0000 0000 0005 01 04 02 0088", 0),
        (0, 0, "0000 0000 0006 01 04 0004 0001", "0000 0000 0005 01 04 02 027F", 0),
        (0, 2, "0000 0000 0006 01 05 0008 FF00", None, 3),
        (0, 1, "0000 0000 0006 01 06 0008 0048", None, 0x48),
        (0, 0x1C, "0000 0000 0008 01 0F 0008 0004 01 03", "0000 0000 0006 01 0F 0008 0004", 0x13),
        (0, 0, "0000 0000 0009 01 10 0008 0001 02 0011", "0000 0000 0006 01 10 0008 0001", 0x11),
        (0, 0, "0000 0000 0007 01 69 0008 03E8 FF", None, 1),
    ],
)
async def test_the_notes_frames(rig, virtual_time, inputs, before, asked, reply, after):
    plc = await gateway(rig)
    plc.put("M", 0, 0xA500 | inputs, 0x5A00 | before)  # the high bytes are neighbours, and no ports
    plc.put("D", 100, 639)
    await (await rig.connect()).expect(asked, reply or asked)
    assert plc.words("M", 1) == [0x5A00 | after]


async def test_the_session_id_frame(rig):
    await gateway(rig)
    for _ in range(3):
        await (third := await rig.connect()).read(0)
    await third.expect("0000 0000 0005 01 2B 0E 04 83", "0000 0000 000B 01 2B 0E 04 83 00 00 01 83 01 02")
    assert rig.bridge.servers["scada"].spec.options.max_clients == 8


async def test_a_macro_output_follows_its_inputs_and_refuses_writes(rig, virtual_time):
    plc = await gateway(rig, macros={2: "i0 and not (i1 or i2)"})
    scada = await rig.connect()
    await scada.expect("0000 0000 0002 01 07", "0000 0000 0003 01 07 04")
    for inputs, outputs in ((3, 0), (1, 4)):
        plc.put("M", 0, inputs)
        await trio.sleep(0.1)
        assert plc.words("M", 1) == [outputs]
    assert [await scada.ask(each) for each in ("05 000A 0000", "69 000A 03E8 00", "06 0008 0001")] == [
        *(hx("85 04"), hx("E9 04"), hx("86 04"))
    ]
    assert await scada.write(8, 5) is None and plc.words("M", 1) == [5]


def test_macros_have_pythons_precedence_and_nothing_else_of_it():
    holds = macro("i0 or not i1 and i2").holds
    assert [state for state in range(8) if holds(state)] == [1, 3, 4, 5, 7]
    for text in ("__import__('os')", "i0 and", "(i0", "i0 i1", "i0 & i1", "(" * 300):
        with pytest.raises(ValueError):
            macro(text)


@pytest.mark.parametrize(
    ("family", "asked", "reply"),
    [
        ("cie", "03 0000 0009", "83 03"),
        ("cie", "03 0000 0005", "03 0A 0005 0000 0000 0000 03FF"),
        ("cie", "06 0008 0100", "06 0008 0100"),
        ("cie", "10 0008 0002 04 0000 0000", "90 03"),
        ("cie", "06 0000 0001", "86 02"),
        ("cie", "69 0008 0027 FF", "E9 03"),
        ("cie", "69 0008 2711 FF", "E9 03"),
        ("cie", "69 0008 03E8 00", "E9 04"),
        ("cie", "69 0010 03E8 FF", "E9 02"),
        ("cie", "02 0008 0001", "82 02"),
        ("cie", "02 0000 0009", "82 02"),
        ("cie", "01 000F 0002", "81 02"),
        ("cie", "05 0010 0000", "85 02"),
        ("sig", "02 00F0 000B", "82 02"),
        ("sig", "0F 0148 0001 01 01", "8F 02"),
        ("sig", "0F 0146 0004 01 0F", "0F 0146 0004"),
        ("cie", "2B 0E 04 7F", "AB 02"),
        ("ezi", "03 0000 0002", "83 03"),
        ("ezi", "2B 0E 01 00", "AB 01"),
        ("sig", "03 00F0 0001", "03 02 0005"),
        ("sig", "04 0000 0001", "04 02 0FFF"),
        ("sig", "02 00FA 0001", "02 01 01"),
        ("sig", "06 0140 0100", "86 02"),
        ("sig", "05 0141 FF00", "05 0141 FF00"),
        ("sig", "07", "87 01"),
        ("sig", "69 0140 03E8 FF", "E9 01"),
    ],
)
async def test_each_familys_map_and_limits(rig, family, asked, reply):
    plc = await gateway(rig, family)
    plc.put("M", 0, 5)
    plc.put("D", 100, 5000)
    assert await (await rig.connect()).ask(asked) == hx(reply)
    assert plc.words("M", 1)[0] < 0x100


async def test_the_extended_stream_takes_three_pages(rig):
    await gateway(rig)
    scada = await rig.connect()
    pages = [await scada.ask(f"2B 0E 03 {first}") for first in ("80", "A0", "B0", "55")]
    assert [page[3:8].hex() for page in pages] == ["83ffa00380", "83ffb008a0", "83000008b0", "83ffa00380"]
    assert pages[2].endswith(b"\xb7\3DO7")
    assert [(await scada.ask(f"2B 0E {code} 00"))[4:7].hex() for code in ("01", "02")] == ["000003", "000007"]


@pytest.mark.parametrize(
    ("family", "frame"), [("sig", "0000 0000 0009 FF 6C 00F0 0001 02 0005"), ("cie", "0000 0000 0005 01 03 02 0005")]
)
async def test_a_change_of_the_inputs_is_announced(rig, virtual_time, family, frame):
    plc = await gateway(rig, family, notify=True)
    scada = await rig.connect()
    assert await scada.silent()
    plc.put("M", 0, 5)
    assert await scada.mbap_frame() == hx(frame)
    if family == "sig":
        assert (await scada.mbap_frame())[7:] == hx("6C 00A0 0008 10 0001 0000 0001" + " 0000" * 5)
    assert await scada.silent()


async def test_counters_count_rising_edges(rig, virtual_time):
    plc = await gateway(rig, "sig", counter_bits=32)
    for state in (0, 1, 2, 3, 0):
        plc.put("M", 0, state)
        await trio.sleep(0.1)
    assert await (await rig.connect()).read(0xA0, 4) == [0, 2, 0, 1]


async def test_outputs_are_reset_when_the_last_client_goes(rig, virtual_time):
    plc = await gateway(rig, reset_on_disconnect=True, initial=[1])
    first, second = await rig.connect(), await rig.connect()
    await first.write(8, 0x81)
    for client, left in ((first, 0x81), (second, 2)):
        await client.stream.aclose()
        await trio.sleep(0.1)
        assert plc.words("M", 1) == [left]


@pytest.mark.parametrize("event", ["nothing", "client goes", "stop", "reload", "plc away", "reply lost"])
async def test_a_pulse_always_ends_and_touches_no_neighbour(rig, virtual_time, caplog, event):
    plc = await gateway(rig)
    scada = await rig.connect()
    plc.script = [instead(bytes), lost] * (event == "reply lost")
    await scada.send(mbap(PULSE))
    await trio.sleep(0.5)
    assert plc.words("M", 1) == [1]
    plc.put("M", 1, 0x83)
    if event == "nothing":
        assert await (await rig.connect()).ask("69 0008 03E8 00") == hx("E9 04")
        await trio.sleep(0.45)
        assert plc.words("M", 1) == [0x83]
    elif event == "client goes":
        await scada.stream.aclose()
    elif event == "stop":
        await rig.stop()
    elif event == "reload":
        virtual_time.autojump_threshold = 5  # the file is read in a thread
        rig.nursery.start_soon(rig.reload, *file(outputs="plc:M9.0"))
        virtual_time.rate = 1
    elif event == "plc away":
        plc.scope.cancel()
        await trio.sleep(10)
        assert "CANNOT end the pulse" in caplog.text
        await rig.listen("plc", plc)
    await until(lambda: plc.words("M", 1) == [0x82], {"plc away": 4, "reload": 5}.get(event, 0.7))


@pytest.mark.parametrize(("combine", "function", "outputs"), [("and", 16, 4), ("or", 5, 0x1D)])
async def test_master_mode_with_a_slave_that_dials_in(rig, virtual_time, combine, function, outputs):
    one, two = await rig.listen("one", FakeModbus()), FakeModbus()
    slaves = device("one") + device("two", listen="127.0.0.1:$two")
    plc = await gateway(rig, slaves=["one", "two"], combine=combine, master_function=function, more=slaves)
    rig.nursery.start_soon(two.serve, (await rig.connect("two")).stream)
    one.words[0], two.words[0] = 0x0D, 0x14
    plc.put("M", 0, 0x42)
    await trio.sleep(1.5)
    assert plc.words("M", 1) == [outputs]
    for slave in (one, two):
        assert {pdu[0] for pdu in slave.asked} == {3, function}
        assert slave.words[8] == 0x42 if function == 16 else slave.bits[8:16] == [0, 1, 0, 0, 0, 0, 1, 0]
        if function == 5:  # those that turn off go first
            assert [pdu[2] for pdu in slave.asked if pdu[0] == 5][-8:] == [8, 10, 11, 12, 13, 15, 9, 14]


async def test_serialized_modbus_tcp(rig):
    line = rig.pty("line")
    await gateway(rig, "cie", server("scada", serial="$line", rtscts=True))
    await line.expect("0000 0000 0002 01 07", "0000 0000 0003 01 07 00")


@pytest.mark.parametrize(
    ("base", "frame"), [(0xF0, "0000 0000 0009 FF 6C 00F0 0001 02 0005"), (0, "0000 0000 0005 01 03 02 0005")]
)
async def test_an_unasked_frame_is_no_answer_but_refreshes_the_cache_and_transfers(rig, virtual_time, base, frame):
    io = await rig.listen("io", FakeModbus())
    await rig.start(
        *(SCADA, STORE, device("io", input_base=base), route("scada:hr0", "io:hr0", 500, max_age="1h")),
        transfer(f"io:hr{base}", "store:D0", every="1h"),
    )
    scada = await rig.connect()
    assert await scada.read(base) == [1000 + base]
    io.words[base], io.script = 5, [instead(frame, bytes)]
    assert await scada.read(8) == [1008]
    await trio.sleep(0.1)
    io.mute = True
    assert (await scada.read(base), await rig.shell("read store:D0")) == ([5], "D0 5")


async def test_a_pulse_passes_through_to_rtu_past_a_notification(rig):
    io = rig.on_line("io", FakeModbus("rtu"))
    await rig.start(SCADA, device("io", "modbus-rtu", serial="$io"), route("scada", "io"))
    io.script = [instead(rtu("01 6C 00F0 0001 02 0005"), bytes)]
    scada = await rig.connect()
    await scada.send(mbap(PULSE))
    assert [(await scada.mbap_frame())[7:] for _ in range(2)] == [hx("6C 00F0 0001 02 0005"), hx(PULSE)]


async def test_identify_and_pulse_commands_through_an_rtu_hop(rig):
    rig.cable("a", "b")
    hop = server("front") + device("hop", "modbus-rtu", serial="$b") + route("front", "hop")
    plc = await gateway(rig, "cie", server("scada", "modbus-rtu", serial="$a"), more=hop, comment="1호기")
    said = (await rig.command("identify", "modbus-tcp://127.0.0.1:$front")).stdout
    assert all(each in said for each in ("vendor name", "1호기", "02:00:00:00:00:01", "DI7", "DO7"))
    assert (await rig.command("pulse", "modbus-tcp://127.0.0.1:$front", "coil9", "50ms")).returncode == 0
    await until(lambda: plc.names.count("%MX17") == 2 and plc.words("M", 1) == [0])
