"""One route at work: it maps a range on its server to a range on its device, and converts the values."""

import time
from fractions import Fraction
from functools import partial

import attrs

from bridge.devices.base import Device
from bridge.devices.writes import WritePart
from bridge.routing.spec import RouteSpec
from bridge.steps import Step, constant, then
from bridge.values.conversion import Conversion
from protocols import bits
from protocols.model import Cause, Fault, Read, Result, Write

READ_ONLY = Fault(Cause.READ_ONLY, "the route is read-only")


def _only_part(conversion: Conversion) -> Fault:
    return Fault(Cause.VALUE, f"the write covers only part of one {conversion.target.kind} value")


class Padding(Device):
    """The words that align a block's values: they read 0, and what is written to them is dropped."""

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        return constant(bits.to_bytes(0, read.size))

    def writer(self, unit: int | None, write: Write) -> Step:
        return constant(b"")


_PADDING = Padding()


class Route:
    """`start` and `end` are bit offsets in the server's area.

    `end` is 0 for a whole-unit route, which passes every address on unchanged.
    """

    __slots__ = ("clamped", "device", "end", "raw", "seen", "spec", "start", "watched")

    def __init__(self, spec: RouteSpec, device: Device, *, watched: bool) -> None:
        """`watched` says that a status page shows the values last seen, so reads must record them."""
        self.watched = watched
        self.spec = spec
        self.device = _PADDING if spec.is_padding else device
        self.start = spec.target.address.start if spec.target.address else 0
        self.end = self.start + spec.count * spec.target_width if spec.target.address else 0
        self.clamped = 0
        self.seen: tuple[float, Read, bytes] | None = None  # The last read: its time, its server range and its data.
        self.raw = b""  # If the route converts, this is the device's data from which `seen` was made.

    def source_of(self, start: int, size: int) -> Read:
        """The read on the device that serves a range on the server. It is widened to whole values."""
        spec, offset = self.spec, start - self.start
        if not spec.conversion:
            return spec.source.read(size, offset)
        offset, size = bits.widen(offset, size, spec.target_width)
        old, new = spec.source_width, spec.target_width
        return spec.source.read(size // new * old, offset // new * old, atom=spec.source_atom)

    def sources(self, served: Read) -> tuple[Read, ...]:
        """Every read that a served range needs: its data, and then any scale factor."""
        return (self.source_of(served.start, served.size), *self.spec.also_read) if self.end else (served,)

    def present(self, served: Read, data: bytes) -> Result:
        """Convert the data that was read for `sources` into the data of the served range."""
        if conversion := self.spec.conversion:
            result, clamped = conversion.forward(data, keeps_nan=True)
            self.clamped += clamped
            if isinstance(result, Fault):
                return result
            skipped = (served.start - self.start) % conversion.target.size
            self.raw = data
            self.seen = (
                time.time(),
                Read(served.area, served.start - skipped, conversion.target.width or len(result) * 8),
                result,
            )
            return bits.take(result, skipped, served.size)
        self.seen = time.time(), served, data
        return data

    def reader(self, unit: int | None, served: Read) -> Step:
        source = self.source_of(served.start, served.size) if self.end else served
        step = self.device.reader(unit, source, self.spec.keys.max_age)
        return then(step, partial(self.present, served)) if self.spec.conversion or self.watched else step

    def part(self, unit: int | None, write: Write) -> WritePart | Fault:
        """Prepare a write that lies within this route. It is checked as far as it can be without its scale factor."""
        source, conversion = self.spec.source, self.spec.conversion
        if source.point and conversion and conversion.exponent and not self.spec.read_only:
            if (write.start, write.size, write.mask) != (self.start, conversion.target.size, None):
                return _only_part(conversion)

            def make(factor: Fraction) -> Write | Fault:
                return self.translate(write, conversion.times(factor))

            return WritePart(self.device, unit, make, source.point, value=write.data)
        translated = self.translate(write, conversion)
        if isinstance(translated, Fault):
            return translated
        if self.spec.is_padding:
            return WritePart(self.device, unit, translated)
        is_bits = translated.size == 1 or translated.area.grain == 1 or bool(self.end and source.at.is_bit)
        return WritePart(self.device, unit, translated, source.point, is_bits and not source.point)

    def translate(self, write: Write, conversion: Conversion | None) -> Write | Fault:
        """Convert a write that lies within this route into the write that the device must get."""
        spec, offset = self.spec, write.start - self.start
        if spec.read_only:
            return READ_ONLY
        if not self.end:
            return write
        if not conversion or (conversion.keeps_bytes and conversion.takes_any_word):
            return attrs.evolve(write, area=spec.source.at.area, start=spec.source.at.start + offset)
        first, size = bits.widen(offset, write.size, spec.target_width)
        mask = (bits.ones(write.size) if write.mask is None else write.mask) << offset - first
        data = bits.to_bytes(bits.to_int(write.data) << offset - first, size)
        source = self.source_of(write.start, write.size)
        source_mask = None
        if mask != bits.ones(size):
            if not conversion.takes_any_word:
                return _only_part(conversion)
            # Only some bits are written, so the mask must be put in the device's byte order, as the data is.
            plain_mask = conversion.target.reorder(bits.to_bytes(mask, size))
            source_mask = bits.to_int(conversion.source.reorder(plain_mask))
        result = conversion.backward(data)
        if isinstance(result, Fault):
            return result
        return Write(source.area, source.start, source.size, result, source.atom, source_mask, write.single)
