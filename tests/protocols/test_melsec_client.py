"""A MELSEC PLC behind a running bridge."""

import json
import struct
import subprocess
import sys

import pytest
import trio

from bridge.files.problems import BadFile
from bridge.settings.checks.busload import plan_links
from bridge.settings.load import load
from bridge.status.statistics import snapshot
from tests.fake_melsec import SD203, FakeMelsec
from tests.fakes import FakePlc, in_pieces, instead, late, lost
from tests.rig import PANEL, ROOT, SCADA, device, route, server, table, together, transfer, until
from tests.wire import Failed, hx, xgt, xgt_read, xgt_write

STORE = table("[device.store]", builtin="memory")
WORDS = route("scada:hr0", "plc:D0", 1000)


def melsec(cpu="fx5", **keys):
    return device("plc", "melsec", cpu=cpu, **keys)


@pytest.fixture
async def plc(rig):
    return await rig.listen("plc", FakeMelsec("fx5"))


@pytest.mark.parametrize(("cpu", "first", "after"), [("fx5", 14, "Y20"), ("q", 22, "Y18"), ("iq-r", 22, "Y18")])
async def test_a_range_counts_across_y17(rig, plc, cpu, first, after):
    await rig.start(SCADA, melsec(cpu), route("scada:coil0", "plc:Y16", 3))
    scada = await rig.connect()
    trace, _ = await together(rig.shell("trace plc --count 2"), scada.ask("05 0002 FF00"))
    assert plc.on("Y") == [first + 2] and f"write {after}, 1 bit" in trace and "done" in trace
    assert await scada.ask("01 0000 0003") == hx("01 01 04")
    assert f"plc:{after}" in await rig.shell("explain scada:coil2")
    assert f"{after} 1" in await rig.shell("read plc:Y16 3")
    assert f"Y16..{after}" in json.dumps(await snapshot(rig.bridge))


async def test_values_strings_and_bits_of_words(rig, plc):
    routes = route("scada:hr0", "plc:D0", type="f32"), route("scada:hr2", "plc:K4M3"), route("scada:coil0", "plc:D9.A")
    await rig.start(SCADA, melsec(), *routes)
    scada = await rig.connect()
    plc.put("D", 9, 0x8001)
    plc.put("M", 2, 1)
    await scada.write(0, 0x3FC0, 0, 0x8001)
    await scada.ask("05 0000 FF00")
    assert "Wrote" in await rig.shell("write plc:D20 ABC string(4)")
    assert (plc.get("D", 0, 2), plc.on("M"), plc.get("D", 9)) == ([0, 0x3FC0], [2, 3, 18], [0x8401])
    assert plc.get("D", 20, 2) == [0x4241, 0x43]


def _longer(reply):
    size = 11 if reply[0] == 0xD4 else 7
    return reply[:size] + struct.pack("<H", 6) + b"\0\0\x63\0\x63\0"


def _other_route(reply):
    return reply[:-2].replace(b"\xff\xff\x03", b"\x01\xff\x03") + b"\x63\0"


@pytest.mark.parametrize("frame", ["3e", "4e"])
async def test_no_odd_reply_shifts_a_value(rig, plc, virtual_time, frame):
    plc.put("D", 0, *range(100, 120))
    await rig.start(SCADA, melsec(frame=frame, retries=0), WORDS)
    scada = await rig.connect()
    other_serial = instead(lambda reply: b"\xd4\0\x77\x77\0\0" + reply[-11:-2] + b"\x63\0")
    oddities = [late(1.5), instead(_longer), instead(_other_route), other_serial, instead(bytes, bytes)]
    for number, (act, is_served) in enumerate(zip([*oddities, in_pieces(3, 0.01)], [0, 0, 0, 0, 1, 1], strict=True)):
        plc.script = [act]
        assert await scada.read(number) == ([100 + number] if is_served else Failed(0x0B))
        assert [await scada.read(at) for at in (10, 11)] == [[110], [111]]


@pytest.mark.parametrize("frame", ["3e", "4e"])
async def test_over_udp_a_reply_that_comes_late_or_twice_shifts_no_value(rig, virtual_time, frame):
    plc = FakeMelsec()
    plc.put("D", 0, *range(100, 1060))
    await rig.nursery.start(plc.serve_udp, rig.at["plc"])
    await rig.start(SCADA, melsec(frame=frame, retries=0, connect="udp://127.0.0.1:$plc"), WORDS)
    scada = await rig.connect()
    for first, expected in (([0, 0.3], [100]), ([1.4], Failed(0x0B))):
        # The extra reply arrives while the next request waits for its own.
        plc.script = [lambda reply, delays=first: [(each, reply) for each in delays], lambda reply: [(0.6, reply)]]
        assert [await scada.read(at) for at in range(3)] == [expected, [101], [102]]
    assert (await rig.shell("read plc:D0 960")).endswith("1059")


@pytest.mark.parametrize("frame", ["3e", "4e"])
@pytest.mark.parametrize("answered", [0, 1])
async def test_one_lost_read_does_not_fail_a_write_to_bits_of_words(rig, plc, virtual_time, frame, answered):
    await rig.start(SCADA, melsec(frame=frame), route("scada:coil0", "plc:D0.F", 2))
    scada = await rig.connect()
    await scada.ask("01 0000 0002")
    plc.put("D", 0, 1, 2)
    plc.script = [instead(bytes)] * answered + [lost]
    assert await scada.ask("0F 0000 0002 01 03") == hx("0F 0000 0002") and plc.get("D", 0, 2) == [0x8001, 3]
    plc.mute = True
    assert await scada.ask("0F 0000 0002 01 00") == hx("8F 0B")


async def test_a_long_write_fits_an_fx5_enet_module(rig, plc, virtual_time):
    plc.max_words = 949
    await rig.start(STORE, melsec(), transfer("store:hr0", "plc:D0", 960))
    await rig.shell("write store:hr959 7")
    await trio.sleep(2)
    assert plc.get("D", 959) == [7]


async def test_a_server_says_run_only_if_every_plc_does_and_stop_if_any_does(rig, virtual_time):
    plcs = [await rig.listen(f"p{at}", FakeMelsec()) for at in range(2)]
    devices = [device(f"p{at}", "melsec", cpu="q") for at in range(2)]
    await rig.start(server("hmi", "melsec", cpu="q"), *devices, route("hmi:D0", "p0:D0"), route("hmi:D1", "p1:D0"))
    hmi, ask, head = await rig.connect("hmi"), "5000 00FFFF0300 0C00 1000" + SD203.hex(), "D000 00FFFF0300"
    for code in (0xC056, 0xC05E):
        for sick, well in (plcs, plcs[::-1]):
            sick.refuses, well.refuses = {0x0401: code}, {}
            for state, reply in ((2, "0400 0000 0200"), (0, "0B00 5EC0 00FFFF0300 0104 0000")):
                well.put("SD", 203, state)
                await trio.sleep(12)
                await hmi.expect(ask, head + reply)


async def test_silence_and_refusals_say_what_to_set(rig, plc, virtual_time):
    await rig.start(melsec())
    plc.refuses[0x1401] = 0x55
    assert "Enable online change" in await rig.shell("write plc:D0 1")
    plc.mute = True
    assert "ASCII" in await rig.shell("read plc:D0")


async def test_scattered_rows_share_a_frame_and_go_apart_if_the_plc_refuses(rig, plc, virtual_time):
    rows = [transfer(f"plc:D{2000 * at}", f"plc:W{at}0") for at in range(3)]
    await rig.start(melsec(), *rows)
    await trio.sleep(3)
    assert {body[:2].hex() for body in plc.asked} == {"0304", "0214"}
    plc.refuses = {0x0403: 0xC059, 0x1402: 0xC059}
    plc.put("D", 4000, 7)
    await trio.sleep(3)
    assert plc.get("W", 0x20) == [7]


async def test_too_many_points_is_learned(rig, plc, virtual_time):
    plc.max_words = 100
    plc.put("D", 239, 7)
    await rig.start(melsec(), STORE, *(transfer(f"plc:D{at}", f"store:hr{at}", 40) for at in range(0, 240, 40)))
    await trio.sleep(20)
    plc.asked.clear()
    await trio.sleep(3)
    assert max(body[8] for body in plc.asked) == 80 and (await rig.shell("read store:hr239")).endswith("7")


COMMAND = {"preset": [9], "on_plc_stop": "fail", "every": "1s"}


@pytest.mark.parametrize("state", [2, 3, 0x12])
async def test_a_stopped_plc_brings_the_fallback_and_harms_no_other_row(rig, plc, virtual_time, state):
    plc.put("D", 0, 1)
    await rig.start(melsec(), STORE, transfer("plc:D0", "store:hr0", **COMMAND), transfer("plc:D0", "store:hr1"))
    for now, value in ((0x10, 1), (state, 9), (0, 1)):
        plc.put("SD", 203, now)
        await trio.sleep(2.5)
        assert (await rig.shell("read store:hr0 2")).split()[1::2] == [str(value), "1"]
        assert ("up, STOP" if value == 9 else "up, RUN") in await rig.shell("status")
    plc.refuses[0x0401] = 0xC056
    await trio.sleep(2.5)
    assert (await rig.shell("read store:hr0")).endswith("9")


async def test_twelve_plcs_keep_their_own_modes_while_some_are_dead_and_the_file_is_reloaded(rig, virtual_time):
    plcs = [await rig.listen(f"p{at}", FakeMelsec()) for at in range(12)]
    devices = [device(f"p{at}", "melsec", cpu="q") for at in range(12)]
    await rig.start(STORE, *devices, *(transfer(f"p{at}:D0", f"store:hr{at}", preset=[9]) for at in range(12)))
    for at, each in enumerate(plcs):
        each.put("D", 0, 1)
        each.put("SD", 203, 2 if at % 3 == 1 else 0)
        each.mute = at % 3 == 2
    await trio.sleep(1.5)
    await rig.reload(STORE, *devices, *(transfer(f"p{at}:D0", f"store:hr{at}", **COMMAND) for at in range(12)))
    await trio.sleep(5.4)  # one period and four failed transactions
    assert (await rig.shell("read store:hr0 12")).split()[1::2] == ["1", "9", "9"] * 4
    for each in plcs:
        each.mute = False
        each.put("SD", 203, 0)
    await trio.sleep(5)
    assert (await rig.shell("read store:hr0 12")).split()[1::2] == ["1"] * 12


def stop_for_one_read(plc, *, starts_before):
    """D0 is 66 while the PLC is in STOP. The STOP begins just before a read of D0, or else ends just after one."""

    def switch(state, value):
        plc.put("SD", 203, state)
        plc.put("D", 0, value)

    def after(body):
        if (body == SD203) == starts_before:
            switch(*((2, 66) if starts_before else (0, 1)))

    switch(*((0, 1) if starts_before else (2, 66)))
    plc.after = after


@pytest.mark.parametrize("starts_before", [True, False])
@pytest.mark.parametrize("trigger", [None, "store:coil0"])
async def test_a_value_read_in_stop_is_never_copied(rig, plc, virtual_time, starts_before, trigger):
    target = await rig.listen("xgk", FakePlc())
    keys = {"trigger": trigger, "done": "store:coil1", "failed": "store:coil2"} if trigger else {}
    stop_for_one_read(plc, starts_before=starts_before)
    await rig.start(melsec(), STORE, device("xgk", "xgt"), transfer("plc:D0", "xgk:D0", on_plc_stop="fail", **keys))
    await trio.sleep(2)
    await rig.shell("write store:coil0 1")
    await trio.sleep(3)
    assert SD203 in plc.asked and not any(body.endswith(b"\x42\0") for body in target.asked)
    assert not trigger or (await rig.shell("read store:coil2")).endswith("1")


@pytest.mark.parametrize(("starts_before", "state", "value"), [(True, 2, 66), (False, 1, 1)])
async def test_a_fenet_reply_has_the_mode_of_its_values(rig, plc, starts_before, state, value):
    await rig.start(PANEL, melsec(), route("panel:D0", "plc:D0"))
    stop_for_one_read(plc, starts_before=starts_before)
    panel = await rig.connect("panel")
    await panel.send(xgt(xgt_read("%DW0")))
    reply = await panel.xgt_frame()
    assert (reply[11], reply[-2]) == (state, value)
    plc.after = lambda body: None
    plc.put("SD", 203, 2)
    await panel.send(xgt(xgt_write({"%DW0": "0500"})))
    assert (await panel.xgt_frame())[11] == 2 and plc.get("D", 0) == [5]


async def test_the_mode_is_read_only_for_those_who_ask(rig, plc, virtual_time):
    hmi = server("hmi", "melsec", cpu="fx5")
    await rig.start(SCADA, hmi, STORE, melsec(), WORDS, route("hmi:D0", "plc:D0"), transfer("plc:D0", "store:hr0"))
    plc.put("SD", 203, 2)
    await (await rig.connect()).read(0)
    client, head = await rig.connect("hmi"), "5000 00FFFF0300 0C00 1000"
    await client.expect(head + "0104 0000 000000A8 0100", "D000 00FFFF0300 0400 0000 0000")
    await trio.sleep(12)
    assert SD203 not in plc.asked
    await client.expect(head + SD203.hex(), "D000 00FFFF0300 0400 0000 0200")


async def test_whole_unit_routes_to_a_plc_and_to_a_memory(rig, plc):
    servers = server("hmi", "melsec", cpu="fx5"), server("other", "melsec", cpu="fx5")
    store = table("[device.store]", builtin="memory", cpu="fx5")
    await rig.start(*servers, melsec(), store, route("hmi", "plc"), route("other", "store"))
    for name in ("hmi", "other"):
        write = "5000 00FFFF0300 0D00 1000 0114 0100 1000009D 0100 10"
        await (await rig.connect(name)).expect(write, "D000 00FFFF0300 0200 0000")
    assert plc.on("Y") == [16] and await rig.shell("read store:Y17 2") == "Y17 0\nY20 1"


@pytest.mark.parametrize(("cpu", "warns"), [(None, True), ("q", True), ("fx5", False)])
async def test_a_memory_that_spells_otherwise_than_its_server_is_warned_of(rig, cpu, warns):
    store, rows = table("[device.store]", builtin="memory", cpu=cpu), transfer("store:D100", "store:D200")
    outputs = transfer("store:Y20", "store:Y21") if cpu else ""
    config = load(rig.write(server("hmi", "melsec", cpu="fx5"), store, route("hmi", "store"), rows, outputs))
    assert any('cpu = "fx5"' in each for each in config.warnings) == warns


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"connect": "192.0.2.1"}, "no standard port"),
        ({"cpu": None}, "cpu is missing"),
        ({"frame": "4e", "in_flight": 2}, "sent ahead"),
        ({"timer": "100ms"}, "multiple of 250ms"),
        ({"serial": "/dev/ttyUSB0"}, "for Ethernet"),
    ],
)
async def test_bad_settings(rig, keys, said):
    with pytest.raises(BadFile, match=said):
        load(rig.write(melsec(**keys)))


@pytest.mark.parametrize(("on_plc_stop", "reads"), [("copy", 1), ("fail", 3)])
async def test_check_counts_the_reads_of_the_mode(rig, on_plc_stop, reads):
    config = load(rig.write(melsec(), STORE, transfer("plc:D0", "store:hr0", on_plc_stop=on_plc_stop)))
    (plan,) = plan_links(config.transfers, (), config.devices)
    assert len(plan.reads) == reads and not config.warnings


async def test_one_off_commands(rig, plc):
    url = "melsec://127.0.0.1:$plc"
    assert "cpu is missing" in (await rig.command("write", url, "Y20", "1")).stderr and not plc.asked
    await rig.command("write", url, "Y20", "1", "--cpu", "fx5")
    assert (await rig.command("read", f"{url}?cpu=fx5", "Y17", "2")).stdout.split() == ["Y17", "0", "Y20", "1"]
    assert plc.on("Y") == [16] and "FX5U-32MT/ES" in (await rig.command("identify", f"{url}?cpu=fx5")).stdout
    plc.refuses[0x0101] = 0xC059
    plc.put("SD", 203, 3)
    assert json.loads((await rig.command("identify", f"{url}?cpu=q", "--json")).stdout)["state"] == "pause"


async def test_the_example_joins_an_xgk_and_an_fx5(rig, plc, virtual_time):
    xgk, text = await rig.listen("xgk", FakePlc()), (ROOT / "config/xgk-and-fx5.toml").read_text()
    xgk.put("D", 100, 5)
    plc.put("D", 200, 6)
    plc.put("X", 16, 1)
    await rig.start(text.replace("192.0.2.10:2004", "127.0.0.1:$xgk").replace("192.0.2.30:5000", "127.0.0.1:$plc"))
    await until(lambda: plc.get("D", 100) + plc.get("M", 100) == [5, 1])
    await until(lambda: [*xgk.words("D", 200), *xgk.words("M", 100), *xgk.words("M", 111)] == [6, 1, 1])
    plc.put("SD", 203, 2)
    await until(lambda: [*xgk.words("D", 200), *xgk.words("M", 100), *xgk.words("M", 111)] == [0, 0, 0])


async def test_a_bridge_without_melsec_imports_none_of_it(rig):
    path = rig.write(SCADA, STORE, route("scada:hr0", "store:D0"))
    code = "import sys, pathlib; from bridge.settings.load import load; load(pathlib.Path(sys.argv[1]))\n"
    subprocess.run([sys.executable, "-c", code + "assert 'protocols.melsec' not in sys.modules", path], check=True)
