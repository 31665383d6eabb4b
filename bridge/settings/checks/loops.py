"""Transfers that form a loop: each writes what the next one reads, and the last what the first one reads."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from bridge.devices.base import Place
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.files.problems import Problems
from bridge.transfers.spec import TransferSpec

_MOST_WARNINGS, _MOST_NAMED = 10, 3


def warn(
    transfers: Sequence[TransferSpec], devices: Mapping[str, DeviceSpec | BuiltinSpec], problems: Problems
) -> None:
    loops = find(transfers, devices)
    for loop in loops[:_MOST_WARNINGS]:
        problems.warn(loop[0].locate(None), _in_words(loop))
    if rest := loops[_MOST_WARNINGS:]:
        problems.warn(rest[0][0].locate(None), f"loops of transfers that are not listed, from here on: {len(rest)}")


def _in_words(loop: list[TransferSpec]) -> str:
    first, *others = (f"{each.source.text} -> {each.target.text}" for each in loop[: 1 + _MOST_NAMED])
    if not others:
        return f"{first} is a loop: it writes over its own source; move one end, or lower count"
    named = ", ".join(f"{text} ({each.locate(None)})" for text, each in zip(others, loop[1:], strict=False))
    unnamed = len(loop) - 1 - len(others)
    more = f" and {unnamed} more" if unnamed else ""
    return (
        f"{first} forms a loop with {named}{more}, so an old value can overwrite a new one; "
        "give each direction addresses of its own"
    )


def find(
    transfers: Sequence[TransferSpec], devices: Mapping[str, DeviceSpec | BuiltinSpec]
) -> list[list[TransferSpec]]:
    """The loops, in the order of the file, each in the direction of its data. Of loops that overlap, one is given.

    No two targets overlap. So once the targets are sorted, the transfers that feed a source are one range of them.
    """
    memories: dict[object, int] = defaultdict(lambda: len(memories))

    def span(place: Place, size: int) -> tuple[tuple[int, int], tuple[int, int]]:
        memory = memories[devices[place.name].machine, place.at.area]
        return (memory, place.at.start), (memory, place.at.start + size)

    targets = sorted((*span(each.target, each.target_size), row) for row, each in enumerate(transfers))
    starts, ends = [start for start, _, _ in targets], [end for _, end, _ in targets]
    rows = [row for _, _, row in targets]
    sources = (span(transfers[row].source, transfers[row].read.size) for row in rows)
    feeders = [range(bisect_right(ends, start), bisect_left(starts, end)) for start, end in sources]

    loops = []
    for cycle in _cycles(feeders):
        loop = [rows[node] for node in reversed(cycle)]
        first = loop.index(min(loop))
        loops.append(loop[first:] + loop[:first])
    return [[transfers[row] for row in loop] for loop in sorted(loops)]


def _cycles(edges: list[range]) -> Iterator[list[int]]:
    """Find disjoint cycles by depth-first search.

    The ranges may hold n * n edges in all, so the search skips each run of finished nodes in one step.
    """
    onward = list(range(len(edges) + 1))  # An unfinished node points to itself, and a finished one to a higher node.

    def unfinished_from(node: int) -> int:
        while onward[node] != node:
            onward[node] = onward[onward[node]]
            node = onward[node]
        return node

    path: list[int] = []
    depths: dict[int, int] = {}
    while path or unfinished_from(0) < len(edges):
        choices = edges[path[-1]] if path else range(len(edges))
        node = unfinished_from(choices.start)
        if node not in choices:
            dead_end = path.pop()
            onward[dead_end] = dead_end + 1
        elif node in depths:
            cycle = path[depths[node] :]
            del path[depths[node] :]
            for each in cycle:
                onward[each] = each + 1
            yield cycle
        else:
            depths[node] = len(path)
            path.append(node)
