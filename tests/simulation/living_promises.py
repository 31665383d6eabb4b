"""Promises 2, 3 and 4: what is healthy works, beside what is not. Each rule yields (time, what is wrong)."""

import math

from tests.simulation import bounds, service, spans
from tests.simulation.evidence import SLACK, first_from
from tests.simulation.plant import GUARD

# A share is an average. Three commands may be tried at once, while three earlier turns are still in the queue.
_BURST = 6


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


def _is_last_word(seen, trip):
    """What a reload takes away is left safe at once, whatever that costs."""
    return trip.writes and seen.reload_in(trip.sent, trip.sent) and seen.is_urgent(trip)


def p3_failures_keep_to_their_share(seen):
    """A tenth of a link for reads and a fifth for writes. A leaky bucket holds this for every stretch at once.

    Promises 1 and 2 move single turns in time, without adding any: a client's command takes its unit's next turn
    early, and a turn is kept for a read that is seldom asked. So each of these may add one try to a stretch.
    """
    for line, trips in seen.history.trips.items():
        # A pipelined link has room beside a request that is waiting for its reply.
        failures = [each for each in trips if each.known and line.in_flight == 1 and not _is_last_word(seen, each)]
        living = _living(seen, line) if failures else []
        for writes, share in ((False, bounds.READ_SHARE), (True, bounds.WRITE_SHARE)):
            level = last = began = spent = 0.0
            moved = {}
            for trip in (each for each in failures if each.for_a_write == writes):
                if not spans.touches(living, trip.sent, trip.sent):
                    continue
                seen.counts["known failures beside the living"] += 1
                if (level := max(level - share * (trip.sent - last), 0)) == 0:
                    began, spent, moved = trip.sent, 0.0, {}
                cost = _cost(seen, trip)
                level, spent, last = level + cost, spent + cost, trip.sent
                if not writes:
                    moved[trip.cells[0], trip.cells[-1]] = cost
                elif not (trip.cells[0] in seen.row_of or trip.cells[0] in seen.bits):
                    moved[trip.station.name] = cost
                if level > (burst := _BURST * line.t + sum(moved.values())) + SLACK:
                    what = f"failing {'writes' if writes else 'reads'} took {spent:.2f} s of {line.name}"
                    yield trip.sent, f"{what} since {began:.3f}; the bound is {share:.0%} and {burst:.2f} s: {trip}"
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
