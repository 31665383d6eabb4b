"""Promises 1 and 5: how soon a command, a status 0 or a fallback is sent. Each rule yields (time, what is wrong)."""

import math

from tests.simulation import bounds, service
from tests.simulation.evidence import DEAD, STEADY, between, first_from, last_before, overlapping
from tests.simulation.frames import NO_ANSWER
from tests.simulation.freshness import lies
from tests.simulation.plant import BIT_AREAS

_STOOD_STILL = 15.0


def p1_a_new_command_is_tried(seen):
    """A new value, or a status 0, goes on the wire even to a unit that is dead or ignored the last one."""
    for row in seen.plant.rows:
        if row.kind != "scaled":
            yield from _new_values(seen, row)
            yield from _outdated_values(seen, row)
    yield from _status_zeros(seen)
    yield from _writes_of_clients(seen)


def _readings(seen, row):
    """The first reply after a silence is left out: it may answer a test of the unit, or be taken for a late one."""
    gives = between(seen.gives(row), *seen.life(row))
    return [each for each in gives if each.confirmed and not each.after_failure and row.source[-1] in each.cells]


def _cycle(seen, row, start, end):
    """From a reply to the write: the row's period, in case another row asked, and the other reads of its cycle."""
    if row.command:
        return row.every
    return 2 * row.every + bounds.taken(seen, seen.plant.line_of(row.source[0]), start, end)


def _new_values(seen, row):
    target, troubles = row.target[0], seen.source_troubles(row)
    is_bits = target.area in BIT_AREAS
    changes, last = [], None
    for trip in _readings(seen, row):
        if (value := [trip.value_of(cell) for cell in (row.source if is_bits else row.source[:1])]) != last:
            changes.append((trip.ended, last := value))
    for at, (start, value) in enumerate(changes):
        tried = [last_before(seen.writes[cell], start) for cell in row.target[: len(value)]]
        if any(each and each.value_of(cell) == new for each, cell, new in zip(tried, row.target, value, strict=False)):
            continue
        sent = first_from(seen.copies(row), start)
        # The value is void once its source fails, and bits may change back.
        ends = [sent.sent if sent else math.inf, seen.life(row)[1]]
        ends += [each.start for each in troubles if each.end > start]
        ends += [when for when, _ in changes[at + 1 : at + 2] if is_bits]
        end = min(ends)
        seen.counts["new values"] += 1
        if end - start <= row.every or (seen.plant.full and not row.command):
            continue
        stood_still = at > 0 and start - changes[at - 1][0] >= _STOOD_STILL
        bound = _cycle(seen, row, start, end) + bounds.write_wait(seen, target, start, end, stood_still=stood_still)
        if end - start > bound:
            yield start, f"{row}: the new value {value[0]:X} is not tried until {end:.3f}; the bound is {bound:.2f} s"


def _outdated_values(seen, row):
    """Newest value only. A write that has been queued may go as it is, unless it has had to wait for a turn."""
    source, target, readings = row.source[0], row.target[0], _readings(seen, row)
    line = seen.plant.line_of(target)
    for trip in () if target.area in BIT_AREAS or seen.plant.full else between(seen.writes[target], *seen.life(row)):
        value, newer = trip.value_of(target), last_before(readings, trip.sent - 2 * row.every - 2 * line.t)
        if not newer or seen.is_fallback(target, value):
            continue
        if any(each.value_of(source) == value for each in between(seen.gives(row), newer.sent, trip.sent)):
            continue
        waits = (
            _cycle(seen, row, newer.ended, trip.sent) + 2 * line.t + bounds.taken(seen, line, newer.ended, trip.sent)
        )
        if trip.sent - newer.ended > waits and not overlapping(seen.source_troubles(row), newer.sent, trip.sent):
            yield trip.sent, f"{row}: {value:X} is written, though a newer value came at {newer.ended:.3f}"


def _status_zeros(seen):
    for bit, spans in seen.once(lies).items():
        zeros = seen.tries(bit, 0)
        for start, end in spans:
            seen.counts["bits left over a stale copy, to be cleared"] += 1
            before = last_before(seen.writes[bit], start)
            if not before or before.value_of(bit):
                sent = min(zero.sent if (zero := first_from(zeros, start)) else math.inf, end)
                if sent - start > (bound := bounds.write_wait(seen, bit, start, sent)):
                    what = f"{bit} is 1 over a stale copy, and no 0 is tried until {sent:.3f}"
                    yield start, f"{what}; the bound is {bound:.2f} s"
            # A 0 that was tried in vain must arrive once its device is well.
            trouble = max(overlapping(seen.troubles([bit]), 0, end), key=lambda each: each.end, default=None)
            well = max(start, trouble.end if trouble else 0)
            if end - well > bounds.BACK_OFF:
                bound = bounds.BACK_OFF + bounds.write_wait(seen, bit, well, end)
                bound += bounds.rotation(seen, seen.plant.line_of(bit), well, end)
                if end - well > bound:
                    yield well, f"{bit} stays 1 over a stale copy until {end:.3f}; the bound is {bound:.2f} s"


def _writes_of_clients(seen):
    """A client cannot wait for a turn, so its write need only be tried while failing writes have time to spare."""
    for ask in seen.history.asks:
        if not (ask.writes and ask.error == NO_ANSWER and ask.client.kind == "words" and ask.ended < seen.stop):
            continue
        line = seen.plant.line_of(ask.cells[0])
        is_down = any(start <= ask.ended and ask.sent <= end for start, end in seen.history.outages[line])
        queued_until = ask.ended + 3 * line.t  # The commands that took the turns may not have left yet.
        is_spent = bounds.turns(seen, ask.cells[0], ask.sent, queued_until, borrowed=4 + len(seen.plant.clients))
        if not (is_down or is_spent or service.reached_the_wire(seen, ask)):
            yield ask.sent, f"no write on {line.name} has failed of late, yet this is not tried: {ask}"


def p5_a_failed_source_brings_its_fallback(seen):
    """Within `retries` + 3 timeouts of the first read that falls due, and the time to write the 0 and the fallback."""
    for row in (each for each in seen.plant.rows if each.fallback is not None and not seen.plant.full):
        for trouble in seen.source_troubles(row):
            if trouble.kind in (*STEADY, "stop", "nan"):
                yield from _fallback(seen, row, trouble)


def _fallback(seen, row, trouble):
    source, target, (since, until) = seen.plant.stations[row.source[0].station], row.target[0], seen.life(row)
    start = max(trouble.start, since)
    before = last_before(seen.writes[target], start)
    if before and before.value_of(target) == row.fallback:
        return
    fallbacks = (each for each in between(seen.writes[target], start, until) if each.value_of(target) == row.fallback)
    end = min(next((each.sent for each in fallbacks), until), trouble.end)
    bound = row.every + (source.retries + 3) * (source.line.t if source.line.baud else source.line.timeout)
    seen.counts["failed sources with a fallback"] += end > start
    if end - start <= bound or _is_held_by_its_status(seen, row, start, end):
        return
    if len(overlapping(seen.source_troubles(row), start - bounds.BACK_OFF, start)) > 1:
        return  # It was not being read as usual when this trouble began.
    # When the whole unit has failed, its other rows are no excuse. A bad range must be searched for.
    is_whole = trouble.kind in DEAD
    bound += bounds.taken(seen, source.line, start, end, lambda trip: not is_whole or trip.station is not source)
    # Polls are spread out by lengthening their first period, after the start as after a reload.
    bound += row.every if start < 2 * row.every or seen.reload_in(start - row.every, end) else 0
    for cell in filter(None, (row.status, target)):
        line = seen.plant.line_of(cell)
        if bounds.is_failing(seen, cell, start, end):
            own = sum(bounds.occupies(each) for each in between(seen.writes[cell], start, end)[:1])
            bound += own + bounds.write_wait(seen, cell, start, end)
        elif line is not source.line:
            bound += bounds.no_connection(seen, line, start, end) + bounds.taken(seen, line, start, end)
    if end - start > bound:
        what = f"{row}: its source fails ({trouble.kind}), and no fallback is tried until {end:.3f}"
        yield start, f"{what}; the bound is {bound:.2f} s"


def _is_held_by_its_status(seen, row, start, end):
    """A target must not take a fallback for a reading, so it waits for a 0 that its own device has yet to confirm."""
    if not row.status:
        return False
    zeros = [last_before(seen.writes[row.status], start), *between(seen.writes[row.status], start, end)]
    if any(each and each.reply == "busy" for each in zeros):
        return True
    troubles = overlapping(seen.troubles([row.status]), start, end)
    is_lost = any(each and not each.answered for each in zeros) or any(each.kind != "refuses" for each in troubles)
    return row.status.station == row.target[0].station and is_lost


RULES = p1_a_new_command_is_tried, p5_a_failed_source_brings_its_fallback
