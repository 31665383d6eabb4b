"""The times that the promises allow, and the slack that physics needs on top of them."""

import math
from collections import defaultdict

from tests.simulation.evidence import DEAD, between, last_before, overlapping
from tests.simulation.plant import GUARD

READ_SHARE, WRITE_SHARE = 0.1, 0.2
BACK_OFF = 16.0  # the longest pause between two tries of the same thing, which docs/traffic.md states
REDIAL = 5.0  # a dial that hangs for 3 s, and a pause of 2 s before the next


def occupies(trip):
    """The longest time for which a trip may keep others off its line."""
    line = trip.station.line
    if trip.silent or trip.reply == "garbled":
        # A reply that comes late starts the wait for a quiet line again.
        return trip.due - trip.sent + GUARD + (line.t if line.baud and trip.due < trip.ended < math.inf else 0)
    # Serial replies do not name their request. After a silence, the master must listen for a second one.
    return trip.ended - trip.sent + line.silence + (line.t if line.baud and trip.after_failure else 0)


def _rounds(seen):
    """By line: the time that all of its work takes, twice over. No queue of healthy requests is longer."""
    plant, found = seen.plant, defaultdict(float)
    places = [place for row in plant.rows for place in (row.source, row.target, [row.status], [row.heartbeat])]
    places += [place for client in plant.clients for place in (client.reads * 3, client.writes * 3)]
    for place in (each for each in places if each and each[0]):
        station = plant.stations[place[0].station]
        trip = station.turnaround + (50 + 4 * len(place)) * station.line.char_time + station.line.silence
        found[station.line] += 2 * trip * (len(place) if station.single_writes else 1)
    return found


def queue(seen, line):
    return seen.once(_rounds)[line]


def taken(seen, line, start, end, counts=lambda trip: True):
    """How much of this time the line gave to other work, which no bridge could have given to the one that waits.

    Healthy traffic counts up to one queue of it. Failures count in full, as far as `counts` admits them: no bridge
    can foresee the first ones, and promise 3 limits the rest.
    """
    healthy = failing = 0.0
    for trip in between(seen.history.trips[line], start - 3 * line.t, end):
        overlap = max(min(trip.sent + occupies(trip), end) - max(trip.sent, start), 0)
        if trip.confirmed and not trip.after_failure:
            healthy += overlap
        elif trip.confirmed or counts(trip):
            failing += overlap
    return min(failing + min(healthy, queue(seen, line)), end - start)


def _always_moves(seen, trip):
    row = seen.row_of.get(trip.cells[0])
    return bool(row) and row.changes_every < 1.5 and not seen.is_urgent(trip)


def turns(seen, cell, start, end, *, stood_still=False, borrowed=4):
    """The 5NT of promise 1, for a write to this cell; 0 if no write on its line has failed of late.

    A unit with several failing places needs a transaction for each, so N counts places. They may take turns as
    equals, or unit by unit. A refusal counts for the time that it takes, which is less than T. Commands go ahead of
    the share, so the tries that they have `borrowed` may still be being paid off.
    """
    line, costs, moving = seen.plant.line_of(cell), defaultdict(dict), 0.0
    for trip in between(seen.history.trips[line], start - borrowed * line.t / WRITE_SHARE, end):
        if trip.for_a_write and not trip.confirmed:
            if stood_still and cell not in trip.cells and _always_moves(seen, trip):
                moving = 2 * line.t  # One may have just spent the budget, and one may be on the wire.
                continue
            of_unit = costs[trip.station.name]
            of_unit[trip.cells[0]] = max(of_unit.get(trip.cells[0], 0), occupies(trip))
    as_equals = sum(sum(each.values()) for each in costs.values())
    own = len(costs.get(cell.station, {}).keys() | {cell})
    by_unit = own * sum(max(each.values()) for each in costs.values())
    # A value that moves may be passed by each of those that stood still.
    return (max(as_equals, by_unit) * (1 if stood_still else 2) + moving) / WRITE_SHARE


def is_failing(seen, cell, start, end):
    """Whether the wire shows that writes to this cell are in vain, at any time between these."""
    writes, trips = seen.writes[cell], seen.trips[cell.station]
    recent = [last_before(trips, start), *between(trips, start, end)]
    own = [last_before(writes, start), *between(writes, start, end)]
    # On a serial line, an acknowledgement that follows a silence may be the late one of the write before it.
    is_in_vain = any(each and (not each.confirmed or (each.after_failure and each.station.line.baud)) for each in own)
    return is_in_vain or any(each and not each.answered for each in recent)


def no_connection(seen, line, start, end):
    """For how long after `start` the line last had none. Nothing can be sent until then."""
    return max([0, *(min(until, end) - start for since, until in seen.history.outages[line] if since <= end)])


def write_wait(seen, cell, start, end, *, stood_still=True):
    """How long a new value for this cell may wait: 2T, other work, and its turn if its unit is failing."""
    line = seen.plant.line_of(cell)
    down = no_connection(seen, line, start, end)
    start += down
    if not is_failing(seen, cell, start, end):
        return down + 2 * line.t + taken(seen, line, start, end)
    others = taken(seen, line, start, end, lambda trip: not (trip.for_a_write and trip.known))
    return down + 2 * line.t + others + turns(seen, cell, start, end, stood_still=stood_still)


def rotation(seen, line, start, end):
    """Promise 2: each dead unit and each bad range gets one try, at a tenth of the line's time.

    One more is for the try that had just failed, and whose time is not paid off yet.
    """
    failing = 0
    for station in (each for each in seen.plant.stations.values() if each.line is line):
        faults = [each for each in seen.plant.faults_of(station.name) if each.start <= end and start <= each.end]
        quirks = [each for each in station.quirks if each.start <= end and each.kind in ("ignores", "cuts")]
        failing += bool(faults) + sum(len(each.cells) for each in quirks) + (station.over_size != "refuses")
    surprises = taken(seen, line, start, end, lambda trip: not trip.known)
    return (max(failing, 1) + 1) * line.t / READ_SHARE + surprises + (REDIAL if line.direct else 0)


def recovery(seen, station, trouble, end):
    """How long a place may stay unserved after a trouble. Unless the unit was wholly silent, it may be backed off."""
    station = seen.plant.stations[station]
    is_plain = trouble.kind in DEAD and not station.quirks and station.over_size == "refuses"
    return rotation(seen, station.line, trouble.end, end) + (0 if is_plain else BACK_OFF)


def calm_from(seen, *places):
    """From when on all these places must have been working again, writes that are repeated included."""
    since = 0.0
    for place in (each for each in places if each[0]):
        for trouble in overlapping(seen.troubles(place), 0, seen.stop):
            if trouble.end >= seen.stop:
                return math.inf
            waits = seen.once(rotation, seen.plant.line_of(place[0]), trouble.end, seen.stop) + BACK_OFF
            since = max(since, trouble.end + waits)
    return since
