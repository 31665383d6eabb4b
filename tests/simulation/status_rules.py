"""What a status bit promises. Each rule yields (time, what is wrong)."""

import math

from tests.simulation import spans
from tests.simulation.evidence import SLACK, between, last_before, overlapping
from tests.simulation.freshness import restart_signs, stale_spans


def _ones(seen, row):
    return between(seen.tries(row.status, 1), row.since, row.until) if row.status else []


def set_only_when_fresh(seen):
    for row, stale in seen.once(stale_spans).items():
        for trip in _ones(seen, row):
            seen.counts["ones written"] += 1
            if any(start <= trip.sent < end for start, end in stale):
                yield trip.sent, f"{row.status} is set while {row} is stale"


def _acknowledged(seen, write):
    """When, if ever. On a serial line, the late reply to the very same write is as good as its own."""
    if write.confirmed:
        return write.ended
    same = (each for each in seen.writes[write.cells[0]] if (each.cells, each.values) == (write.cells, write.values))
    return min((each.ended for each in same if each.reply == "good" and write.sent < each.ended), default=math.inf)


def data_before_status(seen):
    """A 1 follows a confirmed write of the data, made since the target last showed that it may have restarted."""
    for row in (each for each in seen.plant.rows if each.status):
        signs = restart_signs(seen, row.target[0].station)
        for trip in _ones(seen, row):
            since = max((start for start, known in signs if known <= trip.sent), default=0)
            for cell in {row.target[0], row.target[-1]}:
                writes = reversed(between(seen.writes[cell], since, trip.sent))
                if not any(_acknowledged(seen, each) <= trip.sent for each in writes):
                    yield trip.sent, f"{row.status} is set, but no write of {cell} is confirmed since {since:.3f}"


def not_set_over_a_wipe(seen):
    """Even if nothing showed the restart: unless it came after the row's last cycle.

    Promise 7 spares a row with a long `refresh`, while its target has not missed a single reply.
    """
    for row in seen.plant.rows:
        for trip in _ones(seen, row):
            if trip.reply == "refusal":  # The bit was not set.
                continue
            wiped, _, writer = seen.held(row.target[0], trip.sent)
            # One read since then may belong to a cycle that has not ended.
            cycles = len(between(seen.gives(row), wiped, trip.sent)) - 1
            has_missed = any(not each.answered for each in between(seen.trips[row.target[0].station], wiped, trip.sent))
            if row.on_change and row.refresh > 10 and not has_missed:
                continue
            if wiped and not writer and cycles > 0 and trip.sent - wiped > row.every:
                yield trip.sent, f"{row.status} is set over {row.target[0]}, wiped {cycles} cycles ago at {wiped:.3f}"


def zero_before_fallback(seen):
    """Unless the device says that it has no such bit, or the bit is on another device and that does not answer."""
    for row in seen.plant.rows:
        bit, target = row.status, row.target[0]
        for trip in seen.writes[target] if bit else ():
            if not seen.is_fallback(target, trip.value_of(target)):
                continue
            if trip.sent >= row.until and any(each.until > row.until for each in seen.plant.rows_of(bit)):
                continue  # A reload has taken this row away, and the bit goes on speaking for the others.
            seen.counts["fallbacks under a status bit"] += 1
            before = between(seen.writes[bit], 0, trip.sent)
            last_set = max((each.sent for each in before if each.value_of(bit) and each.reply != "refusal"), default=-1)
            since = [each for each in before if each.sent > last_set]
            if any(each.reply in ("good", "refusal") and each.ended <= trip.sent + SLACK for each in since):
                continue
            others = between(seen.trips[bit.station], last_set, trip.sent)
            is_silent = any(not each.answered or each.after_failure for each in others)
            is_down = spans.touches(seen.history.outages[seen.plant.line_of(bit)], max(last_set, 0), trip.sent)
            if bit.station == target.station or not (is_silent or is_down):
                yield trip.sent, f"the fallback of {row} is written before a 0 in {bit} is confirmed"


def left_safe(seen):
    """After a clean stop, in every place that was well. It makes no difference what the bridge took it for."""
    stop, ended = seen.stop, seen.history.ended

    def is_well(place):
        line = seen.plant.line_of(place[0])
        is_down = spans.touches(seen.history.outages[line], stop - SLACK, stop)
        # The first acknowledgement after a silence may be taken for a late one, and the writes after it held back.
        last = last_before(seen.trips[place[0].station], stop)
        is_in_doubt = line.baud and last and not last.answered
        is_unlucky = seen.blip_in(place[0].station, stop - line.t, ended)
        return not (is_down or is_in_doubt or is_unlucky or overlapping(seen.troubles(place), stop - line.t, ended))

    for row in (each for each in seen.plant.rows if each.since < stop < each.until):
        if row.status and is_well([row.status]) and seen.held(row.status, ended)[1]:
            yield ended, f"{row.status} is left at 1"
        is_held = row.status and any(
            each.kind == "busy" for each in overlapping(seen.troubles([row.status]), stop, ended)
        )
        wanted = row.value_for(row.setting("on_exit", stop))
        if wanted is not None and is_well(row.target) and not is_held:
            seen.counts["on_exit values"] += 1
            if any(seen.held(cell, ended)[1] != wanted for cell in row.target):
                yield ended, f"{row} is not left at its on_exit value"


RULES = set_only_when_fresh, data_before_status, not_set_over_a_wipe, zero_before_fallback, left_safe
