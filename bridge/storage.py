"""Small files that hold secrets or trust: read with a bound, and written so that a power cut leaves them whole."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

Stamp = tuple[int, int, int, int] | None


def read_small(path: Path, most: int) -> bytes:
    """Raises OSError, also for what is no plain file or has more than `most` bytes."""
    # This comes before opening, since a pipe would block, and opening a serial port can reset its device.
    if not stat.S_ISREG(path.stat().st_mode):
        raise OSError(0, "it is not a file")
    with path.open("rb") as file:
        data = file.read(most + 1)
    if len(data) > most:
        raise OSError(0, f"it is larger than {most:,} bytes")
    return data


def stamp(path: Path) -> Stamp:
    """A value that changes when the file's content or permissions do. None if the file cannot be found."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def write_whole(path: Path, data: bytes, mode: int, owner: int = -1, group: int = -1) -> None:
    """Make or replace a file atomically. Nobody else can read it before it has its mode. Raises OSError."""
    descriptor, temporary = tempfile.mkstemp(prefix=".", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            os.fchown(descriptor, owner, group)
            os.fchmod(descriptor, mode)
            file.write(data)
            file.flush()
            os.fsync(descriptor)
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
