"""The answers given with --map, which stand in for cells."""

from functools import lru_cache

from bridge.importing.answers import Answers
from bridge.importing.cells import Row, normal
from bridge.importing.notes import SKIP, Notes
from bridge.importing.questions import spelled


@lru_cache(1024)
def _folded(cell: str) -> str:
    return " ".join(normal(cell).split())


class Mapped(str):
    """A cell's text as the user gave it."""


class Mappings:
    def __init__(self, answers: Answers, notes: Notes) -> None:
        self._notes = notes
        self._values = {(key, _folded(cell)): (key, cell, Mapped(value)) for key, cell, value in answers.mappings()}
        self._first_rows: dict[tuple[str, str], Row] = {}
        # Case tells mW from MW, so a cell in another case counts only where no answer has the cell's own.
        self._any_case = {(key, cell.lower()): value for (key, cell), value in self._values.items() if key != "unit"}
        self.keys = {key for key, _ in self._values}

    def _find(self, key: str, cell: str) -> Mapped | None:
        found = self._values.get((key, _folded(cell)), self._any_case.get((key, _folded(cell).lower())))
        if not found:
            return None
        self._notes.used_maps.add(found[:2])
        return found[2]

    def skips(self, key: str, cell: str) -> bool:
        return self._find(key, cell) == SKIP

    def get(self, key: str, cell: str) -> Mapped | None:
        """Raises ValueError if rows with this cell are to be left out."""
        if key not in self.keys:
            return None
        if (value := self._find(key, cell)) == SKIP:
            raise ValueError("--map leaves it out")
        return value

    def of_row(self, key: str, name: str, row: Row) -> Mapped | None:
        """`@name` stands for the cell of each row with that name, and `@name:7` for line 7's. Raises ValueError."""
        if (value := self.get(key, f"@{name}:{row.line}")) is not None:
            return value
        if self._find(key, f"@{name}") is not None and self._first_rows.setdefault((key, name), row) is not row:
            advice = f'--map "{key}:@{name}:{row.line}=" names this row alone'
            self._notes.say(row.where, f"@{name} stands for several rows; {advice}", f"@{name}", once=True)
        return self.get(key, f"@{name}")

    def apply(self, key: str, cell: str, name: str = "", row: Row | None = None) -> str:
        """The answer for the row, or else for the cell, or else the cell itself. Raises ValueError."""
        if key not in self.keys:
            return cell
        value = self.of_row(key, name, row) if row else None
        if value is None:
            value = self.get(key, cell)
        return cell if value is None else value


def unused(answers: Answers, notes: Notes) -> list[str]:
    """A message for each --map that no row has needed."""
    last = {(key, _folded(cell)): (key, cell, value) for key, cell, value in answers.mappings()}
    return [
        f"{spelled([('map', f'{key}:{cell}={value}')])} is not used: no row that was read has the {key} {cell!r}"
        for key, cell, value in last.values()
        if (key, cell) not in notes.used_maps
    ]
