"""Cnet's frames, against the examples of LS's XGB Cnet manual. It prints only the BCC A4; the others are computed."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.model import Cause, Fault, Read, Write
from protocols.xgt.cnet.driver import CnetDriver
from protocols.xgt.cnet.server import CnetFace
from protocols.xgt.families import AREAS
from tests.fake_cnet import ACK, ENQ, NAK, FakeStation, cnet, named

M, P = AREAS["M"], AREAS["P"]


def frame(text):
    for name, char in {"<ENQ>": "\x05", "<ACK>": "\x06", "<NAK>": "\x15", "<EOT>": "\x04", "<ETX>": "\x03"}.items():
        text = text.replace(name, char)
    return text.encode()


def words(*values):
    return b"".join(each.to_bytes(2, "little") for each in values)


FEEDS = {
    "whole": lambda data: [data],
    "byte by byte": lambda data: [bytes([each]) for each in data],
    "with trailing data": lambda data: [data + b"A4\r\n\x0501"],
}
feeds = pytest.mark.parametrize("feed", FEEDS)
with_and_without_bcc = pytest.mark.parametrize("bcc", [True, False])


def plain(data):
    """The same frame without its BCC."""
    return data[:3] + data[3:4].upper() + data[4:-2] if data[3:4].islower() else data


def cut(codec, data, feed):
    (whole,) = [each for part in FEEDS[feed](data) for each in codec.framer.feed(part) if isinstance(each, bytes)]
    assert whole == data
    return whole


def station(**keys):
    return CnetFace(**keys).codec(lambda unit: True)


def served(codec, request, data=b"", feed="whole"):
    asked = codec.decode(whole := cut(codec, request, feed))
    return list(asked.operations), codec.encode(whole, asked, asked.fault or data)


def heard(exchange, reply, feed="whole"):
    codec = CnetDriver(cpu="xgb").codec()
    return exchange.parse(codec.decode(cut(codec, reply, feed)).body)


FIVE = words(1, 2, 3, 4, 0xABCD)
EXAMPLES = [
    ("<ENQ>20rSS0106%MW100<EOT>A4", [Read(M, 1600, 16)], words(0xA9F3), "<ACK>20rSS0102A9F3<ETX>39"),
    ("<ENQ>10rSB06%MW10005<EOT>96", [Read(M, 1600, 80)], FIVE, cnet(ACK, "10rSB010A0001000200030004ABCD").decode()),
    (cnet(ENQ, "10rSB06%MW10001").decode(), [Read(M, 1600, 16)], words(0x1122), "<ACK>10rSB01021122<ETX>FA"),
    ("<ENQ>10wSB06%MW1000211112222<EOT>24", [Write(M, 1600, 32, words(0x1111, 0x2222))], b"", "<ACK>10wSB<ETX>76"),
]
TWO = [Read(M, 320, 16), Read(P, 16, 16)], words(0x1234, 0x5678), "<ACK>01rSS02021234025678<ETX>4C"
PADDED = [
    ("<ENQ>01rSS0206%MW02006%PW001<EOT>68", *TWO),
    ("<ENQ>00WSS0106%MX00001<EOT>", [Write(M, 0, 1, b"\1")], b"", "<ACK>00WSS<ETX>"),
]


@feeds
@with_and_without_bcc
@pytest.mark.parametrize(("sent", "operations", "data", "reply"), EXAMPLES + PADDED)
def test_the_server_answers_as_the_manual_shows(feed, bcc, sent, operations, data, reply):
    sent, reply = (frame(each) if bcc else plain(frame(each)) for each in (sent, reply))
    assert served(station(), sent, data, feed) == (operations, reply)


@feeds
@with_and_without_bcc
@pytest.mark.parametrize(
    ("sent", "operations", "data", "reply"), [*EXAMPLES, (cnet(ENQ, "01rSS0205%MW2004%PW1").decode(), *TWO)]
)
def test_the_client_asks_as_the_manual_shows(feed, bcc, sent, operations, data, reply):
    sent, reply = (frame(each) if bcc else plain(frame(each)) for each in (sent, reply))
    driver = CnetDriver(cpu="xgb", bcc=bcc)
    if isinstance(operations[0], Write):
        (exchange,) = driver.write(*operations)
    else:
        exchange = driver.gather(operations) if b"SS" in sent else driver.read(*operations)
    assert driver.codec().encode(int(sent[1:3], 16), exchange)[1] == sent
    assert heard(exchange, reply, feed) == data


@feeds
def test_the_manuals_refusal(feed):
    nak = frame("<NAK>20rSS1132<ETX>59")
    assert served(station(), cnet(ENQ, "20rSS0106%YW100"), feed=feed)[1] == nak
    assert heard(CnetDriver(cpu="xgb").gather([Read(M, 0, 16)]), nak, feed).cause is Cause.ADDRESS


@feeds
def test_monitor_slots(feed):
    codec, run = station(), frame("<ENQ>01y01<EOT>44")
    assert served(codec, frame("<ENQ>01x01RSS0106%MW000<EOT>5B"), feed=feed) == ([], frame("<ACK>01x01<ETX>43"))
    assert served(codec, run, words(0x2342), feed) == ([Read(M, 0, 16)], frame("<ACK>01y0101022342<ETX>D2"))
    served(codec, cnet(ENQ, "10X09RSB06%MW00002"))
    assert served(codec, cnet(ENQ, "10y09"), words(0x9183, 0xAABB))[1] == frame("<ACK>10y09049183AABB<ETX>8B")
    served(codec, cnet(ENQ, "01x01RSS0104%PW1"))
    assert served(codec, run, words(0))[0] == [Read(P, 16, 16)]
    assert served(codec, cnet(ENQ, "01y09"))[1] == cnet(NAK, "01y090090")
    assert served(station(), run)[1] == cnet(NAK, "01y010090")


@pytest.mark.parametrize(("cpu", "slots"), [(None, 32), ("xgk", 32), ("xgi", 32), ("xgb", 16), ("xec", 16)])
def test_each_family_has_its_number_of_slots(cpu, slots):
    codec = CnetFace(cpu=cpu).codec(lambda unit: True)
    for slot in range(slots):
        assert served(codec, cnet(ENQ, f"01x{slot:02X}RSS01" + named(f"%MW{slot}")))[1] == cnet(ACK, f"01x{slot:02X}")
    for slot in range(slots):
        assert served(codec, cnet(ENQ, f"01y{slot:02X}"), words(0))[0] == [Read(M, slot * 16, 16)]
    assert served(codec, cnet(ENQ, f"01x{slots:02X}RSS0104%MW0"))[1] == cnet(NAK, f"01x{slots:02X}0290")
    assert served(codec, cnet(ENQ, f"01y{slots:02X}"))[1] == cnet(NAK, f"01y{slots:02X}0190")


@pytest.mark.parametrize(
    ("letter", "size", "digits"),
    [("X", 1, "01"), ("B", 8, "01"), ("W", 16, "0201"), ("D", 32, "04030201"), ("L", 64, "0807060504030201")],
)
def test_every_type_goes_high_digit_first(letter, size, digits):
    data, name = bytes(range(1, len(digits) // 2 + 1)), f"%M{letter}3"
    read, write = Read(M, 3 * size, size), Write(M, 3 * size, size, data)
    fields = f"01{len(data):02X}{digits}"
    assert served(station(), cnet(ENQ, "01rSS01" + named(name)), data) == ([read], cnet(ACK, "01rSS" + fields))
    assert served(station(), cnet(ENQ, "01wSS01" + named(f"{name}:{digits}")))[0] == [write]
    if size > 1:
        assert served(station(), cnet(ENQ, "01rSB" + named(name + ":01")), data) == (
            [read],
            cnet(ACK, "01rSB" + fields),
        )
        assert served(station(), cnet(ENQ, "01wSB" + named(f"{name}:01{digits}")))[0] == [write]
    if size != 8:
        assert CnetDriver(cpu="xgk").scatter([write]).body.decode() == "wSS01" + named(f"{name}:{digits}")


NAKS = [
    ("0003", "rSS11" + named("%MW0") * 17),
    ("0004", "rSS01" + named("%MW" + "0" * 14)),
    ("0007", "rSS01" + named("%MK0")),
    ("0007", "rSB" + named("%MX0:01")),
    ("0011", "rSS0105%MW0"),
    ("0011", "rSB" + named("%MW0:00")),
    ("0011", "wSS01" + named("%MX0:02")),
    ("0090", "y0F"),
    ("0190", "y20"),
    ("0290", "x20RSS01" + named("%MW0")),
    ("1132", "rSS01" + named("%YW0")),
    ("1232", "rSB" + named("%MW0:3D")),
    ("1232", "rSS0E" + named("%ML0") * 14),
    ("1232", "wSS10" + named("%MD1000:00000000") * 16),
    ("1234", "wSS01" + named("%MW0:000102")),
    ("1332", "rSS02" + named("%MW0", "%MB0")),
    ("1432", "wSS01" + named("%MW0:00G1")),
    ("7132", "rSS01" + named("%MW99999999")),
]


@pytest.mark.parametrize(("code", "command"), NAKS)
def test_each_nak_both_ways(code, command):
    assert served(station(cpu="xgk"), cnet(ENQ, "01" + command)) == ([], cnet(NAK, f"01{command[:3]}{code}"))
    fault = heard(CnetDriver(cpu="xgk").read(Read(M, 0, 16)), cnet(NAK, "01rSB" + code))
    assert fault.cause is (Cause.ADDRESS if code in ("0004", "1132", "7132") else Cause.DEVICE)
    assert code in fault.detail and "not a known" not in fault.detail


@pytest.mark.parametrize(("block_count", "fields"), [(True, "01021122"), (False, "021122")])
def test_an_rsb_reply_with_and_without_its_block_count(block_count, fields):
    codec, reply = station(block_count=block_count), cnet(ACK, "01rSB" + fields)
    assert served(codec, cnet(ENQ, "01rSB04%MW001"), words(0x1122))[1] == reply
    assert served(codec, cnet(ENQ, "01rSS0104%MW0"), words(0x1122))[1] == cnet(ACK, "01rSS01021122")
    assert heard(CnetDriver(cpu="xgk").read(Read(M, 0, 16)), reply) == words(0x1122)


@pytest.mark.parametrize(
    "reply",
    ["RSB01021122", "rSS01021122", "wSB", "rSB010211", "rSB0102112233", "rSB02021122", "rSB010211 2", "rSB1132"],
)
def test_a_reply_of_another_shape_gives_no_value(reply):
    fault = heard(CnetDriver(cpu="xgk").read(Read(M, 0, 16)), cnet(ACK, "01" + reply))
    assert isinstance(fault, Fault) and fault.cause is Cause.BAD_REPLY


def test_the_server_takes_sixty_words_though_their_frame_is_too_long():
    sent = cnet(ENQ, "01wSB" + named("%MW100:3C" + "0001" * 60))
    assert len(sent) > 256
    assert served(station(), sent) == ([Write(M, 1600, 960, words(1) * 60)], cnet(ACK, "01wSB"))


class Sparse(FakeStation):
    """Its areas are as large as a name can say."""

    def __init__(self, cpu):
        super().__init__(cpu)
        self.bits = 0

    def _value(self, name, at, digits):
        self.bits += 1 if name[2] == "X" else 4 * len(digits or "")
        return 0


@with_and_without_bcc
@given(
    cpu=st.sampled_from(["xgk", "xgb"]),
    word=st.sampled_from([0, 990, 4990, 9990, 99990, 16_000_000]),
    bit=st.sampled_from([0, 3, 8]),
    size=st.one_of(st.integers(1, 40), st.integers(900, 2000)),
)
def test_no_frame_passes_the_manuals_limits(bcc, cpu, word, bit, size):
    driver, plc, start = CnetDriver(cpu=cpu, bcc=bcc), Sparse(cpu), 16 * word + bit
    for exchange in driver.write(Write(M, start, size, bytes(-(-size // 8)))):
        plc.reply_to("01" + exchange.body.decode())
    assert plc.bits == size
    reads = [driver.read(Read(M, start // 8 * 8, driver.limit(M, False)))]
    longs = [Write(M, (word // 4 + 2 * n) * 64, 64, bytes(8)) for n in range(size % 16 + 1)]
    for exchange in filter(None, [*reads, driver.scatter(longs), driver.gather(longs)]):
        reply = plc.reply_to("01" + exchange.body.decode())
        assert driver.wire_size(exchange.reply_size) == len(reply)
