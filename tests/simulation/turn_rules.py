"""Whose turn it is on a line where nothing fails. Each rule yields (time, what is wrong).

Beside failures the promises set the bounds. These rules are stricter: they allow no idle time, and no wrong order.
"""

import itertools
import math
from bisect import bisect_left, bisect_right

from tests.simulation import spans
from tests.simulation.evidence import SENT, SLACK, between, first_from, last_before
from tests.simulation.freshness import lies

WRITES_IN_A_ROW = 4
_REMEMBERED = 12  # For this many T, a line may still be getting back in step after a failure.


def _upsets(seen):
    found = {}
    for line, outages in seen.history.outages.items():
        failures = [each for each in seen.history.trips[line] if not each.confirmed or each.after_failure]
        upsets = [(each.sent, each.over + _REMEMBERED * line.t) for each in failures]
        upsets += [(start, end + SLACK) for start, end in outages]
        upsets += [(start, end + SLACK) for start, end in seen.history.reloaded.items()]
        found[line] = spans.union(upsets)
    return found


def _is_calm(seen, cell, start, end):
    line, last = seen.plant.line_of(cell), last_before(seen.writes[cell], start)
    is_upset = spans.touches(seen.once(_upsets)[line], start, end) or (last and not last.confirmed)
    is_lost = (latest := last_before(seen.trips[cell.station], start)) and not latest.answered
    return line.in_flight == 1 and not (is_upset or is_lost)


def _hold_up(seen, line, start, end, may_go_first):
    """What kept a request waiting from `start` to `end` that should not have, if anything did."""
    trips = seen.history.trips[line]
    for at in itertools.count(bisect_right(trips, start + SLACK, key=SENT)):
        free = max(start, trips[at - 1].over + line.silence if at else 0)
        following = min(trips[at].sent if at < len(trips) else math.inf, end)
        if following > free + SLACK:
            return f"the line was idle from {free:.3f} to {following:.3f}"
        if following >= end:
            return None
        if not may_go_first(trips, at):
            return f"this went first, at {following:.3f}: {trips[at]}"
    return None


def cleared_in_time(seen):
    """A 1 over a stale copy lasts only for the transaction on the wire, and other urgent writes."""
    for bit, found in seen.once(lies).items():
        for start, end in found:
            last = last_before(seen.writes[bit], start)
            if (last and not last.value_of(bit)) or not _is_calm(seen, bit, start, end):
                continue
            if why := _hold_up(seen, seen.plant.line_of(bit), start, end, lambda trips, at: seen.is_urgent(trips[at])):
                yield start, f"{bit} is 1 over a stale copy until {end:.3f}; {why}"


def _may_precede_a_write(trips, at):
    before = trips[max(at - WRITES_IN_A_ROW, 0) : at]
    return trips[at].writes or (len(before) == WRITES_IN_A_ROW and all(each.writes for each in before))


def commands_go_first(seen):
    """From the reply that brings a new command to the write that passes it on."""
    for row in (each for each in seen.plant.rows if each.command and each.kind == "plain"):
        source, target, (since, until) = row.source[0], row.target[0], seen.life(row)
        for before, trip in itertools.pairwise(between(seen.gives(row), since, until - 1)):
            if trip.value_of(source) == before.value_of(source) or not (last := seen.completed_by(row, trip)):
                continue
            came = last.ended
            left = min(write.sent if (write := first_from(seen.writes[target], trip.ended)) else math.inf, until)
            is_sure = not spans.touches(seen.once(_upsets)[trip.station.line], trip.sent, came)
            if is_sure and not trip.after_failure and _is_calm(seen, target, came, left):
                seen.counts["commands on a calm line"] += 1
                if why := _hold_up(seen, seen.plant.line_of(target), came, left, _may_precede_a_write):
                    yield came, f"the command {row} waits until {left:.3f}; {why}"


def _of_its_poll(seen, row):
    """Rows with one source and one period share a cycle, which lasts until the last of their trips."""
    for each in seen.plant.rows:
        if (each.source[0].station, each.every) == (row.source[0].station, row.every):
            yield seen.reads[each.source[0]]
            yield from (seen.writes[cell] for cell in (*each.target, each.status))


def _reads_waiting(seen, line):
    """When a poll of a unit that has never failed is surely in the queue: two periods after its last cycle ended."""
    plant, found = seen.plant, []
    for row in (each for each in plant.rows if plant.line_of(each.source[0]) is line):
        ends = {cell.station for cell in (row.source[0], row.target[0], row.status) if cell}
        failed = [each.sent for name in ends for each in seen.trips[name] if not each.confirmed]
        failed += [start for start, _ in seen.history.outages[line][1:]]
        reads = between(seen.reads[row.source[0]], 0, min(seen.stop, *plant.reloads, *failed, math.inf))
        for one, following in itertools.pairwise(reads):
            if following.sent - one.sent > 2 * row.every:
                cycle = [each for trips in _of_its_poll(seen, row) for each in between(trips, one.sent, following.sent)]
                found.append((max(each.over for each in (one, *cycle)) + 2 * row.every, following.sent))
    return spans.union(found)


def _begins_a_write(seen, trip):
    """A row that must go in several parts takes one turn."""
    row = seen.row_of.get(trip.cells[0])
    return not (row and trip.station.single_writes) or trip.cells[0] == row.target[0]


def reads_keep_a_share(seen):
    for line, trips in seen.history.trips.items():
        for start, end in _reads_waiting(seen, line):
            run = 0
            for trip in between(trips, start, end):
                run = run + (not seen.is_urgent(trip) and _begins_a_write(seen, trip)) if trip.writes else 0
                seen.counts["writes ahead of a waiting read"] += trip.writes
                if run == WRITES_IN_A_ROW + 1:
                    yield trip.sent, f"{run} writes in a row on {line.name}, while a read waits"


def parts_follow_a_refusal(seen):
    """Judged on a device's own connection, where nothing else can hold up the parts of a refused read."""
    plant = seen.plant
    for row in plant.rows:
        station, (since, until) = plant.stations[row.source[0].station], seen.life(row)
        only_refuses = station.over_size == "refuses" and all(each.kind == "refuses" for each in station.quirks)
        if not (station.line.direct and only_refuses) or seen.troubles(row.source) or plant.faults_of(station.name):
            continue
        gives = seen.gives(row)
        for trip in between(seen.reads[row.source[0]], since, min([until, *plant.reloads]) - row.every):
            at = bisect_left(gives, trip.sent, key=SENT)
            if trip.reply == "refusal" and (not at or trip.sent - gives[at - 1].sent > 0.95 * row.every):
                seen.counts["parts of refused reads"] += 1
                if at == len(gives) or gives[at].sent > trip.sent + 0.9 * row.every:
                    yield trip.sent, f"{row} is not read in the cycle of: {trip}"


RULES = cleared_in_time, commands_go_first, reads_keep_a_share, parts_follow_a_refusal
