"""The first lines that the server's process runs. Its arguments are the bridge's process id and import path."""

import ctypes
import os
import runpy
import signal
import sys

_PR_SET_PDEATHSIG = 1


def main() -> None:
    _, bridge, *path = sys.argv
    # The server ends when its input does, but one that hangs would never notice. So the kernel is asked to kill it.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != int(bridge):  # The bridge ended before that took effect.
        return
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # A reload that is sent to the whole service must not end sessions.
    # The Debian package's modules are on no path but the one that its own command sets up.
    sys.path[:], sys.argv[1:] = path, []
    runpy.run_module("bridge.opcua.server", run_name="__main__")


if __name__ == "__main__":
    main()
