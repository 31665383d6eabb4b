"""The `memory` built-in: every area of every installed protocol, zero at start."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import attrs

from bridge.devices.base import Builtin, Device, Host, Place
from bridge.devices.fetch import Fetch
from bridge.steps import Caller, Deliver, Done, Step, TransactionStep, constant
from protocols import bits, registry
from protocols.adapter import Notation
from protocols.model import Address, Area, Cause, Fault, Read, Result, Write
from protocols.options import choice, key

MAX_BITS = 16 << 20
_OUTSIDE = Fault(Cause.ADDRESS, f"a memory device has {MAX_BITS // 16} words in each area")


@cache
def _notations() -> list[Notation]:
    found: list[Notation] = []
    for adapter in registry.working_adapters(without=registry.installed(registry.NOTATIONS)):
        found += [each for each in adapter.notations if each not in found]
    return found


def _notation_of_cpu(value: object) -> Notation:
    known: dict[str, Notation] = {}
    for protocol in registry.installed(registry.NOTATIONS):
        known |= registry.load(registry.NOTATIONS, protocol)
    try:
        return known[choice(*known)(value)]
    except ValueError as error:
        raise ValueError(f"{error}; for Modbus and XGT addresses, remove cpu") from None


@attrs.frozen
class AnyNotation(Notation):
    only: Notation | None = None

    @property
    def _known(self) -> list[Notation]:
        return [self.only] if self.only else _notations()

    def _notation_of(self, text: str) -> tuple[Notation, Address]:
        complaints = []
        for notation in self._known:
            try:
                return notation, notation.parse(text)
            except ValueError as error:
                complaints.append(str(error))
        raise ValueError("; or ".join(list(dict.fromkeys(complaints))[:2]))

    def parse(self, text: str) -> Address:
        address = self._notation_of(text)[1]
        if address.start >= MAX_BITS:
            raise ValueError(_OUTSIDE.detail)
        return address

    def format(self, address: Address) -> str:
        for notation in self._known:
            try:
                if self.parse(text := notation.format(address)) == address:
                    return text
            except ValueError:
                continue
        return f"{address.area.name} bit {address.start}"

    def as_bit(self, text: str) -> Address | None:
        return self._notation_of(text)[0].as_bit(text)

    def named_size(self, text: str) -> int:
        return self._notation_of(text)[0].named_size(text)

    def bit_spellings(self, text: str) -> list[str]:
        return self._notation_of(text)[0].bit_spellings(text)


class Memory(Device):
    def __init__(self) -> None:
        self._areas: dict[Area, bytearray] = defaultdict(bytearray)

    def _area_covering(self, span: Read | Write) -> bytearray:
        memory = self._areas[span.area]
        memory.extend(bytes(max(0, (span.start + span.size + 7) // 8 - len(memory))))
        return memory

    def reader(self, unit: int | None, read: Read, max_age: float = 0.0) -> Step:
        if read.start + read.size > MAX_BITS:
            return constant(_OUTSIDE)
        memory, start, size = self._area_covering(read), read.start, read.size
        return lambda caller, done: done(bits.take(memory, start, size))

    def gatherer(
        self, unit: int | None, reads: Sequence[Read], max_age: float = 0.0
    ) -> Callable[[], Sequence[TransactionStep]]:
        """All reads happen in one step, so that what a client wrote in one request is never seen half done."""
        steps = [self.reader(unit, read) for read in reads]

        def run(caller: Caller, deliver: Deliver, deliver_apart: Deliver) -> None:
            results: list[Result] = []
            for step in steps:
                step(caller, results.append)
            deliver(list(enumerate(results)))

        transactions = [Fetch(frozenset(range(len(reads))), run)]
        return lambda: transactions

    def writer(self, unit: int | None, write: Write) -> Step:
        if write.start + write.size > MAX_BITS:
            return constant(_OUTSIDE)

        def step(caller: Caller, done: Done) -> None:
            bits.put(self._area_covering(write), write.start, write.size, write.data, write.mask)
            done(b"")

        return step


@attrs.frozen
class MemorySettings(Builtin):
    # M10 is a word of an XGT and a bit of a MELSEC, so one memory cannot take both spellings.
    cpu: Notation | None = key(_notation_of_cpu, None)

    @property
    def notation(self) -> Notation:
        return AnyNotation(self.cpu)

    def build(self, name: str, places: dict[str, Place], host: Host) -> Device:
        return Memory()
