"""Changes to the user's file that keep its comments, order and encoding, and survive a kill at any moment."""

import stat
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import attrs

from bridge import storage
from bridge.files import text, toml_limits
from bridge.files.problems import BadFile
from bridge.links.connection import error_text
from bridge.settings.maps import show_number


def edited(source: bytes, path: Path, changes: Mapping[tuple[str, ...], object]) -> bytes:
    import tomlkit
    import tomlkit.exceptions

    def item(value: object) -> Any:
        if isinstance(value, Fraction):
            return int(value) if value.denominator == 1 else tomlkit.value(show_number(value))
        return value

    old = text.decode(source, path)
    toml_limits.check_text(old.content, path)
    try:
        document = tomlkit.parse(old.content)
    except tomlkit.exceptions.TOMLKitError as error:
        raise BadFile(f"{path}: the file cannot be edited from here ({error}); edit it by hand and reload") from None
    for (*tables, name), value in changes.items():
        table: Any = document
        for each in tables:
            table = table[each]
        if isinstance(value, list) and isinstance(array := table.get(name), list):
            for at, each in enumerate(map(item, value)):  # Editing the items in place keeps the comments between them.
                if at == len(array):
                    array.append(each)
                elif array[at] != each:
                    array[at] = each
        else:
            table[name] = list(map(item, value)) if isinstance(value, list) else item(value)
    try:
        return attrs.evolve(old, content=tomlkit.dumps(document)).encode()
    except UnicodeEncodeError:
        raise BadFile(
            f"{path}: its encoding, {old.encoding}, cannot hold the new text; save it as UTF-8 and reload"
        ) from None


def check_unchanged(path: Path, expected: bytes) -> None:
    if text.read_bytes(path) != expected:
        raise BadFile(
            f"{path}: the file was edited since it was loaded, and is not overwritten; run reload, then apply"
        )


def replace(path: Path, expected: bytes, data: bytes, *, secret: bool) -> None:
    """Replace the file atomically, with its owner and mode. With `secret`, other users lose their access to it."""
    target = path.resolve()  # A symbolic link must stay a link, so its target is replaced.
    try:
        status = target.stat()
        storage.write_whole(
            target,
            data,
            stat.S_IMODE(status.st_mode) & (0o770 if secret else 0o777),
            status.st_uid,
            status.st_gid,
            chown=storage.chown_if_allowed,
            last_check=lambda: check_unchanged(path, expected),
        )
    except OSError as error:
        raise BadFile(
            f"{path}: cannot save ({error_text(error)}); the bridge must be able to write its folder"
        ) from None
