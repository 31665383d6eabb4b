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

from bridge import storage
from bridge.cli.simulate import copy
from bridge.cli.simulate.moves import Moves
from bridge.cli.simulate.simulator import Simulator, open_simulator
from bridge.files.problems import BadFile
from bridge.links.link import LinkError
from bridge.observe import logs
from bridge.observe.columns import aligned
from bridge.observe.wording import counted, three_at_most
from bridge.settings.config import Config
from bridge.settings.load import load

_LOOK_EVERY = 0.25
_MOST_LINES = 30


def _say(*lines: str, err: bool = False) -> None:
    for line in lines:
        click.echo(logs.printable(line), err=err)


def _shortened(lines: list[str]) -> list[str]:
    left = len(lines) - _MOST_LINES
    return [f"  {each}" for each in (lines if left <= 1 else [*lines[:_MOST_LINES], f"and {left:,} more"])]


def _places(moves: Moves) -> list[str]:
    rows = []
    for line in moves.lines:
        places = [f"dials {end}" if end.connect else str(end) for end in line.ends] or ["the bridge's own server"]
        names = three_at_most([each.name for each in line.devices])
        rows.append([names, line.devices[0].protocol, " and ".join(places)])
    return _shortened(list(aligned((), rows)))


def _changes(moves: Moves) -> list[str]:
    tables: dict[str, list[str]] = defaultdict(list)
    # The devices come last, since a long list is cut short, and their new places have been printed already.
    for (*table, name), value in sorted(moves.changes.items(), key=lambda each: each[0][0] == "device"):
        tables[".".join(table)].append(f"no {name}" if value is None else f"{name} = {tomlkit.item(value).as_string()}")
    return _shortened([f"[{table}] {', '.join(said)}" for table, said in tables.items()])


async def _play(simulator: Simulator, config: Config) -> None:
    moves, file = await simulator.play(config), config.path
    said = [f"Simulating {counted(len(simulator.machines), 'device')} of {file}", *_places(moves)]
    if moves.changes:
        file = copy.save(file, await trio.to_thread.run_sync(copy.changed, config.source, file, moves.changes))
        said += [f"{file} is a copy that uses them, and reaches nothing else. It differs in:", *_changes(moves)]
    said += [f"Note: {each}" for each in moves.notes]
    _say(*said, f"Ready. In another terminal: fieldbridge run {shlex.quote(str(file))}")


def _stamps(config: Config) -> list[storage.Stamp]:
    """These change when the file does, or a points file or map that it names."""
    named = [config.path]
    return [storage.stamp(each) for each in named]


async def _follow(simulator: Simulator, config: Config, seen: list[storage.Stamp]) -> None:
    while True:
        await trio.sleep(_LOOK_EVERY)
        if seen == (seen := _stamps(config)):
            continue
        try:
            config = await trio.to_thread.run_sync(load, config.path, abandon_on_cancel=True)
            await _play(simulator, config)
        except (BadFile, LinkError) as error:
            _say(*str(error).splitlines(), "The devices go on as they were.", err=True)


async def simulate(file: Path, seconds: float | None) -> None:
    logs.set_up(logging.WARNING)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        config = load(file)
        seen = _stamps(config)
        async with open_simulator(file) as simulator, trio.open_nursery() as nursery:
            await _play(simulator, config)
            nursery.start_soon(_follow, simulator, config, seen)
            with trio.move_on_after(math.inf if seconds is None else seconds):
                await anext(signals)
            nursery.cancel_scope.cancel()
