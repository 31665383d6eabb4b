"""How a point's value moves: its bytes as a function of time. Nothing here has a clock."""

import math
import zlib
from collections.abc import Callable
from contextlib import suppress

from bridge.cli.simulate.quantities import Quantity, plausible, tells_of_trouble
from bridge.values.layout import Layout
from bridge.values.points import Point

Motion = Callable[[float], bytes]  # It is given the seconds since the start.
_STATE_LASTS = 5.0
_FEWEST_STEPS = 4


def constant(data: bytes) -> Motion:
    return lambda seconds: data


def power_of_ten(factor: Point) -> int:
    """What a scale factor holds. Tenths show whether a client applies it, if its type can hold -1."""
    if factor.layout.bounds[0] >= 0 or (factor.invalid and factor.invalid.match(factor.layout.pack([-1]))):
        return 0
    return -1


def at_rest(point: Point) -> bytes:
    """The value of a point that only writes change: zero, unless that is none of its states."""
    zero = bytes((point.layout.size + 7) // 8)
    if point.states and not point.scale_from and point.decode(zero) not in point.states.words:
        return point.encode(point.states.pairs[0][0]).data
    return zero


def moving(point: Point, device: str) -> Motion:
    """The device's name sets the phase, so that no two devices show the same values, and each run is the same."""
    chance = zlib.crc32(f"{device}:{point.name}".encode("utf-8", "replace")) / 2**32
    if point.layout.is_text:
        return constant(_text(point, device))
    is_discrete = point.states or point.layout.kind == "bool"
    if tells_of_trouble(point.name) and (is_discrete or not point.unit):
        return constant(at_rest(point))
    if is_discrete and not point.scale_from:
        values = [value for value, _ in point.states.pairs] if point.states else [0, 1]
        states = [point.encode(value).data for value in values]
        states = [each for each in states if not (point.invalid and point.invalid.match(each))] or states
        return lambda seconds: states[int(seconds / _STATE_LASTS + chance * len(states)) % len(states)]
    return _number(point, chance)


def _text(point: Point, device: str) -> bytes:
    words = f"SIM {device}"
    for length in range(len(words), 0, -1):
        with suppress(ValueError):  # It is too long, or the encoding lacks a letter.
            return point.encode(words[:length]).data
    return at_rest(point)


def _raw_range(point: Point) -> Quantity:
    """The plausible values in the device's own steps. If the type cannot show them, the middle of what it can."""
    layout, wanted = point.layout, plausible(point.name, point.unit)
    step = float(point.scale) * 10.0 ** (power_of_ten(point.scale_from) if point.scale_from else 0)
    low, high = sorted((end - float(point.offset)) / step for end in (wanted.low, wanted.high))
    rate, (least, most) = abs(wanted.rate / step), layout.bounds
    if not layout.is_float:
        missing = max(0.0, _FEWEST_STEPS - (high - low)) / 2
        low, high, rate = low - missing, high + missing, rate and max(rate, 0.2)
    if low < least < high <= most and high - least >= _FEWEST_STEPS / 2:
        low = least
    if not least <= low <= high <= most:
        low, high = (0, most) if most < 2 * _FEWEST_STEPS else (most * 0.25, most * 0.75)
    return Quantity(low, high, rate)


def _packed(layout: Layout, raw: float) -> bytes:
    return layout.pack([raw if layout.is_float else round(raw)])


def _number(point: Point, chance: float) -> Motion:
    layout, raw, marks = point.layout, _raw_range(point), point.invalid
    middle, swing = (raw.low + raw.high) / 2, (raw.high - raw.low) / 2
    speed = 2 * math.pi / (20 + 20 * chance)
    # A float has four digits, as a meter's has. A total has more, or it would seem to stand still.
    digits = 3 - math.floor(math.log10(max(abs(raw.low), abs(raw.high), 1e-30)))

    def value(seconds: float) -> float:
        if raw.rate:
            return round(raw.low + 2 * swing * chance + raw.rate * seconds, digits + 3) % layout.bounds[1]
        return round(middle + swing * math.sin(speed * seconds + 1000 * chance), digits)

    if not marks:
        return lambda seconds: _packed(layout, value(seconds))
    usable = (_packed(layout, each) for each in (middle, raw.low, raw.high, 0, 1))
    spare = next((each for each in usable if not marks.match(each)), at_rest(point))
    return lambda seconds: spare if marks.match(data := _packed(layout, value(seconds))) else data
