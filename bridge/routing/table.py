"""The routes of one unit, sorted for lookup."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice

import attrs

from bridge.devices.base import Device
from bridge.devices.writes import WritePart
from bridge.points.scaled import gather
from bridge.routing.route import Route
from bridge.steps import Caller, Done, Step, TransactionStep, sequence
from protocols import bits
from protocols.model import Area, Cause, Fault, Read, Result, Write

Piece = tuple[Route, Read]  # a route, and the part of a request that it answers


class RouteTable:
    """Finds the routes that serve a range. A unit has either one whole-unit route, or ranges that do not overlap."""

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
        """Split a range among its routes. Any bit that no route serves makes it a fault."""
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

    def devices(self, operations: Sequence[Read | Write]) -> set[Device]:
        """The devices that a request reaches. A request that names no routed range is about all of them."""
        each_pieces = (self.pieces(each.area, each.start, each.size) for each in operations)
        reached = [route for pieces in each_pieces if isinstance(pieces, list) for route, _ in pieces]
        every = [self.whole] if self.whole else (route for routes in self._routes.values() for route in routes)
        return {route.device for route in reached or every}

    def count_fetches(self, read: Read | Write) -> int:
        """The transactions that a read takes if none of its pieces share one."""
        pieces = self.pieces(read.area, read.start, read.size)
        if isinstance(pieces, Fault):
            return 0
        return sum(route.device.count_fetches(each) for route, served in pieces for each in route.sources(served))

    def reader(self, unit: int | None, reads: Sequence[Read]) -> Step | Fault:
        """A step that does the reads. Its result is the data of each read in turn, padded to whole bytes."""
        of_reads = []
        for read in reads:
            pieces = self.pieces(read.area, read.start, read.size)
            if isinstance(pieces, Fault):
                return pieces
            of_reads.append(pieces)
        if len(reads) == 1 and len(of_reads[0]) == 1:
            route, _ = of_reads[0][0]
            if not route.spec.also_read:
                return route.reader(unit, reads[0])
        return _Scattered(unit, of_reads).run

    def parts(self, unit: int | None, write: Write) -> list[WritePart] | Fault:
        """Split a write among its routes, and check each part."""
        pieces = self.pieces(write.area, write.start, write.size)
        if isinstance(pieces, Fault):
            return pieces
        found = []
        for route, served in pieces:
            part, offset = write, served.start - write.start
            if len(pieces) > 1:
                mask = write.mask and write.mask >> offset & bits.ones(served.size)
                data = bits.take(write.data, offset, served.size)
                part = attrs.evolve(write, start=served.start, size=served.size, data=data, mask=mask)
            if isinstance(checked := route.part(unit, part), Fault):
                return checked
            found.append(checked)
        return found


class _Scattered:
    """A read that crosses several routes.

    Each device's planner gets all of that device's pieces at once. A map with a route for each value then needs no more
    transactions than a map with one route.
    """

    def __init__(self, unit: int | None, of_reads: list[list[Piece]]) -> None:
        self._pieces = [piece for pieces in of_reads for piece in pieces]
        self._sizes = [[served.size for _, served in pieces] for pieces in of_reads]
        alike: dict[tuple[Device, float], list[int]] = defaultdict(list)
        for number, (route, _) in enumerate(self._pieces):
            alike[route.device, route.spec.keys.max_age].append(number)
        self._sources = [
            (numbers, gather(device, unit, [Route.sources(*self._pieces[number]) for number in numbers], max_age))
            for (device, max_age), numbers in alike.items()
        ]

    def run(self, caller: Caller, done: Done) -> None:
        parts = [b""] * len(self._pieces)

        def place(numbers: list[int], done: Done, results: list[tuple[int, Result]]) -> None:
            for at, result in results:
                route, served = self._pieces[numbers[at]]
                part = result if isinstance(result, Fault) else route.present(served, result)
                if isinstance(part, Fault):
                    return done(part)
                parts[numbers[at]] = part
            return done(b"")

        def step_of(numbers: list[int], transaction: TransactionStep) -> Step:
            return lambda caller, done: transaction(caller, partial(place, numbers, done))

        def join(_: list[bytes]) -> bytes:
            rest = iter(parts)
            return b"".join(bits.join(sizes, list(islice(rest, len(sizes)))) for sizes in self._sizes)

        steps = [step_of(numbers, each) for numbers, transactions in self._sources for each in transactions()]
        sequence(steps, join)(caller, done)
