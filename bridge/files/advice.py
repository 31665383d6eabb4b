"""Advice for an unknown key. It knows the words that users bring from other gateways, and says what to write here."""

import re
from collections.abc import Collection, Mapping

from protocols.options import meant

_DEVICE, _LINK, _RANGE = "[device.NAME]", "[server.NAME] or [device.NAME]", "[[route]] or [[transfer]]"
_HOST = "host hostname ip ipaddress ipaddr address addr bind url endpoint"
_PORT = "port tcpport"
_PATH = "device port serialport comport com tty path dev"
_LINE = "parity stopbits stopbit databits databit bytesize bits"
_UNIT = "slave slaveid slaveaddress slaveaddr unitid station stationid deviceid nodeid id"
_PERIOD = "interval period poll pollinterval pollinginterval pollperiod polltime pollrate scanrate scaninterval cycle"
_FUNCTION = "function functioncode fc func table registertype inputtype objecttype"
_SOURCE = "device source src address addr register start startaddress"
_TARGET = "target destination dest dst"

# Each entry has the foreign words without underscores, a key that the table must accept for the advice to apply, and
# the advice. The first entry that fits is used.
_ADVICE = (
    ("baudrate speed bps", "baud", "write baud = {value}"),
    (_UNIT + " unit", "to", "a device's id is unit = {value} in its [device.NAME]"),
    (_UNIT, "unit", "write unit = {value}"),
    (_UNIT + " unit", "max_clients", "a server answers every id; to limit that, write unit = {value} in its [[route]]"),
    (
        _PERIOD + " every",
        "max_age",
        'a route reads when a client asks; cache with max_age = "1s", or use a [[transfer]]',
    ),
    (_PERIOD, "every", 'write every, with a unit, like every = "500ms"'),
    ("length len size quantity qty registers words", "count", "write count, in values: one f32 is count = 1"),
    ("datatype valuetype format encoding", "type", 'write type, like type = "f32"'),
    (
        "byteorder wordorder endian endianness wordswap swapwords order",
        "swap",
        'write swap, like swap = "CDAB" for the low word first; "ABCD" is the default',
    ),
    (
        "byteswap swapbytes",
        "swap",
        'write swap = "bytes" to swap the two bytes of each word, or "both" for the words too',
    ),
    ("multiplier factor gain scalefactor scaling", "offset", "write scale, which multiplies the raw value"),
    ("divisor divider", "offset", "write scale, which multiplies: to divide by 10, scale = 0.1"),
    (
        _FUNCTION,
        "from",
        'the address names the table: from = "meter:hr0" is function 3, ir0 is 4, coil0 is 1, di0 is 2',
    ),
    (_SOURCE, "from", 'write the device and its address together, like from = "meter:hr0"'),
    (_TARGET + " to server", "serve", 'write serve, like serve = "scada:40001"; only a [[transfer]] has to'),
    (_TARGET + " serve", "to", 'write to, like to = "plc:D100"; only a [[route]] has serve'),
    ("access writable writeable rw", "read_only", "clients may write unless read_only = true"),
    ("description desc note", "comment", "write comment"),
    ("tag label", "name", "write name"),
    ("name", "protocol", "the name stands in the table's heading, like [device.meter]"),
    ("type mode method transport framer driver", "protocol", 'write protocol, like protocol = "modbus-rtu"'),
    ("retry retrycount attempts", "retries", "write retries, the tries after the first"),
    ("responsetimeout readtimeout", "timeout", 'write timeout, like timeout = "1s"'),
    ("timeout", "idle_timeout", "write idle_timeout to close a silent client; a device's timeout is in [device.NAME]"),
    ("delay pause", "gap", 'for a pause between transactions, write gap = "20ms"'),
    ("maxconnections maxconn", "max_clients", "write max_clients = {value}"),
    ("whitelist allowlist allowedips", "allow", 'write allow, like allow = ["192.0.2.0/24"]'),
)
# This is for the same words in a table that has no key for them, where the advice names the right table.
_ELSEWHERE = (
    ("routes transfers", "move this line to the top of the file, above the first table"),
    (
        f"{_HOST} {_PATH} {_PORT} listen connect serial",
        f"a link is listen, connect or serial, in a {_LINK} with a protocol",
    ),
    (f"{_LINE} baud baudrate", f'a serial line is set like baud = 9600 and format = "8N1", in its {_LINK}'),
    (f"{_UNIT} unit", f"a Modbus id is unit, in its {_DEVICE}"),
    (f"{_PERIOD} every", 'a period is set for each [[transfer]], like every = "500ms"'),
    (_FUNCTION, f'the address in a {_RANGE} names the table, like from = "meter:ir0" for function 4'),
    ("length quantity count", f"write count in each {_RANGE}"),
    ("datatype type", f'write type, like type = "f32", in each {_RANGE}'),
    ("byteorder wordorder endian endianness swap", f'write swap, like swap = "CDAB", in each {_RANGE}'),
    ("scale offset from", f"it belongs in a {_RANGE}"),
    ("timeout retries", f"it belongs in a {_DEVICE} that has a protocol"),
)


def _plain(word: str) -> str:
    return re.sub(r"[\s_-]", "", word).lower()


def _first(words: str, values: Mapping[str, object], default: object) -> str:
    """The value of the first key in `values` that is one of `words`."""
    return str(next((value for name, value in values.items() if _plain(name) in words.split()), default))


def _link(word: str, value: object, values: Mapping[str, object], known: Collection[str]) -> str | None:
    """Advice for host, port, parity and the like, which are one key here. It is filled in with the user's values."""
    if "serial" in known and word in _PATH.split() and (word != "port" or not str(value).isdigit()):
        port_name = value if re.match("/|COM[0-9]", str(value)) else "/dev/ttyUSB0"
        return f'write serial = "{port_name}"'
    if "baud" in known and word in _LINE.split():
        parity = _first("parity", values, "N")[:1].upper()
        line = _first("databits databit bytesize bits", values, 8) + parity + _first("stopbits stopbit", values, 1)
        written = f'format = "{line}"' if re.fullmatch("[5-8][NEO][12]", line) else 'format, like "8E1"'
        return f"write {written}: data bits, parity (N, E or O) and stop bits in one"
    if "listen" not in known or word not in f"{_HOST} {_PORT}".split():
        return None
    if word in ("address", "addr") and str(value).isdigit():
        return f'a Modbus id is unit = {value} in a {_DEVICE}; a register stands in a {_RANGE}, like from = "meter:hr0"'
    dials = "listen" not in values and ("connect" in values or "retries" in known)
    host = _first(f"{_HOST} listen connect", values, "HOST" if dials else "0.0.0.0")
    if (port := _first(_PORT, values, "")).isdigit():
        host = re.sub(r"^([^:]*|.*\]|\w+://[^:]*):\d+$", r"\1", host)  # This drops a port that the host has.
        host = f"[{host}]:{port}" if host.count(":") > 1 and "[" not in host else f"{host}:{port}"
    return f'write {"connect" if dials else "listen"} = "{host}"'


def for_key(name: str, values: Mapping[str, object], known: Collection[str]) -> str:
    """Advice for the unknown key `name`. `values` is its table, and `known` has the keys that the table accepts."""
    word, value = _plain(name), values[name]
    if same := next((each for each in known if _plain(each) == word), None):
        return f"write {same}"
    if advice := _link(word, value, values, known):
        return advice
    if "serve" in known and word in _UNIT.split():
        return f"a device's id is unit in its {_DEVICE}; unit in a route is the id that clients ask for"
    bare = re.sub(r"(ms|millis|sec|secs|seconds)$", "", word)
    for words, needed, advice in _ADVICE:
        if needed in known and {word, bare} & set(words.split()):
            return advice.format(value=value if type(value) is int else "N")
    if timed := next((each for each in known if _plain(each) == bare), None):
        return f'write {timed}, with the unit in its value, like "500ms"'
    guess = meant(name, known)
    if guess and _plain(guess) in (word + "s", word.removesuffix("s")) and word not in ("routes", "transfers"):
        return f"did you mean {guess}?"
    for words, advice in _ELSEWHERE:
        if {word, bare} & set(words.split()):
            return advice
    if guess:
        return f"did you mean {guess}?"
    names = list(dict.fromkeys(known))
    if 0 < len(names) <= 12:
        return f"use one of: {', '.join(names)}"
    return "remove it, or look up this table's keys in docs/configuration.md"
