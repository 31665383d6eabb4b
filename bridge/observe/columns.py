"""Tables as plain text."""

import unicodedata
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from bridge.observe.logs import printable

_NARROWEST = 24  # prose in a column narrower than this is hard to read
_INDENT = "    "


def _cells(letter: str) -> int:
    return 0 if unicodedata.combining(letter) else 1 + (unicodedata.east_asian_width(letter) in "WF")


def _width(text: str) -> int:
    return len(text) if text.isascii() else sum(map(_cells, unicodedata.normalize("NFC", text)))


def measure(row: Sequence[str]) -> tuple[int, ...]:
    return tuple(_width(printable(cell)) for cell in row)


def padded(row: Sequence[str], widths: Sequence[int]) -> str:
    cells = zip(map(printable, row), widths, strict=True)
    return "  ".join(cell + " " * (width - _width(cell)) for cell, width in cells).rstrip()


def aligned(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Aligned, also with Korean names. With no columns there is no heading."""
    lines = [columns, *rows] if columns else rows
    widths = [max(column) for column in zip(*map(measure, lines), strict=True)]
    return [padded(row, widths) for row in lines]


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Broken only at spaces: a word that is wider than `width` stays whole. `indent` begins each further line."""
    if _width(text := printable(text)) <= width:
        return [text]
    first, *words = text.split() or [""]
    lines = [text[: len(text) - len(text.lstrip())] + first]
    for word in words:
        if _width(lines[-1]) + 1 + _width(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(indent + word)
    return lines


def cell_widths(row: Sequence[str]) -> tuple[int, ...]:
    """The width of each cell, and then that of each cell's longest word."""
    return (*measure(row), *(max(map(_width, printable(cell).split()), default=0) for cell in row))


class ColumnLayout:
    """Columns for a screen. Prose is wrapped; if that is not enough, it and then the last columns go below."""

    def __init__(self, widths_by_row: Iterable[Sequence[int]], width: int) -> None:
        most = [max(column) for column in zip(*widths_by_row, strict=True)]
        whole, word = most[: len(most) // 2], most[len(most) // 2 :]
        word[-1:] = [0]  # a long word in the last column moves only its own cell below
        least = {at: max(word[at], min(each, _NARROWEST)) for at, each in enumerate(whole) if each}
        self._width, self._below = width, list[int]()
        while len(least) > 1 and sum(least.values()) + 2 * (len(least) - 1) > width:
            prose = [at for at in list(least)[2:] if whole[at] > _NARROWEST]
            del least[moved := max(prose or least)]
            self._below = sorted([*self._below, moved])
        spare = width - sum(least.values()) - 2 * (len(least) - 1)
        for at in sorted(least, key=lambda at: whole[at] - least[at]):
            more = max(min(whole[at] - least[at], spare), 0)
            least[at], spare = least[at] + more, spare - more
        self._widths = least
        self._pads = [each * (each <= _NARROWEST) for each in whole]

    def lines(self, row: Sequence[str]) -> list[str]:
        cells = [wrapped(row[at], width) for at, width in self._widths.items()]
        moved = self._below
        if cells[1:] and max(measure(cells[-1])) > self._widths[last := max(self._widths)]:
            cells[-1], moved = [""], sorted([*moved, last])
        lines = [padded(each, list(self._widths.values())) for each in zip_longest(*cells, fillvalue="")]
        below = padded([row[at] for at in moved], [self._pads[at] for at in moved])
        return lines + (wrapped(_INDENT + below, self._width, _INDENT) if below else [])


def with_heading(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    """An empty column gets no heading, and so takes no room."""
    heading = [name * (not rows or any(row[at] for row in rows)) for at, name in enumerate(columns)]
    return [heading, *rows] if columns else rows


def fitted(columns: Sequence[str], rows: Sequence[Sequence[str]], width: int) -> list[str]:
    lines = with_heading(columns, rows)
    layout = ColumnLayout(map(cell_widths, lines), width)
    return [line for row in lines for line in layout.lines(row)]
