"""What belongs together stays together, judged from the device's memory and the client's replies."""

import itertools
import math
import struct

import pytest
import trio

from tests.fakes import FakeModbus, FakePlc
from tests.rig import PANEL, SCADA, STORE, device, route, server, transfer, until
from tests.transfers.switched_plc import RUN, STOP, SwitchedPlc
from tests.wire import hx, xgt, xgt_read, xgt_write

POINTS = """name,address,type,scale_from,writable
amps,hr20,u16,sf,true
volts,hr21,u16,sf,true
sf,hr{sf},i16,,true
mode,hr30,u16,,true
speed,hr40,f32,,true
forward,coil0,,,true
reverse,coil8,,,true
open,hr50,bool,,true
close,hr60,bool,,true
"""


def floats(*values):
    return struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values))


class Inverter(FakeModbus):
    """It shows a steady 123, and changes its range at every so many requests."""

    def __init__(self, sf, every):
        super().__init__()
        self.sf, self.every, self.requests = sf, every, itertools.count()

    def execute(self, pdu):
        if self.every:
            raw, power = [(1230, 0xFFFF), (123, 0), (12300, 0xFFFE)][next(self.requests) // self.every % 3]
            self.words[20:22], self.words[self.sf] = [raw, raw], power
        return super().execute(pdu)


def written(pdu):
    first, count = struct.unpack_from(">HH", pdu, 1)
    return range(first, first + (count if pdu[0] == 15 else 1))


class Outputs(FakeModbus):
    """It records its memory after each request, and fails the writes to one address."""

    def __init__(self):
        super().__init__()
        self.words, self.states, self.stuck, self.code = [0] * 200, [], None, 4
        self.failures = 0

    def execute(self, pdu):
        if pdu[0] in (5, 6, 15) and self.stuck in written(pdu):
            self.failures += 1
            return bytes([pdu[0] | 0x80, self.code])
        reply = super().execute(pdu)
        self.states.append((self.bits[:64], self.words[:]))
        return reply


async def start(rig, fake, *rows, sf=24, **keys):
    rig.write(POINTS.format(sf=sf), name="p.csv")
    await rig.listen("inv", fake)
    await rig.start(SCADA, PANEL, STORE, device("inv", points="p.csv", **keys), *rows)
    return await rig.connect()


# Scale factors


@pytest.mark.parametrize("max_age", [None, "1s"])
@pytest.mark.parametrize(
    ("sf", "keys", "holes"),
    [
        (24, {}, ()),
        (22, {}, ()),
        (22, {"max_read": 2}, ()),
        (22, {"share_reads": False}, ()),
        (24, {"max_hole": 8}, (23,)),
        (24, {"max_hole": 8, "never_read": ["hr23"]}, ()),
    ],
)
async def test_a_value_has_the_factor_of_its_own_moment(rig, virtual_time, sf, keys, holes, max_age):
    fake = Inverter(sf, 4)
    fake.holes = set(holes)
    rows = route("scada:hr0", "inv", points=["amps", "volts"], max_age=max_age)
    scada = await start(rig, fake, rows, route("scada:hr9", "inv:sf", max_age=max_age), sf=sf, **keys)
    for _ in range(12):
        await scada.read(9)
        assert await scada.read(0, 4) == list(floats(123, 123))
        await trio.sleep(0.4)


async def test_the_console_and_transfers_scale_alike(rig, virtual_time):
    scada = await start(rig, Inverter(24, 4), transfer("inv:amps", "store:hr0"), route("scada", "store"))
    for _ in range(8):
        await trio.sleep(1)
        assert await scada.read(0, 2) == list(floats(123))
        assert float((await rig.shell("read inv amps")).split()[1]) == 123


@pytest.mark.parametrize(("sf", "max_age", "requests"), [(22, None, 2), (22, "1s", 1), (24, None, 6), (24, "1s", 6)])
async def test_a_factor_costs_more_reads_only_if_it_lies_apart(rig, virtual_time, sf, max_age, requests):
    fake = Inverter(sf, 1000)
    scada = await start(rig, fake, route("scada:hr0", "inv", points=["amps", "volts"], max_age=max_age), sf=sf)
    assert [await scada.read(0, 4) for _ in range(2)] == [list(floats(123, 123))] * 2
    assert len(fake.asked) == requests


async def test_a_factor_that_never_stands_still_fails_the_read(rig, virtual_time):
    scada = await start(rig, fake := Inverter(24, 1), route("scada:hr0", "inv:amps"))
    assert await scada.read(0, 2) == 4
    assert len(fake.asked) == 7
    assert "the scale factor changed" in await rig.shell("read inv amps")


async def test_a_write_reads_its_factor_anew_whatever_the_cache_holds(rig, virtual_time):
    rows = route("scada:hr0", "inv:amps", max_age="1h"), route("scada:hr9", "inv:sf", max_age="1h")
    scada = await start(rig, fake := Outputs(), *rows)
    assert await scada.read(9) == [0]
    fake.words[24] = 0xFFFF
    assert await scada.write(0, *floats(5)) is None
    assert fake.words[20] == 50


# Blocks


@pytest.mark.parametrize(("amps", "factor", "code"), [(1e6, 0, 3), (math.nan, 0, 3), (5, 99, 4)])
async def test_a_block_with_one_bad_value_is_not_sent_in_part(rig, virtual_time, amps, factor, code):
    scada = await start(rig, fake := Outputs(), route("scada:hr0", "inv", points=["mode", "volts", "amps"]))
    fake.words[24] = factor
    assert await scada.write(0, 2, 0, *floats(7, amps)) == code
    assert [pdu[0] for pdu in fake.asked] == [3]


@pytest.mark.parametrize("first", ["sf", "amps"])
async def test_a_block_that_sets_the_factor_is_scaled_by_the_new_one(rig, virtual_time, first):
    names, values = (
        (["sf", "amps"], [0xFFFF, 0, *floats(5)]) if first == "sf" else (["amps", "sf"], [*floats(5), 0xFFFF])
    )
    scada = await start(rig, fake := Outputs(), route("scada:hr0", "inv", points=names))
    assert await scada.write(0, *values) is None
    assert (fake.words[20], fake.words[24]) == (50, 0xFFFF)


# Bits


def coils(first, *states):
    value = sum(state << at for at, state in enumerate(states))
    size = (len(states) + 7) // 8
    return struct.pack(">BHHB", 15, first, len(states), size) + value.to_bytes(size, "little")


@pytest.mark.parametrize(
    ("rows", "keys", "other"),
    [
        ([route("scada", "inv")], {"write_function": "single"}, 1),
        ([route("scada:coil0", "inv:coil0", 2)], {"write_function": "single"}, 1),
        ([route("scada:coil0", "inv:coil0"), route("scada:coil1", "inv:coil8")], {}, 8),
        ([route("scada:coil0", "inv", points=["forward", "reverse"])], {}, 8),
    ],
)
async def test_a_client_reverses_through_a_stop_and_not_at_all_if_that_fails(rig, virtual_time, rows, keys, other):
    scada = await start(rig, fake := Outputs(), *rows, **keys)
    for states in [(1, 0), (0, 1)] * 2:
        assert (await scada.ask(coils(0, *states)))[0] == 15
        assert (fake.bits[0], fake.bits[other]) == states
    fake.stuck = other
    assert await scada.ask(coils(0, 1, 0)) == hx("8F 04")
    assert not any(bits[0] and bits[other] for bits, _ in fake.states)


async def test_two_ranges_that_each_turn_some_on_and_some_off_are_never_crossed(rig, virtual_time):
    scada = await start(
        rig, fake := Outputs(), route("scada:coil0", "inv:coil0", 2), route("scada:coil2", "inv:coil8", 2)
    )
    for states in [(1, 0, 1, 0), (0, 1, 0, 1)] * 2:
        await scada.ask(coils(0, *states))
        assert (*fake.bits[:2], *fake.bits[8:10]) == states
    assert not any((bits[0] or bits[8]) and (bits[1] or bits[9]) for bits, _ in fake.states)


async def test_a_stop_goes_first_and_a_run_still_follows_its_setpoint(rig, virtual_time):
    scada = await start(rig, fake := Outputs(), route("scada:hr0", "inv", points=["mode", "open", "close"]))
    assert await scada.write(0, 7, 1, 0) is None
    assert [pdu[2] for pdu in fake.asked] == [30, 60, 50]


async def test_the_blocks_of_an_xgt_write_are_put_in_order_unless_they_name_a_bit_twice(rig, virtual_time):
    await start(rig, fake := Outputs(), route("panel:M0.0", "inv:coil0", 16))
    panel = await rig.connect("panel")
    await panel.ask_xgt(xgt_write({"%MX0": "01", "%MX1": "00"}))
    assert [pdu[2] for pdu in fake.asked] == [1, 0]
    await panel.ask_xgt(xgt_write({"%MX2": "01", "%MX02": "00"}))
    assert (len(fake.asked), fake.bits[2]) == (4, 0)


@pytest.mark.parametrize("stuck", [None, 1])
@pytest.mark.parametrize(
    "rows",
    [
        [transfer("store:coil0", "inv:coil0", 2, write="on_change")],
        [transfer(f"store:coil{n}", f"inv:coil{n}") for n in (0, 1)],
    ],
    ids=["count", "rows"],
)
@pytest.mark.parametrize("keys", [{"write_function": "single"}, {}], ids=["single", "refuses 15"])
async def test_a_transfer_reverses_through_a_stop(rig, virtual_time, rows, keys, stuck):
    class NoFunction15(Outputs):
        def execute(self, pdu):
            return hx("8F 01") if pdu[0] == 15 and len(rows) > 1 else super().execute(pdu)

    scada = await start(rig, fake := NoFunction15(), route("scada", "store"), *rows, **keys)
    for states in [(1, 0), (0, 1)] * 2:
        await scada.ask(coils(0, *states))
        await trio.sleep(3)
        assert tuple(fake.bits[:2]) == states
    fake.stuck = stuck
    await scada.ask(coils(0, 1, 0))
    if len(rows) > 1:  # they wait for each other for one cycle only
        await until(lambda: fake.failures or not stuck)
        await trio.sleep(0.5)
        fake.stuck = None
    await trio.sleep(60)
    assert tuple(fake.bits[:2]) == ((0, 1) if fake.stuck else (1, 0))
    assert not any(bits[0] and bits[1] for bits, _ in fake.states)


@pytest.mark.parametrize("write", ["always", "on_change"])
@pytest.mark.parametrize(("names", "stuck"), [(["forward", "reverse"], 8), (["open", "close"], 60)])
async def test_a_block_turns_nothing_on_until_its_other_bit_is_off(rig, virtual_time, names, stuck, write):
    def pair(bits, words):
        return (bits[0], bits[8]) if stuck == 8 else (words[50], words[60])

    rows = route("scada", "store"), transfer("store:hr0", "inv", points=["mode", *names], write=write)
    scada = await start(rig, fake := Outputs(), *rows)
    for states in [(1, 0), (0, 1)] * 2:
        await scada.write(0, 5, *states)
        await trio.sleep(3)
        assert pair(fake.bits, fake.words) == states
    fake.stuck = stuck
    await scada.write(0, 6, 1, 0)
    await trio.sleep(30)
    await rig.reload(rig.path.read_text(), transfer("store:hr9", "store:hr10"))
    await trio.sleep(30)
    assert (fake.words[30], *pair(fake.bits, fake.words)) == (6, 0, 1)
    fake.stuck = None
    await trio.sleep(60)
    assert pair(fake.bits, fake.words) == (1, 0)
    assert not any(all(pair(*state)) for state in fake.states)


async def test_a_block_whose_bits_are_read_one_by_one_still_reverses_through_a_stop(rig, virtual_time):
    plc = await rig.listen("plc", FakeModbus())
    plc.bits[:2], plc.delay = [0, 1], 0.02
    block = transfer("plc:coil0", "inv", points=["forward", "reverse"], write="on_change")
    await start(rig, fake := Outputs(), device("plc", share_reads=False), block)
    await trio.sleep(0.5)
    for plc.bits[:2] in [(1, 0), (0, 1)] * 2:
        await trio.sleep(2)
        assert [fake.bits[0], fake.bits[8]] == plc.bits[:2]
    assert not any(bits[0] and bits[8] for bits, _ in fake.states)


@pytest.mark.parametrize(("other", "code"), [(1, 2), (8, 4)])
async def test_a_row_that_cannot_be_turned_off_does_not_hold_up_a_stranger(rig, virtual_time, other, code):
    fake = Outputs()
    fake.stuck, fake.code = other, code
    rows = transfer("store:coil0", "inv:coil0"), transfer("store:coil1", f"inv:coil{other}")
    scada = await start(rig, fake, route("scada", "store"), *rows, write_function="single")
    await scada.ask(coils(0, 1, 0))
    await trio.sleep(2)
    assert fake.bits[0]


# NaN


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize(
    ("source", "to", "keys"),
    [
        ("inv:hr100", "inv:speed", {"type": "f32"}),
        ("inv:hr100", "inv:speed", {}),
        ("inv:hr100", "inv:hr40", {"type": "f32"}),
        ("inv:hr100", "inv:hr40", {"type": "f32", "scale": 2}),
    ],
)
async def test_nan_is_a_failed_source(rig, virtual_time, source, to, keys, bad):
    fake = Outputs()
    fake.words[100:102] = floats(50)
    await start(rig, fake, transfer(source, to, preset=5, status="inv:coil3", **keys))
    await trio.sleep(3)
    assert fake.bits[3] == 1
    fake.words[100:102] = floats(bad)
    await trio.sleep(3)
    assert (fake.bits[3], fake.words[40:42]) == (0, list(floats(5)))
    assert all(words[40] & 0x7F80 != 0x7F80 for _, words in fake.states)


async def test_plain_words_and_a_float_read_pass_as_they_are_but_a_nan_is_not_written(rig, virtual_time):
    fake = Outputs()
    fake.words[40:42] = nan = floats(math.nan)
    rows = route("scada:hr0", "inv:speed"), route("scada:hr2", "inv:hr70", type="f32")
    scada = await start(rig, fake, transfer("inv:hr40", "inv:hr100", 2), *rows)
    await trio.sleep(2)
    assert fake.words[100:102] == await scada.read(0, 2) == list(nan)
    assert [await scada.write(at, *nan) for at in (0, 2)] == [3, 3]


# STOP


async def state(panel, body):
    await panel.send(xgt(body))
    return (await panel.xgt_frame())[11]


@pytest.mark.parametrize("keys", [{}, {"cpu": "xgk"}, {"plc_info": 0x0104}])
@pytest.mark.parametrize(
    "row", [route("panel", "plc"), route("panel", "plc", max_age="1s"), route("panel:D0", "plc:D100", 4)]
)
async def test_a_plc_in_stop_is_in_stop_through_every_route(rig, virtual_time, row, keys):
    plc = await rig.listen("plc", SwitchedPlc())
    await rig.start(server("panel", "xgt", **keys), device("plc", "xgt"), row)
    panel = await rig.connect("panel")
    for plc.info, expected in ((RUN, 1), (STOP, 2), ("0404", 4), (RUN, 1), (STOP, 2)):
        await trio.sleep(2)
        bodies = xgt_read("%DW0"), xgt_read("%DW0"), xgt_write({"%DW1": "0100"})
        assert [await state(panel, body) for body in bodies] == [expected] * 3
    plc.mute = True
    await trio.sleep(2)
    assert [await state(panel, xgt_read("%DW0")) for _ in range(3)] == [2] * 3


async def test_what_was_cached_in_stop_does_not_go_out_as_run(rig, virtual_time):
    plc = await rig.listen("plc", SwitchedPlc())
    await rig.start(server("panel", "xgt"), device("plc", "xgt"), route("panel", "plc", max_age="1h"))
    panel, plc.info = await rig.connect("panel"), STOP
    assert await state(panel, xgt_read("%DW0")) == 2
    plc.info = RUN
    assert await state(panel, xgt_read("%DW500")) == 1
    asked = len(plc.asked)
    assert await state(panel, xgt_read("%DW0")) == 1 and len(plc.asked) == asked + 1


async def test_only_the_requests_that_reach_a_stopped_plc_say_stop(rig, virtual_time):
    await rig.listen("plc", SwitchedPlc()), await rig.listen("other", FakePlc())
    rows = route("panel:D0", "plc:D0"), route("panel:D1", "other:D0")
    await rig.start(PANEL, device("plc", "xgt"), device("other", "xgt"), *rows)
    panel = await rig.connect("panel")
    assert [await state(panel, xgt_read(*names)) for names in (["%DW0"], ["%DW1"], ["%DW1", "%DW0"])] == [2, 1, 2]
    await panel.send(xgt("B000 0000 0000"))
    assert (await panel.xgt_frame())[20 + 20] == 2
