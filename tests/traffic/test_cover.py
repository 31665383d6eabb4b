"""The cheapest cover, against trying every way to group the spans."""

import math

from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.traffic.cover import Rules, cover


def spans_of(least, most):
    return st.builds(lambda start, size: (start, start + size), st.integers(0, 40), st.integers(least, most))


rule_sets = st.builds(
    Rules,
    limit=st.integers(4, 50),
    max_hole=st.sampled_from([0, 2, 6, math.inf]),
    overhead=st.integers(0, 20),
    closed=st.lists(spans_of(1, 4), max_size=2),
    seams=st.lists(spans_of(0, 3), max_size=2),
)


def extent(group):
    return min(start for start, _ in group), max(end for _, end in group)


def is_allowed(group, rules):
    low, high = extent(group)
    if (low, high) in group:
        return True
    picture = "".join("#" if any(start <= at < end for start, end in group) else " " for at in range(high))
    return (
        high - low <= rules.limit
        and max(map(len, picture[low:].split("#"))) <= rules.max_hole
        and not any(" " in picture[max(start, low) : end] for start, end in rules.closed)
        and not any(low < start and end < high for start, end in rules.seams)
    )


def cost(groups, rules):
    return sum(rules.overhead + high - low for low, high in map(extent, groups))


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [items[:1], *rest]
        for at in range(len(rest)):
            yield [*rest[:at], items[:1] + rest[at], *rest[at + 1 :]]


@given(st.lists(spans_of(1, 8), max_size=20), rule_sets)
def test_the_cover_is_complete_and_within_the_rules(spans, rules):
    groups = cover(spans, rules)
    assert sorted(span for group in groups for span in group) == sorted(set(spans))
    assert all(is_allowed(group, rules) for group in groups)


@settings(max_examples=300)
@given(st.lists(spans_of(1, 8), min_size=3, max_size=6, unique=True), rule_sets)
def test_the_cover_is_as_cheap_as_brute_force_finds(spans, rules):
    allowed = (groups for groups in partitions(spans) if all(is_allowed(group, rules) for group in groups))
    assert cost(cover(spans, rules), rules) == min(cost(groups, rules) for groups in allowed)
