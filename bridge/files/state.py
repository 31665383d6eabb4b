"""Where the bridge keeps the files that it makes for itself. Later releases must find them in the same places."""

import hashlib
import os
from pathlib import Path


def user_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "fieldbridge")


def state_path(config: Path, name: str) -> Path:
    """The place of a file or folder that belongs to the bridge which runs this configuration."""
    if folder := os.environ.get("STATE_DIRECTORY"):  # systemd sets this.
        return Path(folder.partition(":")[0], name)
    # One user may run several bridges, so each configuration file gets its own.
    whose = hashlib.sha256(os.fsencode(os.path.abspath(config))).hexdigest()[:8]
    return user_folder() / Path(name).with_stem(f"{Path(name).stem}-{whose}")
