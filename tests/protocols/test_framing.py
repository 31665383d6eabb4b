"""Codecs on their own: bytes in, frames out."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.modbus import ascii, server
from protocols.modbus import rtu as rtu_codec
from protocols.modbus.adapters import RtuDriver
from protocols.modbus.addresses import COIL, DI, HR, IR
from protocols.modbus.mbap import MbapFramer
from protocols.model import Read, Trouble, Write
from protocols.xgt import bodies
from protocols.xgt.cnet.frames import CnetFramer
from protocols.xgt.frames import XgtFramer
from tests.fake_cnet import ENQ, cnet
from tests.wire import hx, mbap, read_pdu, rtu, write_pdu, xgt, xgt_read, xgt_write

words = st.integers(0, 0xFFFF)
pdus = st.one_of(
    st.builds(read_pdu, words, st.integers(1, 125), st.integers(1, 4)),
    st.builds(lambda first, values: write_pdu(first, *values), words, st.lists(words, min_size=1, max_size=123)),
)
cuts = st.lists(st.integers(1, 40), min_size=1)
FRAMINGS = {
    "tcp": (MbapFramer, mbap),
    "rtu": (lambda: rtu_codec.RequestFramer(lambda unit: unit == 1), lambda pdu: rtu(b"\1" + pdu)),
    "ascii": (ascii.AsciiFramer, lambda pdu: ascii.wrap(1, pdu)),
    "xgt": (XgtFramer, xgt),
    "cnet": (CnetFramer, lambda pdu: cnet(ENQ, "01wSB" + pdu.hex())),
}


def fed(framer, data, sizes):
    found = []
    while data:
        size, sizes = sizes[0], sizes[1:] + sizes[:1]
        found += framer.feed(data[:size])
        data = data[size:]
    return found


@pytest.mark.parametrize("framing", FRAMINGS)
@given(st.lists(pdus, max_size=5), cuts)
def test_frames_survive_any_chunking(framing, messages, sizes):
    make, wrap = FRAMINGS[framing]
    frames = list(map(wrap, messages))
    assert fed(make(), b"".join(frames), sizes) == frames


@pytest.mark.parametrize("framing", FRAMINGS)
@given(st.binary(min_size=600, max_size=8000), cuts)
def test_a_framer_keeps_a_bounded_buffer(framing, noise, sizes):
    framer = FRAMINGS[framing][0]()
    fed(framer, noise, sizes)
    assert len(framer.buffer) <= (1200 if framing == "cnet" else 520)


def test_an_rtu_server_searches_noise_once_and_finds_the_request_behind_it():
    looked_at, request = [], rtu("01 03 0005 0001")
    framer = rtu_codec.RequestFramer(lambda unit: looked_at.append(unit) or unit == 1)
    noise = b"\3" * 400
    assert fed(framer, noise + request, [1])[-1] == request
    assert len(looked_at) < 3 * len(noise)


@given(st.lists(words, min_size=1, max_size=125), cuts, st.booleans())
def test_an_rtu_reply_is_whole_even_with_pauses_inside(values, sizes, pauses):
    driver = RtuDriver()
    codec, exchange = driver.codec(), driver.read(Read(HR, 0, 16 * len(values)))
    codec.encode(7, exchange)
    data, found = (frame := rtu(b"\7\3" + write_pdu(0, *values)[5:])), []
    while data:
        found += codec.framer.feed(data[: sizes[0]]) + (codec.framer.pause() if pauses else [])
        data = data[sizes[0] :]
    assert found == [frame]
    assert exchange.parse(codec.decode(frame).body) == b"".join(each.to_bytes(2, "little") for each in values)


@given(
    st.dictionaries(
        st.integers(0, 99999).map("%DW{}".format), st.binary(min_size=2, max_size=2), min_size=1, max_size=16
    )
)
def test_xgt_bodies_round_trip(values):
    for body in (xgt_write(values), xgt_read(*values)):
        assert bodies.decode(body).encode() == body


@pytest.mark.parametrize(
    ("request_pdu", "operations", "data", "reply"),
    [  # the examples of the Application Protocol specification, V1.1b3
        ("01 0013 0013", [Read(COIL, 19, 19)], "CD6B05", "01 03 CD6B05"),
        ("02 00C4 0016", [Read(DI, 196, 22)], "ACDB35", "02 03 ACDB35"),
        ("03 006B 0003", [Read(HR, 107 * 16, 48)], "2B02 0000 6400", "03 06 022B 0000 0064"),
        ("04 0008 0001", [Read(IR, 128, 16)], "0A00", "04 02 000A"),
        ("05 00AC FF00", [Write(COIL, 172, 1, b"\1", single=True)], "", "05 00AC FF00"),
        ("06 0001 0003", [Write(HR, 16, 16, b"\3\0", single=True)], "", "06 0001 0003"),
        ("0F 0013 000A 02 CD01", [Write(COIL, 19, 10, hx("CD01"), single=False)], "", "0F 0013 000A"),
        ("10 0001 0002 04 000A 0102", [Write(HR, 16, 32, hx("0A00 0201"), single=False)], "", "10 0001 0002"),
        ("16 0004 00F2 0025", [Write(HR, 64, 16, hx("0500"), mask=0xFF0D)], "", "16 0004 00F2 0025"),
        (
            "17 0003 0002 000E 0001 02 00FF",
            [Write(HR, 224, 16, hx("FF00"), single=False), Read(HR, 48, 32)],
            "FE00 CD0A",
            "17 04 00FE 0ACD",
        ),
    ],
)
def test_the_specifications_examples(request_pdu, operations, data, reply):
    request = server.decode(b"\1" + hx(request_pdu))
    assert list(request.operations) == operations
    assert server.encode(request, hx(data)) == hx(reply)


@pytest.mark.parametrize(
    ("pdu", "code"),
    [
        *((each, 3) for each in ("03 0000 0000", "03 0000 007E", "01 0000 07D1", "05 0000 0001", "03 0000 0001 00")),
        *(
            (each, 3)
            for each in ("03", "10 0000 0002 02 0000", "10 0000 0001 02 00", "0F 0000 0009 01 FF", "2B 0E 05 00")
        ),
        ("03 FFFF 007E", 3),  # the quantity is judged before the address
        ("17 FFFF 0002 0000 007A 00", 3),
        ("03 FFFF 0002", 2),
        ("00", 1),
        ("83 01", 1),
    ],
)
def test_malformed_requests_get_their_exception_and_never_pass_through(pdu, code):
    request = server.decode(b"\1" + hx(pdu))
    assert server.encode(request, request.fault)[1] == code
    assert not request.native


def test_ascii_matches_a_published_frame():
    assert ascii.wrap(17, hx("03 006B 0003")) == b":1103006B00037E\r\n"
    (bad,) = ascii.AsciiFramer().feed(b":1103006B00037F\r\n")
    assert bad.kind == "checksum"


@pytest.mark.parametrize(
    "others",
    [
        ["02 03 0000 0002", "02 03 04 0001 0002"],
        ["02 03 0000 0002", "03 03 0000 0002", "03 83 02"],
        ["02 03 04 0103 0000"],
        ["02 10 0000 0001 02 0103", "02 10 0000 0001"],
        ["02 03 08" + rtu("01 06 0000 0001").hex()],  # a request for us, inside another unit's data
    ],
)
@pytest.mark.parametrize("size", [1, 3, 999])
def test_an_rtu_server_finds_its_request_among_other_units_traffic(others, size):
    framer, ours = rtu_codec.RequestFramer(lambda unit: unit == 1), rtu("01 03 0005 0001")
    found = fed(framer, b"".join(map(rtu, others)) + ours, [size]) + framer.pause()
    assert [each for each in found if not isinstance(each, Trouble) and each[0] == 1] == [ours]
