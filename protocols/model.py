"""The neutral model in which adapters meet.

Every position and size is in bits. Data is packed from the lowest bit of the first byte, so a word is little-endian
and bit 3 of word 10 is bit 163, whatever the byte order on a wire.
"""

import enum

import attrs


@attrs.frozen(eq=False)
class Area:
    """One memory of a device. Areas are compared by identity: an adapter makes each of its own once."""

    name: str
    size: int
    grain: int  # A device reads at least this many bits: 1 for coils, 16 for registers.
    high_word_first: bool = False
    overlaid: bool = False  # A device may show the same memory through another area too.


@attrs.frozen
class Address:
    area: Area
    start: int
    is_bit: bool = False


@attrs.frozen(cache_hash=True)
class Read:
    area: Area
    start: int
    size: int
    atom: int = 1  # This is the size of one value. A request is split only at multiples of it.

    def overlaps(self, other: "Read | Write") -> bool:
        return (
            self.area is other.area and self.start < other.start + other.size and other.start < self.start + self.size
        )


@attrs.frozen
class Write:
    area: Area
    start: int
    size: int
    data: bytes
    atom: int = 1
    mask: int | None = None  # the bits to change; None for all
    single: bool | None = None  # whether the client used a write-one function, where its protocol has both


@attrs.frozen
class Native:
    """A message that is passed on unchanged, to a device of the same dialect (family of protocols)."""

    dialect: str
    body: bytes
    writes: bool = True  # A message that cannot be classified counts as a write.
    verbatim: bool = False  # Neither it nor its reply is checked against the function's usual shape.


class Cause(enum.Enum):
    FUNCTION = "function"
    READ_ONLY = "read_only"
    AREA = "area"
    ADDRESS = "address"
    VALUE = "value"
    DEVICE = "device"
    BUSY = "busy"
    EXPIRED = "expired"
    UNIT = "unit"
    TIMEOUT = "timeout"
    OFFLINE = "offline"
    BAD_REPLY = "bad_reply"
    UNANSWERED = "unanswered"  # no reply is due, as after a broadcast


@attrs.frozen
class Fault:
    """Why a request failed. Faults are values, handed to whoever waits for the result."""

    cause: Cause
    detail: str
    code: int | None = None  # the Modbus exception that a device gave

    @property
    def is_refusal(self) -> bool:
        """Whether a different request, such as a smaller one, could succeed."""
        return self.cause in (Cause.FUNCTION, Cause.ADDRESS, Cause.VALUE, Cause.DEVICE)


Result = bytes | Fault


@attrs.frozen
class Trouble:
    """Something wrong with the bytes on a link."""

    kind: str  # one of a few fixed words, for counting
    detail: str
    data: bytes = b""
    fatal: bool = False  # frame boundaries are lost, so a stream must be closed
    reply: bytes = b""  # what a server says before it closes


@attrs.frozen(eq=False)
class Request:
    """What a client asked of a server. With no operations and no fault, the adapter answers by itself."""

    unit: int | None
    body: bytes
    operations: tuple[Read | Write, ...] = ()
    fault: Fault | None = None
    native: Native | None = None  # what a whole-unit route passes on instead, if its device speaks the dialect
    broadcast: bool = False
    trouble: Trouble | None = None
    # This takes the place of `native` for a device that accepts even the requests which `fault` refuses.
    verbatim: Native | None = None
    unicast: bool = False  # Its unit is one station, even if that number is a broadcast in another protocol.
    # It reads a PLC's mode. If no route serves that read, the outcome is b"" and the codec answers from its `mode`.
    asks_mode: bool = False
    writes: bool = attrs.field(init=False)

    @writes.default
    def _writes(self) -> bool:
        message = self.verbatim or self.native
        return bool(message and message.writes) or any(isinstance(each, Write) for each in self.operations)


# The data of a request's reads, each padded to whole bytes; or a device's own reply; or a fault.
Outcome = bytes | Native | Fault


@attrs.frozen
class Notice:
    """What a device announced without being asked."""

    changed: tuple[Read, ...]
    values: tuple[Write, ...] = ()
    message: Native | None = None  # for the clients of whole-unit routes
    understood: bool = True  # If this is false, the frame is also counted as a stray one.
