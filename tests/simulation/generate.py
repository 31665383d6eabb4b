"""Draws a plant from a seed. Each has only some of the equipment, so that thousands can be run."""

import itertools
import random
from collections import defaultdict

from tests.simulation.configuration import STRIDE
from tests.simulation.plant import AMPS, BIT_AREAS, LIMIT, MODE, SPEED, Cell, Client, Line, Plant, Row, Station, cells
from tests.simulation.upsets import Upsets
from tests.simulation.values import PRESETS

_HOLES = (None, 0, 3, 20, "auto", "auto")
_STILL = 1000
_SLOWEST = 12  # A row with a longer period has too few cycles in a run.
_TRANSACTIONS = 300  # Periods are stretched until a run has about this many.


def generate(seed):
    dice = random.Random(seed)
    plant = Drawing(dice).plant()
    Upsets(dice, plant).draw()
    return plant


class Drawing:
    def __init__(self, dice):
        self.dice = dice
        self.bus = Line("bus", dice.choice((0.2, 0.2, 0.3, 0.5, 1.0)), dice.choice((9600, 9600, 19200, 38400)))
        timeout = dice.choice((0.3, 0.5, 1.0))
        self.gateway = Line("gateway.invalid", timeout, gateway_wait=timeout * dice.uniform(0.4, 0.8))
        self.field = dice.choice(("bus", "bus", "bus", "gateway"))  # where the meters and most drives are
        self.stations, self.rows, self.clients = {}, [], []
        self._units = itertools.count(1)
        self._free = defaultdict(lambda: 100)  # the next address to write, by station and area
        self._commands = itertools.count(5000, 1000)

    def chance(self, share):
        return self.dice.random() < share

    def plant(self):
        dice = self.dice
        plc = self.plc()
        places = [self.field] * 4 + ["tcp", "tcp", "pipelined"]
        drives = [self.station(f"drive{n}", dice.choice(places)) for n in range(dice.choice((1, 1, 1, 2, 2, 4)))]
        count = dice.choice((0, 0, 1, 1, 2, 3, 5, 7, 12))
        if count > 1 and self.chance(0.3):
            self.group(count, plc)
        else:
            for number in range(count):
                meter = self.station(f"m{number}", self.field if count > 2 else dice.choice(places))
                self.readings(meter, plc, dice.randint(1, 4 if count < 4 else 2))
        every = dice.choice((0.5, 0.5, 1))
        for drive in drives:
            drive.points, drive.single_writes = "drive", self.chance(0.3)
            self.readings(drive, plc, dice.choice((0, 1, 2, 3) if len(drives) < 3 else (0, 1)))
            more = dice.sample(("plain", "plain", "parameter", "parameter", "float", "interlock"), dice.randint(0, 3))
            for kind in ["plain", *more][: 6 // len(drives)]:
                self.command(plc, drive, kind, every)
        if self.chance(0.2):
            self.inverter(self.station("inverter", dice.choice(places)), plc)
        self.operators(plc)
        plant = Plant(self.stations, self.rows, clients=self.clients, stop_at=dice.uniform(35, 75))
        self.fit_periods(plant)
        return plant

    def plc(self):
        places = ("xgt", "xgt", "xgt", "cnet", "bus", "bus", "tcp", "pipelined", "gateway")
        return self.station("plc", self.dice.choice(places))

    def station(self, name, place):
        dice = self.dice
        if place == "bus":
            made = Station(name, "modbus-rtu", self.bus, next(self._units), dice.uniform(0.005, 0.07))
        elif place == "gateway":
            made = Station(name, "modbus-tcp", self.gateway, next(self._units), dice.uniform(0.02, 0.06))
        elif place == "cnet":
            line = Line("cnet", dice.choice((0.3, 1.0)), dice.choice((19200, 115200)))
            made = Station(name, "xgt-cnet", line, 1, dice.uniform(0.005, 0.02))
        else:
            in_flight = dice.choice((2, 8)) if place == "pipelined" else 1
            line = Line(f"{name}.invalid", dice.choice((0.3, 0.5, 1.0)), in_flight=in_flight)
            protocol, unit = ("xgt", None) if place == "xgt" else ("modbus-tcp", 1)
            made = Station(name, protocol, line, unit, dice.uniform(0.001, 0.008))
        made.max_hole, made.retries = dice.choice(_HOLES), dice.choice((0, 1, 1, 1, 1, 2))
        self.stations[name] = made
        return made

    def place(self, station, count, *, bits=False):
        area = station.areas[bits]
        first = self._free[station, area] + self.dice.choice((0, 0, 0, 1, 7, 30))
        self._free[station, area] = first + count
        return cells(station.name, area, first, count)

    def row(self, source, target, every):
        dice = self.dice
        row = Row(source, target, every, dice.choice((0.77, 3.1, 13.7, _STILL)))
        row.on_change, row.refresh = self.chance(0.5), dice.choice((10, 30))
        if source[0].area not in BIT_AREAS:  # A bit cannot say whether it is a fallback.
            row.on_fail = dice.choice(("hold", "zero", "preset"))
            row.on_exit = dice.choice(("hold", "hold", "zero", "preset"))
            row.preset = dice.choice(PRESETS)
        self.rows.append(row)
        return row

    def readings(self, source, plc, count):
        dice, rows, at = self.dice, [], self.dice.randrange(20)
        area, every = "ir" if source.points else dice.choice(("hr", "ir")), dice.choice((0.5, 1, 2))
        alike = self.chance(0.2)  # Its replies can be mistaken for each other.
        for _ in range(count):
            size, gap = (2, 150) if alike else (dice.choice((1, 2, 2, 2, 6)), dice.choice((0, 0, 2, 5, 14, 150, 150)))
            period = every * dice.choice((1, 1, 1, 2, 6))
            rows.append(self.row(cells(source.name, area, at, size), self.place(plc, size), period))
            at += size + gap
        if count and self.chance(0.1):
            size = dice.choice((1, 3))
            rows.append(self.row(cells(source.name, "di", at, size), self.place(plc, size, bits=True), every))
        shared = self.place(plc, 1, bits=True)[0] if self.chance(0.4) else None
        for row in rows:
            if self.chance(0.6):
                row.status = shared or self.place(plc, 1, bits=True)[0]
            if self.chance(0.03):
                (row.heartbeat,) = self.place(plc, 1)

    def group(self, count, plc):
        words, bits = self.place(plc, count * STRIDE), self.place(plc, count, bits=True)
        first, has_status = None, self.chance(0.7)
        for number in range(count):
            member = self.station("member", self.field)
            member.name, member.group, member.points = f"meter{member.unit}", "meter", "meter"
            member.max_hole, member.retries = None, 1
            self.stations[member.name] = self.stations.pop("member")
            row = self.row(cells(member.name, "ir", 0, 2), words[number * STRIDE :][:2], 1)
            row.kind, row.status, first = "member", bits[number] if has_status else None, first or row
            for key in ("on_change", "refresh", "on_fail", "on_exit", "preset"):
                setattr(row, key, getattr(first, key))

    def command(self, plc, drive, kind, every):
        dice, at = self.dice, next(self._commands)
        words, bits = plc.areas
        if kind == "interlock":
            row = self.row(cells(plc.name, bits, at, 2), self.place(drive, 2, bits=True), every)
        elif kind == "float":
            source = cells(plc.name, words, at, 2)[:: -1 if plc.is_plc else 1]  # A PLC has the low word first.
            row = self.row(source, cells(drive.name, "hr", SPEED, 2), every)
            row.on_fail, row.on_exit = dice.choice(("hold", "zero")), "hold"
        else:
            size = dice.choice((1, 1, 2, 4, 4))
            row = self.row(cells(plc.name, words, at, size), self.place(drive, size), every)
        row.command = row.on_change = True
        row.fails_on_stop = plc.tells_stop and self.chance(0.7)
        if kind == "parameter":
            row.changes_every, row.refresh = _STILL, 3600
            return
        row.kind, row.changes_every = kind, dice.choice((1.1, 4.3, 9.1, 17.3))
        if self.chance(0.5):
            (row.status,) = self.place(dice.choice((plc, drive)), 1, bits=True)

    def inverter(self, station, plc):
        dice, amps = self.dice, [Cell(station.name, "hr", AMPS)]
        station.points, station.rescales_every = "inverter", dice.uniform(0.7, 4)
        if self.chance(0.5):
            self.rows.append(Row(amps, self.place(plc, 1), 1, _STILL, kind="scaled"))
        block = [Cell(station.name, "hr", at) for at in (MODE, LIMIT)]
        self.clients.append(Client("inverter", amps, block, dice.uniform(0.8, 2)))

    def operators(self, plc):
        dice = self.dice
        asked = [each for each in self.stations.values() if not each.group]
        asked = dice.sample(asked, min(len(asked), dice.choice((0, 1, 1, 2))))
        if self.chance(0.35):  # Only a client ever asks this one.
            asked.append(self.station("panel", self.field))
        for station in asked:
            area = station.areas[0]
            reads, writes = cells(station.name, area, 3000, dice.choice((1, 3))), cells(station.name, area, 3500, 1)
            seldom = self.chance(0.7 if station.name == "panel" else 0.1)
            client = Client("words", reads, writes, dice.uniform(12, 25) if seldom else dice.uniform(1, 3))
            client.whole_unit, client.tries = not station.is_plc and self.chance(0.5), 3 if seldom else 1
            if self.chance(0.5 if seldom else 0.1):
                client.writes = []
            self.clients.append(client)
        if plc.protocol == "xgt" and self.chance(0.4):
            self.clients.append(Client("xgt", cells(plc.name, "D", 4000, 1), [], dice.uniform(1, 3), self.chance(0.6)))

    def fit_periods(self, plant):
        """A shared line is asked for a third of its time at most, or in a full plant for twice its time."""

        def load(row):
            ends = [self.stations[cell.station] for cell in (row.source[0], row.target[0], row.status) if cell]
            shared = [each for each in ends if not each.line.direct]
            return (
                sum((30 + 4 * len(row.source)) * each.line.char_time + each.turnaround for each in shared) / row.every
            )

        def rate(row):
            writes = min(1 / row.every, 1 / row.changes_every + 1 / row.refresh) if row.on_change else 1 / row.every
            shares_its_read = row.command and self.stations["plc"].is_plc
            return (0.4 if shares_its_read else 1) / row.every + writes * (1.5 if row.status else 1)

        busy = sum(map(load, self.rows))
        plant.full = busy > 0.5 and self.chance(0.12)
        if plant.full:
            plant.stop_at, stretch = self.dice.uniform(15, 25), busy / 2
        else:
            stretch = max(2.5 * busy, sum(map(rate, self.rows)) * plant.stop_at / _TRANSACTIONS, 0.5)
        states_it = self.chance(0.4)
        for row in self.rows:
            # Commands stay quicker than the rest, unless they are read from a line that others need.
            quick = row.command and plant.line_of(row.source[0]).direct
            longest = max(_SLOWEST, 2 * stretch)
            row.every = round(min(row.every * (min(max(stretch, 1), 2) if quick else stretch), longest), 2)
            if row.kind != "member" and row.status and states_it:
                row.stated_stale_after = round(row.every * self.dice.choice((1.5, 2, 5)) + 0.3, 2)
