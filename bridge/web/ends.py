"""The two ends of a route or a transfer, and which part of one is carried to which part of the other."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from bridge.loop.pacing import SharedPace
from bridge.routing.spec import RouteSpec
from bridge.settings.config import Config
from bridge.transfers.spec import TransferSpec
from protocols.adapter import Notation
from protocols.model import Address, Read

Row = RouteSpec | TransferSpec
_MOST_FOLLOWED = 16  # spans of one station in a further hop, each of which is held against every row


class Place(Protocol):
    """What the page needs of a place that the configuration names."""

    @property
    def name(self) -> str: ...

    @property
    def text(self) -> str: ...

    @property
    def address(self) -> Address | None: ...

    @property
    def at(self) -> Address: ...

    @property
    def point(self) -> object: ...

    def read(self, size: int, offset: int = 0) -> Read: ...


class Station(NamedTuple):
    """A server or a device. One of each may have the same name."""

    name: str
    is_server: bool = False

    def notation(self, config: Config) -> Notation:
        return config.servers[self.name].notation if self.is_server else config.devices[self.name].notation


class End(NamedTuple):
    """`length` values of `width` bits each. The end of a whole-unit route has no address, and holds every address."""

    station: Station
    place: Place
    length: int = 1
    width: int = 1
    keeps_bits: bool = False  # The row converts nothing, so each bit has its own place at the other end.

    def values_in(self, span: Read) -> range:
        """The positions of the values that the span touches."""
        at = self.place.at
        if at.area is not span.area:
            return range(0)
        first, last = (span.start - at.start) // self.width, (span.start + span.size - 1 - at.start) // self.width
        return range(max(first, 0), min(last + 1, self.length))

    def touches(self, span: Read) -> bool:
        return not self.place.address or bool(self.values_in(span))

    def span_of(self, values: range) -> Read:
        return self.place.read(len(values) * self.width, values.start * self.width)

    def carried(self, span: Read, other: "End") -> Read:
        """What a span that touches this end is at the other end."""
        if not self.place.address:
            return span
        if self.keeps_bits:
            first = max(span.start - self.place.at.start, 0)
            end = min(span.start + span.size - self.place.at.start, self.length * self.width)
            return other.place.read(end - first, first)
        return other.span_of(self.values_in(span))


def ends(row: Row) -> tuple[End, End]:
    """The source and the target."""
    source, target = Station(row.source.name), Station(row.target.name, isinstance(row, RouteSpec))
    if not row.count:
        return End(source, row.source), End(target, row.target)
    return (
        End(source, row.source, row.count, row.source_width, not row.conversion),
        End(target, row.target, row.count, row.target_extent // row.count, not row.conversion),
    )


def signal(place: Place) -> End:
    """A status bit, a heartbeat or a bit of a handshake."""
    return End(Station(place.name), place, 1, 1 if place.at.is_bit else 16)


def carries_data(row: Row) -> bool:
    return not (isinstance(row, RouteSpec) and row.is_padding)


def touched(row: Row, spans: Mapping[Station, Collection[Read]], *, at_source: bool) -> list[Read]:
    """The spans that touch one end of a row. It makes no `End`, since a search asks this of every row."""
    place = row.source if at_source else row.target
    candidates = spans.get(Station(place.name, not at_source and isinstance(row, RouteSpec)))
    if not candidates or not carries_data(row):
        return []
    if not (at := place.address):
        return list(candidates)
    end = at.start + (row.source_extent if at_source else row.target_extent)
    return [span for span in candidates if span.area is at.area and at.start - span.size < span.start < end]


async def follow(
    config: Config, spans: Mapping[Station, Collection[Read]], *, downstream: bool, hops: int = 3
) -> list[tuple[Row, End, Read]]:
    """Each row that carries these spans on, or that brings them, with its far end and what they are there.

    One hop is one row: a transfer into a PLC and a route that serves that PLC's words are two.
    """
    pace, steps = SharedPace(), dict[tuple[int, Read], tuple[Row, End, Read]]()
    rows: list[Row] = [*config.routes, *config.transfers]
    for _ in range(hops):
        reached: dict[Station, set[Read]] = defaultdict(set)
        names = {station.name for station in spans}
        for number, row in enumerate(rows if spans else ()):
            await pace()
            if (row.source if downstream else row.target).name not in names:
                continue
            for span in touched(row, spans, at_source=downstream):
                near, far = ends(row) if downstream else reversed(ends(row))
                there = near.carried(span, far)
                if (number, there) not in steps:
                    steps[number, there] = row, far, there
                    reached[far.station].add(there)
        spans = {station: list(found)[:_MOST_FOLLOWED] for station, found in reached.items()}
    return list(steps.values())


def spell(span: Read, notation: Notation) -> str:
    is_bit = span.area.grain == 1 or bool(span.start % 16 or span.size % 16)
    starts = dict.fromkeys((span.start, span.start + span.size - (1 if is_bit else 16)))
    return "..".join(notation.format(Address(span.area, start, is_bit)) for start in starts)


def spell_at(end: End, span: Read, config: Config) -> str:
    return f"{end.station.name}:{spell(span, end.station.notation(config))}"
