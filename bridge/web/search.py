"""What a request asks to see: the words to look for, and how many rows."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from bridge.loop.pacing import SharedPace
from bridge.values.points import fold

T = TypeVar("T")
_LONGEST = 200


class BadQuery(ValueError):
    pass


def limit(query: Mapping[str, str], name: str) -> int | None:
    if (text := query.get(name)) is None:
        return None
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise BadQuery(f"{name} must be a whole number of up to 9 digits")
    return int(text)


def searchable(text: str) -> str:
    return f" {fold(text)}"


def occurs(word: str, text: str) -> bool:
    """`text` is what `searchable` gave."""
    return (f" {word}" if ":" in word[1:] else word) in text


class Search:
    """Every word must occur. One with a colon must begin a word, so that `meter1:` finds that device and no other."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise BadQuery(f"q may have up to {_LONGEST} characters")
        self.words = fold(text).split()

    def __bool__(self) -> bool:
        return bool(self.words)

    def finds(self, text: str) -> bool:
        folded = searchable(text)
        return all(occurs(word, folded) for word in self.words)

    async def among(self, items: Iterable[T], text: Callable[[T], str]) -> list[T]:
        if not self:
            return list(items)
        pace, found = SharedPace(), []
        for item in items:
            await pace()
            if self.finds(text(item)):
                found.append(item)
        return found
