"""The bridge as a MELSEC PLC's client."""

import struct
from collections.abc import Generator, Sequence
from functools import partial
from typing import ClassVar

import attrs

from protocols import bits
from protocols.adapter import ClientCodec, Driver, Exchange, Identity, Notation, Steps
from protocols.melsec import devices, frames, scattered
from protocols.melsec.addresses import MelsecNotation
from protocols.melsec.client import MelsecClient, bits_of, data_of
from protocols.melsec.devices import AREAS, BY_AREA, CPU_HINT, DIALECT, FAMILIES, MAX_RANDOM_READS, MAX_WORDS, POINTS
from protocols.model import Area, Cause, Fault, Native, Read, Result, Write
from protocols.options import choice, duration, integer, key
from protocols.switching import Effect

_TIMER_STEP = 0.25
# An FX5-ENET module takes no more than these. The CPU's own port would take the usual numbers.
_FX5_RANDOM_READS, _FX5_WRITTEN_WORDS = 123, 949
_STATES = {0: "run", 2: "stop", 3: "pause"}
_CPU_TYPE = struct.pack("<HH", frames.CPU_TYPE, 0)
_PAST_THE_END = Fault(Cause.ADDRESS, "the range runs past the last device number that a frame can carry")


def _timer(value: object) -> float:
    seconds = duration(value)
    if seconds % _TIMER_STEP or seconds > 0xFFFF * _TIMER_STEP:
        raise ValueError(f'{value!r} is not a multiple of 250ms up to 16383s; write it like "250ms" or "4s"')
    return seconds


def _in_words(area: Area, start: int, size: int) -> bool:
    """Word units are four times as compact, but on a bit device they serve only where they cover no other point."""
    return area.grain == 16 or not ((start | size) % 16 or BY_AREA[area].is_contact)


def _head(command: int, area: Area, start: int, size: int, *, in_words: bool) -> bytes:
    units, count = (frames.WORDS, size // 16) if in_words else (frames.BITS, size)
    field = frames.device_field(BY_AREA[area], start // area.grain)
    return struct.pack("<HH4sH", command, units, field, count)


def _writing(area: Area, start: int, size: int, value: int) -> Exchange:
    in_words, data = _in_words(area, start, size), bits.to_bytes(value, size)
    head = _head(frames.WRITE, area, start, size, in_words=in_words)
    return Exchange(head + (data if in_words else frames.pack_bits(data, size)), scattered.acknowledged, 2, writes=True)


@attrs.frozen
class MelsecDriver(Driver):
    cpu: str = key(choice(*FAMILIES), hint=CPU_HINT, shared=True)
    frame: str = key(choice("3e", "4e"), "3e", shared=True)
    network: int = key(integer(0, 0xFF), 0, shared=True)
    station: int = key(integer(0, 0xFF), 0xFF, shared=True)
    module: int = key(integer(0, 0xFFFF), 0x03FF, shared=True)
    drop: int = key(integer(0, 0xFF), 0, shared=True)
    timer: float = key(_timer, 4.0, shared=True)

    reads_freely: ClassVar[bool] = True
    one_at_a_time: ClassVar[bool] = True

    @property
    def notation(self) -> Notation:
        return MelsecNotation(FAMILIES[self.cpu])

    @property
    def numbered(self) -> bool:
        return self.frame == "4e"

    @property
    def reconnects_on_timeout(self) -> bool:
        return not self.numbered

    @property
    def new_port_each_request(self) -> bool:
        return not self.numbered

    @property
    def route(self) -> bytes:
        return frames.route(self.network, self.station, self.module, self.drop)

    def codec(self) -> ClientCodec:
        return MelsecClient(self.route, round(self.timer / _TIMER_STEP), numbered=self.numbered)

    def capacity(self, area: Area, writing: bool) -> int:
        if area.grain == 1:
            return FAMILIES[self.cpu].max_bits
        return (_FX5_WRITTEN_WORDS if writing and self.cpu == "fx5" else MAX_WORDS) * 16

    def wire_size(self, body_size: int) -> int:
        return (frames.HEADER_4E if self.numbered else frames.HEADER_3E) + body_size

    def read(self, read: Read) -> Exchange:
        if read.start // read.area.grain >= POINTS:
            # The number does not fit its field. Point 0 of no device is asked for instead, which every PLC refuses.
            return Exchange(struct.pack("<HHIH", frames.READ, frames.WORDS, 0, 1), lambda body: _PAST_THE_END, 11)
        in_words = _in_words(read.area, read.start, read.size)
        body = _head(frames.READ, read.area, read.start, read.size, in_words=in_words)
        if in_words:
            return Exchange(body, partial(data_of, read.size // 8), 2 + read.size // 8)
        return Exchange(body, partial(bits_of, read.size), 2 + (read.size + 1) // 2)

    def write(self, write: Write) -> Steps:
        if write.start + write.size > write.area.size:
            return _PAST_THE_END
        mask = bits.ones(write.size) if write.mask is None else write.mask
        if write.area.grain == 1:
            return (yield from self._write_points(write, mask))
        return (yield from self._write_words(write, mask))

    def _write_points(self, write: Write, mask: int) -> Steps:
        """Only the points in `mask` are sent, so a bit device is never read first."""
        value, limit = bits.to_int(write.data), self.limit(write.area, True)
        parts = [part for run in bits.runs(mask) for part in bits.chunks(*run, limit, write.atom)]
        if len(parts) > 1:
            if mask.bit_count() <= limit and (together := scattered.scatter_bits(scattered.points_of(write))):
                yield together
                return b""
            # Parts that turn bits off go first, so that forward and reverse are not on together.
            parts.sort(key=lambda part: Effect.of(bits.ones(part[1]), value >> part[0]))
        for at, size in parts:
            yield _writing(write.area, write.start + at, size, value >> at)
        return b""

    def _write_words(self, write: Write, mask: int) -> Steps:
        """A word device has no bit units. A word that changes only in part is read, changed and written."""
        area, first = write.area, write.start - write.start % 16
        mask, value = mask << write.start - first, bits.to_int(write.data) << write.start - first
        touched = 0
        for run in bits.runs(mask):
            at, size = bits.widen(*run, 16)
            touched |= bits.ones(size) << at
        limit, atom = self.limit(area, True), max(write.atom, 16)
        for at, size in (part for run in bits.runs(touched) for part in bits.chunks(*run, limit, atom)):
            kept = ~mask >> at & bits.ones(size)
            new = value >> at & ~kept
            for offset in range(0, size, 16) if kept else ():
                if kept >> offset & 0xFFFF:
                    old = yield self.read(Read(area, first + at + offset, 16))
                    new |= bits.to_int(old) << offset & kept
            yield _writing(area, first + at, size, new)
        return b""

    def gather(self, reads: Sequence[Read]) -> Exchange | None:
        if any(read.start + read.size > read.area.size for read in reads):
            return None
        return scattered.gather(reads, _FX5_RANDOM_READS if self.cpu == "fx5" else MAX_RANDOM_READS, self.max_read)

    def scatter(self, writes: Sequence[Write]) -> Exchange | None:
        if any(write.start + write.size > write.area.size for write in writes):
            return None
        return scattered.scatter(writes, self.max_write)

    def probe(self) -> Read:
        return Read(AREAS["SD"], 0, 16)  # A project can give D or M no points at all, but SD is always there.

    @property
    def mode_read(self) -> Read:
        return devices.STATE

    def mode_of(self, data: bytes) -> str:
        """In PAUSE the program stands still too, so only RUN counts as running."""
        return "stop" if data[0] & 0x0F else "run"

    def native(self, message: Native) -> Exchange | Fault:
        """Only what `identify` asks is passed, so that no client can send a remote RUN, STOP or reset."""
        if message.body == _CPU_TYPE:
            return Exchange(message.body, partial(data_of, 18), 20)
        state = self.read(devices.STATE)
        return state if message.body == state.body else super().native(message)

    def identify(self) -> Generator[Native, Result, Identity | Fault]:
        # The built-in ports of Q and L refuse to tell their type, so a read comes first.
        state = yield Native(DIALECT, self.read(devices.STATE).body, writes=False)
        if isinstance(state, Fault) and not state.is_refusal:
            return state
        model = yield Native(DIALECT, _CPU_TYPE, writes=False)
        if isinstance(state, Fault) and isinstance(model, Fault):
            return state
        if isinstance(model, Fault):
            found = [("model", f"not told: {model.detail}")]
        else:
            name = "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in model[:16].rstrip(b" \0"))
            found = [("model", name), ("CPU type", f"{bits.to_int(model[16:]):04X}")]
        if isinstance(state, Fault):
            return [*found, ("state", f"not told: {state.detail}")]
        return [*found, ("state", _STATES.get(state[0] & 0x0F, f"SD203 is {bits.to_int(state):04X}"))]
