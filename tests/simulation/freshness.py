"""When a target held something that a status bit must not vouch for."""

import math
from collections import defaultdict

from tests.simulation import spans
from tests.simulation.evidence import SLACK


def _stale(seen, row):
    """When the target holds something that the source did not give within stale_after. Wipes are judged apart."""
    found = []
    for source, target in zip(row.source, row.target, strict=True):
        given = defaultdict(list)
        for trip in seen.gives(row, source):
            given[trip.value_of(source)].append((trip.ended, trip.ended + row.stale_after + SLACK))
        fresh = {value: spans.union(each) for value, each in given.items()}
        first, *later = seen.history.stores[target]
        stores = [first, *(each for each in later if each[2])]
        ends = [when for when, _, _ in stores[1:]] + [math.inf]
        for (when, value, _), end in zip(stores, ends, strict=True):
            found += spans.without([(when, end)], fresh.get(value, []))
    return spans.both(spans.union(found), [(row.since, row.until)])


def stale_spans(seen):
    return {row: _stale(seen, row) for row in seen.plant.rows if row.status}


def double_misses(seen, name, forgives_outages=False):
    """(since, known): two lost replies with no answer between them, to requests that had not been failing.

    Requests that are in flight together are one event. A read that was never answered may be of a wrong address.
    Whether a request that failed in a long outage has itself been failing is open: see `forgives_outages`.
    """
    found, last_served, missed, failed, heard = [], {}, [], [], -math.inf
    for trip in sorted(seen.trips[name], key=lambda each: each.over):
        request = trip.writes, tuple(trip.cells)
        if trip.answered:
            blamed = () if forgives_outages and len(failed) >= 3 else failed
            last_served |= dict.fromkeys(blamed, False) | {request: trip.confirmed}
            missed, failed, heard = [], [], trip.ended
            continue
        failed.append(request)
        if _is_lost(trip) and last_served.get(request, True) and trip.sent >= max([heard, *(e.over for e in missed)]):
            missed.append(trip)
            requests = {(each.writes, tuple(each.cells)) for each in missed}
            if len(missed) > 1 and (requests & last_served.keys() or sum(writes for writes, _ in requests) > 1):
                found.append((missed[0].sent, trip.over + SLACK))
    return found


def restart_signs(seen, name):
    """(since, known): two lost replies in a row, or a connection that the device ended. It may have restarted."""
    signs = list(seen.once(double_misses, name))
    line = seen.plant.stations[name].line
    for fault in seen.plant.faults_of(name, "off", "restart") if line.direct else ():
        signs += [(start, start) for start, _ in seen.history.outages[line] if start >= max(fault.start, SLACK)][:1]
    return signs


def _is_lost(trip):
    return trip.reply == "0B" or trip.ended == math.inf


def _lost(seen, row):
    """When the target has been without power, or wiped in a way that showed, for longer than stale_after."""
    station, found = row.target[0].station, []
    for fault in seen.plant.faults_of(station, "off", "restart"):
        found.append((fault.start + row.stale_after + SLACK, fault.end))
        if fault.kind == "restart":
            stores = seen.history.stores[row.target[0]]
            mended = next((when for when, _, trip in stores if trip and when > fault.start), math.inf)
            shown = min((known for _, known in restart_signs(seen, station) if known >= fault.start), default=math.inf)
            found.append((max(shown, fault.start + row.stale_after + SLACK), mended))
    return spans.both(spans.union(found), [(row.since, row.until)])


def lies(seen):
    """By status bit: when it is 1 over a copy that is not fresh."""
    stale, found = seen.once(stale_spans), {}
    for bit in seen.plant.status_bits:
        bad = spans.union(each for row in seen.plant.rows_of(bit) for each in (*stale[row], *_lost(seen, row)))
        found[bit] = spans.both(spans.both(seen.set_during(bit), bad), [(0, seen.stop)])
    return found
