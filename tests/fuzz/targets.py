"""Each parser, as a function of bytes that raises only on a bug, with inputs to start from."""

import tempfile
from contextlib import suppress
from pathlib import Path

from bridge.builtins.eztcp.macros import macro
from bridge.builtins.memory import AnyNotation
from bridge.cli.device_url import DeviceUrl
from bridge.console import syntax
from bridge.files.problems import BadFile
from bridge.routing.spec import RouteKeys
from bridge.settings import maps
from bridge.settings.describe import ROUTE_COLUMNS, TRANSFER_COLUMNS, Describer
from bridge.settings.load import load
from bridge.smh250.commands import ModuleCommands
from bridge.values.typed import TypedAddress
from protocols import smh250
from protocols.melsec import devices
from protocols.melsec.adapter import MELSEC
from protocols.melsec.addresses import MelsecNotation
from protocols.modbus import identity
from protocols.modbus.adapters import ASCII, RTU, TCP
from protocols.modbus.addresses import NOTATION
from protocols.modbus.eztcp import frames
from protocols.model import Fault, Native, Read, Trouble
from protocols.xgt.adapter import XGT
from protocols.xgt.addresses import XgtNotation
from protocols.xgt.cnet.adapter import CNET
from protocols.xgt.families import FAMILIES
from tests.soak import cnet, melsec
from tests.wire import hx, mbap, read_pdu, rtu, write_pdu, xgt, xgt_read, xgt_write

_EXAMPLES = Path(__file__).parents[2] / "config"
_FOLDER = tempfile.TemporaryDirectory()
_ENDS = b"""routes = "map.csv"
server.s = { protocol = "modbus-tcp", listen = "127.0.0.1" }
device.d = { builtin = "memory" }"""


def _frames(framer, data):
    size = 1 + sum(data[:1]) % 64
    found = [each for at in range(1, len(data), size) for each in framer.feed(data[at : at + size])] + framer.pause()
    assert len(framer.buffer) <= 4200
    return [each for each in found if not isinstance(each, Trouble)]


def _framed(adapter, data):
    """As it is, and inside a good frame, which a fuzzer seldom makes by chance."""
    yield data
    if 1 < len(data) < 250:
        message = b"\1" + data
        lrc = b":%s%02X\r\n" % (message.hex().encode(), -sum(message) & 0xFF)
        yield (
            b"\7"
            + {TCP: mbap(data), RTU: rtu(message), ASCII: lrc, XGT: xgt(data, source=0x33 >> data[0] % 2 & 0x33)}[
                adapter
            ]
        )


def requests(data):
    for adapter in (TCP, RTU, ASCII, XGT):
        for stream in _framed(adapter, data):
            codec = adapter.face().codec(lambda unit: unit == 1)
            for frame in _frames(codec.framer, stream):
                adapter.describe(frame, True)
                if request := codec.decode(frame):
                    smh250.ports_asked(adapter.dialect, request, 8)
                    size = sum((each.size + 7) // 8 for each in request.operations if isinstance(each, Read))
                    assert codec.encode(frame, request, request.fault or bytes(size))


def replies(data):
    for adapter in (TCP, RTU, ASCII, XGT):
        driver = adapter.driver(**{TCP: {"input_base": 0}, XGT: {"cpu": "xgk"}}.get(adapter, {}))
        for text, count in (("D0", 2), ("%TX0", 2)) if adapter is XGT else (("hr0", 2), ("coil0", 9)):
            read = TypedAddress.parse(driver.notation, text).read(count)
            for stream in _framed(adapter, data):
                codec, exchange = driver.codec(), driver.read(read)
                codec.encode(1, exchange)
                for frame in _frames(codec.framer, stream):
                    adapter.describe(frame, False)
                    driver.notice(reply := codec.decode(frame))
                    result = exchange.parse(reply.body)
                    assert not isinstance(result, bytes) or len(result) == (read.size + 7) // 8
    frames.decode_pulse(data)
    questions = identity.collect()
    with suppress(StopIteration):
        question = next(questions)
        while True:
            question = questions.send(TCP.driver().native(question).parse(data))
    XGT.driver(cpu="xgk").native(Native("xgt", b"\xb0\0")).parse(data)


def _cnet_streams(data, starts):
    """As it is, and with each line as the text of a good frame, so that one request can prepare for the next."""
    yield data
    lines = data.decode("ascii", "ignore").split("\n")
    for start in starts:
        yield b"\77" + b"".join(cnet.wrap(start, line)[: None if line[:1].islower() else -2] for line in lines)


def cnet_requests(data):
    for cpu in (None, "xgb", "xgi"):
        for stream in _cnet_streams(data, cnet.ENQ):
            codec = CNET.face(cpu=cpu, block_count=cpu != "xgi").codec(lambda unit: unit == 1)
            for frame in _frames(codec.framer, stream):
                if request := codec.decode(frame):
                    size = sum((each.size + 7) // 8 for each in request.operations if isinstance(each, Read))
                    reply = codec.encode(frame, request, request.fault or bytes(size))
                    assert reply[1:6].upper() == frame[1:6].upper() and len(reply) <= 256
                    assert CNET.driver(cpu="xgb").codec().framer.feed(reply) == [reply]


def _cnet_exchanges(driver):
    """Each with the size of its result, where that is plain."""
    reads = [TypedAddress.parse(driver.notation, text).read(2) for text in ("D0", "D500", "%TX0", "M0.0")]
    yield from ((driver.read(read), (read.size + 7) // 8) for read in reads)
    yield driver.gather(reads[:2]), None
    yield next(driver.write(TypedAddress.parse(driver.notation, "D0").write(["1"]))), 0
    yield driver.native(Native("xgt", xgt_read("%MW0", "%MW9"))), None


_CNET_ASKED = [
    (driver, *each)
    for driver in (CNET.driver(cpu="xgb"), CNET.driver(cpu="xgk", bcc=False))
    for each in _cnet_exchanges(driver)
]


def cnet_replies(data):
    for stream in _cnet_streams(data, cnet.ACK + cnet.NAK):
        for frame in _frames(_CNET_ASKED[0][0].codec().framer, stream):
            for driver, exchange, size in _CNET_ASKED:
                _, sent = (codec := driver.codec()).encode(1, exchange)
                driver.notice(reply := codec.decode(frame))
                if frame[0] != sent[0] and not isinstance(result := exchange.parse(reply.body), Fault):
                    assert chr(frame[0]) == cnet.ACK and frame[3] == sent[3]
                    assert size in (None, len(result))


def cnet_descriptions(data):
    for stream in _cnet_streams(data, cnet.ENQ + cnet.ACK + cnet.NAK):
        for frame in _frames(CNET.driver(cpu="xgb").codec().framer, stream):
            assert CNET.describe(frame, True).isprintable() and CNET.describe(frame, False).isprintable()


def _melsec_streams(data, heads):
    """As it is, and as the body of a good 3E and of a good 4E frame."""
    yield data
    yield from (b"\77" + melsec.wrap(hx(head), data) for head in heads)


def melsec_requests(data):
    for cpu in devices.FAMILIES:
        for stream in _melsec_streams(data, ("5000", "5400 3412 0000")):
            codec = (face := MELSEC.face(cpu=cpu)).codec(lambda unit: True)
            for frame in _frames(codec.framer, stream):
                assert MELSEC.describe_in(frame, True, face.notation).isprintable()
                if request := codec.decode(frame):
                    size = sum((each.size + 7) // 8 for each in request.operations if isinstance(each, Read))
                    reply = codec.encode(frame, request, request.fault or bytes(size))
                    route_ends = 11 if frame[0] == 0x54 else 7
                    assert reply[0] == frame[0] | 0x80 and reply[2:4] == frame[2:4]
                    assert reply[route_ends - 5 : route_ends] == frame[route_ends - 5 : route_ends]
                    assert MELSEC.driver(cpu=cpu).codec().framer.feed(reply) == [reply]


def _melsec_exchanges(driver):
    """Each with the size of its result."""
    reads = [TypedAddress.parse(driver.notation, text).read(2) for text in ("D0", "W1F", "K4M16", "Y17")]
    yield from ((driver.read(read), (read.size + 7) // 8) for read in reads)
    yield driver.gather(reads[:2]), 8
    yield next(driver.write(TypedAddress.parse(driver.notation, "D0").write(["1"]))), 0


_MELSEC_ASKED = [
    (driver, *each)
    for driver in (MELSEC.driver(cpu="fx5"), MELSEC.driver(cpu="q", frame="4e"))
    for each in _melsec_exchanges(driver)
]


def melsec_replies(data):
    for stream in _melsec_streams(data, ("D000", "D400 0100 0000")):
        for frame in _frames(_MELSEC_ASKED[0][0].codec().framer, stream):
            assert MELSEC.describe_in(frame, False, _MELSEC_ASKED[0][0].notation).isprintable()
            end_code = frame[13:15] if frame[0] == 0xD4 else frame[9:11]
            for driver, exchange, size in _MELSEC_ASKED:
                (codec := driver.codec()).encode(1, exchange)
                if not isinstance(result := exchange.parse(codec.decode(frame).body), Fault):
                    assert end_code == b"\0\0" and len(result) == size


def addresses(data):
    plcs = *map(XgtNotation, FAMILIES.values()), *map(MelsecNotation, devices.FAMILIES.values())
    for notation in (NOTATION, AnyNotation(), *plcs):
        try:
            address = notation.parse(text := data.decode(errors="replace"))
        except ValueError:
            continue
        assert notation.parse(notation.format(address)) == address
        assert address.is_bit or notation.bit_spellings(text)


def typed(data):
    line = data.decode(errors="replace")
    syntax.may_remember(line, {"set": ["mode"]})
    for parse in (macro, *ModuleCommands.SETTINGS.values()):
        with suppress(ValueError):
            parse(line)
    for kind in (None, "f32", "i64"):
        with suppress(ValueError):
            TypedAddress.parse(NOTATION, "hr0", kind).write(syntax.split(line))
    with suppress(BadFile):
        DeviceUrl(line, {}).spec()


def _load(source):
    with suppress(BadFile):
        config = load(Path(_FOLDER.name, "f.toml"), source)
        Describer(config).rows(config.routes, ROUTE_COLUMNS)
        Describer(config).rows(config.transfers, TRANSFER_COLUMNS)
        maps.write((each.keys for each in config.routes), RouteKeys)


def toml(data):
    _load(data)


def register_map(data):
    Path(_FOLDER.name, "map.csv").write_bytes(data)
    _load(_ENDS)


_CNET_REQUESTS = [
    *(b"rSS0206%MW02006%PW001", b"RSB06%MW1003C", b"wSB06%MW1000211112222", b"WSS0106%MX00A01", b"rSS0109%IX0.1.15"),
    *(b"x01RSS0106%MW000\ny01", b"X0FRSB04%DL102\nY0F", b"\3" + cnet.wrap(cnet.ENQ, "rSS0106%MW100")),
]
_CNET_REPLIES = [
    *(b"rSB010412345678", b"RSB0412345678", b"rSS0201010100", b"rSS02021234025678", b"rSS0204123456780412345678"),
    *(b"wSB", b"rSB1132", b"WSB00E6", b"\3" + cnet.wrap(cnet.ACK, "rSB01021122")),
]
_MELSEC_REQUESTS = [
    *("1000 0104 0000 640000A8 0200", "1000 0114 0100 0A000090 0300 1010", "1000 0104 0200 CB000000A900 0100"),
    *("1000 0304 0000 01 01 100000B4 2000009C", "1000 0214 0000 01 00 640000A8 3412", "1000 0214 0100 01 1000009D 01"),
    *("1000 0101 0000", "1000 1906 0000 0200 4142", "03 5000 00FFFF0300 0C00 1000 0104 0000 640000A8 0200"),
]
_MELSEC_REPLIES = [
    *("0000", "0000 10", "0000 3412 0200", "0000 3412 0200 0100 0000", "56C0 00FFFF0300 0104 0000"),
    "03 D000 00FFFF0300 0600 0000 3412 0200",
]
SEEDS = {
    requests: [
        *(read_pdu(0, 2), write_pdu(0, 1, 2), hx("17 0000 0001 0000 0001 02 0001"), hx("2B 0E 01 00")),
        *(xgt_read("%DW0", "%DW1"), xgt_read("%MB0", size=4), xgt_write({"%MX1": "01"}), b"\0" + xgt("B000 0000 0000")),
    ],
    replies: [
        *map(hx, ("03 04 0001 0002", "01 02 FF01", "83 02", "6C 00F0 0001 02 0005", "2B 0E 01 83 FF 01 01 00 01 41")),
        b"\0" + xgt("5500 1400 0000 0000 0100 0400 01020304", source=0x11),
    ],
    cnet_requests: _CNET_REQUESTS,
    cnet_replies: _CNET_REPLIES,
    cnet_descriptions: _CNET_REQUESTS + _CNET_REPLIES,
    melsec_requests: [*map(hx, _MELSEC_REQUESTS)],
    melsec_replies: [*map(hx, _MELSEC_REPLIES)],
    addresses: [
        *(b"hr0x6B.3", b"400001", b"M0010A", b"%IX0.1.5", b"U01.05.F", b"%MW10.10", b"%TX5"),
        *(b"Y17", b"W1F.A", b"K4M16", b"SD203"),
    ],
    typed: [
        b"i0 and not (i1 or i2)",
        b"192.0.2.5/24 192.0.2.1",
        b"1e3 '-0x10'",
        b"xgt+udp://[::1]:2005?cpu=xgk&timeout=1s",
    ],
    toml: [path.read_bytes() for path in sorted(_EXAMPLES.glob("*.toml"))],
    register_map: [b'Title\nserve;from;count;type;scale;unit;max_age;name\ns:40001;d:D0;2,0;f32;0,5;1-3;1s;"a"\n'],
}
