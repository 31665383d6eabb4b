"""Words that say where and when they come from: eight bits name the source word, and seven count its changes."""

import zlib

from tests.simulation.plant import AMPS, BIT_AREAS, FACTOR, Cell

PRESETS = range(1, 128)
LEFT_OVER = 0xFFFE  # in a target before the bridge starts
UNASKED = 0xFFFF
NAN = 0x7FC0  # the high word of an f32
MOST_SOURCES = 250  # With more, an ordinary word could pass for NAN.
TRUE_AMPS = 1200  # An inverter's current is steady, and only the way that it is scaled changes.
_RANGES = ((12000, 0xFFFF), (1200, 0), (120, 1))


def scaled(raw, factor):
    return raw * 10.0 ** (factor - 0x10000 if factor & 0x8000 else factor)


class Values:
    def __init__(self, plant):
        self._plant = plant
        self._owners = {cell: row for row in reversed(plant.rows) for cell in row.source}
        self._owners |= {cell: client for client in plant.clients for cell in client.reads}
        self._origins = [None, *self._owners]
        self._numbers = {cell: number for number, cell in enumerate(self._origins)}
        self._inverters = {
            Cell(each.name, "hr", at): each
            for each in plant.stations.values()
            for at in (AMPS, FACTOR)
            if each.points == "inverter"
        }
        self.sources = self._owners.keys() | self._inverters.keys()
        assert len(self._owners) <= MOST_SOURCES

    def at(self, cell, now):
        """What one of `sources` holds."""
        if inverter := self._inverters.get(cell):
            return _RANGES[int(now / inverter.rescales_every) % len(_RANGES)][cell.at == FACTOR]
        owner = self._owners[cell]
        number, changes = self._numbers[cell], int(now / owner.changes_every)
        if owner.kind == "interlock":
            return int(owner.source[changes % len(owner.source)] == cell)
        if cell.area in BIT_AREAS:
            return zlib.crc32(f"{number} {changes}".encode()) >> 7 & 1
        is_high_word = owner.kind == "float" and cell == owner.source[0]
        if is_high_word and any(each.start <= now < each.end for each in self._plant.faults_of(cell.station, "nan")):
            return NAN
        return number << 7 | changes % 128

    def origin(self, word):
        return self._origins[word >> 7] if word >> 7 < len(self._origins) else None
