"""What routes, transfers and the console ask of a device, and what a built-in implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import ClassVar, Protocol

import attrs
import trio

from bridge.steps import Caller, Step, TransactionStep, constant, transaction_of
from bridge.values.points import Point
from protocols.adapter import Notation
from protocols.model import Address, Area, Cause, Fault, Native, Read, Request, Write


@attrs.frozen
class Place:
    """An address on a named server or device; with no address, the whole of it."""

    name: str
    address: Address | None
    text: str = attrs.field(eq=False)
    point: Point | None = None  # This is set if the place was given by a point's name.

    @property
    def at(self) -> Address:
        assert self.address
        return self.address

    def read(self, size: int, offset: int = 0, atom: int = 1) -> Read:
        return Read(self.at.area, self.at.start + offset, size, atom)

    def write(self, size: int, data: bytes, offset: int = 0, atom: int = 1, mask: int | None = None) -> Write:
        return Write(self.at.area, self.at.start + offset, size, data, atom, mask)


@attrs.define(eq=False)
class Condition:
    """What a device's traffic has shown of it, kept up to date by the device."""

    heard: float = -math.inf  # When it last carried out a request.
    missed: float = -math.inf  # When it last failed to answer.
    mode: str | None = None  # A PLC's mode, as of its last reply.
    doubters: list[Callable[[], None]] = attrs.Factory(list)  # The released name of `restart_listeners`.

    @property
    def restart_listeners(self) -> list[Callable[[], None]]:
        """The device calls each of these when there is evidence that it has restarted, or is gone."""
        return self.doubters


class Device(ABC):
    """Anything that can be read and written: a unit on a link, or a built-in device.

    A subclass needs only `reader` and `writer`. These send nothing themselves: each returns a step (see bridge.steps)
    that may be run many times. `unit` is the unit id that the client asked for, which a device with a `unit` key
    ignores.
    """

    dialect: str | None = None  # It takes native messages of this protocol family.
    bound_to: Collection[str] = ()  # It is finished and built again when one of these devices moves to another link.

    @abstractmethod
    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step: ...

    @abstractmethod
    def writer(self, unit: int | None, write: Write) -> Step: ...

    def reader_before(self, unit: int | None, read: Read, commands: Sequence[Write]) -> Step:
        """A read that `commands` wait for, such as their scale factor's. It is tried whenever they would be."""
        return self.reader(unit, read)

    def passer(self, unit: int | None, message: Native) -> Step:
        """A step that sends a message unchanged, and returns the body of the reply."""
        return constant(Fault(Cause.FUNCTION, "the device does not have this function"))

    def native_of(self, unit: int | None, request: Request) -> Native | None:
        """What a whole-unit route passes on in place of the request's operations, if the dialect is the device's."""
        return request.native

    def instead_of(self, message: Native, max_age: float) -> Sequence[Read | Write]:
        """The reads or writes that stand in for a message which cannot be passed as it is."""
        return ()

    @property
    def identity(self) -> object:
        """Equal while a name means the same machine, whatever else a reload changes."""
        return self

    def unit_for(self, asked: int | None) -> int | None:
        """The unit that a client's unit id reaches, if the device has units."""
        return None

    def joinable(self, area: Area) -> int:
        """How many bits of touching ranges may be read as one. For outside built-ins; the bridge asks `gatherer`."""
        return 0

    def takes_as_broadcast(self, asked: int | None) -> bool:
        """Whether a client's unit id, passed on as it is, would reach every unit of the link."""
        return False

    def count_fetches(self, read: Read) -> int:
        """Into how many transactions a read is split."""
        return 1

    def gatherer(
        self, unit: int | None, reads: Sequence[Read], max_age: float = 0.0
    ) -> Callable[[], Sequence[TransactionStep]]:
        """A function that returns the transactions for `reads`. Call it in each cycle, since the plan may change."""
        transactions = [transaction_of(number, self.reader(unit, read, max_age)) for number, read in enumerate(reads)]
        return lambda: transactions

    def writers(self, unit: int | None, writes: Sequence[Write]) -> Sequence[TransactionStep]:
        """The transactions for `writes`, which do not overlap, have no masks, and may go in any order."""
        return [transaction_of(number, self.writer(unit, write)) for number, write in enumerate(writes)]

    def condition(self, unit: int | None) -> Condition:
        return Condition()

    def mode_reader(self, max_age: float = 0.0) -> Step | None:
        """For a PLC whose mode must be asked for: a step whose data is the mode, and which updates `condition`.

        A value is a running PLC's only if the PLC was in RUN both before and after it was read.
        """
        return None

    def watch(self, unit: int | None, read: Read, changed: Callable[[], None]) -> Callable[[], None]:
        """Call `changed` when the device announces a change in a range. Returns a function that ends the watch."""
        return lambda: None

    def succeed(self, previous: "Device") -> None:  # noqa: B027
        """After a reload, take over any lasting state from the finished device of the same name."""

    async def run(self) -> None:  # noqa: B027
        """Background work, cancelled when the device is retired."""

    async def finish(self) -> None:  # noqa: B027
        """Leave things safe before retiring, while other devices still work."""

    def client_left(self, caller: Caller) -> None:  # noqa: B027
        """A client of a server that routes here has gone."""


class Broken(Device):
    """Takes the place of a built-in that could not be built."""

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        return constant(Fault(Cause.DEVICE, "the device could not be started; see the log"))

    def writer(self, unit: int | None, write: Write) -> Step:
        return self.reader(unit, Read(write.area, write.start, write.size))


class Host(Protocol):
    """The running bridge, as a built-in sees it."""

    nursery: trio.Nursery  # It is for work that must outlive the built-in.

    def device(self, name: str) -> Device: ...

    def clients(self, device: str, *, whole: bool = False) -> list[Caller]:
        """The clients of the servers that route to a device; with `whole`, by a whole-unit route."""

    def audience(self, device: str) -> Iterable[tuple[Caller, list[int]]]:
        """The clients of a device's whole-unit routes, each with the unit ids that lead there."""


class Resolver(Protocol):
    def __call__(self, key: str, text: str, *, bits: bool, count: int, writes: bool = False) -> Place:
        """The place that a key names. Raises an OptionError."""


@attrs.frozen
class Builtin(ABC):
    """What an entry point in the group `fieldbridge.builtins` names. Subclasses declare keys with `options.key`."""

    max_clients: ClassVar[int | None] = None  # This is the default for a server that routes only to this device.

    @property
    @abstractmethod
    def notation(self) -> Notation: ...

    @property
    def dialect(self) -> str | None:
        """The one dialect that whole-unit routes may bring; None for any."""
        return None

    def resolve(self, place: Resolver) -> dict[str, Place]:
        """The places on other devices that it uses, by any names that `build` knows."""
        return {}

    def whole_unit_warning(self, units: Collection[int]) -> str | None:
        """A warning, with advice, if these settings are ambiguous when it is served whole under these unit ids."""
        return None

    @abstractmethod
    def build(self, name: str, places: dict[str, Place], host: Host) -> Device: ...
