"""Who drives an RS-485 line: switched by the kernel's driver, or by us through RTS."""

import array
import fcntl
import struct
import termios
import threading
import time
from contextlib import suppress

_TIOCGRS485, _TIOCSRS485 = 0x542E, 0x542F
_ENABLED, _RTS_ON_SEND, _RTS_AFTER_SEND = 1, 2, 4
_POLARITY = _RTS_ON_SEND | _RTS_AFTER_SEND
_RTS = struct.pack("I", termios.TIOCM_RTS)


def enable_rs485(descriptor: int, rts: str | None) -> None:
    """The board's own flags and delays stay, and so does its polarity unless `rts` names one."""
    settings = array.array("I", [0] * 8)  # struct serial_rs485, whose flags come first
    fcntl.ioctl(descriptor, _TIOCGRS485, settings)
    if rts or not settings[0] & (_ENABLED | _POLARITY):
        settings[0] = settings[0] & ~_POLARITY | (_RTS_AFTER_SEND if rts == "low" else _RTS_ON_SEND)
    settings[0] |= _ENABLED
    fcntl.ioctl(descriptor, _TIOCSRS485, settings)


class RtsSwitch:
    """Holds RTS while bytes leave. A thread lets go of it, since a reply may begin 3.5 characters after the last.

    It waits both for the driver and for the time that the bytes need: many USB drivers call a frame sent once the
    adapter has it. Late costs a reply, but early spoils the frame.
    """

    def __init__(self, descriptor: int, level: str, char_time: float) -> None:
        self._descriptor, self._char_time = descriptor, char_time
        requests = termios.TIOCMBIS, termios.TIOCMBIC
        self._assert, self._deassert = requests if level == "high" else requests[::-1]
        self._changed = threading.Condition()
        self._sent_at = 0.0
        self._write_number = 0  # counts writes, so that the end of one frame never releases the next
        self._due = self._closed = False
        threading.Thread(target=self._run, name="rts", daemon=True).start()

    def assert_rts(self) -> None:
        """Before a write. Raises OSError."""
        with self._changed:
            self._write_number += 1
            self._due = False
            fcntl.ioctl(self._descriptor, self._assert, _RTS)

    def wrote(self, size: int, *, more: bool) -> None:
        """After it. With `more` to come, RTS stays held."""
        with self._changed:
            self._sent_at = max(self._sent_at, time.monotonic()) + size * self._char_time
            self._due = not more
            self._changed.notify()

    def close(self) -> None:
        """Before the port closes, after which its number may be another file's."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _run(self) -> None:
        while (write_number := self._await_end()) is not None:
            with suppress(termios.error):
                termios.tcdrain(self._descriptor)
            with self._changed, suppress(OSError):  # a port that has failed is reported by the next `assert_rts`
                if write_number == self._write_number and not self._closed:
                    self._due = False
                    fcntl.ioctl(self._descriptor, self._deassert, _RTS)

    def _await_end(self) -> int | None:
        """The turn whose bytes have had their time, and one character's more for a late start. None once closed."""
        with self._changed:
            while not self._closed:
                left = self._sent_at + self._char_time - time.monotonic()
                if self._due and left <= 0:
                    return self._write_number
                self._changed.wait(left if self._due else None)
        return None
