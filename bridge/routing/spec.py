"""The settings of routes, with both ends resolved."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import attrs

from bridge.devices.mapping import RangeKeys, RangeMap
from bridge.devices.units import units
from protocols.options import boolean, duration, key, text


@attrs.frozen
class RouteKeys(RangeKeys):
    serve: str = key(text, hint='serve = "scada:40001"')
    unit: frozenset[int] | None = key(units, None)
    read_only: bool = key(boolean, False)
    max_age: float = key(duration, 0.0)


@attrs.frozen
class RouteSpec(RangeMap):
    keys: RouteKeys
    read_only: bool  # This is also true when the source cannot be written.
    is_padding: bool = False


def by_unit(routes: Iterable[RouteSpec]) -> Iterator[tuple[list[int | None], list[RouteSpec]]]:
    """Each set of units that have the same routes, with those routes. None stands for any other unit."""
    groups: dict[frozenset[int] | None, list[RouteSpec]] = defaultdict(list)
    for route in routes:
        groups[route.keys.unit].append(route)
    if anyone := groups.pop(None, None):
        yield [None], anyone
    memberships: dict[int, list[frozenset[int] | None]] = defaultdict(list)
    for group in groups:
        for unit in group or ():
            memberships[unit].append(group)
    alike: dict[tuple[frozenset[int] | None, ...], list[int | None]] = defaultdict(list)
    for unit in sorted(memberships):
        alike[tuple(memberships[unit])].append(unit)
    for membership, numbers in alike.items():
        yield numbers, [route for group in membership for route in groups[group]]
