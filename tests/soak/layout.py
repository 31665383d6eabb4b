"""Where everything lies, and the bridge's file that says so.

A cell is two words: its own number, which exposes a value from the wrong place, and the number of its last write.
Cells and bits are numbered through all the devices. A new protocol needs a row in DEVICES, a fake in plant.py and, for
a server, a row in SERVERS and a face in faces.py.
"""

from typing import NamedTuple

from tests.rig import device, route, server, table, transfer

TIMEOUT, GUARD, MAX_AGE, MAX_WAIT, STALE_AFTER = 0.1, 0.1, 0.3, 1.0, 1.0
CELLS, BITS = 100, 32  # on each device
HOT = 4  # a device's first cells, which are also cached and copied, and which it changes itself
CACHED = 2000  # the word from which a server shows the cells again, with max_age
PACKED, COPY, STATUS = 300, 400, 160  # on a device: the word of bits in registers, a transfer's word, and its bit

# Points that a device changes itself: the word of each, and of its scale factor. No one read reaches the far factor.
READINGS = {"level": (500, 501), "power": (502, 1500)}
SETTINGS = {"setpoint": (600, 1), "limit": (610, 0.1)}  # points that commands write: the word, and a fixed scale
POINT_COPY = 700  # on a device: where a transfer puts another's READINGS
POINTS, CACHED_POINTS = 4000, 4100  # the words from which a server shows each device's READINGS
POINT_WORDS = 2 * len(READINGS)  # as f32
PREFIX = "soak"


class Device(NamedTuple):
    protocol: str
    share: int  # of the requests
    keys: dict
    reloaded: dict  # link keys that every other reload adds
    words: str = "hr"
    bits: str = "coil0"
    status: str = f"coil{STATUS}"


def _serial(name):
    return {"serial": f"${name}", "baud": 921600}


_XGT = {"words": "D", "bits": "M0.0", "status": f"M{STATUS // 16}.0"}
STEADY = "steady"  # never misbehaves, so any failure of it is the bridge's
DEVICES = {
    "meter": Device("modbus-tcp", 20, {}, {"max_queue": 1000}, bits=f"hr{PACKED}.0"),
    "pipelined": Device("modbus-tcp", 39, {"in_flight": 8}, {"in_flight": 4}),
    "plc": Device("xgt", 20, {}, {"keep_alive": "4s"}, **_XGT),
    "bus": Device("modbus-rtu", 1, _serial("bus"), {"baud": 460800}),
    "station": Device("xgt-cnet", 1, _serial("station") | {"cpu": "xgb", "unit": 1}, {"baud": 460800}, **_XGT),
    "mitsubishi": Device("melsec", 10, {"cpu": "fx5"}, {"frame": "4e"}, "D", "M0", f"M{STATUS}"),
    STEADY: Device("modbus-tcp", 20, {"timeout": "1s"}, {"lenient_ids": True}),
}
# Protocol, keys, words and bits.
SERVERS = {
    "scada": ("modbus-tcp", {}, "hr", "coil0"),
    "panel": ("xgt", {}, "D", "M0.0"),
    "line": ("modbus-rtu", _serial("line"), "hr", "coil0"),
    "hmi": ("xgt-cnet", _serial("hmi"), "D", "M0.0"),
    "got": ("melsec", {"cpu": "q"}, "D", "M0"),
}
# By target: the source, and keys.
TRANSFERS = {
    "plc": (STEADY, {"every": "100ms"}),
    "bus": (STEADY, {"every": "300ms"}),
    "station": (STEADY, {"every": "300ms"}),
    "pipelined": ("meter", {"every": "100ms"}),
    "meter": ("plc", {"every": "100ms", "write": "on_change"}),
    "mitsubishi": ("pipelined", {"every": "100ms"}),
}
# By target: the source.
POINT_TRANSFERS = {"plc": "meter", "pipelined": STEADY, "meter": "station", "mitsubishi": "plc"}
FIRST_BIT = CELLS * len(DEVICES)  # bits are numbered after the cells


def cells_of(name):
    first = list(DEVICES).index(name) * CELLS
    return range(first, first + CELLS)


def bits_of(name):
    first = FIRST_BIT + list(DEVICES).index(name) * BITS
    return range(first, first + BITS)


def points_of(name, cached):
    """The first word of a device's READINGS on a server."""
    return (CACHED_POINTS if cached else POINTS) + list(DEVICES).index(name) * POINT_WORDS


def points_file(name):
    words = DEVICES[name].words
    yield "name,address,type,scale,scale_from,writable\n"
    for point, (word, factor) in READINGS.items():
        yield f"{point},{words}{word},u16,,{point}_sf,\n{point}_sf,{words}{factor},i16,,,\n"
    for point, (word, scale) in SETTINGS.items():
        yield f"{point},{words}{word},u16,{scale},,true\n"


def _bit(first, offset):
    return f"M{offset // 16}.0" if first == "M0.0" else f"{first[:-1]}{offset}"


def tables(mqtt_version, other_links=False, other_servers=False):
    yield table("[mqtt]", connect="127.0.0.1:$broker", prefix=PREFIX, spool="spool.db", version=mqtt_version)
    for name, each in DEVICES.items():
        keys = {"timeout": f"{TIMEOUT}s", "guard": f"{GUARD}s"} | each.keys | (each.reloaded if other_links else {})
        yield device(name, each.protocol, points=f"{name}.csv", **keys)
        yield table("[[publish]]", from_=name, points=list(READINGS), every="400ms", writable=list(SETTINGS))
    for face, (protocol, keys, words, bits) in SERVERS.items():
        # A master on a serial line cannot see that it was dismissed, so its server stays as it is.
        changed = {"max_pending": 200} if other_servers and "serial" not in keys else {}
        yield server(face, protocol, max_wait=f"{MAX_WAIT}s", **keys, **changed)
        for name, each in DEVICES.items():
            first, source = 2 * cells_of(name)[0], f"{name}:{each.words}0"
            yield route(f"{face}:{words}{first}", source, 2 * CELLS)
            yield route(f"{face}:{words}{CACHED + first}", source, 2 * HOT, max_age=f"{MAX_AGE}s")
            yield route(f"{face}:{_bit(bits, bits_of(name)[0] - FIRST_BIT)}", f"{name}:{each.bits}", BITS)
            yield route(f"{face}:{words}{points_of(name, False)}", name, points=list(READINGS))
            for at, point in enumerate(READINGS):
                word = points_of(name, True) + 2 * at
                yield route(f"{face}:{words}{word}", f"{name}:{point}", max_age=f"{MAX_AGE}s")
    for name, source in POINT_TRANSFERS.items():
        yield transfer(source, f"{name}:{DEVICES[name].words}{POINT_COPY}", points=list(READINGS), every="400ms")
    for name, (source, keys) in TRANSFERS.items():
        ends = f"{source}:{DEVICES[source].words}0", f"{name}:{DEVICES[name].words}{COPY}"
        status = f"{name}:{DEVICES[name].status}"
        yield transfer(*ends, 2 * HOT, on_fail="zero", status=status, stale_after=f"{STALE_AFTER}s", **keys)
