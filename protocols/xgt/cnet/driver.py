"""The bridge as a Cnet master."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import attrs

from protocols import bits
from protocols.adapter import ClientCodec, Exchange, Reply
from protocols.model import Area, Cause, Fault, Native, Read, Result, Trouble
from protocols.options import boolean, key
from protocols.xgt import bodies, names, requests
from protocols.xgt.blocks import MAX_BLOCKS, Blocks
from protocols.xgt.bodies import CONTINUOUS, READ, Access, Block, RequestRefused
from protocols.xgt.cnet import errors, frames
from protocols.xgt.cnet.fields import MAX_BYTES, CnetCommand, from_text
from protocols.xgt.cnet.frames import ACK, ENQ, LONGEST
from protocols.xgt.families import AREAS, FAMILIES
from protocols.xgt.plc import PlcDriver, access_of

_LONGEST_NAME = 12  # Only an XGB takes 16 characters.
_MOST_WRITTEN = 59 * 16  # Even with a short name, a write of 60 words would exceed the longest frame.
_REQUESTS = Trouble("framing", "another master sends requests here; a line takes one, or make this a [server]")
Finish = Callable[[Sequence[bytes]], bytes]


def _parse(head: bytes, command: CnetCommand, finish: Finish, reply: bytes) -> Result:
    """`reply` is ACK or NAK, then the body. Its letter must have the case that was sent, or no BCC may be checked."""
    text = reply[4:].decode("ascii")
    if reply[1:2] == head[:1] and reply[2:4].upper() == head[1:]:
        if reply[0] == ACK and (values := command.values(text)) is not None:
            return finish(values)
        if reply[0] != ACK and len(text) == 4 and (code := from_text(text, 2)):
            return errors.fault_of(bits.to_int(code))
    return Fault(Cause.BAD_REPLY, f"the reply {reply[1:25].decode('ascii')} does not fit the request")


class CnetClient(ClientCodec):
    def __init__(self) -> None:
        self.framer = frames.CnetFramer()

    def encode(self, unit: int, exchange: Exchange) -> tuple[Hashable, bytes]:
        return unit, frames.wrap(ENQ, unit, exchange.body)

    def decode(self, frame: bytes) -> Reply:
        if frame[0] == ENQ:
            return Reply(None, None, frame, _REQUESTS)
        station, body = frames.unwrap(frame)
        return Reply(station, station, frame[:1] + body)


@attrs.frozen
class CnetDriver(PlcDriver):
    bcc: bool = key(boolean, True)

    @property
    def numbered(self) -> bool:
        return False

    def codec(self) -> ClientCodec:
        return CnetClient()

    def wire_size(self, body_size: int) -> int:
        return frames.size(body_size, bcc=self.bcc)

    def capacity(self, area: Area, writing: bool) -> int:
        return MAX_BLOCKS if area.grain == 1 else _MOST_WRITTEN if writing else MAX_BYTES * 8

    def room(self, area: Area, end: int) -> int:
        name = len(names.byte_name(area, end - 1))  # No earlier address has a longer name, whether by byte or by word.
        return min(self.limit(area, True), (LONGEST - self.wire_size(7 + name)) // 4 * 16)

    def fits(self, access: Access) -> bool:
        command = CnetCommand.of(access)
        return self.wire_size(3 + max(len(command.fields), command.reply_size)) <= LONGEST

    def _exchange(self, access: Access, finish: Finish) -> Exchange:
        command = CnetCommand.of(access)
        head = (command.name[0].lower() if self.bcc else command.name[0]) + command.name[1:]
        parse = partial(_parse, head.encode(), command, finish)
        return Exchange((head + command.fields).encode(), parse, 3 + command.reply_size, command.writes)

    def read(self, read: Read) -> Exchange:
        if read.area.grain == 1 and (contacts := self.gather([read])):
            return contacts
        start, size = bits.widen(read.start, read.size, 16)
        if size > self.limit(read.area, False):
            start, size = read.start, read.size
        access = Access(READ, CONTINUOUS, (Block(names.byte_name(read.area, start), size // 8),))
        return self._exchange(access, lambda values: bits.take(values[0], read.start - start, read.size))

    def writing(self, access: Access) -> Exchange:
        return self._exchange(access, b"".join)

    def gathering(self, access: Access, asked: Blocks, reads: Sequence[Read]) -> Exchange:
        return self._exchange(access, lambda values: asked.data(reads, list(values)))

    def native(self, message: Native) -> Exchange | Fault:
        if not (asked := access_of(message)):
            return requests.refusal(0x78)
        try:
            access = attrs.evolve(asked, blocks=tuple(self._flat(asked, block) for block in asked.blocks))
        except RequestRefused as error:
            return requests.refusal(error.code)
        if access.size > self.limit(AREAS["M"], message.writes) or not self.fits(access):
            return requests.refusal(0x05)
        return self._exchange(access, partial(bodies.reply, access))

    def _flat(self, access: Access, block: Block) -> Block:
        """Under a name that Cnet can carry: short, and with no dots. Raises RequestRefused."""
        family = FAMILIES[self.cpu]
        (place,) = requests.operations(attrs.evolve(access, blocks=(block,)), family)
        if access.kind == CONTINUOUS:
            return attrs.evolve(block, name=names.byte_name(place.area, place.start))
        if len(block.name) <= _LONGEST_NAME and block.name[1:].isalnum():
            return block
        return attrs.evolve(block, name=names.unit_name(place.area, place.start, place.size, family))
