"""The small file beside the spool: its lock, and a number above every `seq` that was ever given out.

The database knows each device's exact `seq`, unless it was lost, could not be written, or was rolled back by a power
cut. Then every device goes on from the ceiling that is noted here, which leaves a gap but repeats nothing.
"""

import fcntl
import os
import random
import time
import zlib
from pathlib import Path
from typing import BinaryIO

from bridge.loop import clock
from bridge.mqtt.recent import RecentLog

# The ledger's state is stored as a word. CLOSED means that the database was closed with every seq in it, and BEHIND
# that it lacks some. Any other word is the id of a boot: the database is exact until the machine restarts.
CLOSED, BEHIND = "closed", "behind"
# After a boot's id, this says that the database is exact only together with the log of recent messages. A release that
# does not know the log takes the word for another boot, and so repeats no seq.
WITH_RECENT = "+"
_RESERVE = 100_000  # The ceiling rises in steps of this size, so that the file is seldom written.
_SIZE = 128  # The file is overwritten in place, so that a full disk does not stop it.


def this_boot() -> str:
    """A word that changes when the machine restarts.

    With no boot id, the instant of the start serves, to 0.1 ms. It also changes when the clock is stepped, which costs
    only a needless jump. A clock that is not set may give the same instant at every start, so it is not used.
    """
    if found := clock.boot_id():
        return found
    if not clock.is_set():
        return BEHIND
    # A delay between the two readings makes the difference smaller, so the largest of several is the truest.
    began = max(time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME) for _ in range(20))
    return f"began-{began // 100_000}"


def by_the_clock(highest_known: int) -> int:
    """A number to go on from when the ledger is lost. No topic gets a message every millisecond.

    While the clock is not set, it is drawn from a range that neither counting from 1 nor a true clock leads to.
    """
    now = int(time.time() * 1000) if clock.is_set() else random.randrange(10**11, 10**12)
    return max(now, highest_known + _RESERVE)


def lock(spool: Path) -> BinaryIO:
    """Raises BlockingIOError if another bridge has it, or another OSError."""
    spool.parent.mkdir(parents=True, exist_ok=True)
    file = os.fdopen(os.open(f"{spool}.seq", os.O_RDWR | os.O_CREAT, 0o640), "r+b", buffering=0)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        file.close()
        raise
    return file


class Ledger:
    def __init__(self, spool: Path) -> None:
        self._file = lock(spool)
        self.recent = RecentLog(self._file.fileno())
        self.floor, self.ceiling, self.state = 0, 0, CLOSED
        line = self._file.read(_SIZE).strip()
        content, _, check = line.rpartition(b" ")
        self.is_new = not line
        self.is_sound = bool(content) and check == b"%d" % zlib.crc32(content)
        if self.is_sound:
            floor, ceiling, self.state = content.decode().split()
            self.floor, self.ceiling = int(floor), int(ceiling)

    def note(self, floor: int, highest: int, state: str) -> None:
        """Returns once it is on the disk. Raises OSError."""
        ceiling = self.ceiling if highest < self.ceiling else (highest // _RESERVE + 1) * _RESERVE
        if (floor, ceiling, state) != (self.floor, self.ceiling, self.state):
            content = f"{floor} {ceiling} {state}".encode()
            os.pwrite(self._file.fileno(), (b"%s %d" % (content, zlib.crc32(content))).ljust(_SIZE), 0)
            os.fsync(self._file.fileno())
            self.floor, self.ceiling, self.state = floor, ceiling, state

    def close(self) -> None:
        self._file.close()
