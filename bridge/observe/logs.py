"""Logging that is safe to read: escaped, rate-limited, and shaped for the journal when it goes there."""

import atexit
import logging
import os
import sys
import time
from collections import deque
from functools import cache
from typing import Any, TextIO

from bridge.observe.stream import NonBlockingStream

BURST, WINDOW = 3, 60.0
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}
recent: deque[dict[str, Any]] = deque(maxlen=50)  # warnings and worse, for the console and the page
_streams: list[NonBlockingStream] = []  # the stand-in for standard error, once `set_up` has made it


def printable(text: str) -> str:
    """Text that can neither move a terminal's cursor nor forge a line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class RateLimit(logging.Filter):
    """Lets a few of each message through in a minute, and says with the next how many it held back."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[tuple[object, ...], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if getattr(record, "always", False):
            return True
        # Two messages count as the same if they share the template, the subject and the first words of the detail.
        # The rest holds numbers that differ each time, which would defeat the limit.
        subject, detail, *_ = (*record.args, "", "") if isinstance(record.args, tuple) else ("", "")
        kind = (record.msg, str(subject), *(word for word in str(detail).split()[:3] if word.isalpha()))
        began, count = self._seen.get(kind, (record.created, 0))
        if not 0 <= record.created - began < WINDOW:
            if count > BURST:
                record.msg = f"{record.msg} ({count - BURST} more like this were not logged)"
            began, count = record.created, 0
        if len(self._seen) > 4096:
            self._seen.clear()
        self._seen[kind] = began, count + 1
        return count < BURST


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._formatter = logging.Formatter()

    def emit(self, record: logging.LogRecord) -> None:
        lines = [printable(record.getMessage())]
        if record.levelno >= logging.WARNING:
            recent.append({"time": record.created, "message": lines[0]})
        if record.exc_info:
            lines += map(printable, self._formatter.formatException(record.exc_info).splitlines())
        sys.stderr.write(_shaped(record.levelno, record.created, *lines))


def _shaped(level: int, when: float, *lines: str) -> str:
    if not (prefix := priority(level)):
        prefix = f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(when))} {logging.getLevelName(level).lower():7} "
    return "".join(f"{prefix}{line}\n" for line in lines)


def _gap(lines: int) -> str:
    return _shaped(logging.WARNING, time.time(), f"log: {lines} lines were dropped because nothing read them")


@cache
def _to_journal() -> bool:
    if not (named := os.environ.get("JOURNAL_STREAM")):
        return False
    stream = os.fstat(2)
    return named == f"{stream.st_dev}:{stream.st_ino}"


def priority(level: int) -> str:
    """The prefix by which the journal knows a line's level; empty if standard error goes elsewhere."""
    return f"<{_PRIORITIES.get(level, 6)}>" if _to_journal() else ""


def unblocked(stream: TextIO | None) -> NonBlockingStream:
    """A stand-in for a standard stream, so that a reader that stalls holds up neither the traffic nor the exit."""
    descriptor = stream.fileno() if stream else os.open(os.devnull, os.O_WRONLY)
    stand_in = NonBlockingStream(descriptor, stream.encoding if stream else "utf-8", _gap)
    atexit.register(stand_in.drain)
    return stand_in


def dropped() -> int:
    return sum(stand_in.dropped for stand_in in _streams)


def set_up(level: int = logging.INFO) -> None:
    if not _streams:
        # The stream itself is replaced, so that a traceback or a library's warning cannot block either.
        _streams.append(unblocked(sys.stderr))
        sys.stderr = _streams[0]
    handler = _Handler()
    handler.addFilter(RateLimit())
    logging.basicConfig(level=level, handlers=[handler], force=True)
