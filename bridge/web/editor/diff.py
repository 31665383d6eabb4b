"""A unified diff, in a time that stays short for a large file with many changes."""

import bisect
import difflib
from collections import Counter

_CONTEXT = 3
_MAX_PAIRS = 250_000  # difflib may compare every old line with every new one, and do so many times.


def _anchors(old: list[str], new: list[str]) -> list[tuple[int, int]]:
    """The longest run of lines that stand once in each text, in the same order. This is the patience method."""
    counts = Counter(old)
    in_old = {line: at for at, line in enumerate(old) if counts[line] == 1}
    counts = Counter(new)
    ends: list[int] = []  # For each length of a run, the lowest old line on which one can end.
    before: dict[int, int | None] = {}
    for line in new:
        if counts[line] == 1 and (at := in_old.get(line)) is not None:
            length = bisect.bisect(ends, at)
            before[at] = ends[length - 1] if length else None
            ends[length : length + 1] = [at]
    in_new, run = {line: at for at, line in enumerate(new)}, []
    last = ends[-1] if ends else None
    while last is not None:
        run.append((last, in_new[old[last]]))
        last = before[last]
    return run[::-1]


def matches(old: list[str], new: list[str]) -> list[tuple[int, int]]:
    """The positions of the lines that stay, in both texts."""
    found: list[tuple[int, int]] = []
    left = right = 0
    budget = 8 * _MAX_PAIRS
    for left_end, right_end in [*_anchors(old, new), (len(old), len(new))]:
        while left < left_end and right < right_end and old[left] == new[right]:
            found.append((left, right))
            left, right = left + 1, right + 1
        same, most = 0, min(left_end - left, right_end - right)
        while same < most and old[left_end - same - 1] == new[right_end - same - 1]:
            same += 1
        gone, come = old[left : left_end - same], new[right : right_end - same]
        if 1 < len(gone) * len(come) <= min(_MAX_PAIRS, budget):
            budget -= len(gone) * len(come)
            for a, b, size in difflib.SequenceMatcher(None, gone, come).get_matching_blocks():
                found += [(left + a + each, right + b + each) for each in range(size)]
        found += [(left_end - each, right_end - each) for each in range(same, -1, -1)]
        left, right = left_end + 1, right_end + 1
    return found[:-1]


def _lines(content: str) -> list[str]:
    *whole, rest = content.split("\n")
    return [line + "\n" for line in whole] + ([rest + "\n\\ No newline at end of file\n"] if rest else [])


def unified(old_text: str, new_text: str) -> str:
    old, new = _lines(old_text), _lines(new_text)
    hunks: list[list[tuple[int, int, int, int]]] = []
    left = right = 0
    for left_end, right_end in [*matches(old, new), (len(old), len(new))]:
        if (left, right) != (left_end, right_end):
            if not hunks or left - hunks[-1][-1][1] > 2 * _CONTEXT:
                hunks.append([])
            hunks[-1].append((left, left_end, right, right_end))
        left, right = left_end + 1, right_end + 1
    out = []
    for hunk in hunks:
        lead, tail = min(_CONTEXT, hunk[0][0]), min(_CONTEXT, len(old) - hunk[-1][1])
        at = hunk[0][0] - lead
        out.append(f"@@ -{_range(at, hunk[-1][1] + tail)} +{_range(hunk[0][2] - lead, hunk[-1][3] + tail)} @@\n")
        for left, left_end, right, right_end in hunk:
            for sign, lines in ((" ", old[at:left]), ("-", old[left:left_end]), ("+", new[right:right_end])):
                out += [sign + line for line in lines]
            at = left_end
        out += [" " + line for line in old[at : at + tail]]
    return "".join(out)


def _range(start: int, end: int) -> str:
    return f"{start + 1 if end > start else start},{end - start}"
