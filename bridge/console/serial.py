"""The console on a serial port, for a plain terminal: it echoes, edits a line, and needs no escape sequences."""

import codecs
import re
from contextlib import suppress
from typing import Any

import trio

from bridge.console.shell import DISPLAY_EVERY, PROMPT, Shell
from bridge.console.syntax import MAX_LINE, TOO_LONG, WIDTH, CommandError, Rows, split
from bridge.daemon.reload import Reloader
from bridge.daemon.runtime import Bridge
from bridge.links.connection import Connection
from bridge.links.link import LinkUser
from bridge.links.serial import SerialLink
from bridge.links.spec import LinkSpec
from bridge.loop.pacing import paced
from bridge.observe.columns import ColumnLayout, cell_widths, with_heading, wrapped
from bridge.observe.health import Health
from bridge.settings.part import Service

_ESCAPE = re.compile(r"\x1b(\[[0-9;]*[A-Za-z~]|O.|[^\[O])")
_LONGEST_ESCAPE = 8
_CTRL_C = "\x03"
_ENDLESS = ("watch", "trace")


class _SerialTerminal:
    """Edits the line that is being typed, and runs finished lines one at a time.

    Invariant: `_running` is set exactly while a command runs. Lines typed meanwhile wait in `_lines`.
    """

    def __init__(self, connection: Connection, shell: Shell, char_time: float) -> None:
        self._connection, self._shell, self._char_time = connection, shell, char_time
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._line = ""
        self._previous_key = ""
        self._escape = ""  # the part of an escape sequence that has arrived so far
        self._sender, self._lines = trio.open_memory_channel[str](256)
        self._running: trio.CancelScope | None = None
        self._stops_on_q = False  # whether the running command is one that never ends by itself

    def _send(self, text: str) -> None:
        self._connection.send(text.encode())

    async def text(self, line: str) -> None:
        self._send(shown := "\r\n".join([*wrapped(line, WIDTH, "  "), ""]))
        await trio.sleep(len(shown) * self._char_time)

    async def table(self, columns: list[str], rows: Rows) -> None:
        lines = with_heading(columns, rows)
        layout = ColumnLayout(set(await paced(lines, cell_widths)), WIDTH)
        for row in lines:
            for line in layout.lines(row):
                await self.text(line)

    async def event(self, message: dict[str, Any]) -> None:
        raise CommandError("A pcap file is written by fieldbridge console, not on the serial port")

    def receive(self, data: bytes) -> None:
        for key in self._decoder.decode(data):
            if self._escape or key == "\x1b":
                self._skip_escape(key)
            elif key == _CTRL_C or (key == "q" and self._running and self._stops_on_q):
                self._interrupt()
            elif key == "\n" and self._previous_key == "\r":
                pass  # CR LF ends one line, not two
            elif key in "\r\n":
                self._submit()
            elif key in "\b\x7f":
                self._erase()
            elif (key.isprintable() or key == "\t") and len(self._line) <= MAX_LINE:
                self._send(key)
                self._line += key
            self._previous_key = key

    def _skip_escape(self, key: str) -> None:
        """Arrow keys and the like send several characters, none of which belongs in the line."""
        self._escape += key
        if _ESCAPE.fullmatch(self._escape) or len(self._escape) > _LONGEST_ESCAPE:
            self._escape = ""

    def _interrupt(self) -> None:
        self._line = ""
        if self._running:
            self._running.cancel()
        else:
            self._send(f"\r\n{PROMPT}")

    def _submit(self) -> None:
        self._send("\r\n")
        with suppress(trio.WouldBlock):
            self._sender.send_nowait(self._line)
        self._line = ""

    def _erase(self) -> None:
        if self._line:
            self._send("\b \b")
            self._line = self._line[:-1]

    async def serve(self) -> None:
        self._send(f"\r\n{PROMPT}")
        while True:
            line = None
            with trio.move_on_after(DISPLAY_EVERY):
                line = await self._lines.receive()
            if line is not None:
                await self._run(line)
                self._send(PROMPT + self._line)
            elif not self._line and (display := self._shell.display()):
                # The display waits for an empty line, so that it never breaks into what is being typed.
                self._send(f"\r{display.ljust(len(PROMPT))}\r\n{PROMPT}")

    async def _run(self, line: str) -> None:
        self._stops_on_q = any(word.lower() in _ENDLESS for word in split(line)[:1])
        with trio.CancelScope() as self._running:
            error = TOO_LONG if len(line) > MAX_LINE else await self._shell.run(line, self)
            for each in (error or "").splitlines():
                await self.text(each)
        self._running = None


class SerialConsole(LinkUser, Service):
    def __init__(self, spec: LinkSpec, bridge: Bridge, changes: Reloader) -> None:
        self._link = SerialLink(spec, "console")
        self._health = Health("console")
        self._shell = Shell(bridge, changes)
        self._shell.screen.width = WIDTH

    def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self._link.serve, self, nursery)

    def link_down(self, why: str) -> None:
        self._health.down(why)

    async def use(self, connection: Connection) -> None:
        self._health.up(f"{self._link.spec} is open again")
        terminal = _SerialTerminal(connection, self._shell, self._link.spec.char_time)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(terminal.serve)
            await connection.pump(terminal.receive)
            nursery.cancel_scope.cancel()
