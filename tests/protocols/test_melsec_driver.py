"""MELSEC addresses, and the frames that the client makes of reads and writes."""

import random

import pytest

from bridge.builtins.memory import MemorySettings
from protocols import bits
from protocols.melsec.addresses import NOTATIONS
from protocols.melsec.describe import describe
from protocols.melsec.devices import AREAS
from protocols.melsec.driver import MelsecDriver
from protocols.model import Address, Cause, Fault, Read, Write
from protocols.xgt.families import AREAS as XGT_AREAS
from tests.fake_melsec import BIT_DEVICES, CODES, FakeMelsec
from tests.wire import hx

Q, FX5 = MelsecDriver(cpu="q"), MelsecDriver(cpu="fx5")
D, M = AREAS["D"], AREAS["M"]


def ask(plc, exchange, driver=Q):
    codec = driver.codec()
    (frame,) = codec.framer.feed(plc.reply(codec.encode(1, exchange)[1]))
    return exchange.parse(codec.decode(frame).body)


def carry_out(plc, write, driver=Q):
    steps, data = driver.write(write), None
    try:
        while True:
            data = ask(plc, steps.send(data))
            assert isinstance(data, bytes), data
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize("cpu", NOTATIONS)
def test_every_device_travels_with_its_code_and_radix(cpu):
    driver = MelsecDriver(cpu=cpu)
    for name, code in CODES.items():
        if (cpu, name) == ("fx5", "V"):
            continue
        number = 16 if cpu == "fx5" and name in "XY" else 32 if name in ("X", "Y", "B", "SB", "W", "SW") else 20
        at = driver.notation.parse(f"{name.lower()}020")
        assert at.is_bit == (name in BIT_DEVICES) and driver.notation.format(at) == f"{name}20"
        assert driver.read(Read(at.area, at.start, at.area.grain)).body[4:8] == bytes([number, 0, 0, code])


@pytest.mark.parametrize(
    ("text", "name", "start", "is_bit"),
    [
        *(("SB1", "SB", 1, True), ("SW1F", "SW", 31 * 16, False), ("SD203", "SD", 203 * 16, False)),
        *(("B0", "B", 0, True), ("BB", "B", 11, True), ("CC1", "CC", 1, True), ("WD", "W", 13 * 16, False)),
        *(("D100.A", "D", 1610, True), ("W1F.F", "W", 511, True), ("K4M5", "M", 5, False), ("X1F", "X", 31, True)),
    ],
)
def test_spellings_that_look_alike(text, name, start, is_bit):
    assert Q.notation.parse(text) == Address(AREAS[name], start, is_bit)
    assert Q.notation.format(Address(AREAS[name], start, is_bit)) == text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        *(("DA", "decimal"), ("FF", "decimal"), ("M1F", "decimal"), ("X8", "octal"), ("Y19", "octal")),
        *(("X1F", "Y20 follows|X20 follows X17"), ("V0", "FX5 has no device V"), ("ZR0", "ZR is not supported")),
        *(("LTN0", "long timers"), ("LCS1", "long timers"), ("T0", "write TN"), ("M10.1", "no dot")),
        *(("D100.10", "D100.A"), ("K2M0", "K4M0"), ("K4D0", "bit device"), ("D16777216", "last number")),
        *(("%MW0", "not a MELSEC address"), ("D", "not a MELSEC address"), ("D1_0", "not a MELSEC address")),
    ],
)
def test_bad_addresses_say_why(text, said):
    with pytest.raises(ValueError, match=said):
        FX5.notation.parse(text)


def test_a_memory_keeps_its_xgt_spellings_unless_it_has_a_cpu():
    assert MemorySettings().notation.parse("M10") == Address(XGT_AREAS["M"], 160)
    assert MemorySettings(cpu=NOTATIONS["fx5"]).notation.parse("Y20") == Address(AREAS["Y"], 16, True)


def test_the_documented_frames():
    codec, exchange = Q.codec(), Q.read(Read(D, 1600, 32))
    assert codec.encode(1, exchange)[1] == hx("50 00 00 FF FF 03 00 0C 00 10 00 01 04 00 00 64 00 00 A8 02 00")
    assert exchange.parse(codec.decode(hx("D0 00 00 FF FF 03 00 06 00 00 00 34 12 02 00")).body) == hx("34 12 02 00")
    refused = codec.decode(hx("D0 00 00 FF FF 03 00 0B 00 56 C0 00 FF FF 03 00 01 04 00 00"))
    assert exchange.parse(refused.body).cause is Cause.ADDRESS
    assert next(Q.write(Write(M, 10, 3, b"\5"))).body == hx("01 14 01 00 0A 00 00 90 03 00 10 10")
    far = MelsecDriver(cpu="q", frame="4e", network=1, station=2, module=0x3E0, drop=3, timer=0.5)
    assert far.codec().encode(1, exchange)[1][:15] == hx("54 00 01 00 00 00 01 02 E0 03 03 0C 00 02 00")


@pytest.mark.parametrize(
    ("code", "cause", "said"),
    [
        *((0xC051, Cause.VALUE, "too many"), (0xC054, Cause.VALUE, "too many"), (0x4031, Cause.ADDRESS, "beyond")),
        *((0x55, Cause.READ_ONLY, "online change"), (0xC062, Cause.READ_ONLY, "RUN"), (0xC059, Cause.FUNCTION, "")),
        *((0xC05F, Cause.UNIT, "station"), (0xC05E, Cause.TIMEOUT, "timer"), (0xCEE1, Cause.DEVICE, "manual")),
    ],
)
def test_an_end_code_is_never_data_even_where_its_nine_bytes_would_fit(code, cause, said):
    plc = FakeMelsec()
    plc.refuses[0x0401] = code
    fault = ask(plc, Q.read(Read(M, 1, 18)))
    assert fault.cause is cause and said in fault.detail and f"{code:04X}" in fault.detail


@pytest.mark.parametrize("data", ["", "10", "10 10 00", "12 10"])
def test_bits_of_the_wrong_length_or_value_are_no_data(data):
    assert Q.read(Read(M, 1, 3)).parse(hx("0000" + data)).cause is Cause.BAD_REPLY


def test_any_write_changes_its_bits_and_no_others_and_any_read_gives_them():
    dice = random.Random(1)
    for _ in range(300):
        plc, name = FakeMelsec(), dice.choice(["M", "Y", "TS", "D"])
        area, before = AREAS[name], dice.getrandbits(512)
        plc.put(name, 0, *(before >> at & bits.ones(area.grain) for at in range(0, 512, area.grain)))
        start, size = (dice.choice([16 * dice.randint(1, 3), dice.randint(1, 250)]) for _ in range(2))
        value, mask = dice.getrandbits(size), dice.choice([None, dice.getrandbits(size)])
        driver = dice.choice([Q, MelsecDriver(cpu="q", max_write=2)])
        assert carry_out(plc, Write(area, start, size, bits.to_bytes(value, size), mask=mask), driver) == b""
        changed = (bits.ones(size) if mask is None else mask) << start
        after = before & ~changed | value << start & changed
        assert sum(each << at * area.grain for at, each in enumerate(plc.get(name, 0, 512))) == after
        assert name == "D" or all(body[1] == 0x14 for body in plc.asked), "a bit device was read and written back"
        first, size = bits.widen(start, size, area.grain)
        assert ask(plc, Q.read(Read(area, first, size))) == bits.to_bytes(after >> first, size)


def test_limits_by_family():
    assert [each.limit(area, False) for each in (Q, FX5) for area in (D, M)] == [960 * 16, 7168, 960 * 16, 3584]
    plc = FakeMelsec("fx5")
    carry_out(plc, Write(M, 1, 4000, b"\xff" * 500), FX5)
    carry_out(plc, Write(D, 0, 16 * 1000, bytes(2000)), FX5)
    assert plc.on("M") == list(range(1, 4001)) and len(plc.asked) == 4


def test_nothing_wraps_round_past_the_last_number():
    plc = FakeMelsec()
    assert isinstance(carry_out(plc, Write(D, D.size - 16, 32, bytes(4))), Fault) and not plc.asked
    assert Q.read(Read(D, D.size, 16)).parse(hx("0000 0100")).cause is Cause.ADDRESS


def test_scattered_reads_are_one_frame_within_its_limits():
    plc = FakeMelsec()
    plc.put("D", 100, 1, 2, 3)
    plc.put("M", 14, 1, 0, 1)
    plc.put("TN", 5, 7, 8)
    reads = [Read(D, 1600, 48), Read(M, 14, 3), Read(AREAS["TN"], 80, 32), Read(D, 1616, 16)]
    assert ask(plc, Q.gather(reads)) == hx("0100 0200 0300 05 0700 0800 0200")
    many = [Read(D, 160 * at, 32) for at in range(193)]
    assert len(ask(plc, Q.gather(many[:192]))) == 192 * 4
    assert not (Q.gather(many) or FX5.gather(many[:124]) or Q.gather([reads[0], Read(AREAS["CS"], 0, 1)]))


def test_scattered_writes_are_one_frame_of_words_or_of_bits():
    plc = FakeMelsec()
    plc.put("M", 4, 1)
    words = [Write(D, 16, 48, hx("0100 0200 0300")), Write(M, 32, 16, hx("0180"))]
    points = [Write(M, 5, 2, b"\2"), Write(AREAS["TS"], 3, 1, b"\1")]
    assert ask(plc, Q.scatter(words)) == ask(plc, Q.scatter(points)) == b""
    assert (plc.get("D", 0, 5), plc.on("M"), plc.on("TS")) == ([0, 1, 2, 3, 0], [4, 6, 32, 47], [3])
    assert not (Q.scatter(words + points) or Q.scatter([points[0], Write(D, 3, 1, b"\1")]))
    for most, area, size in ((160, D, 16), (137, D, 32), (188, M, 1)):
        writes = [Write(area, 64 * at, size, bits.to_bytes(1, size)) for at in range(most + 1)]
        assert ask(plc, Q.scatter(writes[:most])) == b"" and not Q.scatter(writes)


def test_the_trace_spells_by_the_family():
    def said(exchange, driver):
        return describe(driver.codec().encode(1, exchange)[1], True, driver.notation)

    read = Q.read(Read(AREAS["Y"], 16, 2))
    assert (said(read, FX5), said(read, Q)) == ("read Y20, 2 bits", "read Y10, 2 bits")
    assert said(Q.scatter([Write(D, 16, 32, bytes(4)), Write(D, 160, 16, bytes(2))]), Q) == "random write D10 D1"
