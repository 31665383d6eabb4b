"""A plant, as the simulated devices and the checker know it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

# A MELSEC area is named by its letters and by the radix of its numbers, as a format code.
BIT_AREAS = ("coil", "di", "M", "M:d", "L:d", "B:X", "X:X", "Y:X", "X:o", "Y:o")
GUARD = 0.1
# The holding registers of points/drive.csv and points/inverter.csv.
SPEED, AMPS, FACTOR, MODE, LIMIT = 50, 900, 904, 910, 920


class Cell(NamedTuple):
    """A word, or in one of BIT_AREAS a bit."""

    station: str
    area: str
    at: int

    @property
    def address(self):
        letters, _, radix = self.area.partition(":")
        if radix:
            return f"{letters}{self.at:{radix}}"
        return f"M{self.at // 16}.{self.at % 16:X}" if self.area == "M" else f"{self.area}{self.at}"

    def __str__(self):
        return f"{self.station}:{self.address}"


def cells(station, area, first, count):
    return [Cell(station, area, at) for at in range(first, first + count)]


@dataclass(eq=False)
class Line:
    """A serial line, or with no baud rate a TCP connection or a UDP socket."""

    name: str
    timeout: float
    baud: int = 0
    gateway_wait: float = 0.0  # A gateway says 0B when a unit behind it has been silent for this long.
    in_flight: int = 1
    udp: bool = False

    def __post_init__(self):
        self.char_time = 10 / self.baud if self.baud else 0.0
        self.silence = max(3.5 * self.char_time, 0.00175) if self.baud else 0.0
        # T in the promises: one failed transaction, with the time that its frames take.
        self.t = self.timeout + GUARD + 40 * self.char_time

    @property
    def direct(self):
        """Whether it is a connection to the device itself, which ends when the device loses power."""
        return not (self.baud or self.gateway_wait or self.udp)


class Quirk(NamedTuple):
    """What a device does with a request that touches one of these cells. See devices.py for the kinds."""

    kind: str
    cells: frozenset
    start: float = 0.0
    end: float = math.inf


class Fault(NamedTuple):
    """What befalls a whole device. See devices.py for the kinds."""

    kind: str
    station: str
    start: float
    end: float


class Ban(NamedTuple):
    """A cell in never_read. A reload may add it, or take it away."""

    cell: Cell
    since: float = 0.0
    until: float = math.inf


@dataclass(eq=False)
class Station:
    name: str
    protocol: str
    line: Line
    unit: int | None
    turnaround: float
    retries: int = 1
    max_hole: int | str | None = None
    never_read: list[Ban] = field(default_factory=list)
    single_writes: bool = False
    points: str | None = None
    group: str | None = None
    until: float = math.inf  # A reload takes it out of the configuration.
    # The bridge is told none of the rest.
    quirks: list[Quirk] = field(default_factory=list)
    size_limit: int = 2000
    over_size: str = "refuses"  # or "ignores", or "cuts"
    rescales_every: float = math.inf

    @property
    def is_plc(self):
        return self.protocol.startswith(("xgt", "melsec"))

    @property
    def tells_stop(self):
        return self.protocol in ("xgt", "melsec")

    @property
    def areas(self):
        """Where its words and its bits are."""
        return ("D", "M") if self.is_plc else ("hr", "coil")

    @property
    def keys(self):
        """The settings that only its protocol has."""
        return {"cpu": "xgk"} if self.is_plc else {}


@dataclass(eq=False)
class Row:
    """One transfer, or one unit's share of a group's transfer. Source and target cells pair off in order."""

    source: list[Cell]
    target: list[Cell]
    every: float  # A reload may shorten it, but never lengthens it.
    changes_every: float  # how often the source's values move
    kind: str = "plain"  # or "float", "scaled", "interlock" (bits of which one is on), "member" (of a group)
    command: bool = False  # no other row's read can cover its source
    on_change: bool = False
    refresh: float = 10.0
    on_fail: str = "hold"
    on_exit: str = "hold"
    preset: int = 0
    fails_on_stop: bool = False
    status: Cell | None = None
    stated_stale_after: float | None = None
    heartbeat: Cell | None = None
    since: float = 0.0
    until: float = math.inf
    edits: list[tuple[float, str, object]] = field(default_factory=list)  # when, which key, and its new value

    @property
    def stale_after(self):
        return self.stated_stale_after or 3 * self.every + 1

    @property
    def fallback(self):
        return self.value_for(self.on_fail)

    def value_for(self, choice):
        return {"hold": None, "zero": 0, "preset": self.preset}[choice]

    def setting(self, key, when):
        edited = [value for at, name, value in self.edits if name == key and at <= when]
        return edited[-1] if edited else getattr(self, key, None)

    def changed_at(self, when):
        """Whether the reload at this time changes what the row does."""
        edited = any(at == when and key not in ("name", "comment") for at, key, _ in self.edits)
        return edited or when in (self.since, self.until)

    def __str__(self):
        return f"{min(self.source)} -> {self.target[0]}"


@dataclass(eq=False)
class Client:
    """An HMI that talks to one station through a route, one request at a time."""

    kind: str  # "words", "inverter" (scaled reads and block writes), or "xgt"
    reads: list[Cell]
    writes: list[Cell]
    every: float
    whole_unit: bool = False
    tries: int = 1  # After an error it asks again at once, up to this many times in all.
    changes_every: float = 2.3

    @property
    def station(self):
        return self.reads[0].station

    @property
    def server(self):
        return "hmi" if self.kind == "xgt" else "scada"

    @property
    def server_keys(self):
        return {"protocol": "xgt" if self.kind == "xgt" else "modbus-tcp"}

    @property
    def has_unit(self):
        return self.kind != "xgt"

    def served_as(self, cell):
        """The address under which the server shows a plain word."""
        return f"{'D' if self.kind == 'xgt' else 'hr'}{cell.at}"


@dataclass
class Plant:
    stations: dict[str, Station]
    rows: list[Row]
    full: bool = False  # the rows ask for more than the serial line can carry
    faults: list[Fault] = field(default_factory=list)
    stop_at: float = 0.0
    clients: list[Client] = field(default_factory=list)
    reloads: list[float] = field(default_factory=list)

    def line_of(self, cell):
        return self.stations[cell.station].line

    def rows_of(self, bit):
        return [row for row in self.rows if row.status == bit]

    @property
    def status_bits(self):
        return list(dict.fromkeys(row.status for row in self.rows if row.status))

    def faults_of(self, station, *kinds):
        return [each for each in self.faults if each.station == station and (not kinds or each.kind in kinds)]

    def is_kept(self, cell, when):
        """Whether a row writes this cell under the configuration of that time."""
        return any(row.since <= when < row.until and (cell in row.target or cell == row.status) for row in self.rows)
