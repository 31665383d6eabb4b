"""Scattered ranges in one frame: random read (0403) and random write (1402)."""

import struct
from collections.abc import Callable, Sequence
from functools import partial

from protocols import bits
from protocols.adapter import Exchange
from protocols.melsec import devices, frames
from protocols.melsec.client import data_of
from protocols.melsec.devices import BY_AREA, Device
from protocols.model import Area, Fault, Read, Result, Write

Word = tuple[Area, int]  # sixteen bits, by where they start
# Only in these devices is a double word sure to be two neighbouring words on every family.
_PAIRED = ("D", "R", "W", "SD", "SW")

acknowledged: Callable[[bytes], Result] = partial(data_of, 0)


def _words_of(span: Read | Write) -> list[Word]:
    start, size = bits.widen(span.start, span.size, 16)
    return [(span.area, at) for at in range(start, start + size, 16)]


def _field(word: Word) -> bytes:
    area, start = word
    return frames.device_field(BY_AREA[area], start // area.grain)


def _pair_up(words: Sequence[Word]) -> tuple[list[Word], list[Word]]:
    """The single words, and the first word of each double word. A double word takes less of a frame than two words."""
    singles: list[Word] = []
    doubles: list[Word] = []
    for area, start in words:
        if singles and singles[-1] == (area, start - 16) and area.name in _PAIRED:
            doubles.append(singles.pop())
        else:
            singles.append((area, start))
    return singles, doubles


def _parse(size: int, cuts: list[tuple[list[int], int, int]], body: bytes) -> Result:
    """Each cut makes one read's data: where its words lie in the reply, and its start and size within those."""
    data = data_of(size, body)
    if isinstance(data, Fault):
        return data
    return b"".join(bits.take(b"".join([data[at : at + 2] for at in places]), *span) for places, *span in cuts)


def gather(reads: Sequence[Read], most_points: int, most_words: int | None) -> Exchange | None:
    """A random read has only word units, so bits are cut out of the words that hold them."""
    if any(BY_AREA[read.area].is_contact or read.size > most_points * 32 for read in reads):
        return None
    of_reads = [_words_of(read) for read in reads]
    words = list(dict.fromkeys(word for each in of_reads for word in each))
    singles, doubles = _pair_up(words)
    if len(singles) + len(doubles) > most_points or (most_words and len(words) > most_words):
        return None
    replied = [*singles, *((area, at) for area, start in doubles for at in (start, start + 16))]
    place = {word: 2 * number for number, word in enumerate(replied)}
    cuts = [([place[w] for w in each], read.start % 16, read.size) for read, each in zip(reads, of_reads, strict=True)]
    head = struct.pack("<HHBB", frames.RANDOM_READ, frames.WORDS, len(singles), len(doubles))
    size = 2 * len(words)
    return Exchange(head + b"".join(map(_field, singles + doubles)), partial(_parse, size, cuts), 2 + size)


def scatter(writes: Sequence[Write], most_words: int | None) -> Exchange | None:
    """One frame holds whole words or single bits, never both. A bit of a word device fits neither."""
    if most_words and sum(write.size for write in writes) > most_words * 16:
        return None
    if not any((write.start | write.size) % 16 or BY_AREA[write.area].is_contact for write in writes):
        return _scatter_words(writes)
    if all(write.area.grain == 1 for write in writes):
        return scatter_bits([point for write in writes for point in points_of(write)])
    return None


def _scatter_words(writes: Sequence[Write]) -> Exchange | None:
    values = {word: each.data[2 * at : 2 * at + 2] for each in writes for at, word in enumerate(_words_of(each))}
    singles, doubles = _pair_up(list(values))
    if len(singles) * devices.WORD_SHARE + len(doubles) * devices.DOUBLE_SHARE > devices.RANDOM_WRITE_ROOM:
        return None
    fields = [_field(word) + values[word] for word in singles]
    fields += [_field((area, at)) + values[area, at] + values[area, at + 16] for area, at in doubles]
    head = struct.pack("<HHBB", frames.RANDOM_WRITE, frames.WORDS, len(singles), len(doubles))
    return Exchange(head + b"".join(fields), acknowledged, 2, writes=True)


def points_of(write: Write) -> list[tuple[Device, int, int]]:
    """The device, number and state of each point that a write to a bit device changes."""
    device, value = BY_AREA[write.area], bits.to_int(write.data)
    changed = (at for at in range(write.size) if write.mask is None or write.mask >> at & 1)
    return [(device, write.start + at, value >> at & 1) for at in changed]


def scatter_bits(points: Sequence[tuple[Device, int, int]]) -> Exchange | None:
    if len(points) > devices.MAX_RANDOM_BITS:
        return None
    fields = (frames.device_field(device, number) + bytes((state,)) for device, number, state in points)
    head = struct.pack("<HHB", frames.RANDOM_WRITE, frames.BITS, len(points))
    return Exchange(head + b"".join(fields), acknowledged, 2, writes=True)
