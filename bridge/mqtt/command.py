"""A command from its bytes, checked whole. No I/O."""

import json
from collections.abc import Iterable
from decimal import Decimal
from itertools import combinations, permutations

import attrs

from bridge.values.points import Point, Points

MOST_BYTES, MOST_POINTS, MOST_ID = 16 << 10, 64, 128
_SHAPE = 'write it like {"id": "a1", "values": {"setpoint": 42}}'


class Refused(Exception):
    def __init__(self, why: str, id: str | None = None) -> None:
        super().__init__(why)
        self.id = id


@attrs.frozen
class WriteCommand:
    id: str
    values: tuple[tuple[Point, object], ...]


class _Pairs(list[tuple[str, object]]):
    """A JSON object as it was written, with any key that it has twice."""


def _fields(found: object, what: str) -> dict[str, object]:
    if not isinstance(found, _Pairs):
        raise ValueError(f"{what} must be an object; {_SHAPE}")
    if len(fields := dict(found)) < len(found):
        raise ValueError(f"a key stands twice in {what}")
    return fields


def _check(point: Point, value: object) -> None:
    kind, wanted = (bool, "true or false") if point.layout.kind == "bool" else (Decimal, "a finite number")
    if not isinstance(value, str if point.layout.is_text else kind):  # NaN and Infinity come as floats
        raise ValueError(f"{point.name} takes {'text' if point.layout.is_text else wanted}")
    if not point.scale_from:  # or else its range is known only from the device
        point.encode(value)


def _values(written: dict[str, object], writable: Points) -> Iterable[tuple[Point, object]]:
    if not 1 <= len(written) <= MOST_POINTS:
        raise ValueError(f"values must name 1 to {MOST_POINTS} points")
    for name, value in written.items():
        if not (point := writable.get(name)):
            raise ValueError(f"{name[:80]!r} is not among the writable points of this device's [[publish]]")
        _check(point, value)
        yield point, value


def parse(payload: bytes, writable: Points) -> WriteCommand:
    """Raises Refused."""
    if len(payload) > MOST_BYTES:
        raise Refused(f"the command is longer than {MOST_BYTES} bytes")
    try:
        found = json.loads(payload.decode(), object_pairs_hook=_Pairs, parse_float=Decimal, parse_int=Decimal)
    except (ValueError, ArithmeticError, RecursionError):
        raise Refused(f"the command is not JSON, or is nested too deeply; {_SHAPE}") from None
    id = None
    try:
        fields = _fields(found, "the command")
        if not (isinstance(given := fields.get("id"), str) and 0 < len(given) <= MOST_ID and given.isprintable()):
            raise ValueError(f"id must be text of 1 to {MOST_ID} characters; {_SHAPE}")
        id = given
        if fields.keys() != {"id", "values"}:
            raise ValueError(f"a command has id and values, and nothing else; {_SHAPE}")
        values = tuple(_values(_fields(fields["values"], "values"), writable))
        for (one, _), (other, _) in combinations(values, 2):
            if one.read.overlaps(other.read):
                raise ValueError(f"{one.name} and {other.name} share their place in the device; write one of them")
        for (one, _), (other, _) in permutations(values, 2):
            if one.scale_from and one.scale_from.read.overlaps(other.read):
                raise ValueError(f"{other.name} scales {one.name}; write them in two commands")
    except ValueError as error:
        raise Refused(str(error)[:300], id) from None
    return WriteCommand(id, values)
