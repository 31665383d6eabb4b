"""Where the console's socket is when the file does not say."""

import os
import tempfile
from pathlib import Path

SERVICE_SOCKET = Path("/run/fieldbridge/console.sock")


def default_socket() -> Path:
    if folder := os.environ.get("RUNTIME_DIRECTORY"):  # set by systemd
        return Path(folder.partition(":")[0], SERVICE_SOCKET.name)
    if (folder := os.environ.get("XDG_RUNTIME_DIR")) and os.access(folder, os.W_OK):
        return Path(folder, "fieldbridge", SERVICE_SOCKET.name)
    return Path(tempfile.gettempdir(), f"fieldbridge-{os.getuid()}", SERVICE_SOCKET.name)


def is_ours(path: Path) -> bool:
    """Whether this user owns the socket's folder. Under /tmp, another user could have created it first."""
    return path.parent.lstat().st_uid == os.getuid()
