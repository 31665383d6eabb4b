"""The `user` commands. The work is imported only when one runs, so that other commands start fast."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from bridge.cli.exits import BAD_USAGE, exit_with

_file = click.argument("file", type=click.Path(path_type=Path))


@contextmanager
def _errors_end_it() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        exit_with(BAD_USAGE, error)


def _password() -> str:
    if not sys.stdin.isatty():
        # PowerShell puts a byte order mark before what it pipes.
        return sys.stdin.readline(4096).removeprefix("\ufeff").rstrip("\r\n")
    return str(click.prompt("Password", hide_input=True, confirmation_prompt="Again", err=True))


@click.group()
def user() -> None:
    """Keep a users file. A running bridge follows it without a reload."""


@user.command()
@_file
@click.argument("name")
@click.option(
    "--role", type=click.Choice(["view", "operate", "configure"], False), required=True,
    help="view reads; operate and configure also write.",
)  # fmt: skip
def add(file: Path, name: str, role: str) -> None:
    """Add a user to FILE, or change one's role and password.

    A terminal asks for the password twice. Otherwise it is the first line of standard input.
    """
    from bridge.users import editing
    from bridge.users.file import ROLES, checked_name

    with _errors_end_it():
        name = checked_name(name)
        is_new = editing.add(file, name, ROLES[role], _password())
    click.echo(f"{'Added' if is_new else 'Changed'} {name}, with the role {role}.")


@user.command()
@_file
@click.argument("name")
def remove(file: Path, name: str) -> None:
    """Remove a user from FILE, which ends that user's sessions."""
    from bridge.users import editing

    with _errors_end_it():
        editing.remove(file, name)
    click.echo(f"Removed {name}.")


@user.command("list")
@_file
def list_(file: Path) -> None:
    """Print each user's name and role."""
    from bridge.observe.columns import aligned
    from bridge.users.file import read

    with _errors_end_it():
        users = read(file)
    for line in aligned((), [[each.name, str(each.role)] for each in users.values()]):
        click.echo(line)
