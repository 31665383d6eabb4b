"""Finds each time that a row or a client went unserved without cause, and says which promise that breaks."""

import itertools
import math
from typing import NamedTuple

from tests.simulation import bounds
from tests.simulation.evidence import between, first_from, last_before, overlapping
from tests.simulation.frames import BUSY

MAX_WAIT = 5.0  # A client's request that is queued for longer is refused.


class Lapse(NamedTuple):
    promise: int
    when: float
    what: str


def lapses(seen):
    finders = _rows_not_read, _needless_fallbacks, _needless_zeros, _clients_not_served
    return [each for find in finders for each in find(seen)]


def _promise(seen, station, start, end):
    if seen.reload_in(start, end):
        return 8
    return 4 if seen.blip_in(station, start, end) else 3


def _rows_not_read(seen):
    """A row may miss one period, as when a cycle is skipped or a reload spreads the polls anew."""
    for row in () if seen.plant.full else seen.plant.rows:
        source, (since, until) = row.source[0], seen.life(row)
        line, troubles = seen.plant.line_of(source), seen.troubles(row.source)
        reads = [each.sent for each in between(seen.reads[source], since, until) if each.confirmed]
        # A row that a reload adds may find its unit still recovering.
        heard = [each.ended for each in between(seen.trips[source.station], 0, since) if each.confirmed]
        times = [heard[-1] if heard else 0.0, since, *reads, until]
        seen.counts["periods of rows"] += len(reads)
        for before, last, following in zip(times, times[1:], times[2:], strict=False):
            usual = 2 * row.every + line.t
            if following - last <= usual:
                continue
            # The first read after a trouble may only have tested the unit, so the trouble covers the next gap too.
            if trouble := max(overlapping(troubles, before, following), key=lambda each: each.end, default=None):
                start = max(last, trouble.end)
                if following - start > usual:
                    bound = usual + bounds.recovery(seen, source.station, trouble, following)
                    if following - start > bound:
                        what = f"{row} is not read until {following:.3f}, though its {trouble.kind} ended"
                        yield Lapse(2, start, f"{what} at {trouble.end:.3f}; the bound is {bound:.2f} s")
            elif following - last > (bound := usual + bounds.taken(seen, line, last, following)):
                what = f"{row} is healthy, and is not read until {following:.3f}; the bound is {bound:.2f} s"
                yield Lapse(_promise(seen, source.station, last, following), last, what)


def _has_failed(seen, row, when):
    """Whether its source has been in trouble, and the bridge has not had the time to act on its return."""
    line = seen.plant.line_of(row.target[0])
    for trouble in overlapping(seen.source_troubles(row), 0, when):
        # The first read may be a test of the unit, and the second may be dropped as a late reply to the first.
        gives = between(seen.gives(row), trouble.end, when)
        if len(gives) < 3 or when < gives[2].ended + line.t + bounds.taken(seen, line, gives[2].ended, when):
            return True
    return False


def _needless_fallbacks(seen):
    for row in () if seen.plant.full else seen.plant.rows:
        source, target, (since, until) = row.source[0], row.target[0], seen.life(row)
        was_fallback = False
        for trip in between(seen.writes[target], since, until) if row.fallback is not None else ():
            is_fallback = trip.value_of(target) == row.fallback
            if is_fallback and not was_fallback and not _has_failed(seen, row, trip.sent):
                recent = trip.sent - row.every - 4 * seen.plant.line_of(source).t
                what = f"{row} falls back, though its source has not failed: {trip}"
                yield Lapse(_promise(seen, source.station, recent, trip.sent), trip.sent, what)
            was_fallback = is_fallback


def _is_surely_fresh(seen, row, when):
    """With a margin, since a copy's age may be counted from the request, and a reload may shorten stale_after."""
    source, target, recent = row.source[0], row.target[0], when - 0.7 * row.stale_after
    _, held, writer = seen.held(target, when)
    gives = [each for each in between(seen.gives(row), recent, when) if each.ended < when]
    if not (writer and writer.confirmed and gives) or any(each.after_failure for each in gives):
        return False
    is_current = all(each.value_of(source) == held for each in gives) if row.on_change else writer.sent > gives[0].ended
    heard = any(each.confirmed and each.ended < when for each in between(seen.trips[target.station], recent, when))
    return is_current and heard and not _has_failed(seen, row, when)


def _needless_zeros(seen):
    """Judged at a reload and after one lost reply of a source. At other times a 0 is on the safe side."""
    for bit in () if seen.plant.full else seen.plant.status_bits:
        rows = seen.plant.rows_of(bit)
        ends = {bit.station, *(row.target[0].station for row in rows)}
        for before, trip in itertools.pairwise(between(seen.writes[bit], 0, seen.stop)):
            if trip.value_of(bit) or not (before.value_of(bit) and before.confirmed):
                continue
            when, line = trip.sent, trip.station.line
            recent = when - line.t - bounds.queue(seen, line)
            blips = [row for row in rows if seen.blip_in(row.source[0].station, recent - 2, when)]
            is_changed = any(row.changed_at(at) for row in rows for at in seen.plant.reloads if at <= when < at + 22)
            if is_changed or not (blips or seen.reload_in(recent, when)):
                continue
            since = min(before.sent, recent) - max(row.stale_after for row in rows)
            if any(not each.confirmed for name in ends for each in between(seen.trips[name], since, when)):
                continue
            if any(overlapping(seen.troubles(place), since, when) for row in rows for place in (row.target, [bit])):
                continue
            if all(_is_surely_fresh(seen, row, at) for row in rows if when < row.until for at in (recent, when)):
                what = f"{bit} is cleared, though {rows[0]} and all else under it are fresh and unchanged"
                yield Lapse(8 if seen.reload_in(recent, when) else 4, when, what)


def reached_the_wire(seen, ask):
    """The trips that carried a client's write."""
    cell = ask.cells[0]
    return [each for each in between(seen.writes[cell], ask.sent, math.inf) if each.value_of(cell) == ask.values[0]]


def _is_its_own_doing(seen, ask, end):
    """A write is never repeated, so one lost reply fails it. A scale factor may change while it is being read."""
    station = seen.plant.stations[ask.client.station]
    if ask.writes and reached_the_wire(seen, ask):
        return True
    if ask.client.kind == "inverter":
        rescaled = int(ask.sent / station.rescales_every) != int(end / station.rescales_every)
        return rescaled or (ask.writes and ask.values[1] > 65535)
    return False


def _clients_not_served(seen):
    for ask in seen.history.asks:
        name, end = ask.client.station, min(ask.ended, seen.stop)
        line = seen.plant.stations[name].line
        seen.counts["requests of clients"] += 1
        if end - ask.sent > MAX_WAIT + line.t + bounds.taken(seen, line, ask.sent, end):
            yield Lapse(3, ask.sent, f"the client waits for longer than max_wait and its tries: {ask}")
        if ask.served or ask.ended >= seen.stop or _is_its_own_doing(seen, ask, end):
            continue
        if ask.error == BUSY and (seen.plant.full or bounds.taken(seen, line, ask.sent, end) > MAX_WAIT - line.t):
            continue
        trouble = max(overlapping(seen.troubles(ask.cells), 0, end), key=lambda each: each.end, default=None)
        if trouble and ask.sent <= trouble.end:
            continue
        served = [each for each in seen.history.asks if each.client is ask.client and each.served and not each.writes]
        if trouble and not ((again := first_from(served, trouble.end)) and again.ended <= ask.sent):
            if ask.sent - trouble.end > (bound := bounds.recovery(seen, name, trouble, ask.sent)):
                what = f"the {trouble.kind} of {name} ended at {trouble.end:.3f}, and the bound is {bound:.2f} s"
                yield Lapse(2, ask.sent, f"{what}, yet {ask}")
        else:
            last = last_before(seen.trips[name], ask.sent)
            promise = _promise(seen, name, min(ask.sent, last.sent) if last and last.lone else ask.sent, end)
            yield Lapse(promise, ask.sent, f"{name} is healthy, yet {ask}")


def of_promise(seen, number):
    return [(each.when, each.what) for each in seen.once(lapses) if each.promise == number]
