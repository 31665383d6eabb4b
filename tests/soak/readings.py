"""Points whose scale factor changes together with their value, and the judge of what the bridge makes of them.

A raw value has five digits that tell its device, its point and its step. So a number shows by its digits which reading
it came from, and by its size which factor it was given.
"""

import math
import struct
from collections import deque
from time import monotonic

from tests.soak.checker import PATIENCE
from tests.soak.layout import DEVICES, READINGS

# Seconds for which a value and its factor stand. If they changed during every try of a slow read, it must fail.
STEP = 2.0
# All that SunSpec allows. A factor that came back within one slow read would hide its change from any reader.
_EXPONENTS = range(-10, 11)


def reading(name, point, step):
    """The raw value, and the power of ten."""
    place = list(DEVICES).index(name) * len(READINGS) + list(READINGS).index(point)
    raw = 10_000 + (step * len(DEVICES) * len(READINGS) + place) % 50_000
    return raw, _EXPONENTS[(step + place) % len(_EXPONENTS)]


def floats(words, low_word_first):
    order = "<" if low_word_first else ">"
    return struct.unpack(f"{order}{len(words) // 2}f", struct.pack(f"{order}{len(words)}H", *words))


class Readings:
    def __init__(self, checker):
        self._checker = checker
        self._steps = deque([(-math.inf, 0)])  # since when, and which; all devices step together

    @property
    def step(self):
        return self._steps[-1][1]

    def advance(self):
        """Whether a new step has begun."""
        now = monotonic()
        if now - self._steps[-1][0] < STEP:
            return False
        self._steps.append((now, self.step + 1))
        while self._steps[1][0] < now - 2 * PATIENCE:
            self._steps.popleft()
        return True

    def _held(self, name, point, since, until):
        for began, step in reversed(self._steps):
            if began <= until:
                yield reading(name, point, step)
            if began <= since:
                return

    def judge(self, name, point, value, way, since, until=math.inf):
        """The value must be one that the point had between the two times. `way` says how it came."""
        held = list(self._held(name, point, since, until))
        if any(_is_scaled(value, raw, power) for raw, power in held):
            return
        has_its_digits = any(_is_scaled(value, raw, power) for raw, _ in held for power in _EXPONENTS)
        verdict = "wrong scale factors" if has_its_digits else f"wrong {way} points"
        self._checker.convict(verdict, f"{value} was {way} for {name}:{point}, which held {held[:4]}")


def _is_scaled(value, raw, power):
    return math.isclose(value, raw * 10.0**power, rel_tol=1e-6)  # as near as an f32 comes
