"""Walks the values of a configuration's TOML, without knowing what they mean."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bridge.files import text
from bridge.files.problems import BadFile
from bridge.files.toml import Document
from bridge.files.toml_limits import Keys

Values = dict[str, Any]


def parsed(source: bytes, path: Path) -> Values | None:
    try:
        return Document(text.decode(source, path).content, path).values
    except BadFile:
        return None


def leaves(value: object, keys: Keys = ()) -> Iterator[tuple[Keys, object]]:
    """Each value that is neither a table nor a list, with the keys and positions that lead to it."""
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(each, (*keys, name))
    else:
        yield keys, value


def in_table(keys: Keys) -> Keys:
    """Without the table's own heading. In [device.NAME] and [server.NAME], that includes a name of the user's."""
    return keys[2:] if keys[0] in ("device", "server") else keys[1:]


def last_name(keys: Keys) -> str:
    return next(each for each in reversed(keys) if isinstance(each, str))


def value_at(values: Any, keys: Keys) -> Any:
    """None if there is no such value."""
    try:
        for each in keys:
            values = values[each]
    except (LookupError, TypeError):
        return None
    return values
