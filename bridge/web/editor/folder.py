"""Which files the editor may reach: the configuration, and the tables in its folder."""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from bridge import storage
from bridge.files import text
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, last_name, leaves
from bridge.links.connection import error_text
from bridge.settings.part import Part
from protocols import registry

MAX_MEGABYTES = 4
TEXT_TABLES = (".csv", ".tsv")
TABLES = (*TEXT_TABLES, ".xlsx", ".xlsm", ".xls")
_NEVER_FILES = ("name", "comment", "from", "to", "serve", "status", "heartbeat", "points")
_MAX_DEPTH, _MAX_LISTED = 4, 5000
_PART = re.compile(r'(?![. -])[^\\:*?"<>|]{1,80}(?<![. ])')
_SECRET_NAME = re.compile(r"(.*[\W_])?(passw(or)?ds?|secrets?|users)\.\w+", re.IGNORECASE)
_SECRET_CONTENT = (b"-----BEGIN ", b"$argon2")


class OutOfReach(Exception):
    """The message says why, and never quotes the file."""


def _names_table(keys: Keys) -> bool:
    """In other tables than a device's, `points` holds names of points, which the user may choose freely."""
    return keys[0] in ("routes", "transfers") or (keys[0] == "device" and keys[2:] in (("points",), ("profile",)))


def _identity(path: Path) -> object:
    """It is equal for all names of one file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.abspath(path)
    return status.st_dev, status.st_ino


def parts_in(values: Values) -> list[type[Part]]:
    """The parts whose tables a configuration has."""
    names = sorted(values.keys() & registry.installed(registry.PARTS).keys())
    return list(dict.fromkeys(registry.load(registry.PARTS, name) for name in names))


class Folder:
    """`configs` are the values of the configuration, as it runs and as it is on disk.

    Any file that they name is private, unless they name it as a table. So the file of a new key is private too.
    So is all that lies in a part's private folders.
    """

    def __init__(self, config: Path, configs: Iterable[Values]) -> None:
        self.config, self.path = config, config.parent.absolute()
        tables, others = set[str](), set[str]()
        self._private_folders = set[object]()
        for values in configs:
            for part in parts_in(values):
                self._private_folders |= {_identity(self.path / name) for name in part.private_folders(values)}
            for keys, value in leaves(values):
                if isinstance(value, str) and _names_table(keys):
                    tables.add(value.strip())
                elif isinstance(value, str) and last_name(keys) not in _NEVER_FILES:
                    others.add(value.strip())
        self._tables = {self.path / each for each in tables}
        self.private_names = others
        self._private = {_identity(self.path / each) for each in others}

    def is_private(self, path: Path) -> bool:
        return _identity(path) in self._private

    def locate(self, name: str) -> Path:
        """The path of a name inside the folder, which need not exist. Raises OutOfReach."""
        parts = name.split("/")
        is_plain = name.isprintable() and len(parts) <= _MAX_DEPTH and all(map(_PART.fullmatch, parts))
        if not is_plain and name != self.config.name:
            raise OutOfReach("the page reaches only plain names in the configuration's folder, like meter.csv")
        path = self.path
        try:
            for part in parts:
                if not path.is_dir():
                    raise OutOfReach("there is no such folder")
                if (path := path / part).is_symlink():
                    raise OutOfReach("the page follows no symbolic link")
                if _identity(path) in self._private_folders:
                    raise OutOfReach("the page reaches no folder of trusted certificates")
            status = path.stat()
        except FileNotFoundError:
            return path
        except (OSError, ValueError):
            raise OutOfReach("the bridge cannot open this name") from None
        if not stat.S_ISREG(status.st_mode):
            raise OutOfReach("this is not a file")
        if status.st_nlink > 1:
            raise OutOfReach("the page reaches no file that has a second name (a hard link)")
        return path

    def editable(self, name: str) -> Path:
        """Raises OutOfReach."""
        path = self.locate(name)
        if name != self.config.name:
            self._check_table(path, TEXT_TABLES)
        return path

    def read(self, name: str) -> bytes | None:
        """An editable file's contents, or None if there is no such file yet. Raises OutOfReach."""
        try:
            data = storage.read_small(self.editable(name), MAX_MEGABYTES << 20)
        except FileNotFoundError:
            return None
        except storage.TooLarge:
            raise OutOfReach(f"the page edits no file of more than {MAX_MEGABYTES} MB") from None
        except OSError as error:
            raise OutOfReach(f"cannot read it ({error_text(error)})") from None
        if name != self.config.name:
            check_content(data)
        return data

    def name_of(self, path: Path) -> str:
        """How the page calls a file that the configuration names."""
        path = path.absolute()
        return path.relative_to(self.path).as_posix() if path.is_relative_to(self.path) else str(path)

    def check_nameable(self, path: Path) -> None:
        """Whether a change may name the file as a table, so that findings quote it. Raises OutOfReach."""
        if path.absolute() not in self._tables:
            self._check_table(self.locate(self.name_of(path)), TABLES)
        elif self.is_private(path):
            raise OutOfReach("the page reaches no keys, passwords or users")

    def read_table(self, path: Path) -> bytes:
        """Raises OutOfReach or BadFile."""
        self.check_nameable(path)
        check_content(data := text.read_from_disk(path))
        return data

    def _check_table(self, path: Path, suffixes: tuple[str, ...]) -> None:
        is_named = path in self._tables
        if self.is_private(path) or (_SECRET_NAME.fullmatch(path.name) and not is_named):
            raise OutOfReach("the page reaches no keys, passwords or users")
        is_other_table = is_named and path.suffix.lower() not in TABLES and path.exists()
        if not (path.suffix.lower() in suffixes or is_other_table):
            raise OutOfReach(f"the page reaches only the configuration, and tables named {', '.join(suffixes)}")

    def listing(self) -> list[tuple[str, int]]:
        """The name and size of each file that can be edited. The configuration is first."""
        found = []
        for name in dict.fromkeys([self.config.name, *self._walk()]):
            with suppress(OutOfReach):
                if (data := self.read(name)) is not None:
                    found.append((name, len(data)))
        return found

    def _walk(self) -> Iterator[str]:
        seen = 0
        for folder, folders, files in os.walk(self.path):
            inside = Path(folder).relative_to(self.path)
            folders[:] = sorted(filter(_PART.fullmatch, folders)) if len(inside.parts) < _MAX_DEPTH - 1 else []
            yield from ((inside / each).as_posix() for each in sorted(files)[:_MAX_LISTED])
            if (seen := seen + len(files) + 1) > _MAX_LISTED:
                return


def check_content(data: bytes) -> None:
    """A table that holds a key, a certificate or a hash is neither read nor saved. Raises OutOfReach."""
    if any(mark in data for mark in _SECRET_CONTENT):
        raise OutOfReach("the page reaches no keys, passwords or users")
