"""Users' files: read with a bound, and written so that a power cut leaves them whole."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

Stamp = tuple[int, int, int, int] | None


class NotAFile(OSError):
    def __init__(self) -> None:
        super().__init__(0, "it is not a file")


class TooLarge(OSError):
    def __init__(self, most: int) -> None:
        super().__init__(0, f"it is larger than {most:,} bytes")


def read_small(path: Path, most: int) -> bytes:
    """Raises OSError, also for what is no plain file or has more than `most` bytes."""
    status = path.stat()  # This comes first, because merely opening a serial port can reset its device.
    if not stat.S_ISREG(status.st_mode):
        raise NotAFile
    if status.st_size > most:
        raise TooLarge(most)
    pieces, room = [], most + 1
    # Some of the kernel's files claim to be empty, and then block or never end.
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb") as file:
        # One `read` would first take memory for all that it may return.
        while room and (piece := file.read(min(room, 1 << 20))):
            pieces.append(piece)
            room -= len(piece)
    if not room:
        raise TooLarge(most)
    return b"".join(pieces)


def stamp(path: Path) -> Stamp:
    """A value that changes when the file's content or permissions do. None if the file cannot be found."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def chown_if_allowed(descriptor: int, owner: int, group: int) -> None:
    for each in (owner, -1):  # Only root may give a file away, so the group is also tried alone.
        with suppress(PermissionError):
            os.fchown(descriptor, each, group)


def write_whole(
    path: Path,
    data: bytes,
    mode: int,
    owner: int = -1,
    group: int = -1,
    *,
    chown: Callable[[int, int, int], None] = os.fchown,
    last_check: Callable[[], None] = lambda: None,
) -> None:
    """Make or replace a file atomically. Nobody else can read it before it has its mode. Raises OSError.

    `last_check` runs just before the old file goes, and may raise to keep it.
    """
    descriptor, temporary = tempfile.mkstemp(prefix=f".{path.name[:40]}.", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            chown(descriptor, owner, group)
            os.fchmod(descriptor, mode)
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        last_check()
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    with suppress(OSError):  # The file is in place, so the change must not be reported as failed.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
