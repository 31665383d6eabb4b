"""What `import` does: gathers the answers, asks for more, and prints the points file whole or not at all."""

import os
import signal
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from bridge.cli import dialogue, memory_limit
from bridge.cli.exits import BAD_USAGE, FAILED, INTERRUPTED, exit_with
from bridge.files.problems import BadFile
from bridge.files.shell import import_command
from bridge.importing import file_encoding, recipe
from bridge.importing.answers import Answers
from bridge.importing.formats import convert
from bridge.links.connection import error_text
from bridge.observe.logs import printable

Result = tuple[bytes, str]  # the points file, and the notes


def _say(line: str) -> None:
    click.echo(printable(line), err=True)


def _attempt(path: Path, answers: Answers) -> Result:
    # The refusal is raised outside the handler, because the MemoryError keeps all the rows alive.
    with suppress(MemoryError), memory_limit.guarded():
        text, notes = convert(path, file_encoding.settle(path, answers))
        # Without the mark, Excel would read Korean names in the local code page.
        return text.encode("utf-8" if text.isascii() else "utf-8-sig"), "\n".join(map(printable, notes))
    advice = "split the list, or import it on a computer with more memory and copy the points file here"
    raise BadFile(f"{path}: there is not enough memory for this list; {advice}")


def _is_output(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except OSError:
        return False


def _keep_unfinished(path: Path, answers: Answers, save_to: Path | None) -> None:
    with suppress(OSError):  # The terminal may have been closed.
        click.echo("To go on from here:", err=True)
        _say(import_command(path, answers.options()))
    if save_to:  # Half a set of answers must not replace a whole one, so they are added to it.
        is_there = save_to.exists() and save_to.stat().st_size > 0
        recipe.save(save_to, recipe.overridden(recipe.read(save_to), answers) if is_there else answers)


def _ask(path: Path, given: Answers, save_to: Path | None) -> tuple[Result, Answers]:
    talk = dialogue.Dialogue(partial(_attempt, path), given, sys.stdin, sys.stderr)
    handlers = {each: signal.signal(each, signal.default_int_handler) for each in (signal.SIGTERM, signal.SIGHUP)}
    try:
        result = talk.run()
    except (KeyboardInterrupt, EOFError, OSError) as error:
        with suppress(OSError):
            click.echo("\nStopped, and no points are printed.", err=True)
        if talk.answers != given:
            _keep_unfinished(path, talk.answers, save_to)
        sys.exit(INTERRUPTED if isinstance(error, KeyboardInterrupt) else BAD_USAGE)
    except BadFile:
        if talk.answers != given:
            _keep_unfinished(path, talk.answers, save_to)
        raise
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
    if talk.answers != given:
        click.echo("\nThe same with no questions:", err=True)
        _say(import_command(path, talk.answers.options()))
    return result, talk.answers


def run(path: Path, options: Mapping[str, Any], recipe_path: Path | None, save_to: Path | None) -> None:
    try:
        answers = Answers(**options)
    except ValueError as error:
        exit_with(BAD_USAGE, error)
    try:
        if recipe_path:
            answers = recipe.overridden(recipe.read(recipe_path), answers)
        if save_to:  # A wrong name is reported before the user has answered anything.
            recipe.existing(save_to)
            if _is_output(save_to):
                raise BadFile(f"{save_to}: the points go to this file; give the recipe another name")
        if dialogue.is_possible():
            (points, notes), answers = _ask(path, answers, save_to)
        else:
            points, notes = _attempt(path, answers)
        if save_to:
            recipe.save(save_to, answers)
            _say(f"{save_to}: the answers are saved; use them with --recipe")
    except BadFile as error:
        # A line break in a cell must not start a line of its own.
        exit_with(BAD_USAGE, "\n".join(map(printable, error.lines)))
    try:
        sys.stdout.buffer.write(points)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # Click ends quietly on this.
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()  # Otherwise Python would try the write again as it ends.
        exit_with(FAILED, f"the points file cannot be written ({error_text(error)}); do not use what was written")
    click.echo(notes, err=True)
