"""The routes of one unit, sorted for lookup."""

from bisect import bisect_right
from collections.abc import Iterable
from functools import partial

import attrs

from bridge.routing.route import Route
from bridge.steps import Caller, Done, Step, sequence, then
from protocols import bits
from protocols.model import Area, Cause, Fault, Read, Result, Write

Piece = tuple[Route, Read]  # a route, and the part of a request that it answers


class Table:
    def __init__(self, routes: Iterable[Route]) -> None:
        self.whole: Route | None = None
        self._routes: dict[Area, list[Route]] = {}
        for route in sorted(routes, key=lambda route: route.start):
            if address := route.spec.target.address:
                self._routes.setdefault(address.area, []).append(route)
            else:
                self.whole = route
        self._starts = {area: [route.start for route in routes] for area, routes in self._routes.items()}

    def pieces(self, area: Area, start: int, size: int) -> list[Piece] | Fault:
        if self.whole:
            return [(self.whole, Read(area, start, size))]
        if area not in self._routes:
            return Fault(Cause.AREA, f"no route serves the {area.name} area")
        routes, at, end = self._routes[area], bisect_right(self._starts[area], start) - 1, start + size
        found = []
        while start < end:
            if not (0 <= at < len(routes) and routes[at].start <= start < routes[at].end):
                return Fault(Cause.ADDRESS, f"no route serves all of the range asked for in {area.name}")
            stop = min(end, routes[at].end)
            found.append((routes[at], Read(area, start, stop - start)))
            start, at = stop, at + 1
        return found

    def reader(self, unit: int | None, read: Read) -> Step | Fault:
        pieces = self.pieces(read.area, read.start, read.size)
        if isinstance(pieces, Fault):
            return pieces
        if len(pieces) == 1:
            return pieces[0][0].reader(unit, read)
        runs = _runs(pieces)
        sizes = [sum(served.size for _, served in run) for run in runs]
        return sequence([_run_reader(unit, run) for run in runs], partial(bits.join, sizes))

    def writers(self, unit: int | None, write: Write) -> list[Step] | Fault:
        pieces = self.pieces(write.area, write.start, write.size)
        if isinstance(pieces, Fault):
            return pieces
        steps = []
        for route, served in pieces:
            part, offset = write, served.start - write.start
            if len(pieces) > 1:
                mask = write.mask and write.mask >> offset & bits.ones(served.size)
                data = bits.take(write.data, offset, served.size)
                part = attrs.evolve(write, start=served.start, size=served.size, data=data, mask=mask)
            translated = route.translate(part)
            if isinstance(translated, Fault):
                return translated
            steps.append(route.device.writer(unit, translated))
        return steps


def _runs(pieces: list[Piece]) -> list[list[Piece]]:
    """Group the pieces that lie end to end on one device: a map with a row for each value must not cost a trip each."""
    runs: list[list[Piece]] = []
    follows: tuple[object, ...] = ()
    first = 0
    for route, served in pieces:
        source = route.source_of(served.start, served.size)
        kin, end = (route.device, source.area, route.spec.keys.max_age), source.start + source.size
        most = route.device.joinable(source.area)
        if follows == (*kin, source.start) and bits.widen(first, end - first, source.area.grain)[1] <= most:
            runs[-1].append((route, served))
        else:
            runs.append([(route, served)])
            first = source.start
        follows = (*kin, end)
    return runs


def _run_reader(unit: int | None, run: list[Piece]) -> Step:
    sizes = [served.size for _, served in run]
    apart = sequence([route.reader(unit, served) for route, served in run], partial(bits.join, sizes))
    if len(run) == 1:
        return apart
    sources = [route.source_of(served.start, served.size) for route, served in run]
    whole = Read(sources[0].area, sources[0].start, sum(source.size for source in sources))

    def present(data: bytes) -> Result:
        parts = []
        for (route, served), source in zip(run, sources, strict=True):
            part = route.present(served, bits.take(data, source.start - whole.start, source.size))
            if isinstance(part, Fault):
                return part
            parts.append(part)
        return bits.join(sizes, parts)

    together = then(run[0][0].device.reader(unit, whole, run[0][0].spec.keys.max_age), present)
    refused = False

    def step(caller: Caller, done: Done) -> None:
        def judge(result: Result) -> None:
            nonlocal refused
            if isinstance(result, Fault) and result.is_refusal:
                refused = True
                apart(caller, done)
            else:
                done(result)

        if refused:
            apart(caller, done)
        else:
            together(caller, judge)

    return step
