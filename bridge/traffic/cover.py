"""The cheapest set of reads that covers some ranges of one area. Pure arithmetic on spans of bits."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import accumulate

import attrs

Span = tuple[int, int]  # the first bit, and the one after the last


@attrs.frozen(kw_only=True)
class Rules:
    """What a read of several spans must keep to. A span alone is always allowed, and is never cut."""

    limit: int
    max_hole: float  # the most unasked bits in a row
    overhead: float  # the cost of one more read, in bits
    closed: Sequence[Span] = ()  # no hole may reach into these
    seams: Sequence[Span] = ()  # no read may reach from before one of these to after it


def cover(spans: Iterable[Span], rules: Rules) -> list[list[Span]]:
    """The distinct spans in rising order, grouped into reads."""
    nests = _nests(spans)
    earliest = _earliest_partners([nest[0] for nest in nests], rules)
    # cost[j] is the least for the first j nests. A read of nests i to j adds overhead + end[j] - start[i]. The best i
    # has the least cost[i] - start[i] among those allowed; `choices` holds the ones that can still be that, in order.
    cost, begins = [0.0], []
    choices: deque[tuple[float, int]] = deque()
    for last, nest in enumerate(nests):
        start, end = nest[0]
        while choices and choices[-1][0] > cost[last] - start:
            choices.pop()
        choices.append((cost[last] - start, last))
        while choices[0][1] < earliest[last]:
            choices.popleft()
        cost.append(choices[0][0] + end + rules.overhead)
        begins.append(choices[0][1])
    groups, after = [], len(nests)
    while after:
        groups.append([span for nest in nests[begins[after - 1] : after] for span in nest])
        after = begins[after - 1]
    return groups[::-1]


def _nests(spans: Iterable[Span]) -> list[list[Span]]:
    """Each span that no other contains, followed by those inside it. Their starts rise, and so do their ends."""
    nests: list[list[Span]] = []
    for span in sorted(set(spans), key=lambda span: (span[0], -span[1])):
        if nests and span[1] <= nests[-1][0][1]:
            nests[-1].append(span)
        else:
            nests.append([span])
    return nests


def _earliest_partners(spans: list[Span], rules: Rules) -> list[int]:
    """For each span, the first one that may begin a read which it ends."""
    closed = sorted(rules.closed)
    closed_up_to = [0, *accumulate((end for _, end in closed), max)]
    seams = sorted(rules.seams, key=lambda seam: seam[1], reverse=True)
    found, first, lowest = [], 0, 0
    for at, (start, end) in enumerate(spans):
        if at and start > (hole := spans[at - 1][1]):
            reaches_closed = closed_up_to[bisect_left(closed, (start,))] > hole
            if reaches_closed or start - hole > rules.max_hole:
                first = at
        while seams and seams[-1][1] < end:
            lowest = max(lowest, seams.pop()[0])
        while first < at and spans[first][0] < max(lowest, end - rules.limit):
            first += 1
        found.append(first)
    return found
