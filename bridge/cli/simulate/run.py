"""The command: it plays a file's devices, says where they are, and follows the file."""

import logging
import math
import resource
import shlex
import signal
from collections import defaultdict
from pathlib import Path

import click
import tomlkit
import trio

from bridge.cli.simulate import copy
from bridge.cli.simulate.placement import Placement
from bridge.cli.simulate.simulator import Simulator, open_simulator
from bridge.cli.simulate.watched import Watched
from bridge.files.problems import BadFile
from bridge.links.link import LinkError
from bridge.observe import logs
from bridge.observe.columns import aligned
from bridge.observe.wording import counted, three_at_most
from bridge.settings.config import Config

_LOOK_EVERY = 0.25
_MOST_LINES = 30


def _say(*lines: str, err: bool = False) -> None:
    for line in lines:
        click.echo(logs.printable(line), err=err)


def _shortened(lines: list[str]) -> list[str]:
    left = len(lines) - _MOST_LINES
    return [f"  {each}" for each in (lines if left <= 1 else [*lines[:_MOST_LINES], f"and {left:,} more"])]


def _places(placement: Placement) -> list[str]:
    rows = []
    for line in placement.lines:
        places = [f"dials {end}" if end.connect else str(end) for end in line.ends] or ["the bridge's own server"]
        names = three_at_most([each.name for each in line.devices])
        rows.append([names, line.devices[0].protocol, " and ".join(places)])
    return _shortened(list(aligned((), rows)))


def _changes(placement: Placement) -> list[str]:
    tables: dict[str, list[str]] = defaultdict(list)
    # The devices come last, since a long list is cut short, and their new places have been printed already.
    for (*table, name), value in sorted(placement.changes.items(), key=lambda each: each[0][0] == "device"):
        tables[".".join(table)].append(f"no {name}" if value is None else f"{name} = {tomlkit.item(value).as_string()}")
    return _shortened([f"[{table}] {', '.join(said)}" for table, said in tables.items()])


class _Player:
    """Keeps the simulator in step with a file, and with its copy, which is what a running bridge's page edits."""

    def __init__(self, simulator: Simulator, file: Path) -> None:
        self._simulator = simulator
        self._original = Watched(file)
        self._copy: Watched | None = None
        self._copied = b""  # This is the copy as it was written.

    async def play(self) -> None:
        config = await trio.to_thread.run_sync(self._original.load, abandon_on_cancel=True)
        placement, file = await self._simulator.play(config), config.path
        said = [f"Simulating {counted(len(self._simulator.machines), 'device')} of {file}", *_places(placement)]
        if placement.changes:
            file = await self._write_copy(config, placement)
            said += [f"{file} is a copy that uses them, and reaches nothing else. It differs in:", *_changes(placement)]
        else:
            self._copy = None
        said += [f"Note: {each}" for each in placement.notes]
        _say(*said, f"Ready. In another terminal: fieldbridge run {shlex.quote(str(file))}")

    async def _write_copy(self, config: Config, placement: Placement) -> Path:
        data = await trio.to_thread.run_sync(copy.changed, config.source, config.path, placement.changes)
        if self._copy and data == self._copied and self._copy.path.exists():
            # Only a points file or a map has changed, so the copy stays in use with any edits that it has.
            await self._play_copy(self._copy)
        else:
            self._copy, self._copied = Watched(copy.save(config.path, data)), data
        return self._copy.path

    async def _play_copy(self, its_copy: Watched) -> None:
        self._simulator.play_values(await trio.to_thread.run_sync(its_copy.load, abandon_on_cancel=True))

    async def follow(self) -> None:
        while True:
            await trio.sleep(_LOOK_EVERY)
            try:
                if self._original.has_changed():
                    await self.play()
                elif self._copy and self._copy.has_changed():
                    await self._play_copy(self._copy)
                    _say(f"The values follow {self._copy.path}. To add a device, edit {self._original.path}.")
            except (BadFile, LinkError) as error:
                _say(*str(error).splitlines(), "The devices go on as they were.", err=True)


async def play_file(file: Path, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
    """Until it is cancelled."""
    async with open_simulator(file) as simulator:
        player = _Player(simulator, file)
        await player.play()
        task_status.started()
        await player.follow()


async def simulate(file: Path, seconds: float | None) -> None:
    logs.set_up(logging.WARNING)
    # Each device takes a descriptor to listen and another for each client, and the usual limit is 1,024.
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            await nursery.start(play_file, file)
            with trio.move_on_after(math.inf if seconds is None else seconds):
                await anext(signals)
            nursery.cancel_scope.cancel()
