"""Profiles: points files for one model of device, with rows above the header that set device keys."""

import itertools
import re
from functools import cache
from pathlib import Path

from bridge.files.problems import BadFile, Problems, Section
from bridge.files.tables import headers, sheets
from bridge.settings.points import PointKeys
from protocols.options import nearest

FOLDER = Path(__file__).parent.parent / "profiles"
# These keys hold for a model wherever it is installed. A downloaded file must not be able to choose the link or the
# unit.
KEYS = (
    "max_read", "max_write", "max_hole", "read_whole", "never_read", "share_reads", "timeout", "retries", "gap",
    "write_function", "mask_write", "input_base",
)  # fmt: skip
_LISTS = ("read_whole", "never_read")
_KEY = re.compile(r"([a-z][a-z_]*)\s*(=.*)?")
_MOST_ROWS = 50


@cache
def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.csv"))}


def title(path: Path) -> str:
    """The first line of a shipped profile, which names its model."""
    return path.read_text("utf-8").partition("\n")[0].removeprefix("# ")


def find(written: str, folder: Path) -> Path:
    """The file of a profile. Raises ValueError.

    Only a name with a dot or a slash is a path, so a user's file can never hide a shipped profile.
    """
    if "." in written or "/" in written:
        return folder / written
    if found := shipped().get(written.lower()):
        return found
    raise ValueError(f'{written!r} is not shipped, nor a path like "mine.csv"; {nearest(written, shipped())}')


def _above_header(sheet: sheets.Sheet) -> list[tuple[int, list[str]]] | None:
    found: list[tuple[int, list[str]]] = []
    try:
        for number, row in itertools.islice(sheet.rows, _MOST_ROWS):
            cells = [text for cell in row if (text := str(cell).strip().strip("\ufeff\u200b"))]
            if headers.is_header(row, PointKeys):
                return found
            if cells:
                found.append((number, cells))
    except BadFile:
        pass  # This reading has the wrong delimiter.
    return None


def read_keys(path: Path, problems: Problems) -> Section:
    """The device keys above a profile's header, where any other row is a comment.

    A file that cannot be read is not reported here, because reading its points will report it.
    """
    values: dict[str, object] = {}
    lines: dict[str | None, int] = {}
    try:
        rows = next((rows for sheet in sheets.readings(path) if (rows := _above_header(sheet)) is not None), [])
    except BadFile:
        rows = []
    for number, (first, *cells) in rows:
        plain = re.sub(r"[\s-]+", "_", first.lower())
        if not (found := _KEY.fullmatch(plain if plain in KEYS else first.lower())):
            continue
        name, where = found[1], f"{path}:{number}"
        if name not in KEYS:
            if cells or found[2]:
                problems.error(where, f"a profile cannot set {name!r}; {nearest(name, KEYS)} (a comment begins with #)")
        elif found[2] or not cells or (len(cells) > 1 and name not in _LISTS):
            problems.error(where, f"write {name} in the first cell and its value in the second")
        elif name in values:
            problems.error(where, f"{name} is set twice; remove one")
        else:
            values[name], lines[name] = cells if name in _LISTS else cells[0], number
    return Section(values, lambda name: f"{path}:{lines.get(name, 1)}", problems)


def beneath(table: Section, profile: Section) -> Section:
    """Merge a profile's keys under a device's own. An error is reported in the file where its key was written."""

    def locate(name: str | None) -> str:
        return (profile if name in profile.values and name not in table.values else table).locate(name)

    return Section({**profile.values, **table.values}, locate, table.problems)
