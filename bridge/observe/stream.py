"""Text on its way to a terminal or a pipe that may stop taking it."""

import io
import os
import select
import threading
from collections import deque
from collections.abc import Callable

MAX_HELD = 2**20  # characters
_AT_ONCE = 2**14


class NonBlockingStream(io.TextIOBase):
    """Stands in for a standard stream. A thread does the writing, and the oldest text is dropped if too much waits.

    Invariant, under the lock of `_changed`: `_held` is the length of all text in `_waiting`, and it exceeds MAX_HELD
    only if that is a single piece. Of the `dropped` lines, `_reported` have been announced in the stream itself.
    """

    def __init__(self, descriptor: int, encoding: str, gap_notice: Callable[[int], str]) -> None:
        self.dropped = 0  # lines
        self._descriptor, self._encoding, self._gap_notice = descriptor, encoding, gap_notice
        self._waiting: deque[str] = deque()
        self._held = self._reported = 0
        self._writing = False  # whether the thread holds text that it has taken but not yet written
        self._changed = threading.Condition()
        threading.Thread(target=self._run, name="stream writer", daemon=True).start()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._encoding

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # Click tries writing bytes to find out whether a stream is binary
            raise TypeError("this stream takes text")
        with self._changed:
            self._waiting.append(text)
            self._held += len(text)
            while self._held > MAX_HELD and len(self._waiting) > 1:
                self.dropped += self._take().count("\n")
            self._changed.notify_all()
        return len(text)

    def drain(self, seconds: float = 1.0) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not (self._waiting or self._writing), seconds)

    def _take(self) -> str:
        text = self._waiting.popleft()
        self._held -= len(text)
        return text

    def _run(self) -> None:
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting)
                text = self._gap_notice(self.dropped - self._reported) if self.dropped > self._reported else ""
                self._writing, self._reported = True, self.dropped
                while self._waiting and len(text) < _AT_ONCE:
                    text += self._take()
            self._send(text.encode(self._encoding, "backslashreplace"))

    def _send(self, data: bytes) -> None:
        # The stream's own buffer is bypassed: Python takes its lock on exit, and would hang if this thread held it.
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except OSError:
                return  # a closed terminal must not stop the bridge
