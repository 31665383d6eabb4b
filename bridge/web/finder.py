"""The page's search, in which a word may be part of a name, or an address in any spelling."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Self

from bridge.loop.pacing import SharedPace
from bridge.settings.config import Config
from bridge.transfers.spec import TransferSpec
from bridge.values.points import Point, fold
from bridge.web.ends import End, Row, Station, carries_data, ends, follow, signal
from bridge.web.search import Search, occurs, searchable
from protocols.adapter import Notation
from protocols.model import Read


def _meanings(text: str, notation: Notation) -> list[Read]:
    """One spelling may mean both a word and a bit."""
    found = []
    with suppress(ValueError):
        at = notation.parse(text)
        found.append(Read(at.area, at.start, 1 if at.is_bit else notation.named_size(text)))
        if not at.is_bit and (bit := notation.as_bit(text)):
            found.append(Read(bit.area, bit.start, 1))
    return found


def _spans(text: str, notation: Notation) -> list[Read]:
    """What an address means, or a range such as hr0..hr9. It is empty for any other text."""
    first, dots, last = unicodedata.normalize("NFKC", text).upper().partition("..")
    if not dots:
        return _meanings(first, notation)
    return [
        Read(low.area, low.start, high.start + high.size - low.start)
        for low, high in zip(_meanings(first, notation), _meanings(last, notation), strict=False)
        if low.area is high.area and low.start <= high.start
    ]


def _stations(config: Config) -> Iterator[tuple[Station, str]]:
    """Each with the name of its group, or else its own."""
    yield from ((Station(name, is_server=True), name) for name in config.servers)
    for name, spec in config.devices.items():
        member = getattr(spec, "member", None)
        yield Station(name), member.group if member else name


class _Word:
    """`spans` has what the word means on each station in whose notation it is an address.

    `carried` has what those spans are at the other ends of routes and transfers, so that a PLC's word finds its point.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.spans: dict[Station, list[Read]] = {}
        self.carried: dict[Station, set[Read]] = defaultdict(set)

    async def parse(self, config: Config) -> None:
        pace, (name, _, address) = SharedPace(), self.text.partition(":")
        for station, group in _stations(config):
            await pace()
            is_named = name in (fold(station.name), fold(group))
            if spans := _spans(address if is_named and address else self.text, station.notation(config)):
                self.spans[station] = spans
        for downstream in False, True:
            for _, far, span in await follow(config, self.spans, downstream=downstream):
                await pace()
                self.carried[far.station].add(span)

    def spans_in(self, end: End) -> list[Read]:
        return [span for span in self.spans.get(end.station, ()) if end.touches(span)]

    def is_at(self, station: Station, read: Read) -> bool:
        return any(map(read.overlaps, (*self.spans.get(station, ()), *self.carried.get(station, ()))))


def _label(end: End) -> str:
    return end.place.text if end.place.point else f"{end.station.name}:"


class Finder:
    """Every word must fit. An address fits by its place and never by its letters, so hr2 does not find hr20."""

    def __init__(self, config: Config, words: list[_Word]) -> None:
        self.config, self._words = config, words

    @classmethod
    async def of(cls, config: Config, search: Search) -> Self:
        words = [_Word(text) for text in dict.fromkeys(search.words)]
        for word in words:
            await word.parse(config)
        return cls(config, words)

    def __bool__(self) -> bool:
        return bool(self._words)

    def finds(self, labels: str, places: Sequence[End]) -> bool:
        if not self:
            return True
        names = searchable(" ".join([labels, *map(_label, places)]))
        spelled = searchable(" ".join([labels, *(end.place.text for end in places)]))
        return all(
            occurs(word.text, names if word.spans else spelled) or any(map(word.spans_in, places))
            for word in self._words
        )

    def finds_row(self, row: Row) -> bool:
        if not self:
            return True
        places = list(ends(row)) if carries_data(row) else [ends(row)[1]]
        if isinstance(row, TransferSpec):
            bits = row.handshake.places if row.handshake else []
            places += [signal(place) for place in (row.status, row.heartbeat, *bits) if place]
        return self.finds(f"{row.source.name}: {row.keys.name} {row.keys.comment}", places)

    def finds_point(self, device: str, point: Point) -> bool:
        if not self:
            return True
        text = searchable(f"{device}:{point.name} {point.unit} {point.comment}")
        return all(
            occurs(word.text, text) or (word.spans and word.is_at(Station(device), point.read)) for word in self._words
        )

    def found_in(self, row: Row) -> tuple[Read, Read] | None:
        """The part of a row that an address has found, at its source and at its target."""
        source, target = ends(row)
        for word in self._words if carries_data(row) else ():
            for near in target, source:
                for span in word.spans_in(near):
                    return near.carried(span, source), near.carried(span, target)
        return None
