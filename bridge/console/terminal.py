"""The console on a terminal: history, completion, tables and the periodic display."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress

from prompt_toolkit import PromptSession
from prompt_toolkit.application import run_in_terminal
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory
from rich.console import Console
from rich.text import Text

from bridge.console.client import LEAVE, Client, Detached, table_lines
from bridge.console.syntax import TAKE_PLACES, may_remember, split
from bridge.files.state import user_folder
from bridge.observe.logs import printable

_COLOURS = {"up": "green", "down": "bold red"}


class _History(FileHistory):
    def __init__(self, safe_for_history: dict[str, list[str] | None]) -> None:
        path = user_folder() / "history"
        with suppress(OSError):
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            path.touch(0o600)
        super().__init__(path)
        self._safe_for_history = safe_for_history

    def append_string(self, string: str) -> None:
        if may_remember(string, self._safe_for_history):
            with suppress(OSError):
                super().append_string(string)


class _Words(Completer):
    def __init__(self, client: Client) -> None:
        self._client = client

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        command, space, typed = document.text_before_cursor.lstrip().partition(" ")
        if space and command.lower() in (*TAKE_PLACES, "status"):
            yield from self._ask(
                self._client.names if command.lower() == "status" else self._client.places, typed.lstrip()
            )
            return
        words, typed = (self._client.words.get(command, []), typed) if space else (list(self._client.words), command)
        yield from (Completion(word, -len(typed)) for word in words if word.startswith(typed))

    def _ask(self, find: Callable[[str], list[str]], typed: str) -> Iterator[Completion]:
        with suppress(Detached):  # the display task will notice it too, and end the console
            for place in filter(str.isprintable, find(typed.lstrip("\"'"))):
                needs_no_quotes = " ".join(split(place)) == place and " --" not in place
                yield Completion(place if needs_no_quotes else f'"{place}"', -len(typed))


def print_table(columns: list[str], rows: list[list[str]]) -> None:
    console = Console()
    for number, line in enumerate(table_lines(columns, rows)):
        text = Text(line, "bold" if columns and not number else "")
        for state, colour in _COLOURS.items():
            text.highlight_regex(f"(?<=  )(?:{state})(?=,|  |$)", colour)
        console.print(text, soft_wrap=True)


def interact(client: Client) -> None:
    session: PromptSession[str] = PromptSession(
        client.prompt, history=_History(client.safe_for_history), completer=_Words(client), complete_while_typing=False
    )

    async def display() -> None:
        while True:
            await asyncio.sleep(1)
            try:
                line = client.display()
            except Detached as error:
                return session.app.exit(exception=error)
            if line:
                await run_in_terminal(lambda line=line: print(printable(line)))  # type: ignore[misc]

    def start_display() -> None:
        session.app.create_background_task(display())

    print("Type help for the commands, and exit to leave.")
    while True:
        try:
            line = session.prompt(pre_run=start_display)
        except KeyboardInterrupt:
            continue
        except EOFError:
            return
        if line.strip().lower() in LEAVE:
            return
        client.run(line, print_table)
