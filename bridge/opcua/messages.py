"""What the bridge and its OPC UA server say to each other. Both import this, so it uses neither Trio nor asyncio.

The server is a child process, `python -m bridge.opcua.server`. It reads its standard input and writes its standard
output, and it ends when its input does. The bridge begins like this:

    Start, Define, Define, ..., Listen        answered by Ready, or by Failed and the server's exit

After `Start`, any other message may come at any time, and takes effect in the order of sending. The bridge sends a
`Ping` each `PING_PERIOD`, also while the server starts, and the server answers each with a `Report`.
"""

import enum
import io
import pickle
import struct
from typing import Any

import attrs

PING_PERIOD = 0.5
# A server that has had no message for this long takes the bridge for frozen. See `ValuesDropped`.
SILENCE = 3.0
# A write that cannot go on the wire within this time of its arrival at the server is given up.
WRITE_PATIENCE = 5.0

Value = bool | int | float | str


class _Code(enum.IntEnum):
    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[int]]:
        # Debian 12's Python 3.11.2 would pickle a member as a call of getattr, which no message may name.
        return type(self), (self.value,)


class Status(_Code):
    """OPC UA's status codes, with the standard's names and numbers."""

    Good = 0
    BadInternalError = 0x80020000
    BadCommunicationError = 0x80050000
    BadTimeout = 0x800A0000
    BadTooManyOperations = 0x80100000
    BadUserAccessDenied = 0x801F0000
    BadNoCommunication = 0x80310000
    BadWaitingForInitialData = 0x80320000
    BadNodeIdUnknown = 0x80340000
    BadNotWritable = 0x803B0000
    BadOutOfRange = 0x803C0000
    BadTypeMismatch = 0x80740000
    BadConfigurationError = 0x80890000
    BadDeviceFailure = 0x808B0000
    BadSensorFailure = 0x808C0000
    BadOperationAbandoned = 0x80B30000


class DataType(_Code):
    """OPC UA's built-in types. Each number is both the type's node id and its variant type."""

    Boolean = 1
    Int16 = 4
    UInt16 = 5
    Int32 = 6
    UInt32 = 7
    Int64 = 8
    UInt64 = 9
    Float = 10
    Double = 11
    String = 12


# From the bridge to the server


@attrs.frozen
class Limits:
    sessions: int = 32
    subscriptions: int = 50  # in one session
    monitored_items: int = 100_000  # in the whole server
    message_size: int = 4 * 1024 * 1024  # the bytes of one request


@attrs.frozen(kw_only=True)
class Start:
    """The settings that last as long as the server does. Paths are absolute. The certificate and its key exist."""

    host: str  # The address to listen on, which may be 0.0.0.0 or ::.
    port: int
    security: tuple[str, ...]  # Some of "encrypt", "sign" and "none".
    anonymous: str  # "none", "read" or "write".
    users_file: str | None
    trusted: str  # The folder of trusted client certificates.
    rejected: str  # The folder in which refused ones are kept.
    cert: str
    key: str
    limits: Limits = Limits()


@attrs.frozen
class Variable:
    """One point's node. Its handle stands for its `node_id` until it is removed, and is never used for another."""

    handle: int
    node_id: str  # DEVICE.POINT. It is no other variable's, and no device's name.
    device: str  # The browse name of its folder under Objects, and that folder's string id.
    name: str
    data_type: DataType
    every: float  # The seconds between its polls.
    writable: bool = False
    unit: str = ""
    comment: str = ""
    states: tuple[tuple[bool | int | float, str], ...] = ()  # Each value, in the variable's type, with its word.


@attrs.frozen
class Define:
    """Add these variables, and their devices' folders. A new one is BadWaitingForInitialData.

    One whose handle is known is changed in place, so that its monitored items last. It keeps its value, unless its
    type changes: then it is BadWaitingForInitialData again.
    """

    variables: tuple[Variable, ...]


@attrs.frozen
class Remove:
    """Remove these variables, and each folder that this leaves empty. Their subscribers get BadNodeIdUnknown."""

    handles: tuple[int, ...]


@attrs.frozen
class Listen:
    """Every node has been defined, so clients may come."""


@attrs.frozen
class Values:
    """Variables whose value or status has changed. A value is of its variable's type if Good, and otherwise None."""

    source_time: float  # In seconds since 1970: when the device gave the values, or when the failure was noticed.
    changes: list[tuple[int, Value | None, Status]]  # Each begins with a handle.


@attrs.frozen
class Ping:
    pass


@attrs.frozen
class WriteReply:
    number: int
    statuses: tuple[Status, ...]  # One for each item of the request. Good means that the device has confirmed it.


# From the server to the bridge


@attrs.frozen
class Ready:
    """The server is listening."""


@attrs.frozen
class Failed:
    """The server cannot start, and exits."""

    reason: str  # For the user, like "cannot listen on 127.0.0.1:4840: Address already in use".


@attrs.frozen
class ClientSession:
    name: str  # What the client calls itself.
    user: str  # Empty if it is anonymous.
    address: str  # The client's host and port.
    policy: str  # Like "Basic256Sha256 encrypt", or "none".
    since: float  # In seconds since 1970.
    subscriptions: int = 0
    monitored_items: int = 0


@attrs.frozen
class Report:
    """The answer to a `Ping`. The counters begin at 0 with the process."""

    sessions: tuple[ClientSession, ...] = ()
    requests: int = 0
    notifications: int = 0  # The changes that were queued for subscribers.


@attrs.frozen
class Refused:
    """A client was refused a channel, a session or something over a limit. The bridge counts and logs it."""

    address: str
    reason: str  # For the user, with what to do about it. It may hold the client's own text.


@attrs.frozen
class Log:
    level: int  # One of the `logging` module's.
    text: str


@attrs.frozen
class ValuesDropped:
    """After a `SILENCE`, the server has made every Good variable BadNoCommunication.

    Each stays so until a `Values` names it. The bridge answers by sending the next poll of every point, changed or not.
    """


@attrs.frozen
class WriteRequest:
    """The items of one Write whose session may write, in the client's order. It is sent once, and gets one reply."""

    number: int
    user: str  # Empty if the session is anonymous.
    address: str
    deadline: float  # By `time.monotonic`, which both processes share: the Write's arrival plus `WRITE_PATIENCE`.
    items: tuple[tuple[int, Value], ...]  # Each is a handle and its new value.


ToServer = Start | Define | Remove | Listen | Values | Ping | WriteReply
ToBridge = Ready | Failed | Report | Refused | Log | ValuesDropped | WriteRequest

_LENGTH = struct.Struct(">I")
_LONGEST = 64 * 1024 * 1024


def encode(message: ToServer | ToBridge) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(body)) + body


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """The server faces the network, so what it sends may name only this module's own classes."""
        found = globals().get(name) if module == __name__ else None
        if not (isinstance(found, type) and found.__module__ == __name__):
            raise pickle.UnpicklingError(f"{module}.{name} is no part of a message")
        return found


class Decoder:
    """Cuts the bytes of one direction into messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes | bytearray) -> list[Any]:
        """The messages that these bytes complete. Raises ValueError, after which the pipe is of no use."""
        buffer, messages = self._buffer, []
        buffer += data
        while len(buffer) >= _LENGTH.size:
            (length,) = _LENGTH.unpack_from(buffer)
            if length > _LONGEST:
                raise ValueError(f"{bytes(buffer[:40])!r} is not the start of a message")
            end = _LENGTH.size + length
            if len(buffer) < end:
                break
            try:
                messages.append(_Unpickler(io.BytesIO(buffer[_LENGTH.size : end])).load())
            except Exception as error:  # A damaged pickle may raise nearly anything.
                raise ValueError(f"a message cannot be read: {error}") from None
            del buffer[:end]
        return messages
