"""What may be read and written at all. Each rule yields (time, what is wrong)."""

import itertools
import math

from tests.simulation import bounds, service
from tests.simulation.evidence import between
from tests.simulation.plant import BIT_AREAS


def reads_stay_in_bounds(seen):
    for name, station in seen.plant.stations.items():
        most = math.inf if station.max_hole == "auto" else station.max_hole or 0
        reads = [each for each in seen.trips[name] if not each.writes and not station.is_plc]
        for trip in {(each.cells[0], len(each.cells)): each for each in reversed(reads)}.values():
            runs = itertools.groupby(trip.cells, lambda cell: cell in seen.values.sources or cell in seen.row_of)
            holes = [len(list(run)) for wanted, run in runs if not wanted]
            seen.counts["reads that cross a hole"] += bool(holes)
            if max(holes, default=0) > most * (16 if trip.cells[0].area in BIT_AREAS else 1):
                yield trip.sent, f"a hole of {max(holes)} is crossed with max_hole = {most}: {trip}"
        for ban in station.never_read:
            # A read that was planned before the reload may still be queued.
            done = seen.history.reloaded.get(ban.since, math.inf) if ban.since else -math.inf
            for trip in between(reads, done, ban.until):
                if ban.cell in trip.cells and (not ban.since or _has_waited_out(seen, station.line, done, trip.sent)):
                    yield trip.sent, f"{ban.cell} is in never_read since {ban.since:.3f}, and is read: {trip}"


def targets_are_not_read(seen):
    """docs/reliability.md: a Modbus read covers no register that nobody asked for. A target is only written,
    unless a long `refresh` spares it the writes that would show that it still answers."""
    rows = [row for row in seen.plant.rows if row.on_change and (row.status or row.stated_stale_after)]
    spared = {cell for row in rows if row.refresh > 10 for cell in row.target}
    for name, station in seen.plant.stations.items():
        reads = (each for each in seen.trips[name] if not (each.writes or station.is_plc))
        if trip := next((each for each in reads if each.cells[0] in seen.row_of.keys() - spared), None):
            yield trip.sent, f"the target of {seen.row_of[trip.cells[0]]} is read: {trip}"


def _has_waited_out(seen, line, start, end):
    return end - start > line.t + bounds.taken(seen, line, start, end)


def writes_stay_in_bounds(seen):
    asked = {cell for row in seen.plant.rows for cell in (*row.target, row.status, row.heartbeat)}
    asked |= {cell for client in seen.plant.clients for cell in client.writes}
    for cell, trips in seen.writes.items():
        if trips and cell not in asked:
            yield trips[0].sent, f"nobody asked for {cell} to be written: {trips[0]}"
    for row in seen.plant.rows:
        done = seen.history.reloaded.get(row.until, math.inf)
        for cell in (each for each in row.target if done < math.inf and not seen.plant.is_kept(each, row.until)):
            for trip in between(seen.writes[cell], done, math.inf):
                is_late = _has_waited_out(seen, trip.station.line, done, trip.sent)
                if is_late and not seen.is_fallback(cell, trip.value_of(cell)):
                    yield trip.sent, f"{row} was taken away at {row.until:.3f}, and still copies: {trip}"


def values_land_in_their_place(seen):
    """A target gets only what its own source has given, or a fallback of its own. Promise 6 judges NaN and scaling."""
    for row in (each for each in seen.plant.rows if each.kind != "scaled"):
        exits = {row.value_for(row.setting("on_exit", when)) for when in (0, math.inf, *seen.plant.reloads)}
        for source, target in zip(row.source, row.target, strict=True):
            gives = seen.reads[source] if row.kind == "float" else seen.gives(row, source)
            came = [trip for trip in gives if trip.reply == "good" and trip.ended < math.inf]
            first_given = {trip.value_of(source): trip.ended for trip in reversed(came)}
            for trip in seen.writes[target]:
                seen.counts["values written"] += 1
                value = trip.value_of(target)
                if first_given.get(value, math.inf) <= trip.sent or value == row.fallback:
                    continue
                is_leaving = trip.sent >= min(row.until, seen.stop) or seen.reload_in(trip.sent - 1, trip.sent)
                if not (is_leaving and value in exits):
                    origin = seen.values.origin(value)
                    yield trip.sent, f"{target} gets {value:X} (from {origin}), which {source} has not given"


def clients_are_told_the_truth(seen):
    """A reply carries what the device said after the request came in, and a write is done if it is said to be."""
    for ask in (each for each in seen.history.asks if each.served):
        if ask.writes:
            if not any(each.reply == "good" and each.sent <= ask.ended for each in service.reached_the_wire(seen, ask)):
                yield ask.sent, f"the device has not done this: {ask}"
        elif ask.client.kind != "inverter":
            for cell, value in zip(ask.cells, ask.values, strict=True):
                gives = (each for each in seen.reads[cell] if ask.sent <= each.ended <= ask.ended)
                if not any(each.reply == "good" and each.value_of(cell) == value for each in gives):
                    yield ask.sent, f"{cell} did not give {value:X} meanwhile: {ask}"


def no_internal_error(seen):
    """A crash, a hang, or a failure of the bridge's check of its own invariants."""
    yield from ((when, text) for when, text in seen.history.log if "internal error" in text)
    if seen.history.crash:
        yield seen.history.ended, seen.history.crash


RULES = (
    reads_stay_in_bounds,
    targets_are_not_read,
    writes_stay_in_bounds,
    values_land_in_their_place,
    clients_are_told_the_truth,
    no_internal_error,
)
