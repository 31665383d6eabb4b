"""Counts, lists of names and times, spelled alike wherever they are shown."""

from collections.abc import Sequence
from datetime import UTC, datetime


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(names: Sequence[str], most: int = 3) -> str:
    listed, left = ", ".join(names[:most]), len(names) - most
    return f"{listed} and {left:,} more" if left > 0 else listed


def three_at_most(names: Sequence[str]) -> str:
    """For a narrow column: the count of the rest takes the third name's place."""
    return first_few(names, 3 if len(names) <= 3 else 2)


def span(seconds: float, gap: str = "") -> str:
    """A rough length of time, like 4.5ms or 12min. `gap` stands between the number and its unit."""
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f}{gap}{unit}"
    number, unit = (seconds, "s") if seconds >= 0.9995 else (max(seconds, 0) * 1000, "ms")
    return f"{round(number, 1 if number < 10 else None):g}{gap}{unit}"


def utc_stamp(seconds: float) -> str:
    """Like 2025-03-01T09:30:00.250Z."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
