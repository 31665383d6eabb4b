"""The commands of one console, whether it is on the socket or on a serial port."""

from functools import partial

from bridge.console import syntax
from bridge.console.inspect import InspectionCommands
from bridge.console.status.command import StatusCommand
from bridge.console.syntax import Call, CommandError, ConsoleCommand, Output, Screen
from bridge.console.traffic import TraceCommand
from bridge.console.values import Values
from bridge.daemon.reload import Reloader
from bridge.daemon.runtime import Bridge
from bridge.files.problems import BadFile
from protocols.options import nearest

PROMPT = "fieldbridge> "
DISPLAY_EVERY = 1.0


class Shell:
    def __init__(self, bridge: Bridge, changes: Reloader) -> None:
        self.screen = Screen()
        self._bridge, self._changes = bridge, changes

    @property
    def commands(self) -> dict[str, ConsoleCommand]:
        """Built anew each time, since a reload may add or remove a part while a console is attached."""
        of_parts: dict[str, ConsoleCommand] = {}
        for part in self._bridge.config.parts.values():
            of_parts |= part.commands(self._bridge, self._changes)
        displays = any(part.display(self._bridge) for part in self._bridge.config.parts.values())
        return {
            **StatusCommand(self._bridge).commands(),
            **InspectionCommands(self._bridge).commands(),
            **Values(self._bridge).commands(),
            **TraceCommand(self._bridge).commands(),
            "reload": ConsoleCommand("reload", "puts the file to work again", self._reload),
            **of_parts,
            "q": ConsoleCommand("q", "pauses the display of the ports", partial(self._pause, True), listed=displays),
            "resume": ConsoleCommand("resume", "starts it again", partial(self._pause, False), listed=displays),
            "help": ConsoleCommand("help [COMMAND]", "a command's options; exit leaves", self._help, 0, 1),
        }

    async def run(self, line: str, out: Output) -> str | None:
        """Runs one line. Returns the error message, or None if it worked."""
        try:
            if words := syntax.split(line):
                command = self._find(words[0])
                await command.run(command.bind(words[1:], out, self.screen))
        except (CommandError, BadFile) as error:
            return str(error)
        return None

    def display(self) -> str | None:
        if self.screen.paused:
            return None
        lines = (part.display(self._bridge) for part in self._bridge.config.parts.values())
        return "  ".join(filter(None, lines)) or None

    def completions(self) -> dict[str, list[str]]:
        servers, devices = list(self._bridge.servers), list(self._bridge.devices)
        places = [f"{name}:" for name in devices]
        return {name: list(each.completions) for name, each in self._listed().items()} | {
            "exit": [],
            **dict.fromkeys(syntax.TAKE_PLACES, places),
            **({"explain": [f"{name}:" for name in servers]} if servers else {}),
            "trace": servers + devices,
            "help": list(self._listed()),
        }

    def complete_place(self, typed: str) -> list[str]:
        return Values(self._bridge).complete(typed)

    def complete_name(self, typed: str) -> list[str]:
        return StatusCommand(self._bridge).complete(typed)

    def safe_for_history(self) -> dict[str, tuple[str, ...] | None]:
        return {name: each.safe_for_history for name, each in self.commands.items()} | {"exit": None}

    def _listed(self) -> dict[str, ConsoleCommand]:
        return {name: each for name, each in self.commands.items() if each.listed}

    def _find(self, word: str) -> ConsoleCommand:
        if command := self.commands.get(word.lower()):
            return command
        hint = nearest(word, self._listed())
        raise syntax.unknown(hint if hint.endswith("?") else "help lists them")

    async def _help(self, call: Call) -> None:
        if call.words:
            command = self._find(call.words[0])
            rows = [["usage", command.usage], ["does", command.does], ["options", " ".join(command.switches)]]
            return await call.out.table([], [row for row in rows if row[1]])
        return await call.out.table(["command", "does"], [[each.usage, each.does] for each in self._listed().values()])

    async def _pause(self, paused: bool, call: Call) -> None:
        call.screen.paused = paused

    async def _reload(self, call: Call) -> None:
        try:
            warnings = await self._changes.reload()
        except BadFile as error:
            raise CommandError(f"Not reloaded; the old configuration stays.\n{error}") from None
        for line in (*warnings, "Reloaded."):
            await call.out.text(line)
