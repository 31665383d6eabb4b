"""Collects everything that is wrong with a configuration, so that the user sees it all at once."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import attrs

from bridge.files import advice
from protocols.options import OptionError, keys_of, read_options

T = TypeVar("T")
MAX_SHOWN = 200


class BadFile(Exception):
    """A file cannot be used. Each of `lines` is one error, which begins with the file's name and line."""

    def __init__(self, *lines: str) -> None:
        super().__init__("\n".join(lines))
        self.lines = lines


# It is asked before a section's keys are parsed as a class. If it refuses them, it has reported why.
Guard = Callable[["Section", type], bool]


class Problems:
    def __init__(self, guard: Guard | None = None) -> None:
        self.guard = guard
        self.errors: list[str] = []
        self.warnings: list[str] = []

    def error(self, where: str, message: str) -> None:
        self.errors.append(f"{where}: {message}")
        if len(self.errors) >= MAX_SHOWN:
            raise BadFile(*self.errors, f"stopped after {MAX_SHOWN} errors")

    def warn(self, where: str, message: str) -> None:
        self.warnings.append(f"{where}: {message}")

    def check(self) -> None:
        """Raise BadFile if there are errors."""
        if self.errors:
            raise BadFile(*dict.fromkeys(self.errors))


@attrs.define
class Section:
    """A TOML table or a row of a map. `locate` gives the file and line of a key, or for None of the whole section."""

    values: Mapping[str, Any]
    locate: Callable[[str | None], str]
    problems: Problems

    def error(self, name: str | None, message: str) -> None:
        self.problems.error(self.locate(name), message)

    def refuse(self, error: OptionError) -> None:
        self.error(error.name, f"{error.name}: {error}")

    def warn(self, name: str | None, message: str) -> None:
        self.problems.warn(self.locate(name), message)

    def read(self, cls: type[T]) -> T | None:
        if self.problems.guard and not self.problems.guard(self, cls):
            return None
        return read_options(cls, self.values, self.error)

    def allow_only(self, *classes: type, also: Iterable[str] = ()) -> None:
        """Report each key that is neither declared by one of the classes nor in `also`."""
        for name in self.values:
            if name not in also and not any(name in keys_of(cls) for cls in classes):
                known = [*also, *(each for cls in classes for each in keys_of(cls))]
                self.error(name, f"unknown key {name!r}; {advice.for_key(name, self.values, known)}")
