"""Names, blocks and groups in routes and transfers."""

import csv
import io
import struct

import pytest
import trio

from bridge.cli import report
from bridge.files.problems import BadFile
from bridge.settings import layout_list
from bridge.settings.load import load
from tests.fakes import FakeModbus, FakePlc
from tests.rig import SCADA, device, route, transfer
from tests.wire import hx

POINTS = """name,address,type,scale,offset,scale_from,invalid,unit,writable
state,hr0,u16,,,,,,yes
volts,hr1,f32,,,,,V,
heat,hr3,i16,0.1,-40,,0x8000,°C,yes
run,hr4.2,bool,,,,,,yes
mode,hr4.4-7,,,,,,,yes
serial,hr5,string(5),,,,,,yes
limit,hr8,u16,,,sf,,%,yes
sf,hr20,i16,,,,0x8000,,
count,hr9,bcd32,,,,,,yes
"""
WORDS = [7, 0x4367, 0x8000, 655, 0x8F54, 0x4142, 0x4344, 0x4500, 1234, 0x0012, 0x3456]
PLC = device("plc", "xgt", keep_alive="0s")


def meter(**keys):
    return device("meter", points="points.csv", **keys)


@pytest.fixture
async def plant(rig):
    (rig.folder / "points.csv").write_text(POINTS)
    bus, plc = await rig.listen("meter", FakeModbus()), await rig.listen("plc", FakePlc())
    bus.words[: len(WORDS)], bus.words[20] = WORDS, 0xFFFE

    async def start(*rows, **keys):
        await rig.start(SCADA, meter(**keys), PLC, *rows)
        await trio.sleep(0.2)
        return bus, plc

    return start


async def test_a_block_lands_in_a_plc_packed_and_aligned(plant, virtual_time):
    _, plc = await plant(transfer("meter", "plc:D100", status="plc:M0.0"))
    plc.memory["D"][200:240] = b"\xff" * 40
    await trio.sleep(1)
    wanted = struct.pack("<H2xffHH6s2xfh2xI", 7, 231.5, 25.5, 1, 5, b"ABCDE", 12.34, -2, 0x123456)
    assert (plc.memory["D"][200:240], plc.words("M", 0)) == (wanted + b"\xff" * 4, [1])


async def test_a_served_block_reads_and_writes(rig, plant, virtual_time):
    bus, _ = await plant(route("scada:hr0", "meter", points=["run", "heat", "mode", "limit", "serial"]))
    scada = await rig.connect()
    assert (await scada.ask("03 0000 000B"))[2:] == struct.pack(">H2xfH2xf6s", 1, 25.5, 5, 12.34, b"ABCDE")
    data = struct.pack(">H2xfH2xf6s", 0, -0.04, 9, 50, b"xy")
    assert await scada.ask(hx("10 0000 000B 16") + data) == hx("10 0000 000B")
    assert bus.words[3:9] == [400, 0x8F90, 0x7879, 0, 0, 5000]
    assert await scada.ask("06 0004 0010") == hx("86 03")


async def test_a_point_that_is_not_writable_is_read_only(rig, plant, virtual_time):
    await plant(route("scada:hr0", "meter:VOLTS"), route("scada:coil0", "meter:run"))
    scada = await rig.connect()
    assert [await scada.ask(each) for each in ("10 0000 0002 04 0000 0000", "01 0000 0001")] == [
        hx("90 01"),
        hx("010101"),
    ]


async def test_as_and_scale_apply_on_top(rig, plant, virtual_time):
    rows = (
        route("scada:hr0", "meter:heat", as_="S16", scale=-10),
        route("scada:hr1", "meter:count", as_="DINT", as_swap="CDAB"),
    )
    bus, _ = await plant(*rows)
    scada = await rig.connect()
    assert await scada.read(0, 3) == [0x10000 - 255, 123456 & 0xFFFF, 1]
    await scada.write(1, 9999, 0)
    assert bus.words[9:11] == [0, 0x9999]


@pytest.mark.parametrize(("at", "raw", "name"), [(3, 0x8000, "heat"), (20, 0x8000, "limit"), (10, 0x00A0, "count")])
async def test_no_reading_is_never_a_number(rig, plant, virtual_time, at, raw, name):
    copy = transfer("meter", "plc:D0", points=[name, "state"], status="plc:M0.0", on_fail="zero")
    bus, plc = await plant(route("scada:hr0", f"meter:{name}"), copy)
    assert plc.words("M", 0) == [1] and any(plc.words("D", 0, 2))
    bus.words[at], bus.words[0] = raw, 8
    await trio.sleep(1.5)
    assert (await (await rig.connect()).read(0, 2), plc.words("D", 0, 3), plc.words("M", 0)) == (4, [0, 0, 8], [0])


async def test_a_scale_factor_is_read_in_the_same_cycle(plant, virtual_time):
    bus, plc = await plant(transfer("meter:limit", "plc:D0"))
    bus.words[8], bus.words[20] = 5, 3
    await trio.sleep(1)
    assert plc.memory["D"][:4] == struct.pack("<f", 5000)


async def test_a_block_goes_from_a_plc_to_the_points(rig, plant, virtual_time):
    keys = {"points": ["run", "heat", "limit"], "preset": [0, 20, 1.5], "on_exit": "preset"}
    bus, plc = await plant(transfer("plc:D0", "meter", **keys))
    plc.memory["D"][:12] = struct.pack("<HHff", 9, 77, 60.04, 99.5)
    await trio.sleep(1)
    assert (bus.words[3:5], bus.words[8]) == ([1000, 0x8F54], 9950)
    await rig.stop()
    assert (bus.words[3:5], bus.words[8]) == ([600, 0x8F50], 150)


@pytest.mark.parametrize(("heat", "mode"), [(1e6, 16), (-1e6, 0xFFFF), (float("inf"), 20)])
async def test_a_value_that_does_not_fit_a_point_is_not_clamped(plant, virtual_time, heat, mode):
    bus, plc = await plant(transfer("plc:D0", "meter", points=["heat", "mode"], preset=[20, 2], status="plc:M0.0"))
    assert plc.words("M", 0) == [1]
    plc.memory["D"][:6] = struct.pack("<fH", heat, mode)
    await trio.sleep(2)
    assert (bus.words[3:5], plc.words("M", 0)) == ([600, 0x8F24], [0])


ODD_POINTS = """name,address,type,swap,writable
all,hr0.0-15,,,yes
digits,hr1,bcd16,,yes
turned,hr2,,bytes,yes
tag,hr5,string(3),,yes
model,hr100,string(40),,yes
"""


@pytest.mark.parametrize(
    ("name", "asked", "at", "word"),
    [
        ("all", "16 0000 FFF7 0008", 0, 15),
        ("turned", "16 0000 FFFE 0001", 2, 0x8100),
        ("digits", "06 0000 0099", 1, 0x99),
        ("digits", "06 0000 00AB", 1, 0x4367),
        ("digits", "16 0000 FFF7 0008", 1, 0x4367),
        ("tag", "10 0000 0002 04 7879 7A00", 6, 0x7A00),
        ("tag", "10 0000 0002 04 7879 7A7A", 6, 0x4344),
    ],
)
async def test_a_served_point_takes_only_what_it_can_hold(rig, plant, virtual_time, name, asked, at, word):
    (rig.folder / "points.csv").write_text(ODD_POINTS)
    bus, _ = await plant(route("scada:hr0", f"meter:{name}"))
    reply = await (await rig.connect()).ask(asked)
    assert (bus.words[at], reply[0] > 0x80) == (word, word == WORDS[at])


async def test_the_byte_after_a_string_of_odd_length_is_0(rig, plant, virtual_time):
    (rig.folder / "points.csv").write_text(ODD_POINTS)
    _, plc = await plant(transfer("meter:tag", "plc:D0"))
    assert plc.memory["D"][:4] == b"ABC\0"


async def test_a_long_string_keeps_to_the_devices_limits(rig, plant, virtual_time):
    (rig.folder / "points.csv").write_text(ODD_POINTS)
    rows = transfer("meter:model", "meter:hr200"), route("scada:hr0", "meter:model")
    bus, _ = await plant(*rows, max_read=8, max_write=8)
    assert await (await rig.connect()).read(0, 20) == bus.words[200:220] == list(range(1100, 1120))
    await rig.shell("write meter:model x")
    assert (await rig.shell("read meter:model")).endswith("x")
    assert max(int.from_bytes(each[3:5]) for each in bus.asked) == 8


async def test_each_unit_of_a_group_has_its_own_block_and_bit(plant, virtual_time):
    copy = transfer("meter", "plc:D100", points=["state"], stride=10, status="plc:M0.F", heartbeat="plc:D0")
    bus, plc = await plant(copy, units="1-2 4-5", timeout="100ms")
    assert (plc.words("D", 100, 41)[::10], plc.words("M", 0, 2)) == ([7, 7, 0, 7, 7], [0x8000, 0b1101])
    bus.units = {1, 2, 5}
    await trio.sleep(3)
    assert (plc.words("M", 0, 2), plc.words("D", 0)) == ([0x8000, 0b1001], [4])


async def test_a_whole_group_is_served_under_its_unit_ids(rig, plant, virtual_time):
    bus, _ = await plant(route("scada", "meter"), units="3-4")
    scada = await rig.connect()
    assert ([await scada.read(0, unit=unit) for unit in (2, 3, 4)], bus.ids) == ([0x0A, [7], [7]], [3, 4])


def loaded(tmp_path, *rows, points=POINTS, **keys):
    (tmp_path / "points.csv").write_text(points)
    text = "".join((SCADA, meter(**keys), PLC, *rows))
    return load(tmp_path / "f.toml", text.replace("$scada", "1").replace("$meter", "2").replace("$plc", "3").encode())


GROUP = {"units": "3-4"}


@pytest.mark.parametrize(
    ("row", "keys", "words"),
    [
        (transfer("meter", "plc:D0"), GROUP, "18 at least"),
        (transfer("meter", "plc:D0", stride=17), GROUP, "each unit takes 18 words"),
        (transfer("meter", "plc:D0", stride=20, first_unit=4), GROUP, "meter3 would lie before"),
        (route("scada:hr65500", "meter", stride=20), GROUP, "runs past the end"),
        (transfer("meter", "plc:D0", stride=20), {}, "neither end is a group"),
        (transfer("plc:D0", "plc:D1", status="meter:run"), GROUP, "like meter3"),
        (transfer("meter", "plc:D0", points=["volt"]), {}, "did you mean volts"),
        (transfer("meter:volt", "plc:D0"), {}, "did you mean volts"),
        (transfer("plc:D0", "meter"), {}, "meter:volts is not writable"),
        (transfer("meter:volts", "plc:D0", type="f32"), {}, "for the other end, write as"),
        (transfer("meter:volts", "plc:D0", 2), {}, "a point is one value"),
        (transfer("meter:volts", "plc:M0.0"), {}, "is a bit, but volts is f32"),
        (transfer("meter:serial", "plc:D0", as_="u16"), {}, "a string goes only to a string"),
        (transfer("plc:D0", "meter:heat", preset=4000), {}, "from -3316.8 to 3236.7"),
        (transfer("meter", "plc:D0") + transfer("plc:D50", "plc:D1"), {}, "is also written"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, row, keys, words):
    with pytest.raises(BadFile, match=words):
        loaded(tmp_path, row, **keys)


@pytest.mark.parametrize("name", ["digits", "turned"])
def test_a_heartbeat_needs_a_plain_word(tmp_path, name):
    with pytest.raises(BadFile, match="not one plain word"):
        loaded(tmp_path, transfer("plc:D0", "plc:D1", heartbeat=f"meter:{name}"), points=ODD_POINTS)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (transfer("meter:energy", "plc:D0"), "f32 keeps only 7 digits"),
        (transfer("meter:energy", "plc:D0", as_="f64"), None),
        (transfer("meter:energy", "plc:D0", as_="u32"), "decimals are rounded away"),
        (transfer("meter:energy", "plc:D0", as_="u32", scale=100), None),
        (transfer("meter:hr0", "plc:D0", scale=0.001), 'add as = "f32"'),
        (transfer("meter:hr0", "plc:D0", scale=0.001, as_="u16"), None),
    ],
)
def test_lost_digits_get_a_warning(tmp_path, row, words):
    warnings = loaded(tmp_path, row, points="name,address,type,scale\nenergy,hr0,u32,0.01\n").warnings
    assert [words in each for each in warnings if "are lost" in each] == [True] * bool(words)


def test_the_layout_lists_the_far_side(tmp_path):
    copy = transfer("meter", "plc:D1000", points=["run", "heat"], stride=50, status="plc:M100.0")
    rows = list(csv.DictReader(io.StringIO(layout_list.write(loaded(tmp_path, copy, units="2-3")))))
    assert [[row[name] for name in ("name", "address", "type", "unit", "order", "status")] for row in rows[2:]] == [
        ["meter3:run", "plc:D1100", "u16", "", "", "plc:M100.2"],
        ["meter3:heat", "plc:D1102", "f32", "°C", "CDAB", "plc:M100.2"],
    ]


def test_a_block_is_exported_as_the_one_row_that_it_was(tmp_path, capsysbinary):
    config = loaded(tmp_path, transfer("meter", "plc:D0", points=["run", "he*"], stride=9), **GROUP)
    report.print_map(config, "transfers")
    report.print_tables(config)
    (tmp_path / "map.csv").write_bytes(b"".join(capsysbinary.readouterr().out.splitlines(keepends=True)[:2]))
    again = load(config.path, b'transfers = "map.csv"\n' + config.source.partition(b"[[transfer]]")[0])
    assert [(each.source, each.target) for each in again.transfers] == [(e.source, e.target) for e in config.transfers]
