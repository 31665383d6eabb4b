"""Notices that a configuration has changed."""

from collections.abc import Iterator
from pathlib import Path

from bridge import storage
from bridge.files import text
from bridge.files.toml import Document
from bridge.settings.config import Config
from bridge.settings.load import load


class Watched:
    """A config file, with the points files and maps that it names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stamps = {path: storage.stamp(path)}

    def has_changed(self) -> bool:
        return any(storage.stamp(path) != stamp for path, stamp in self._stamps.items())

    def load(self) -> Config:
        """Raises BadFile. Each stamp is taken before its file is read, so that no change is missed."""
        self._stamps = {self.path: storage.stamp(self.path)}
        tables = Document(text.decode(text.read_bytes(self.path), self.path).content, self.path).values
        for name in set(_names_of_files(tables)):
            self._stamps[self.path.parent / name] = storage.stamp(self.path.parent / name)
        return load(self.path)


def _names_of_files(value: object, key: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _names_of_files(each, name)
    elif isinstance(value, list):
        for each in value:
            yield from _names_of_files(each, key)
    elif isinstance(value, str) and key in ("points", "profile", "routes", "transfers") and "\0" not in value:
        yield value
