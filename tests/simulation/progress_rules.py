"""Floors, without which a bridge that tries once and gives up would pass. Each rule yields (time, what is wrong)."""

from tests.simulation import bounds, spans
from tests.simulation.evidence import between, overlapping

_ENOUGH = 6  # periods, to judge by


def _calm(seen, rows):
    """The last stretch of these rows' time, long after their troubles; or None if it is too short to judge."""
    places = [place for row in rows for place in (row.source, row.target, [row.status])]
    start = max(bounds.calm_from(seen, *places), *(row.since for row in rows))
    start = max(start, *(each.end for row in rows for each in seen.source_troubles(row)), 0)
    end = min(seen.life(row)[1] for row in rows)
    if start >= end:
        return None
    # The first failures on a line cannot be foreseen, and leave little of it for the rest.
    lines = {seen.plant.line_of(place[0]) for place in places if place[0]}
    surprises = [each for line in lines for each in seen.history.trips[line] if not (each.answered or each.known)]
    lost = sum(bounds.occupies(each) for each in surprises if start <= each.over and each.sent < end)
    is_long = end - start > max(_ENOUGH * max(row.every for row in rows), 10, 4 * lost)
    return (start, end) if is_long else None


def values_flow(seen):
    """An overloaded line has no set pace, but starves no row."""
    for row in seen.plant.rows:
        if not (calm := _calm(seen, [row])) or row.kind == "scaled":
            continue
        seen.counts["rows that must flow"] += 1
        source, target, cycles = row.source[-1], row.target[-1], int((calm[1] - calm[0]) / row.every)
        given = {trip.value_of(source) for trip in between(seen.gives(row, source), *calm)}
        writes = [each for each in between(seen.writes[target], *calm) if each.confirmed]
        copies = sum(each.value_of(target) in given for each in writes)
        if row.on_change and calm[1] - calm[0] < 2 * row.refresh:
            _, held, writer = seen.held(target, calm[1])
            if writer and held not in given:  # After a wipe that nothing showed, it waits for `refresh`.
                yield calm[0], f"{row} is well from here to {calm[1]:.3f}, and its target ends up with {held:X}"
        elif copies < (1 if seen.plant.full or row.on_change else cycles // 3):
            yield (
                calm[0],
                f"{row} is well from here to {calm[1]:.3f}, and is written {copies} times in {cycles} periods",
            )


def bits_return(seen):
    for bit in () if seen.plant.full else seen.plant.status_bits:
        if calm := _calm(seen, seen.plant.rows_of(bit)):
            seen.counts["bits that must return"] += 1
            share = sum(end - start for start, end in spans.both(seen.set_during(bit), [calm])) / (calm[1] - calm[0])
            if share < 0.3:
                yield (
                    calm[0],
                    f"{bit} is 1 for only {share:.0%} of the time until {calm[1]:.3f}, with all its rows well",
                )


def fallbacks_arrive(seen):
    """One that was tried in vain, or was held up by its status bit, arrives once the target is well."""
    for row in (each for each in seen.plant.rows if each.fallback is not None and not seen.plant.full):
        since, end = seen.life(row)
        well = max(bounds.calm_from(seen, row.target), since)
        if row.status and any(each.kind != "refuses" for each in seen.troubles([row.status])):
            well = max(well, bounds.calm_from(seen, [row.status]))
        for trouble in overlapping(seen.source_troubles(row), end, end):
            start = max(well, trouble.start) + row.every + bounds.BACK_OFF
            if trouble.kind not in ("off", "refuses", "ignores") or start >= end:
                continue
            waits = bounds.taken(seen, seen.plant.line_of(row.source[0]), 0, end)
            waits += sum(bounds.write_wait(seen, cell, start, end) for cell in (row.target[0], row.status) if cell)
            seen.counts["rows that must fall back"] += start + waits < end
            held = [seen.held(cell, end) for cell in row.target]
            if start + waits < end and any(value != row.fallback and (trip or not when) for when, value, trip in held):
                yield end, f"the source of {row} failed at {trouble.start:.3f}, and its target has no fallback yet"


RULES = values_flow, bits_return, fallbacks_arrive
