"""How to start a child process that runs the bridge's own code.

The Debian package's modules are on no path but the one that its own command sets up. So the parent also passes
`sys.path` as the last arguments, and the child takes it over before it imports anything of ours.
"""

import os
import sys


def interpreter() -> list[str]:
    """This Python, with our options for isolation and bytecode. It never imports from the current folder."""
    command = [sys.executable, "-I" if sys.flags.isolated else "-P"]
    if sys.dont_write_bytecode:
        command.append("-B")
    return command


def environment() -> dict[str, str]:
    """Ours, without the socket to systemd: only the bridge itself may report that it is ready or alive."""
    return {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
