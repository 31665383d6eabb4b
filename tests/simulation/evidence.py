"""What the rules need to know of a history, worked out once. Nothing here asks the bridge what it believes."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from functools import cache
from itertools import takewhile
from operator import attrgetter, itemgetter
from typing import NamedTuple

from tests.simulation import spans
from tests.simulation.plant import BIT_AREAS, FACTOR, Cell
from tests.simulation.values import NAN, PRESETS, Values

SLACK = 0.002  # for rounding; no time passes while the bridge computes
SENT = attrgetter("sent")
DEAD = ("off", "restart", "hang")
STEADY = (*DEAD, "refuses", "ignores", "cuts")  # Every request that meets one of these fails.
LOSES_REPLIES = (*DEAD, "lossy", "corrupt", "stall", "freeze", "no answer")


def between(trips, start, end):
    """Those sent from `start` on, and before `end`."""
    return trips[bisect_left(trips, start, key=SENT) : bisect_left(trips, end, key=SENT)]


def first_from(trips, start):
    at = bisect_left(trips, start, key=SENT)
    return trips[at] if at < len(trips) else None


def last_before(trips, end):
    at = bisect_left(trips, end, key=SENT)
    return trips[at - 1] if at else None


class Trouble(NamedTuple):
    """A time in which a device really does not serve a place."""

    start: float
    end: float
    kind: str


class Evidence:
    def __init__(self, plant, history):
        self.plant, self.history, self.values = plant, history, Values(plant)
        self.stop = min(history.stopped, history.ended)
        self.counts = Counter()  # how often each rule had something to judge
        self.bits = set(plant.status_bits)
        self.row_of = {cell: row for row in plant.rows for cell in row.target}
        self.trips, self.reads, self.writes = defaultdict(list), defaultdict(list), defaultdict(list)
        for trips in history.trips.values():
            for trip in trips:
                self.trips[trip.station.name].append(trip)
                for cell in trip.cells if trip.writes else self.values.sources.intersection(trip.cells):
                    (self.writes if trip.writes else self.reads)[cell].append(trip)
        for trips in self.trips.values():
            _note_failures(trips)
        for ask in (each for each in history.asks if each.writes and each.client.kind == "inverter"):
            for trip in between(self.trips[ask.client.station], ask.sent, ask.ended):
                trip.for_a_write |= trip.cells == [Cell(trip.station.name, "hr", FACTOR)]
        self._troubles = {name: self._troubles_of(each) for name, each in plant.stations.items()}
        self.gives, self.copies = cache(self._gives), cache(self._copies)
        self.once = cache(lambda work, *arguments: work(self, *arguments))

    def life(self, row):
        return row.since, min(row.until, self.stop)

    def _gives(self, row, cell=None):
        """The trips in which the source gave this cell of the row to the bridge; by default its first."""
        cell = cell or row.source[0]
        came = (trip for trip in self.reads[cell] if trip.reply == "good" and trip.ended < math.inf)
        if row.kind == "float":
            came = (trip for trip in came if row.source[0] in trip.cells and trip.value_of(row.source[0]) != NAN)
        return [trip for trip in came if not (trip.stopped and row.fails_on_stop)]

    def completed_by(self, row, trip):
        """The trip that completes this reading of the row's source, or None if it came to nothing."""
        return trip

    def mode_told(self, ask):
        """The trips in which a PLC told its mode while a client's read was being served."""
        return [each for each in self.reads[ask.cells[0]] if ask.sent <= each.ended <= ask.ended]

    def _copies(self, row):
        """The writes to any part of the row's target."""
        return sorted({trip for cell in row.target for trip in self.writes[cell]}, key=SENT)

    def tries(self, bit, value):
        return [trip for trip in self.writes[bit] if trip.value_of(bit) == value]

    def held(self, cell, when):
        stores = self.history.stores[cell]
        return stores[bisect_right(stores, when, key=itemgetter(0)) - 1]

    def set_during(self, bit):
        stores = self.history.stores[bit]
        ends = [when for when, _, _ in stores[1:]] + [self.history.ended]
        return spans.union((when, end) for (when, value, _), end in zip(stores, ends, strict=True) if value)

    def is_fallback(self, cell, value):
        row = self.row_of.get(cell)
        return bool(row) and cell.area not in BIT_AREAS and row.kind != "scaled" and (value == 0 or value in PRESETS)

    def is_urgent(self, trip):
        return trip.writes and any(
            (cell in self.bits and not value) or self.is_fallback(cell, value)
            for cell, value in zip(trip.cells, trip.values, strict=True)
        )

    def _troubles_of(self, station):
        """A blip or a hiccup is no trouble while there is a retry to cover it: that is promise 4."""
        faults = self.plant.faults_of(station.name, "busy", *LOSES_REPLIES)
        found = [Trouble(each.start, each.end, each.kind) for each in faults]
        trips = self.trips[station.name]
        for trip in trips:
            # What is left of a stall after its end, or a reply that had to wait for a neighbour's late one.
            lost = trip.fair and not trip.answered and not (trip.lone and station.retries)
            if lost and trip.due < self.stop and not any(f.start <= trip.due and trip.sent <= f.end for f in faults):
                found.append(Trouble(trip.sent, trip.due, "no answer"))
        if len(unheard := list(takewhile(lambda each: not each.answered, trips))) >= 3:
            # It has answered nothing yet, so it cannot be told from a unit that is not there.
            found.append(Trouble(0.0, unheard[-1].over, "no answer"))
        return found + _like_death(trips)

    def troubles(self, place):
        """For these cells of one station."""
        station = self.plant.stations[place[0].station]
        quirks = [each for each in station.quirks if not each.cells.isdisjoint(place)]
        return self._troubles[station.name] + [Trouble(each.start, each.end, each.kind) for each in quirks]

    def source_troubles(self, row):
        """Also when the source answers, but not with a reading."""
        kinds = [kind for kind, counts in (("stop", row.fails_on_stop), ("nan", row.kind == "float")) if counts]
        faults = self.plant.faults_of(row.source[0].station, *kinds) if kinds else []
        return self.troubles(row.source) + [Trouble(each.start, each.end, each.kind) for each in faults]

    def blip_in(self, station, start, end):
        return any(trip.lone for trip in between(self.trips[station], start, end + SLACK))

    def reload_in(self, start, end):
        """Whether a reload was under way at any time between these."""
        return any(when <= end and start <= self.history.reloaded.get(when, math.inf) for when in self.plant.reloads)


def overlapping(troubles, start, end):
    return [each for each in troubles if each.start <= end and start <= each.end]


def _like_death(trips):
    """When a unit fell silent about two different reads that it had been answering, and about all else that was asked.

    That cannot be told from its death in the time that promise 5 allows. Once it has answered again, it can.
    """
    found, answered, run = [], set(), []
    for trip in trips:
        if trip.answered:
            answered -= {tuple(each.cells) for each in run}
            answered |= set() if trip.writes else {tuple(trip.cells)}
            run = []
            continue
        run.append(trip)
        lost, retries = answered & {tuple(each.cells) for each in run}, trip.station.retries
        needed = max(3, retries + 2) + (len(lost) == 1)  # With only one such read, there is time for one more try.
        if (len(lost) > 1 or (lost and lost == answered)) and needed <= len(run) <= needed + 2:
            found.append(Trouble(run[0].sent, trip.over, "no answer"))
    return found


def _note_failures(trips):
    """One unit's trips. A failure is known once the unit, or this very request, has failed often enough in a row.

    That is the tries of one read, and three more in which to tell a dead unit from a bad range or a noisy line.
    """
    enough = trips[0].station.retries + 4
    of_unit, of_request, last = 0, Counter(), None
    for trip in trips:
        request = trip.writes, trip.cells[0], trip.cells[-1]
        trip.for_a_write = trip.writes
        trip.after_failure = bool(last) and not last.answered
        if trip.confirmed:
            of_request[request] = 0
        else:
            trip.known = of_request[request] >= enough or (of_unit >= enough and not trip.answered)
            of_request[request] += 1
        of_unit, last = 0 if trip.answered else of_unit + 1, trip
