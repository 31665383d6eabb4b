"""Finds adapters, built-ins and parts through entry points. Our own are found in the same way as plug-ins."""

from collections.abc import Collection
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from protocols.adapter import Adapter
from protocols.options import choice

PROTOCOLS = "fieldbridge.protocols"
BUILTINS = "fieldbridge.builtins"
PARTS = "fieldbridge.parts"
# For a protocol whose addresses look like another's: its notations by CPU, one of which a memory device may choose.
NOTATIONS = "fieldbridge.notations"


@cache
def installed(group: str) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in sorted(entry_points(group=group), key=lambda entry: entry.name)}


def load(group: str, name: object) -> Any:
    entry = installed(group)[choice(*installed(group))(name)]
    try:
        return entry.load()
    except Exception as error:
        raise ValueError(f"{entry.name} is installed but does not load ({error}); reinstall it") from error


def find_adapter(name: object) -> Adapter:
    adapter: Adapter = load(PROTOCOLS, name)
    return adapter


def working_adapters(without: Collection[str] = ()) -> list[Adapter]:
    found = []
    for name in (each for each in installed(PROTOCOLS) if each not in without):
        try:
            found.append(find_adapter(name))
        except ValueError:
            continue  # a broken plug-in is reported where it is used
    return found
