"""Pseudo-terminals that take the place of serial ports."""

import os
import tty
from pathlib import Path

import trio

from bridge.links.connection import Connection, FileConnection, error_text
from bridge.links.link import DialledLink, LinkError
from bridge.links.spec import LinkSpec


class Terminal:
    """A pseudo-terminal, whose far end is a link at `path`.

    A file must not name /dev/pts/N itself: once the simulator has ended, that may be somebody's shell.
    """

    def __init__(self, path: Path) -> None:
        try:
            # The far end is held open too, or the near end would fail whenever no program has the port.
            self.near, self._far = os.openpty()
        except OSError as error:
            raise LinkError(f"cannot make a pseudo-terminal ({error_text(error)}); simulate fewer lines") from None
        self.path = path
        tty.setraw(self._far)
        os.set_blocking(self.near, False)
        path.symlink_to(os.ttyname(self._far))

    def close(self) -> None:
        self.path.unlink(missing_ok=True)
        os.close(self.near)
        os.close(self._far)


class _TerminalConnection(FileConnection):
    def _close_file(self) -> None:
        os.close(self.descriptor)


class TerminalLink(DialledLink):
    """The near end of a terminal, as the link of a server."""

    def __init__(self, spec: LinkSpec, name: str, terminal: Terminal) -> None:
        super().__init__(spec, name)
        self._terminal = terminal

    async def open(self, nursery: trio.Nursery) -> Connection:
        return _TerminalConnection(os.dup(self._terminal.near), self.name, nursery)


async def forward(source: Terminal, sink: Terminal) -> None:
    """One direction of a cable between two terminals. As on a wire, what nobody reads is lost."""
    while True:
        await trio.lowlevel.wait_readable(source.near)
        try:
            os.write(sink.near, os.read(source.near, 4096))
        except BlockingIOError:
            continue
