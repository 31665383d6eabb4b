"""The console's grammar, and its four error lines."""

import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import attrs

from protocols.options import Parser

T = TypeVar("T")
Rows = Sequence[Sequence[str]]  # large tables should use tuples, which the garbage collector stops tracking
MAX_LINE = 4096
WIDTH = 80  # assumed for a terminal that does not report its width
_MOST_COMPLETIONS = 200
TAKE_PLACES = ("read", "write", "watch")
# Quotes count only round a whole word, and a backslash means nothing, so that any name or secret stays text.
_WORD = re.compile(r""""(.*?)"(?=\s|$)|'(.*?)'(?=\s|$)|(\S+)""")


class CommandError(Exception):
    pass


def wrong_count(usage: str) -> CommandError:
    return CommandError(f"Too few or many arguments: {usage}")


TOO_LONG = str(wrong_count("the line is too long"))


def invalid(hint: object) -> CommandError:
    return CommandError(f"Invalid argument value: {hint}")


def unknown(hint: str) -> CommandError:
    return CommandError(f"Unknown command: {hint}")


def parsed(parse: Parser[T], word: object) -> T:
    try:
        return parse(word)
    except ValueError as error:
        raise invalid(error) from None


def split(line: str) -> list[str]:
    return [] if line.lstrip().startswith("#") else ["".join(groups) for groups in _WORD.findall(line)]


def few_completions(names: Sequence[str]) -> list[str]:
    """Cuts a sorted list short. The terminal fills in the beginning that all offers share, so the last name stays."""
    if len(names) <= _MOST_COMPLETIONS:
        return list(names)
    return [*names[: _MOST_COMPLETIONS - 1], names[-1]]


def may_remember(line: str, safe_for_history: Mapping[str, Sequence[str] | None]) -> bool:
    """Whether the history may keep a line. An unknown command is not kept, since it may be a mistyped `set pass`."""
    first, second, *_ = (*split(line.lower()), "", "")
    if first not in safe_for_history:
        return False
    allowed = safe_for_history[first]
    return allowed is None or second in allowed


class Output(Protocol):
    """Each call waits until the console has taken it, so a slow console holds up only its own command."""

    async def text(self, line: str) -> None: ...

    async def table(self, columns: list[str], rows: Rows) -> None: ...

    async def event(self, message: dict[str, Any]) -> None:
        """Sends a message that is meant for the client program and not for the user, such as a packet to save."""


@attrs.define
class Screen:
    """The state of one console that lasts from one command to the next."""

    width: int | None = None  # None if a program reads the output
    paused: bool = False  # whether the parts' periodic display is held back


@attrs.frozen
class Call:
    words: list[str]
    options: dict[str, Any]
    out: Output
    screen: Screen


@attrs.frozen
class ConsoleCommand:
    usage: str
    does: str
    run: Callable[[Call], Awaitable[None]]
    least: int = 0
    most: int = 0
    options: dict[str, Parser[Any]] = attrs.Factory(dict)
    completions: tuple[str, ...] = ()  # of its first argument
    flags: tuple[str, ...] = ()  # options that take no value
    listed: bool = True  # False where it has nothing to work on; it still runs, for scripts
    # Set if the command may be given a secret: the first arguments with which the history may keep a line.
    safe_for_history: tuple[str, ...] | None = None

    @property
    def switches(self) -> list[str]:
        return [f"--{name}" for name in (*self.flags, *self.options)]

    def bind(self, words: list[str], out: Output, screen: Screen) -> Call:
        plain, options, rest = [], dict[str, Any](), iter(words)
        for word in rest:
            name, equals, value = word.removeprefix("--").partition("=")
            if not (self.switches and word.startswith("--")):
                plain.append(word)
            elif name in self.flags and not equals:
                options[name] = True
            elif name not in self.options:
                raise invalid(f"the options are {', '.join(self.switches)}")
            elif (given := value if equals else next(rest, None)) is None:
                raise wrong_count(f"--{name} needs a value")
            else:
                options[name] = parsed(self.options[name], given)
        if not self.least <= len(plain) <= self.most:
            raise wrong_count(self.usage)
        return Call(plain, options, out, screen)
