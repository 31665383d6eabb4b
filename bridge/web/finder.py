"""The page's search, in which a word may be part of a name, or an address in any spelling."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Self

from bridge.loop.pacing import SharedPace
from bridge.settings.config import Config
from bridge.transfers.spec import TransferSpec
from bridge.values.points import Point, fold
from bridge.web.ends import End, Place, Row, Station, carries_data, ends, follow, signal, touched
from bridge.web.search import Search, occurs, searchable
from protocols.adapter import Notation
from protocols.model import Read

_MOST_KEPT = 4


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

    def _is_in_names(self, labels: str, places: Iterable[Place]) -> bool:
        """A word that is an address anywhere is not looked for in the letters of other addresses."""
        names = [f"{place.name}:" if self.spans and not place.point else place.text for place in places]
        return occurs(self.text, searchable(" ".join([labels, *names])))

    def fits(self, labels: str, places: Sequence[End]) -> bool:
        return any(map(self.spans_in, places)) or self._is_in_names(labels, (end.place for end in places))

    def fits_row(self, row: Row) -> bool:
        signals = _signals(row)
        if touched(row, self.spans, at_source=True) or touched(row, self.spans, at_source=False):
            return True
        if any(self.spans_in(signal(place)) for place in signals if Station(place.name) in self.spans):
            return True
        labels = f"{row.source.name}: {row.target.name}: {row.keys.name} {row.keys.comment}"
        return self._is_in_names(labels, [row.source, row.target, *signals])

    def fits_point(self, device: str, point: Point) -> bool:
        if self.spans:
            station = Station(device)
            spans = (*self.spans.get(station, ()), *self.carried.get(station, ()))
            if spans and any(map(point.read.overlaps, spans)):
                return True
        return occurs(self.text, searchable(f"{device}:{point.name} {point.unit} {point.comment}"))


def _signals(row: Row) -> list[Place]:
    if not isinstance(row, TransferSpec):
        return []
    bits = row.handshake.places if row.handshake else []
    return [place for place in (row.status, row.heartbeat, *bits) if place]


class Finder:
    """Every word must fit. An address fits by its place and never by its letters, so hr2 does not find hr20."""

    def __init__(self, config: Config, words: list[_Word]) -> None:
        self.config, self._words = config, words
        # Hashing a row is slow, so the key is its id. The row is held, so that no other can get that id.
        self._of_rows: dict[int, tuple[Row, bool]] = {}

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
        return all(word.fits(labels, places) for word in self._words)

    def finds_row(self, row: Row) -> bool:
        if not self:
            return True
        if id(row) not in self._of_rows:
            self._of_rows[id(row)] = row, all(word.fits_row(row) for word in self._words)
        return self._of_rows[id(row)][1]

    def finds_point(self, device: str, point: Point) -> bool:
        return all(word.fits_point(device, point) for word in self._words)

    def found_in(self, row: Row) -> tuple[Read, Read] | None:
        """The part of a row that an address has found, at its source and at its target."""
        source, target = ends(row)
        for word in self._words if carries_data(row) else ():
            for near in target, source:
                for span in word.spans_in(near):
                    return near.carried(span, source), near.carried(span, target)
        return None


class Finders:
    """Keeps the last few searches, since a page repeats its own every two seconds."""

    def __init__(self) -> None:
        self._kept: dict[tuple[str, ...], Finder] = {}

    async def of(self, config: Config, search: Search) -> Finder:
        self._kept = {words: each for words, each in self._kept.items() if each.config is config}
        key = tuple(search.words)
        finder = self._kept.pop(key, None)
        if finder is None:
            finder = await Finder.of(config, search)
        self._kept = dict([*self._kept.items(), (key, finder)][-_MOST_KEPT:])
        return finder
