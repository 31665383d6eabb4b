"""Which accesses serve a read or a write of a PLC. FEnet and Cnet each frame them in their own way."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import attrs

from protocols import bits
from protocols.adapter import Driver, Exchange, Notation, Steps
from protocols.model import Area, Cause, Fault, Native, Read, Write
from protocols.options import choice, key
from protocols.switching import Effect
from protocols.xgt import blocks, bodies, names, requests
from protocols.xgt.addresses import XgtNotation
from protocols.xgt.blocks import MAX_BLOCKS, Blocks
from protocols.xgt.bodies import CONTINUOUS, READ, TYPE_OF_WIDTH, WRITE, Access, Block, RequestRefused
from protocols.xgt.families import AREAS, CONTACTS, FAMILIES

_CPU_HINT = 'cpu = "xgk" (or xgb, xec, xgi, xgr): the same digits mean other bits on an XGB, so it cannot be guessed'


def access_of(message: Native) -> Access | None:
    try:
        return bodies.decode(message.body) if bits.to_int(message.body[:2]) in (READ, WRITE) else None
    except RequestRefused:
        return None


@attrs.frozen
class PlcDriver(Driver):
    cpu: str = key(choice(*FAMILIES), hint=_CPU_HINT, shared=True)

    reads_freely: ClassVar[bool] = True
    guesses: ClassVar = tuple[dict[str, object], ...](
        {"cpu": name, "max_read": 256, "max_write": 256} for name in FAMILIES
    )

    @abstractmethod
    def writing(self, access: Access) -> Exchange: ...

    @abstractmethod
    def gathering(self, access: Access, asked: Blocks, reads: Sequence[Read]) -> Exchange: ...

    def fits(self, access: Access) -> bool:
        """Whether an individual access fits one frame, and its reply does too."""
        return True

    def room(self, area: Area, end: int) -> int:
        """The most bits that a continuous write may carry, if it ends before the bit `end`."""
        return self.limit(area, True)

    @property
    def notation(self) -> Notation:
        return XgtNotation(FAMILIES[self.cpu])

    def write(self, write: Write) -> Steps:
        """Write whole bytes by continuous accesses, and the `loose` bits around them by individual accesses."""
        area, value = write.area, bits.to_int(write.data)
        mask = bits.ones(write.size) if write.mask is None else write.mask
        whole: list[tuple[int, int]] = []
        loose: list[int] = []
        for at, size in bits.runs(mask):
            head = min(-(write.start + at) % 8, size) if area.grain > 1 else size
            middle = (size - head) // 8 * 8
            whole.append((at + head, middle))
            loose += [*range(at, at + head), *range(at + head + middle, at + size)]
        # If all the bits fit one frame they go individually, so that the PLC sees them change together.
        if loose and mask.bit_count() <= MAX_BLOCKS:
            whole, loose = [], [at for at in range(write.size) if mask >> at & 1]
        if loose and area.name in CONTACTS:
            return Fault(Cause.VALUE, f"a bit of a {area.name} word cannot be written: %{area.name}X is the contact")
        family = FAMILIES[self.cpu]
        each = [Block(names.bit_name(area, write.start + at, family), 1, bytes([value >> at & 1])) for at in loose]
        chunks = [
            chunk for run in whole for chunk in bits.chunks(*run, self.room(area, write.start + write.size), write.atom)
        ]
        frames = list(self._in_frames(each))
        after: list[Access] = []
        if loose and len(frames) + len(chunks) > 1:
            # Bits that turn off go first, so that forward and reverse are never on together.
            off, on = ([block for block in each if block.data[0] == state] for state in (0, 1))
            if chunks:
                frames, after = list(self._in_frames(off)), list(self._in_frames(on))
                chunks.sort(key=lambda chunk: Effect.of(bits.ones(chunk[1]), value >> chunk[0]))
            else:
                frames = list(self._in_frames(off + on))
        for access in frames:
            yield self.writing(access)
        for at, size in chunks:
            block = Block(names.byte_name(area, write.start + at), size // 8, bits.to_bytes(value >> at, size))
            yield self.writing(Access(WRITE, CONTINUOUS, (block,)))
        for access in after:
            yield self.writing(access)
        return b""

    def _in_frames(self, loose: list[Block]) -> Iterator[Access]:
        while loose:
            fewer = (Access(WRITE, TYPE_OF_WIDTH[1], tuple(loose[:count])) for count in range(MAX_BLOCKS, 0, -1))
            access = next(filter(self.fits, fewer))
            yield access
            loose = loose[len(access.blocks) :]

    def gather(self, reads: Sequence[Read]) -> Exchange | None:
        found = blocks.for_reads(reads, FAMILIES[self.cpu])
        if not found or (self.max_read and len(found.names) * found.width > self.max_read * 16):
            return None
        access = Access(READ, TYPE_OF_WIDTH[found.width], tuple(Block(name, found.size) for name in found.names))
        return self.gathering(access, found, tuple(reads)) if self.fits(access) else None

    def scatter(self, writes: Sequence[Write]) -> Exchange | None:
        found = blocks.for_writes(writes, FAMILIES[self.cpu])
        if not found or (self.max_write and len(found.names) * found.width > self.max_write * 16):
            return None
        pairs = zip(found.names, found.values(writes), strict=True)
        access = Access(WRITE, TYPE_OF_WIDTH[found.width], tuple(Block(name, found.size, each) for name, each in pairs))
        return self.writing(access) if self.fits(access) else None

    def operations(self, message: Native) -> Sequence[Read | Write]:
        try:
            return requests.operations(access, FAMILIES[self.cpu]) if (access := access_of(message)) else ()
        except RequestRefused:
            return ()

    def probe(self) -> Read:
        return Read(AREAS["M"], 0, 16)
