"""Promises 2, 3 and 4: what is healthy works, beside what is not. Each rule yields (time, what is wrong)."""

import math

from tests.simulation import bounds, service, spans
from tests.simulation.evidence import SLACK, first_from
from tests.simulation.plant import FACTOR, GUARD, Cell

_BURST = 3  # A share is an average. This many failures may come together, such as a read and its retries.


def p2_a_unit_that_is_back_is_found(seen):
    """Within one rotation of the dead ones, whoever asks for it and however seldom."""
    return service.of_promise(seen, 2)


def p3_the_living_keep_working(seen):
    """A range, a row or a unit that fails harms no other."""
    return service.of_promise(seen, 3)


def _living(seen, line):
    """When some row reads from a place on this line that is well, and has been found to be."""
    found = []
    for row in seen.plant.rows:
        if seen.plant.line_of(row.source[0]) is line:
            gives, out = [each for each in seen.reads[row.source[0]] if each.confirmed], []
            for start, end in [(0, row.since), *(each[:2] for each in seen.troubles(row.source))]:
                out.append((start, again.ended if (again := first_from(gives, end)) else math.inf))
            found += spans.without([seen.life(row)], spans.union(out))
    return spans.union(found)


def _cost(seen, trip):
    """The least that a failure takes from its line."""
    following = first_from(seen.history.trips[trip.station.line], math.nextafter(trip.sent, math.inf))
    if trip.reply == "garbled" and following and abs(following.sent - trip.due - GUARD / 2) < GUARD / 2 + SLACK:
        return following.sent - trip.sent  # The bridge sat out the timeout for a better reply, with work waiting.
    return trip.over - trip.sent + (GUARD if trip.silent and trip.station.line.baud else 0)


def _is_for_a_write(seen, trip):
    """The write of a scaled value begins with a read of its factor."""
    if trip.writes or trip.cells != [Cell(trip.station.name, "hr", FACTOR)]:
        return trip.writes
    asks = (each for each in seen.history.asks if each.writes and each.client.station == trip.station.name)
    return any(each.client.kind == "inverter" and each.sent <= trip.sent < each.ended for each in asks)


def _is_last_word(seen, trip):
    """What a reload takes away is left safe at once, whatever that costs."""
    return trip.writes and seen.reload_in(trip.sent, trip.sent) and seen.is_urgent(trip)


def p3_failures_keep_to_their_share(seen):
    """A tenth of a link for reads and a fifth for writes. A leaky bucket holds this for every stretch at once."""
    for line, trips in seen.history.trips.items():
        # A pipelined link has room beside a request that is waiting for its reply.
        failures = [each for each in trips if each.known and line.in_flight == 1 and not _is_last_word(seen, each)]
        living = _living(seen, line) if failures else []
        for writes, share in ((False, bounds.READ_SHARE), (True, bounds.WRITE_SHARE)):
            level = last = began = spent = 0.0
            for trip in (each for each in failures if _is_for_a_write(seen, each) == writes):
                if not spans.touches(living, trip.sent, trip.sent):
                    continue
                seen.counts["known failures beside the living"] += 1
                if (level := max(level - share * (trip.sent - last), 0)) == 0:
                    began, spent = trip.sent, 0.0
                cost = _cost(seen, trip)
                level, spent, last = level + cost, spent + cost, trip.sent
                if level > _BURST * line.t + SLACK:
                    what = (
                        f"failing {'writes' if writes else 'reads'} took {spent:.2f} s of {line.name} since {began:.3f}"
                    )
                    yield trip.sent, f"{what}; the bound is {share:.0%} and {_BURST * line.t:.2f} s. The last: {trip}"
                    break


def p4_one_lost_reply_is_no_failure(seen):
    """On a line, pipelined, or behind a gateway. Only reads are repeated."""
    yield from service.of_promise(seen, 4)
    for ask in seen.history.asks:
        if ask.writes and len(trips := service.reached_the_wire(seen, ask)) > 1:
            yield trips[1].sent, f"this is sent twice: {ask}"


RULES = (
    p2_a_unit_that_is_back_is_found,
    p3_the_living_keep_working,
    p3_failures_keep_to_their_share,
    p4_one_lost_reply_is_no_failure,
)
