"""The keys `points` and `profile` of a [device] table."""

from pathlib import Path

import attrs

from bridge.files.problems import BadFile, Problems, Section
from bridge.settings import foreign_lists, profiles
from bridge.settings.points import read_points
from bridge.values.points import NO_POINTS, Points
from protocols.adapter import Notation
from protocols.options import OptionError, key, text


@attrs.frozen
class PointsSourceKeys:
    points: str | None = key(text, None)
    profile: str | None = key(text, None)

    def __attrs_post_init__(self) -> None:
        if self.points and self.profile:
            raise OptionError("profile", "a profile has its own points; remove one of them")


class PointsFiles:
    """The files that one load has read. A thousand devices may name the same one, and it is parsed only once."""

    def __init__(self) -> None:
        self._keys: dict[Path, Section] = {}
        self._has_keys: dict[Path, bool] = {}
        self._points: dict[Path, list[tuple[Notation, Points | None]]] = {}  # An adapter's notation may be unhashable.

    def profile_keys(self, path: Path, problems: Problems) -> Section:
        if path not in self._keys:
            self._keys[path] = profiles.read_keys(path, problems)
        return self._keys[path]

    def has_keys(self, path: Path) -> bool:
        """Whether a file has a profile's keys. Faults in them are not reported."""
        if path not in self._has_keys:
            self._has_keys[path] = bool(profiles.read_keys(path, Problems()).values)
        return self._has_keys[path]

    def points(self, path: Path, notation: Notation, problems: Problems) -> Points | None:
        known = self._points.setdefault(path, [])
        for other, points in known:
            if other == notation:
                return points
        points = read_points(path, notation, problems)
        known.append((notation, points))
        return points


@attrs.frozen
class PointsSource:
    """The file that has a device's points, if it has any."""

    table: Section
    files: PointsFiles
    path: Path | None = None
    is_profile: bool = False

    @property
    def is_shipped(self) -> bool:
        return bool(self.path and self.path.parent == profiles.FOLDER)

    def with_keys(self, section: Section, *known: type) -> Section:
        """The device's table, with its profile's keys added as defaults."""
        if self.path and self.is_profile:
            given = self.files.profile_keys(self.path, section.problems)
            if not self.is_shipped:
                given.allow_only(*known)
            return profiles.beneath(section, given)
        # A profile may have been named as `points` by mistake. Only CSV is checked: a printed profile is CSV, and
        # opening a workbook a second time would double its cost.
        if self.path and self.path.suffix.lower() == ".csv" and self.files.has_keys(self.path):
            advice = f'write profile = "{section.values["points"]}"'
            section.warn("points", f"points: the keys above the file's header are not used; {advice}")
        return section

    def suits(self, notation: Notation) -> bool:
        """Report a shipped profile on a device that is not Modbus.

        Without this one error, every row of a file that the user cannot edit would be reported.
        """
        try:
            if self.is_shipped:
                notation.parse("hr0")
        except ValueError:
            self.table.error("profile", f"profile: {self.table.values['profile']} is for Modbus; remove it")
            return False
        return True

    def points(self, notation: Notation) -> Points | None:
        """The points, or None if errors have been reported."""
        if not self.path:
            return NO_POINTS
        try:
            return self.files.points(self.path, notation, self.table.problems)
        except BadFile as error:  # There are too many errors to go on, as there are in a long list of a vendor's.
            raise BadFile(*error.lines, foreign_lists.hint(self.path)) from None


def read(table: Section, folder: Path, files: PointsFiles) -> PointsSource | None:
    if not (keys := table.read(PointsSourceKeys)):
        return None
    if keys.profile:
        try:
            return PointsSource(table, files, profiles.find(keys.profile, folder), is_profile=True)
        except ValueError as error:
            table.error("profile", f"profile: {error}")
            return None
    if keys.points and keys.points.lower() in profiles.shipped() and not (folder / keys.points).exists():
        table.error("points", f'points: {keys.points} is a profile; write profile = "{keys.points}"')
        return None
    return PointsSource(table, files, folder / keys.points if keys.points else None)
