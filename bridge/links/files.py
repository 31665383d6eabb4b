"""Reads a file that a setting names, safely: the name may turn out to be a pipe, a device or a disk image."""

import os
from pathlib import Path

from bridge import storage
from bridge.links.connection import error_text
from protocols.options import text


def file_name(value: object) -> str:
    name = text(value)
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        raise ValueError(f"{name!a} cannot be a path in this locale; use a UTF-8 locale, or an ASCII name") from None
    return name


def read_file(path: Path, megabytes: int) -> bytes:
    """The file's contents. Raises a ValueError whose message says how to correct the setting."""
    try:
        return storage.read_small(path, megabytes << 20)
    except storage.NotAFile:
        raise ValueError("this is not a file; name the file itself") from None
    except storage.TooLarge:
        raise ValueError(f"the file is larger than {megabytes} MB, the most that is read") from None
    except OSError as error:
        raise ValueError(f"cannot read it ({error_text(error)}); check the name and its permissions") from None
