"""The top level of the file, cut into sections that know their lines."""

import re
from collections.abc import Iterator
from functools import partial

from bridge.files.problems import Problems, Section
from bridge.files.toml import Document
from bridge.files.toml_limits import Keys
from bridge.settings import maps
from bridge.settings.places import Directory
from bridge.values.points import fold
from protocols import options


class File:
    """Hands out the tables of a TOML document as `Section`s, and reports those that have the wrong shape."""

    def __init__(self, document: Document, problems: Problems) -> None:
        self.document = document
        self.problems = problems
        self.top = Section(document.values, partial(self._locate, ()), problems)

    def _locate(self, keys: Keys, name: str | None) -> str:
        return self.document.locate((*keys, *name.split(".")) if name else keys)

    def section(self, values: object, shape: str, *keys: str | int) -> Section | None:
        """The values as a section, or None if they are absent or no table. `shape` is the heading to suggest."""
        if isinstance(values, dict):
            return Section(values, partial(self._locate, keys), self.problems)
        if values is not None:
            self.problems.error(self.document.locate(keys), f"this must be a table; write {shape} above its keys")
        return None

    def single(self, name: str) -> Section | None:
        return self.section(self.top.values.get(name), f"[{name}]", name)

    def named(self, kind: str) -> dict[str, Section]:
        """The [kind.NAME] tables, by name."""
        found: dict[str, Section] = {}
        folded: set[str] = set()
        outer = self.section(self.top.values.get(kind), f"[{kind}.NAME]", kind)
        for name, values in outer.values.items() if outer else ():
            if section := self.section(values, f"[{kind}.NAME]", kind, name):
                if not name.isprintable() or not re.fullmatch(r"[^:\s]([^:]{0,62}[^:\s])?", name):
                    section.error(None, f"{name!r} cannot be a name; use 1 to 64 characters, with no colon")
                elif fold(name) in folded:
                    section.error(None, f"another {kind} is called {name}, in other letter case; rename one")
                found[name] = section
                folded.add(fold(name))
        return found

    def tables(self, kind: str) -> Iterator[Section]:
        """The [[kind]] tables."""
        tables = self.top.values.get(kind, [])
        if not isinstance(tables, list):
            self.top.error(kind, f"write [[{kind}]], with two brackets, above each {kind}")
            tables = []
        for at, values in enumerate(tables):
            if section := self.section(values, f"[[{kind}]]", kind, at):
                yield section

    def rows(self, kind: str, keys: type, devices: Directory | None = None) -> Iterator[Section]:
        """The [[kind]] tables, then the rows of the maps."""
        yield from self.tables(kind)
        try:
            names = options.listed(options.text)(self.top.values.get(f"{kind}s", []))
        except ValueError:
            self.top.error(f"{kind}s", f'{kind}s names a map, like "map.csv"; a table is written [[{kind}]]')
            return
        for name in names:
            yield from maps.read(self.document.path.parent / name, keys, self.problems, devices)
