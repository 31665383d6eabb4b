"""Addresses that can be read in two ways: P00020, and %MD100 with a count."""

import pytest

from bridge.settings.load import load
from protocols.model import Address
from protocols.xgt.families import AREAS
from tests.fakes import FakePlc
from tests.rig import device, route, server, table, transfer

BIT, WORD = Address(AREAS["M"], 164, is_bit=True), Address(AREAS["M"], 104 * 16)
BOTH = "M104 for the word, or M10.4 for the bit"
PLANT = device("plc", "xgt") + device("meter") + table("[device.store]", builtin="memory")


@pytest.mark.parametrize("name", ["plc", "store"])
async def test_five_digits_are_a_bit_where_one_is_needed(rig, name):
    place = f"{name}:M00104"
    routes = server("panel", "xgt") + route("panel:M00104", "meter:coil0") + route("panel:P0.0", place)
    config = load(rig.write(PLANT, routes, transfer("meter:coil0", place), transfer(place, "meter:coil1")))
    ends = [config.routes[0].target, config.routes[1].source, config.transfers[0].target, config.transfers[1].source]
    assert [each.at for each in ends] == [BIT] * 4
    assert not any(BOTH in each for each in config.warnings)


async def test_a_status_and_a_builtins_ports_are_bits_and_its_words_are_warned_of(rig):
    module = table("[device.io]", builtin="eztcp", inputs="plc:M00104", analog="plc:M00104")
    config = load(rig.write(PLANT, module, transfer("meter:hr0", "plc:D0", status="plc:M00104")))
    places = config.devices["io"].places
    assert (config.transfers[0].status.at, places["inputs"].at, places["analog"].at) == (BIT, BIT, WORD)
    assert ["analog: " in each for each in config.warnings if BOTH in each] == [True]


@pytest.mark.parametrize(("source", "warnings"), [("meter:hr0", 1), ("store:M00104", 2)])
async def test_with_no_bit_opposite_they_stay_a_word_and_are_warned_of(rig, source, warnings):
    config = load(rig.write(PLANT, transfer(source, "plc:M00104")))
    assert config.transfers[0].target.at == WORD
    assert sum(BOTH in each for each in config.warnings) == warnings


@pytest.mark.parametrize(("keys", "warned"), [({}, True), ({"type": "u32"}, False), ({"type": "u16"}, False)])
async def test_a_double_word_with_a_count_and_no_type_is_warned_of(rig, keys, warned):
    config = load(rig.write(PLANT, transfer("plc:%MD100", "meter:hr0", 4, **keys)))
    assert any("M200" in each for each in config.warnings) == warned


async def test_the_console_never_guesses_what_to_write(rig):
    plc = await rig.listen("plc", FakePlc())
    await rig.start(device("plc", "xgt"), server("panel", "xgt"), route("panel:M00104", "plc:P0.0"))
    assert BOTH in await rig.shell("write plc:M00104 1")
    assert await rig.shell("write plc:M00104 on") == "Wrote 1 to plc:M00104 (the bit M10.4)."
    assert plc.words("M", 10) + plc.words("M", 104) == [0x10, 0]
    assert BOTH in await rig.shell("read plc:M00104")
    assert "comes from plc:P0.0" in await rig.shell("explain panel:M00104")


async def test_nor_does_the_write_command(rig):
    plc = await rig.listen("plc", FakePlc())
    done = await rig.command("write", "xgt://127.0.0.1:$plc", "M00104", "1")
    assert done.returncode and BOTH in done.stderr
    done = await rig.command("write", "xgt://127.0.0.1:$plc?cpu=xgk", "M00104", "on")
    assert "M10.4" in done.stdout
    assert plc.words("M", 10) + plc.words("M", 104) == [0x10, 0]


@pytest.mark.parametrize(("values", "word"), [("1234", 1234), ("1 u16", 1), ("1 2", 1), ("0x1", 0), ("0 1", 0)])
async def test_only_what_no_bit_could_mean_goes_to_the_word(rig, values, word):
    plc = await rig.listen("plc", FakePlc())
    await rig.start(device("plc", "xgt"))
    assert BOTH in await rig.shell(f"write plc:M00104 {values}")
    assert plc.words("M", 10) + plc.words("M", 104) == [0, word]
