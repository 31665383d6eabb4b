"""Direction control of an RS-485 transceiver: by the kernel's driver, or by the bridge through RTS."""

import array
import enum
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
    """Let the driver switch the direction. The board's flags and delays stay, as does its polarity without `rts`."""
    settings = array.array("I", [0] * 8)  # struct serial_rs485, whose flags come first
    fcntl.ioctl(descriptor, _TIOCGRS485, settings)
    if rts or not settings[0] & (_ENABLED | _POLARITY):
        settings[0] = settings[0] & ~_POLARITY | (_RTS_AFTER_SEND if rts == "low" else _RTS_ON_SEND)
    settings[0] |= _ENABLED
    fcntl.ioctl(descriptor, _TIOCSRS485, settings)


class _RtsState(enum.Enum):
    RELEASED = enum.auto()  # The transceiver listens. `assert_rts` leads to WRITING.
    WRITING = enum.auto()  # More bytes will be written. `wrote` leads to DRAINING after the last of them.
    DRAINING = enum.auto()  # The thread leads to RELEASED when the bytes have left, unless `assert_rts` comes first.
    CLOSED = enum.auto()  # `close` leads here from any state, and nothing leads away.


class RtsSwitch:
    """Asserts RTS while a frame is being sent.

    A reply may begin 3.5 characters after the frame's end, which is too soon for the event loop, so a thread releases
    RTS. It waits both for the driver and for the time that the bytes need, because many USB drivers call a frame sent
    as soon as the adapter has it. Releasing late may lose a reply, but releasing early would damage the frame.

    Invariant: the thread releases RTS only for the newest write, and never touches the descriptor's RTS after `close`.
    """

    def __init__(self, descriptor: int, level: str, char_time: float) -> None:
        self._descriptor, self._char_time = descriptor, char_time
        requests = termios.TIOCMBIS, termios.TIOCMBIC
        self._assert, self._deassert = requests if level == "high" else requests[::-1]
        self._changed = threading.Condition()
        self._sent_at = 0.0
        self._write_number = 0  # This keeps the end of one frame from releasing RTS under the next.
        self._state = _RtsState.RELEASED
        threading.Thread(target=self._run, name="rts", daemon=True).start()

    def _enter(self, state: _RtsState) -> None:
        if self._state is not _RtsState.CLOSED:
            self._state = state

    def assert_rts(self) -> None:
        """Call this before each write. Raises OSError."""
        with self._changed:
            self._write_number += 1
            self._enter(_RtsState.WRITING)
            fcntl.ioctl(self._descriptor, self._assert, _RTS)

    def wrote(self, size: int, *, more: bool) -> None:
        """Call this after each write. If there is `more` to come, RTS stays asserted."""
        with self._changed:
            self._sent_at = max(self._sent_at, time.monotonic()) + size * self._char_time
            self._enter(_RtsState.WRITING if more else _RtsState.DRAINING)
            self._changed.notify()

    def close(self) -> None:
        """Call this before closing the port, after which its descriptor's number may belong to another file."""
        with self._changed:
            self._enter(_RtsState.CLOSED)
            self._changed.notify()

    def _run(self) -> None:
        while (write_number := self._await_end()) is not None:
            with suppress(termios.error):
                termios.tcdrain(self._descriptor)
            with self._changed, suppress(OSError):  # If the port has failed, the next `assert_rts` reports it.
                if write_number == self._write_number and self._state is not _RtsState.CLOSED:
                    self._enter(_RtsState.RELEASED)
                    fcntl.ioctl(self._descriptor, self._deassert, _RTS)

    def _await_end(self) -> int | None:
        """Wait until a write's bytes have had their time, plus one character's in case they started late.

        Returns the number of that write, or None once the switch is closed.
        """
        with self._changed:
            while self._state is not _RtsState.CLOSED:
                left = self._sent_at + self._char_time - time.monotonic()
                is_draining = self._state is _RtsState.DRAINING
                if is_draining and left <= 0:
                    return self._write_number
                self._changed.wait(left if is_draining else None)
        return None
