"""The copy of a config file that uses the simulated devices."""

import hashlib
import itertools
import os
import re
import stat
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import tomlkit
import tomlkit.exceptions

from bridge import storage
from bridge.files import text
from bridge.files.problems import BadFile
from bridge.links.connection import error_text

Changes = Mapping[tuple[str, ...], object]
# The mark is the last line, so that a line's number is the same in both files where no key was removed.
_MARK = "# A copy by `fieldbridge simulate`, which replaces it unless it has been edited. Checksum: "
_MARKED = re.compile(rb"(.*)" + re.escape(_MARK.encode()) + rb"(\w+)\n", re.DOTALL)


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest()[:16].encode()


def changed(source: bytes, path: Path, changes: Changes) -> bytes:
    """The file with its comments and order, in UTF-8. A key whose new value is None is removed."""

    @cache  # Where [device] tables alternate with others, tomlkit gathers them all anew at each look-up.
    def table(keys: tuple[str, ...]) -> Any:
        return table(keys[:-1])[keys[-1]] if keys else document

    try:
        document = tomlkit.parse(text.decode(source, path).content)
        for keys, value in changes.items():
            if value is None:
                del table(keys[:-1])[keys[-1]]
            else:
                table(keys[:-1])[keys[-1]] = value
    except tomlkit.exceptions.TOMLKitError as error:
        raise BadFile(f"{path}: cannot make a copy of it ({error}); write each table in one piece") from None
    lines = tomlkit.dumps(document).rstrip("\r\n").split("\n")
    body = "".join(f"{line}\n" for line in lines if not line.startswith(_MARK)).encode()
    return body + _MARK.encode() + _checksum(body) + b"\n"


def _is_ours(path: Path) -> bool:
    """Whether it is a copy that nobody has edited."""
    try:
        found = not path.is_symlink() and _MARKED.fullmatch(text.read_bytes(path))
    except BadFile:
        return False
    return bool(found and _checksum(found[1]) == found[2])


def _names(original: Path) -> Iterator[Path]:
    yield original.with_name(f"{original.stem}.simulated.toml")
    for number in itertools.count(2):
        yield original.with_name(f"{original.stem}.simulated-{number}.toml")


def save(original: Path, data: bytes) -> Path:
    """Write the copy beside the original, where its relative paths mean the same, and over no file of the user's."""
    path = next(each for each in _names(original) if not os.path.lexists(each) or _is_ours(each))
    try:
        # It may hold the original's passwords, so nobody else may read it who cannot read that.
        status = original.stat()
        mode = stat.S_IMODE(status.st_mode) & 0o666 | 0o600
        storage.write_whole(path, data, mode, group=status.st_gid, chown=storage.chown_if_allowed)
    except OSError as error:
        raise BadFile(
            f"{path}: cannot write the copy ({error_text(error)}); copy the folder to a place of your own"
        ) from None
    return path
