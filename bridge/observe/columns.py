"""Tables as plain text."""

import unicodedata
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from bridge.observe.logs import printable

_NARROWEST = 24  # prose in a column narrower than this is hard to read
_INDENT = "    "


def _cells(letter: str) -> int:
    """How many columns of a terminal a character takes. Korean letters take two."""
    if unicodedata.combining(letter):
        return 0
    return 2 if unicodedata.east_asian_width(letter) in "WF" else 1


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
    """Fits a table to the width of a screen.

    Long text is wrapped within its column. If the table is still too wide, whole columns move to an indented line
    below each row: first columns of long text, then the others, each from the right.
    """

    def __init__(self, widths_by_row: Iterable[Sequence[int]], width: int) -> None:
        """`widths_by_row` has the result of `cell_widths` for each row."""
        most = [max(column) for column in zip(*widths_by_row, strict=True)]
        count = len(most) // 2
        longest_cell, longest_word = most[:count], most[count:]
        longest_word[-1:] = [0]  # a long word in the last column moves only its own cell below

        # Each column that is not empty starts as narrow as it can be without cutting a word.
        widths = {at: max(longest_word[at], min(each, _NARROWEST)) for at, each in enumerate(longest_cell) if each}

        def spare() -> int:
            return width - sum(widths.values()) - 2 * (len(widths) - 1)

        below = []
        while len(widths) > 1 and spare() < 0:
            prose = [at for at in list(widths)[2:] if longest_cell[at] > _NARROWEST]
            moved = max(prose or widths)
            del widths[moved]
            below.append(moved)

        # The room that is left goes first to the columns that need the least of it to avoid wrapping.
        for at in sorted(widths, key=lambda at: longest_cell[at] - widths[at]):
            widths[at] += max(min(longest_cell[at] - widths[at], spare()), 0)

        self._width, self._widths, self._below = width, widths, sorted(below)
        self._pads = [each if each <= _NARROWEST else 0 for each in longest_cell]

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
    heading = [name if not rows or any(row[at] for row in rows) else "" for at, name in enumerate(columns)]
    return [heading, *rows] if columns else rows


def fitted(columns: Sequence[str], rows: Sequence[Sequence[str]], width: int) -> list[str]:
    lines = with_heading(columns, rows)
    layout = ColumnLayout(map(cell_widths, lines), width)
    return [line for row in lines for line in layout.lines(row)]
