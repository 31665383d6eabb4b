"""Draws what goes wrong in a plant, and what its engineer changes while it runs."""

import dataclasses
import math

from tests.simulation.plant import BIT_AREAS, Ban, Cell, Fault, Quirk

_BETWEEN_RELOADS = 24.0  # A reload may take 20 s to leave dead targets, and the next one waits for it.
_SETTLED = 4.0


class Upsets:
    def __init__(self, dice, plant):
        self.dice, self.plant = dice, plant
        self.stations = list(plant.stations.values())

    def chance(self, share):
        return self.dice.random() < share

    def draw(self):
        plant, dice = self.plant, self.dice
        for station in self.stations:
            self.quirks(station)
        self.wrong_addresses()
        self.outages()
        for _ in range(dice.choice((0, 1, 2, 4, 6))):
            self.fault(plant.stations[dice.choice(("plc", "plc", "drive0", *dice.choices(list(plant.stations), k=3)))])
        when = dice.uniform(_SETTLED, plant.stop_at / 2)
        while when < plant.stop_at - 10 and self.chance(0.2 if plant.reloads else 0.4):
            plant.reloads.append(when)
            for _ in range(dice.randint(1, 4)):
                dice.choice(_EDITS)(self, when)
            when += _BETWEEN_RELOADS

    def span(self):
        """From the start or from later on, and for good or for a while."""
        start = self.dice.choice((0.0, self.dice.uniform(_SETTLED, self.plant.stop_at / 2)))
        return start, self.dice.choice((math.inf, math.inf, start + self.dice.uniform(5, 25)))

    def sourced_from(self, station):
        return [row for row in self.plant.rows if row.source[0].station == station.name and row.kind != "scaled"]

    def holes(self, station):
        """A word in the middle of each small gap between the station's rows."""
        rows = sorted((row.source for row in self.sourced_from(station) if not row.command), key=min)
        pairs = [(one[-1], other[0]) for one, other in zip(rows, rows[1:], strict=False)]  # noqa: RUF007
        gaps = [(one, other) for one, other in pairs if one.area == other.area and 1 < other.at - one.at < 20]
        return [Cell(station.name, one.area, (one.at + other.at) // 2) for one, other in gaps]

    def quirks(self, station):
        dice, rows = self.dice, self.sourced_from(station)
        for hole in self.holes(station):
            if self.chance(0.1):
                station.never_read.append(Ban(hole))
            elif self.chance(0.25):
                station.quirks.append(Quirk(dice.choice(("refuses", "refuses", "ignores")), frozenset([hole])))
        if len(rows) > 1 and self.chance(0.25):
            kind = "refuses" if station.is_plc else dice.choice(("refuses", "ignores", "ignores", "cuts"))
            words = [row for row in rows if row.source[0].area not in BIT_AREAS]
            bad = dice.sample(words, min(dice.randint(1, 2), len(words)))
            station.quirks.append(Quirk(kind, frozenset(dice.choice(row.source) for row in bad), *self.span()))
        if rows and not station.is_plc and self.chance(0.1):
            station.size_limit, station.over_size = dice.choice((6, 10)), dice.choice(("refuses", "ignores", "cuts"))
        commands = [row for row in self.plant.rows if row.target[0].station == station.name and row.command]
        if commands and self.chance(0.15):
            station.quirks.append(Quirk("picky", frozenset([commands[0].target[0]])))

    def wrong_addresses(self):
        """Targets and status bits that were mistyped, one or all of them, or that a new program has taken away."""
        dice, plant = self.dice, self.plant
        for station in self.stations:
            bits = [bit for bit in plant.status_bits if bit.station == station.name]
            if bits and self.chance(0.22):
                wrong = dice.choice((bits, bits, [dice.choice(bits)]))
                station.quirks.append(Quirk("refuses", frozenset(wrong), *self.span()))
        if self.chance(0.1):
            target = dice.choice(plant.rows).target
            plant.stations[target[0].station].quirks.append(Quirk("refuses", frozenset(target), *self.span()))

    def add(self, kind, station, start, end):
        """One at a time for each station, or two stalls would add up to more than is promised."""
        if not any(each.start < end + 3 and start < each.end + 3 for each in self.plant.faults_of(station.name)):
            self.plant.faults.append(Fault(kind, station.name, start, end))

    def outages(self):
        dice, stop_at = self.dice, self.plant.stop_at
        field = [each for each in self.stations if each.name != "plc"]
        if self.chance(0.4):  # A whole cabinet loses power, and some of it comes back.
            start = dice.choice((0.0, dice.uniform(2, 10), dice.uniform(2, 10)))
            for station in dice.sample(field, math.ceil(len(field) * dice.uniform(0.4, 0.9))):
                back = self.chance(0.3 if station.name.startswith("m") else 0.7)
                self.add("off", station, start, start + dice.uniform(8, stop_at / 2 + 5) if back else math.inf)
        for station in self.stations:
            if self.chance(0.06):  # It boots late, or was never installed.
                self.add("off", station, 0.0, dice.choice((dice.uniform(1, 20), dice.uniform(1, 20), math.inf)))

    def fault(self, station):
        dice, line = self.dice, station.line
        kinds = ["off", "off", "restart", "restart", "lossy", "corrupt", "blip", "blip"]
        kinds += [] if station.is_plc else ["busy"]
        kinds += [] if line.gateway_wait else ["stall", "stall", "freeze"]
        kinds += ["hang"] * 3 if line.direct else []
        kinds += ["hiccup"] * (4 if line.in_flight > 1 else 1) if line.direct else []
        kinds += ["stop"] * 5 if station.tells_stop else []
        kinds += ["nan"] * 5 if any(row.kind == "float" for row in self.sourced_from(station)) else []
        kind, lasts = dice.choice(kinds), dice.choice((0.05, 0.5, 2, 6, 6, 15)) * dice.uniform(0.6, 1.4)
        if kind in ("stall", "freeze"):
            lasts = line.timeout * dice.uniform(0.8, 9)
        elif kind in ("blip", "hiccup", "stop", "nan"):
            lasts = dice.uniform(3, 8)
        start = dice.uniform(_SETTLED, self.plant.stop_at * 0.7)
        self.add(kind, station, start, start + lasts)

    # What a reload may change

    def some_rows(self, when, most=2):
        rows = [row for row in self.plant.rows if row.since < when and row.until == math.inf and row.kind != "member"]
        rows = [row for row in rows if not row.changed_at(when)]
        return self.dice.sample(rows, min(len(rows), self.dice.randint(1, most)))

    def reword(self, when):
        for row in self.some_rows(when, 6):
            number = self.plant.rows.index(row)
            row.edits.append((when, self.dice.choice(("comment", "name")), f"row {number} at {when:.0f}"))

    def quicken(self, when):
        for row in self.some_rows(when, 4):
            row.edits.append((when, "every", round(row.every * 0.8, 2)))

    def change_on_exit(self, when):
        for row in self.some_rows(when):
            if row.kind == "plain" and row.target[0].area not in BIT_AREAS:
                row.edits.append((when, "on_exit", "hold" if row.on_exit == "zero" else "zero"))

    def add_rows(self, when):
        for row in self.some_rows(when):
            is_alone = not row.status or self.plant.rows_of(row.status) == [row]
            if not (row.since or row.edits) and is_alone:
                row.since = when

    def remove_rows(self, when):
        for row in self.some_rows(when):
            row.until = when

    def narrow(self, when):
        for row in self.some_rows(when, 12):
            if row.kind == "plain" and len(row.source) > 1 and not (row.status or row.heartbeat or row.edits):
                first = self.dice.choice((0, 1, 1, len(row.source) // 2))
                part = slice(first, first + len(row.source) // 2)
                row.until = when
                rest = {"source": row.source[part], "target": row.target[part], "since": when, "until": math.inf}
                self.plant.rows.append(dataclasses.replace(row, **rest, edits=[]))

    def remove_station(self, when):
        """Most often one that is dead. A group keeps its first unit."""
        plant = self.plant
        needed = {"plc", *(client.station for client in plant.clients)}
        needed |= set([each.name for each in self.stations if each.group][:1])
        needed |= {cell.station for row in plant.rows if row.since >= when for cell in (row.source[0], row.target[0])}
        spare = [each for each in self.stations if each.name not in needed and each.until == math.inf]
        dead = [each for each in spare if any(f.start < when < f.end for f in plant.faults_of(each.name, "off"))]
        for station in dead[:3] or self.dice.sample(spare, min(len(spare), 1)):
            station.until = when
            for row in plant.rows:
                if station.name in (row.source[0].station, row.target[0].station):
                    row.until = min(row.until, when)

    def change_never_read(self, when):
        for station in self.stations:
            banned = {ban.cell for ban in station.never_read}
            station.never_read = [
                ban if ban.since else ban._replace(until=min(ban.until, when)) for ban in station.never_read
            ]
            station.never_read += [Ban(hole, when) for hole in self.holes(station) if hole not in banned]


_EDITS = (
    Upsets.reword,
    Upsets.reword,
    Upsets.quicken,
    Upsets.quicken,
    Upsets.change_on_exit,
    Upsets.add_rows,
    Upsets.remove_rows,
    Upsets.narrow,
    Upsets.narrow,
    Upsets.remove_station,
    Upsets.remove_station,
    Upsets.change_never_read,
)
