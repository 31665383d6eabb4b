"""Draws a plant whose PLC is a MELSEC. It may have a second one, and panels that ask the bridge in its protocol."""

import random

from tests.simulation.generate import Drawing
from tests.simulation.melsec.plant import CPUS, Melsec, Panel, areas_of
from tests.simulation.plant import BIT_AREAS, Client, Line, cells
from tests.simulation.upsets import Upsets

_FRAMES = ("3e", "3e", "4e")
_WORDS = ("D:d", "D:d", "W:X", "R:d")


def generate(seed):
    dice = random.Random(f"melsec {seed}")
    plant = _MelsecDrawing(dice).plant()
    Upsets(dice, plant).draw()
    return plant


class _MelsecDrawing(Drawing):
    def plc(self):
        return self.melsec("plc")

    def melsec(self, name):
        dice = self.dice
        line = Line(f"{name}.invalid", dice.choice((0.3, 0.5, 1.0)), udp=self.chance(0.25))
        made = Melsec(name, "melsec", line, None, dice.uniform(0.002, 0.012), dice.choice((0, 1, 1, 1, 2)))
        made.cpu, made.frame, made.words = dice.choice(CPUS), dice.choice(_FRAMES), dice.choice(_WORDS)
        areas = areas_of(made.cpu)
        made.bits = dice.choice([areas[0x9D], *(each for each in areas.values() if each in BIT_AREAS)])
        made.split_share, made.repeat_share = dice.choice((0, 0.3)), dice.choice((0, 0, 0.1))
        made.has_module = self.chance(0.4)
        self.stations[name] = made
        return made

    def neighbour(self, plc):
        """A second PLC. Its blocks lie far apart and have one size, so their replies can be mistaken for each other."""
        dice, other = self.dice, self.melsec("neighbour")
        size, every = dice.choice((2, 5)), dice.choice((0.5, 1))
        for at in (16, 1200, 2400)[: dice.randint(1, 3)]:
            row = self.row(cells(other.name, other.words, at, size), self.place(plc, size), every)
            row.fails_on_stop = self.chance(0.5)
            if self.chance(0.5):
                (row.status,) = self.place(plc, 1, bits=True)
        size = dice.choice((1, 2, 3, 7))
        self.row(cells(other.name, other.bits, dice.randrange(8, 40), size), self.place(plc, size, bits=True), every)
        self.command(plc, other, dice.choice(("plain", "interlock")), every)

    def operators(self, plc):
        dice = self.dice
        if self.chance(0.5):
            self.neighbour(plc)
        super().operators(plc)
        asked = [each for each in self.stations.values() if not each.group]
        for number in range(dice.choice((0, 1, 1, 2))):
            station, at = dice.choice((plc, dice.choice(asked))), 3600 + 100 * number
            area = station.areas[0]
            reads, writes = cells(station.name, area, at, dice.choice((1, 3))), cells(station.name, area, at + 50, 1)
            panel = Panel("words", reads, writes, dice.uniform(1, 3), name=f"got{number}")
            panel.cpu, panel.frame, panel.area = dice.choice(CPUS), dice.choice(_FRAMES), dice.choice(_WORDS)
            if isinstance(station, Melsec) and self.chance(0.5):
                panel.whole_unit, panel.cpu, panel.area = True, station.cpu, area
            self.clients.append(panel)
        if self.chance(0.2):  # FEnet's replies say RUN or STOP, whatever the PLC behind them is.
            self.clients.append(Client("xgt", cells(plc.name, plc.words, 4000, 1), [], dice.uniform(1, 3)))
