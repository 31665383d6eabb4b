"""`fieldbridge console`: the end that the user types at."""

import json
import shutil
import signal
import socket
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TextIO

from bridge.console import place
from bridge.console.pcap import Capture
from bridge.console.syntax import MAX_LINE, TOO_LONG
from bridge.links.connection import error_text
from bridge.observe.columns import aligned, fitted, wrapped
from bridge.observe.logs import printable

LEAVE = ("exit", "quit")
ShowTable = Callable[[list[str], list[list[str]]], None]


class Detached(Exception):
    """The bridge cannot be reached. The message says why."""


def screen_width() -> int | None:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def table_lines(columns: list[str], rows: list[list[str]]) -> list[str]:
    """A table is fitted to a screen. In a pipe, each row stays on one line however long it is."""
    return fitted(columns, rows, width) if (width := screen_width()) else aligned(columns, rows)


def print_plain(columns: list[str], rows: list[list[str]]) -> None:
    print("\n".join(table_lines(columns, rows)), flush=True)


def _print_text(text: str, file: TextIO) -> None:
    width = screen_width() if file.isatty() else None
    print("\n".join(wrapped(text, width, "  ")) if width else printable(text), file=file, flush=True)


class Client:
    def __init__(self, path: Path | None) -> None:
        own = place.default_socket()
        if not path:
            path = own if own.exists() and place.is_ours(own) else place.SERVICE_SOCKET
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._socket.connect(str(path))
        except OSError as error:
            advice = "is the bridge running? Its log names the socket; give that with --socket"
            if isinstance(error, PermissionError):
                advice = "join the socket's group (sudo usermod -aG fieldbridge USER) and log in again"
            raise Detached(f"cannot attach to {path} ({error_text(error)}); {advice}") from None
        self._replies = self._socket.makefile("rb")
        self._capture: Capture | None = None
        self._failure: str | None = None
        hello = self._receive()
        self.prompt: str = hello["prompt"]
        self.words: dict[str, list[str]] = hello["words"]
        # An older bridge does not say which commands may hold a secret, so the history then keeps no arguments.
        self.safe_for_history: dict[str, list[str] | None] = hello.get("harmless") or {
            word: [""] for word in self.words
        }
        # An older bridge ignores a request for completions, and waiting for its answer would hang the console.
        self._completes = "completes" in hello

    def _send(self, **message: object) -> None:
        try:
            self._socket.sendall(json.dumps(message).encode() + b"\n")
        except OSError:
            raise Detached("the bridge has gone") from None

    def _receive(self) -> Any:
        try:
            return json.loads(self._replies.readline())
        except (OSError, ValueError):
            raise Detached("the bridge has gone") from None

    def display(self) -> str | None:
        self._send(display=True)
        line: str | None = self._receive()["display"]
        return line

    def places(self, typed: str) -> list[str]:
        """Completions of an address or a point. They are not cached: there may be many, and a reload changes them."""
        if not self._completes or len(typed) > MAX_LINE // 2:
            return [place for place in self.words["read"] if place.startswith(typed)]
        self._send(complete=typed)
        found: list[str] = self._receive()["places"]
        return found

    def names(self, typed: str) -> list[str]:
        """Completions of a name after `status`."""
        if not self._completes or len(typed) > MAX_LINE // 2:
            return []
        self._send(complete=typed, names=True)
        found: list[str] = self._receive()["places"]
        return found

    def run(self, line: str, show_table: ShowTable = print_plain) -> bool:
        """Whether the line worked. Ctrl-C stops the command, not the console."""
        self._failure = TOO_LONG if len(line) > MAX_LINE else None
        if not self._failure:
            self._send(line=line, width=screen_width())
            previous = signal.signal(signal.SIGINT, lambda *_: self._send(stop=True))
            try:
                while "done" not in (message := self._receive()):
                    self._show(message, show_table)
            finally:
                signal.signal(signal.SIGINT, previous)
                self._end_capture()
            self._failure = self._failure or message["error"]
        for each in (self._failure or "").splitlines():
            _print_text(each, sys.stderr)
        return not self._failure

    def _show(self, message: dict[str, Any], show_table: ShowTable) -> None:
        if "text" in message:
            _print_text(message["text"], sys.stdout)
        elif "rows" in message:
            show_table(message["columns"], message["rows"])
        else:
            try:
                self._record(message)
            except OSError as error:
                self._failure, self._capture = f"Cannot write the pcap file ({error_text(error)})", None
                self._send(stop=True)

    def _record(self, message: dict[str, Any]) -> None:
        if "pcap" in message:
            # The client writes the file, so that it is made with the user's rights and not the service's.
            self._capture = Capture(
                Path(message["pcap"]).expanduser().open("xb", buffering=0), message["max_mb"] * 10**6
            )
        elif self._capture:
            when, conversation, dissector, is_request, data = message["packet"]
            if not self._capture.add(when, conversation, dissector, is_request, bytes.fromhex(data)):
                print("The file is full.")
                self._end_capture()
                self._send(stop=True)

    def _end_capture(self) -> None:
        if self._capture:
            self._capture.file.close()
            print(printable(f"{self._capture.packets} frames are in {self._capture.file.name}"), flush=True)
            self._capture = None

    def run_all(self, lines: Iterable[str]) -> bool:
        good = True
        for line in (each.lstrip("\ufeff").rstrip("\r\n") for each in lines):
            if line.strip().lower() in LEAVE:
                break
            good &= self.run(line)
        return good
