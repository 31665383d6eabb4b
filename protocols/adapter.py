"""The interface that a protocol implements. Nothing behind it does I/O: it takes bytes and returns values.

An `Adapter` names the two roles of a protocol. As a server, a `Face` holds its settings and makes a `ServerCodec` for
each connection. As a client, a `Driver` holds a device's settings, turns reads and writes into `Exchange`s, and makes a
`ClientCodec` for each connection. Each codec has a `Framer`, and both roles have a `Notation` for addresses.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import ClassVar

import attrs

from protocols.model import Address, Area, Cause, Fault, Native, Notice, Outcome, Read, Request, Result, Trouble, Write
from protocols.options import integer, key


class Notation(ABC):
    """How addresses are spelled."""

    @abstractmethod
    def parse(self, text: str) -> Address:
        """Raises a ValueError whose message says how to write the address."""

    @abstractmethod
    def format(self, address: Address) -> str:
        """A spelling that parses to the same address."""

    def writable(self, address: Address) -> bool:
        return True

    def is_system(self, address: Address) -> bool:
        """Whether the device keeps flags of its own there, which clients seldom mean to write."""
        return False

    def as_bit(self, text: str) -> Address | None:
        """The bit that a word's address also spells, if it does. It is taken wherever a bit is needed."""
        return None

    def named_size(self, text: str) -> int:
        """The size of the value that a word's address names, in bits."""
        return 16

    def bit_spellings(self, text: str) -> list[str]:
        """The bits that someone who wrote this word's address may have meant."""
        return [self.format(attrs.evolve(self.parse(text), is_bit=True))]


class Framer(ABC):
    """Cuts one connection's bytes into frames. `buffer` holds what is not yet a frame, and is bounded."""

    hears_pauses = False

    def __init__(self) -> None:
        self.buffer = b""

    @abstractmethod
    def feed(self, data: bytes) -> list[bytes | Trouble]: ...

    def pause(self) -> list[bytes | Trouble]:
        """The line has gone quiet. Called only if `hears_pauses`."""
        return []

    def flush(self) -> Trouble:
        """Discard the unfinished frame in `buffer`, and describe it."""
        data, self.buffer = self.buffer, b""
        return Trouble("partial", "a frame was cut short", data, fatal=True)


class ServerCodec(ABC):
    framer: Framer
    tells_mode: ClassVar[bool] = False  # If replies say RUN or STOP, the bridge sets `mode` before each `encode`.
    mode: str | None = None  # It is "stop", "error" or "debug" if the request reached a PLC in that mode.

    def wants_mode(self, request: Request) -> bool:
        """Whether the reply to this request will tell the mode. Learning it from some PLCs costs extra reads."""
        return self.tells_mode

    @abstractmethod
    def decode(self, frame: bytes) -> Request | None:
        """The request in a frame, or None if the frame is not a request."""

    @abstractmethod
    def encode(self, frame: bytes, request: Request, outcome: Outcome) -> bytes:
        """The reply to the request that came in `frame`."""

    def announce(self, unit: int, message: Native) -> bytes:
        """The frame for a message that no client asked for. It is empty if the protocol has none."""
        return b""


@attrs.frozen(eq=False)
class Exchange:
    """One message to a device, and how to read its reply. A reply of the wrong shape is a BAD_REPLY fault."""

    body: bytes
    parse: Callable[[bytes], Result]
    reply_size: int
    writes: bool = False


# It is not frozen, because one is made for every frame, and a frozen one takes three times as long to make.
@attrs.define
class Reply:
    # This is what `ClientCodec.encode` returned for the request, or None if the frame can answer nothing.
    key: Hashable
    unit: int | None
    body: bytes
    trouble: Trouble | None = None
    mode: str | None = None  # It is "run", "stop", "error" or "debug", if the PLC's replies tell.
    standby: bool = False  # It comes from the half of a redundant pair that is not in control.


class ClientCodec(ABC):
    framer: Framer

    @abstractmethod
    def encode(self, unit: int, exchange: Exchange) -> tuple[Hashable, bytes]:
        """The key by which the reply will be known, and the frame."""

    @abstractmethod
    def decode(self, frame: bytes) -> Reply: ...

    def explain(self, reply: Reply) -> Trouble | None:
        """Why a reply matched no request, where there is a likelier cause than that it is late."""
        return None


@attrs.frozen
class Face(ABC):
    """A protocol's settings for one server. Subclasses declare their keys with `options.key`."""

    @property
    @abstractmethod
    def notation(self) -> Notation: ...

    @abstractmethod
    def codec(self, serves: Callable[[int], bool]) -> ServerCodec:
        """A codec for one connection. `serves` tells our units from others on a shared bus."""

    def whole_unit_warning(self, device: Notation) -> str | None:
        """A warning, with advice, if these settings are ambiguous when the server is routed whole to such a device."""
        return None


Steps = Generator[Exchange, bytes, Result]
Identity = list[tuple[str, str]]


@attrs.frozen
class Driver(ABC):
    """A protocol's settings for one device, and how to ask that device."""

    max_read: int | None = key(integer(1, 65535), None)
    max_write: int | None = key(integer(1, 65535), None)

    # A one-off command tries these values for the required keys that it was not given.
    guesses: ClassVar[tuple[dict[str, object], ...]] = ()
    pipelines: ClassVar[bool] = False  # whether devices are known to take a request before the last is answered
    reads_freely: ClassVar[bool] = False  # whether reading a word that nobody asked for is always harmless
    tells_mode: ClassVar[bool] = False  # whether replies have a `mode`
    one_at_a_time: ClassVar[bool] = False  # whether devices are known to lose requests that are sent ahead

    @property
    @abstractmethod
    def notation(self) -> Notation: ...

    @property
    def numbered(self) -> bool:
        """Whether a reply names its request, so that a late one cannot be mistaken."""
        return True

    @property
    def broadcast_unit(self) -> int | None:
        return None

    @property
    def takes_verbatim(self) -> bool:
        """Whether whole-unit routes hand `native` every request's `verbatim`."""
        return False

    @property
    def reconnects_on_timeout(self) -> bool:
        """Whether a timeout ends the connection. Set it where replies name no request, so no late one can arrive."""
        return False

    @property
    def new_port_each_request(self) -> bool:
        """Whether each request over UDP leaves from a new port, where no earlier request's reply can arrive."""
        return False

    @property
    def route(self) -> Hashable:
        """Which machine behind the link the settings name, where that is not said by a unit id."""
        return None

    @property
    def mode_read(self) -> Read | None:
        """Where replies have no `mode`: the read that tells it. It is made only for those who use the mode.

        Those are `on_plc_stop` and `ServerCodec.wants_mode`. The mode is then read before and after the values.
        """
        return None

    def mode_of(self, data: bytes) -> str | None:
        """The mode that the data of `mode_read` tells: "run", "stop", "error" or "debug"."""
        return None

    @property
    def tells_standby(self) -> bool:
        """Whether replies may say `standby`. With several addresses, the bridge then asks before it writes."""
        return False

    @abstractmethod
    def codec(self) -> ClientCodec: ...

    def open_session(self, codec: ClientCodec, unit: int) -> Steps:
        """Yield the exchanges that must come before any other on a connection, where the protocol has such.

        Each `yield` returns the data of that exchange's reply. `codec` is the one that `codec()` made for this
        connection, so store there what later frames need, such as a session handle. Return b"", or a Fault to give up.

        It runs once for each unit, before `on_connect`, also in the one-off commands. If the units share one session,
        return at once when the codec has it. No other request is in flight meanwhile. A refused or unanswered exchange
        ends it as a Fault does: the bridge treats that as a failed login, and later starts anew.

        On a serial port, over UDP, and where the protocol has units, it also runs when a dead unit returns, because no
        connection tells of a restart there.
        """
        yield from ()
        return b""

    @property
    def has_sessions(self) -> bool:
        """Whether `open_session` is to be called."""
        return type(self).open_session is not Driver.open_session

    @abstractmethod
    def capacity(self, area: Area, writing: bool) -> int:
        """The most bits that the protocol carries in one exchange."""

    def limit(self, area: Area, writing: bool) -> int:
        words = self.max_write if writing else self.max_read
        capacity = self.capacity(area, writing)
        return capacity if words is None else min(capacity, words * 16)

    @abstractmethod
    def read(self, read: Read) -> Exchange:
        """The exchange for a read, which is a whole number of its area's grains and within `limit`."""

    @abstractmethod
    def write(self, write: Write) -> Steps:
        """Yield the exchanges that change exactly these bits.

        Each `yield` returns the data of that exchange's reply.
        """

    def gather(self, reads: Sequence[Read]) -> Exchange | None:
        """Scattered ranges in one exchange, if they fit one. Its data is theirs in order, each in whole bytes."""
        return None

    def scatter(self, writes: Sequence[Write]) -> Exchange | None:
        """One exchange that does all these writes, or None if they do not fit one. The writes have no masks."""
        return None

    def native(self, message: Native) -> Exchange | Fault:
        return Fault(Cause.FUNCTION, "the protocol passes nothing through")

    def operations(self, message: Native) -> Sequence[Read | Write]:
        """What a native message means to this device, if it is nothing but reads or nothing but writes."""
        return ()

    def wire_size(self, body_size: int) -> int:
        """The size in bytes of the frame that carries a body."""
        return body_size

    def probe(self) -> Read | None:
        """A harmless read, which finds a device and keeps its connection in use."""
        return None

    def notice(self, reply: Reply) -> Notice | None:
        """The meaning of a frame that answers no request."""
        return None

    def identify(self) -> Generator[Native, Result, Identity | Fault]:
        yield from ()
        return Fault(Cause.FUNCTION, "the protocol has no identification")


@attrs.frozen(kw_only=True)
class Adapter:
    """What an entry point in the group `fieldbridge.protocols` names."""

    dialect: str  # adapters of one dialect share areas and native messages
    face: type[Face]
    driver: type[Driver]
    notations: tuple[Notation, ...] = ()  # every spelling, for built-ins that hold any protocol's areas
    describe: Callable[[bytes, bool], str] = lambda frame, is_request: ""
    spell: Callable[[bytes], str] = lambda data: data.hex(" ").upper()  # bytes as a trace shows them
    has_units: bool = False
    usual_units: range = range(1, 248)  # where a scan looks
    numbered: bool = False  # whether clients match replies by an id, so that one reply may overtake another
    pipelines: bool = False  # Even without ids, a client may send several requests at once and expect every reply.
    port: int | None = None
    udp_port: int | None = None
    tls_port: int | None = None
    keep_alive: float | None = None  # probe an idle connection this often, unless the device says otherwise
    not_on_serial: str = ""  # If it cannot be used on a serial line, this says why.
    data_bits: int = 0  # A serial character needs at least this many data bits to carry it.
    dissector: str = ""  # Wireshark's name for it
    for_dissector: Callable[[bytes], bytes] = bytes  # a frame as that dissector reads it
    # This takes the place of `describe` where a frame's addresses are spelled by the device's or server's notation.
    describe_in: Callable[[bytes, bool, Notation], str] | None = None
    no_usual_port: str = ""  # If an address must name its port, this says where to find it.
    if_silent: str = ""  # the protocol's own likely causes of no reply
