"""Promises 6 to 9: what is written, and what is told. Each rule yields (time, what is wrong)."""

import itertools
import math

from tests.simulation import bounds, service
from tests.simulation.evidence import LOSES_REPLIES, between, first_from, last_before, overlapping
from tests.simulation.freshness import double_misses
from tests.simulation.plant import AMPS, FACTOR, Cell
from tests.simulation.values import NAN, TRUE_AMPS, scaled

_LEAVING = 20.0  # docs/transfers.md: every target that a reload leaves is tried within this


def p6_what_belongs_together_stays_together(seen):
    for row in seen.plant.rows:
        if row.kind == "scaled":
            for trip in seen.writes[row.target[0]]:
                recent = trip.sent - row.stale_after - bounds.BACK_OFF
                yield from _scaling(seen, row.source[0].station, trip.value_of(row.target[0]), recent, trip)
        elif row.kind == "interlock":
            yield from _interlock(seen, row)
        elif row.kind == "float":
            nans = (
                each for each in seen.writes[row.target[0]] if each.value_of(row.target[0]) & 0x7F80 == NAN & 0x7F80
            )
            yield from ((each.sent, f"{row}: NaN is written as a value: {each}") for each in nans)
    for ask in (each for each in seen.history.asks if each.client.kind == "inverter"):
        if ask.served and not ask.writes:
            yield from _scaling(seen, ask.client.station, ask.values[0], ask.sent, ask)
        elif ask.writes and ask.values[1] > 65535:
            seen.counts["blocks that do not fit"] += 1
            if ask.served or service.reached_the_wire(seen, ask):
                yield ask.sent, f"a block with a value that does not fit is sent, or a part of it: {ask}"


def _scaling(seen, station, value, since, event):
    seen.counts["scaled values"] += 1
    if math.isclose(value, TRUE_AMPS, rel_tol=1e-4):
        return
    amps, factor = Cell(station, "hr", AMPS), Cell(station, "hr", FACTOR)
    factors = [each for each in seen.reads[factor] if each.confirmed]
    for trip in between(seen.reads[amps], since, getattr(event, "ended", math.inf)):
        # The factor may change and change back between two reads of it, which no master can see. Nearer reads of it
        # may be another reader's.
        before, after = between(factors, 0, trip.sent)[-2:], between(factors, trip.sent, math.inf)[:2]
        for same in {each.value_of(factor) for each in before} & {each.value_of(factor) for each in after}:
            if trip.confirmed and math.isclose(value, scaled(trip.value_of(amps), same), rel_tol=1e-4):
                return
    yield event.sent, f"{amps} is always {TRUE_AMPS}, but is scaled to {value:g} by a factor of another moment: {event}"


def _interlock(seen, row):
    for cell in row.target:
        for when, value, trip in seen.history.stores[cell]:
            seen.counts["interlocked bits written"] += 1
            if value and sum(seen.held(each, when)[1] for each in row.target) > 1:
                yield when, f"{row}: two bits are on together, as they never are in the source: {trip}"


def _may_have_restarted(seen, row, start, end):
    """Real evidence: the device lost its connection or several replies. A range that stays bad is none."""
    name = row.target[0].station
    served = [each for each in seen.trips[name] if each.confirmed]
    for trouble in overlapping(seen.troubles(row.target), 0, end):
        back = first_from(served, trouble.end)
        if trouble.kind in LOSES_REPLIES and (not back or back.ended + row.every + back.station.line.t >= start):
            return True
    if any(start - row.every <= known and since <= end for since, known in seen.once(double_misses, name, True)):
        return True
    return sum(each.lone for each in between(seen.trips[name], start - row.every, end)) > 1


def _is_in_doubt(seen, write):
    """On a serial line, an acknowledgement may be taken for the late one of an earlier request."""
    line = write.station.line
    earlier = between(seen.trips[write.station.name], write.sent - 12 * line.t, write.sent)
    return line.baud and (write.after_failure or any(each.writes and not each.answered for each in earlier))


def _rewrites(seen):
    """(row, trip) for each write of a value that the target has confirmed, well before `refresh` and with no cause.

    A status bit or a stale_after is a cause: docs/transfers.md has the data written before each 1, and to a target
    that has not been heard.
    """
    found = []
    for row in (each for each in seen.plant.rows if each.on_change and not (each.status or each.stated_stale_after)):
        for trip in between(seen.copies(row), *seen.life(row)):
            # One part of a row may be written again with another that has changed or has failed.
            written = {cell: last_before(seen.writes[cell], trip.sent) for cell in row.target}
            if row.target[0] not in trip.cells or not all(each and each.confirmed for each in written.values()):
                continue
            now = {cell: first_from(seen.writes[cell], trip.sent) for cell in row.target}
            if any(not each or each.value_of(cell) != written[cell].value_of(cell) for cell, each in now.items()):
                continue
            seen.counts["unchanged values written"] += 1
            since = written[row.target[0]].sent
            # The last write may have been late, so half of the time must do.
            if trip.sent - since >= row.refresh / 2 or any(_is_in_doubt(seen, each) for each in written.values()):
                continue
            is_changed = any(
                row.changed_at(when) for when in seen.plant.reloads if since - _LEAVING <= when <= trip.sent
            )
            is_fallback = seen.is_fallback(row.target[0], trip.value_of(row.target[0]))
            if not (is_changed or is_fallback or _may_have_restarted(seen, row, since, trip.sent)):
                what = f"{row}: an unchanged value is written again after {trip.sent - since:.2f} s"
                is_reload = seen.reload_in(trip.sent - 2 * row.every - trip.station.line.t, trip.sent)
                found.append((is_reload, trip.sent, f"{what}, with refresh = {row.refresh} s: {trip}"))
    return found


def p7_an_unchanged_value_is_not_written_again(seen):
    return [(when, what) for is_reload, when, what in seen.once(_rewrites) if not is_reload]


def p8_a_reload_touches_only_what_it_changes(seen):
    yield from service.of_promise(seen, 8)
    yield from ((when, what) for is_reload, when, what in seen.once(_rewrites) if is_reload)
    for row in seen.plant.rows:
        for when in (each for each in seen.plant.reloads if row.since < each <= row.until and each < seen.stop):
            seen.counts["rows at a reload"] += 1
            yield from _exit_values(seen, row, when)


def _exit_values(seen, row, when):
    """They go to the places that no row keeps, and to no other."""
    wanted, done = row.value_for(row.setting("on_exit", when - 1)), seen.history.reloaded.get(when, math.inf)
    for cell in row.target if wanted is not None else ():
        writes = between(seen.writes[cell], when, min(done + 1, seen.stop))
        exits = [each for each in writes if each.value_of(cell) == wanted]
        if seen.plant.is_kept(cell, when):
            if exits and wanted != row.fallback:
                yield exits[0].sent, f"{cell} stays in a transfer, yet gets the on_exit value of {row}: {exits[0]}"
        elif cell == row.target[0] and not exits and seen.held(cell, when)[1] != wanted:
            end = min(when + _LEAVING, seen.stop)
            places = [row.target, [row.status or cell]]
            is_well = not any(overlapping(seen.troubles(each), when, end) for each in places)
            is_well &= not any(seen.blip_in(each[0].station, when, end) for each in places)
            if is_well and end == when + _LEAVING and seen.held(cell, end)[1] != wanted:
                yield when, f"{row} is taken away, and its target has no on_exit value {_LEAVING} s later"


def p9_no_false_news(seen):
    for ask in seen.history.asks:
        if ask.client.kind == "xgt" and ask.served:
            trips = seen.mode_told(ask)
            seen.counts["reads of a stopped PLC"] += any(each.stopped for each in trips)
            if trips and all(each.stopped != ask.stopped for each in trips):
                route = "a whole-unit route" if ask.client.whole_unit else "a mapped route"
                yield ask.sent, f"the PLC says {'RUN' if ask.stopped else 'STOP'}, but not through {route}: {ask}"
    yield from _false_limits(seen)


def _false_limits(seen):
    """Rows that were read together before a passing fault are read together again after it."""
    plant = seen.plant
    for one, other in itertools.combinations(plant.rows, 2):
        station = plant.stations[one.source[0].station]
        if other.source[0].station != station.name or one.every != other.every or plant.reloads:
            continue
        # With "auto" on a serial line, the plan follows the measured turnaround.
        has_limits = station.quirks or station.size_limit < 125 or (station.max_hole == "auto" and station.line.baud)
        if has_limits or not (faults := plant.faults_of(station.name)):
            continue
        before = between(seen.gives(one), 0, min(each.start for each in faults))
        after = between(seen.gives(one), max(each.end for each in faults), seen.stop)[3:]
        if len(before) >= 2 and len(after) >= 3 and all(other.source[0] in each.cells for each in before):
            seen.counts["shared reads after a fault"] += 1
            if after[-1].sent - after[0].sent > 10 and not any(other.source[0] in each.cells for each in after):
                yield after[0].sent, f"{one} and {other} are read apart ever after, though {station.name} has no limit"


RULES = (
    p6_what_belongs_together_stays_together,
    p7_an_unchanged_value_is_not_written_again,
    p8_a_reload_touches_only_what_it_changes,
    p9_no_false_news,
)
