"""Finds the differences between a release's results and the tree's, and judges them by the list of corrections."""

import json
import re
from dataclasses import dataclass, field

GONE = "<gone>"
SAID = "said"


@dataclass(frozen=True)
class Difference:
    path: str
    old: object
    new: object

    def __str__(self):
        old, new = (json.dumps(each, ensure_ascii=False) for each in (self.old, self.new))
        return f"{self.path}\n    was {old}\n    is  {new}"


def differences(old, new, path):
    """A dict may gain keys. Everything else must be equal, in type too: 1, 1.0 and true print differently."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key != SAID:
                yield from differences(old[key], new.get(key, GONE), f"{path}/{key}")
    elif is_records(old) and is_records(new) and len(old) == len(new):
        for at, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}/{at}")
    elif json.dumps(old) != json.dumps(new):
        yield Difference(path, old, new)


def is_records(value):
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def matches(pattern, path):
    """Only `*` is wild, since paths hold brackets and question marks."""
    return re.fullmatch(".*".join(map(re.escape, pattern.split("*"))), path) is not None


@dataclass(frozen=True)
class Like:
    """The right value is the one that another release gives, so the comparison with that release checks it."""

    release: str


@dataclass(frozen=True)
class Correction:
    """The releases gave a wrong result. `now` maps each path to the right one, so that no other passes."""

    releases: tuple[str, ...]
    reason: str
    now: dict[str, object]

    @property
    def paths(self):
        return list(self.now)

    def allows(self, pattern, difference):
        right = self.now[pattern]
        return matches(pattern, difference.path) and (isinstance(right, Like) or right == difference.new)


@dataclass(frozen=True)
class Conflict:
    """A later release did otherwise, and the tree follows it. The comparison with that release holds the new value.

    Where the conflict lies in a file, `warning` is a pattern for what `check` must say in that scenario.
    """

    releases: tuple[str, ...]
    reason: str
    paths: list[str] = field(default_factory=list)
    warning: str | None = None

    def allows(self, pattern, difference):
        return matches(pattern, difference.path)


def faults(name, release, old, new, entries):
    """What is wrong with the tree's results `new` for one scenario, each as a text."""
    found = list(differences(old, new, name))
    said = "".join(each.get(SAID, "") for each in new.values() if isinstance(each, dict))
    allowed, wrong = [], []
    for entry in entries:
        for pattern in entry.paths:
            if release not in entry.releases or pattern.partition("/")[0] != name:
                continue
            met = [each for each in found if entry.allows(pattern, each)]
            allowed += met
            if not met:
                wrong.append(f"{pattern} is on the list of corrections, but no such difference is found")
            elif isinstance(entry, Conflict) and entry.warning and not re.search(entry.warning, said):
                wrong.append(f"{pattern} has changed, and `check` gives no warning that matches {entry.warning!r}")
    return [f"{release}: {each}" for each in [*(each for each in found if each not in allowed), *wrong]]
