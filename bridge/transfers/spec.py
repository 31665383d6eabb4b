"""The settings of transfers, with both ends resolved."""

from fractions import Fraction

import attrs

from bridge.devices.base import Place
from bridge.devices.mapping import RangeKeys, RangeMap
from bridge.handshakes.spec import HandshakeSpec
from bridge.points.spec import staleness
from bridge.values.points import Point
from bridge.values.states import is_number
from protocols.model import Read
from protocols.options import boolean, choice, key, listed, number, period, text

USUAL_REFRESH = 10.0  # A user who sets a longer one may be protecting a register that wears out, such as one in EEPROM.
Preset = Fraction | str  # A text is the word of a state, which is looked up once the row's points are known.


def _preset(value: object) -> Preset:
    if str(value).strip().lower() in ("true", "false"):
        return Fraction(boolean(value))
    return text(value) if isinstance(value, str) and not is_number(value) else number(value)


def _presets(value: object) -> tuple[Preset, ...]:
    """In one text, numbers are parted by spaces. A word may have spaces, so a list with words is parted by `;`."""
    if not isinstance(value, str):
        return listed(_preset)(value)
    presets = tuple(map(_preset, value.split()))
    if any(isinstance(each, str) for each in presets):
        return tuple(map(_preset, value.split(";")))
    return presets


def without_labels(point: Point) -> Point:
    """The point without its name, unit, comment and states, which have no effect on the wire."""
    factor = point.scale_from and without_labels(point.scale_from)
    return attrs.evolve(point, name="", unit="", comment="", states=None, scale_from=factor)


@attrs.frozen
class TransferKeys(RangeKeys):
    to: str = key(text, hint='to = "plc:D1000"')
    every: float = key(period, 1.0)
    write: str = key(choice("always", "on_change"), "always")
    refresh: float = key(period, USUAL_REFRESH)
    on_fail: str | None = key(choice("hold", "zero", "preset"), None)
    preset: tuple[Preset, ...] = key(_presets, ())
    on_plc_stop: str = key(choice("copy", "fail"), "copy")
    on_exit: str = key(choice("hold", "zero", "preset"), "hold")
    status: str | None = key(text, None)
    stale_after: float | None = key(period, None)
    heartbeat: str | None = key(text, None)
    trigger: str | None = key(text, None)
    done: str | None = key(text, None)
    failed: str | None = key(text, None)


@attrs.frozen(cache_hash=True)
class TransferSpec(RangeMap):
    keys: TransferKeys
    status: Place | None
    heartbeat: Place | None
    fallback: bytes | None  # It is written when the source fails. With None, the target keeps its last values.
    on_exit: bytes | None
    is_part: bool = False  # The row is one of those that a block or a group expands to.
    padding: int = 0  # In a block, this many zero bits follow the target.
    may_read_target: bool = False  # The target may be read, to learn without a write that it still answers.
    handshake: HandshakeSpec | None = (
        None  # With this, the row is copied for each rise of a trigger, and is in no poll.
    )
    reads_mode: bool = False  # It needs its source's mode, which that PLC tells only when it is asked.

    @property
    def name(self) -> str:
        if self.keys.name and self.is_part:
            return f"{self.keys.name}: {(self.target if self.target.point else self.source).text}"
        return self.keys.name or f"{self.source.text} -> {self.target.text}"

    @property
    def read(self) -> Read:
        return self.source.read(self.count * self.source_width, atom=self.source_atom)

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.read, *self.also_read

    @property
    def cycle(self) -> tuple[str, float]:
        """Equal for the transfers that are read together, and whose writes may go together."""
        return self.source.name, self.keys.every

    @property
    def target_size(self) -> int:
        return self.target_extent + self.padding

    @property
    def scaled_target(self) -> Point | None:
        """The target's point, if it has a scale factor. It is then given a value to encode, and not finished bits."""
        point = self.target.point
        return point if point and point.scale_from else None

    def padded(self, data: bytes) -> bytes:
        return data + bytes(self.padding // 8)

    @property
    def stale_after(self) -> float:
        return self.keys.stale_after or staleness(self.keys.every)

    @property
    def places(self) -> list[Place]:
        return [place for place in (self.source, self.target, self.status, self.heartbeat) if place]
