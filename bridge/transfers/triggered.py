"""The work of a transfer that has a trigger: one read of the source, and one write of the target."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import trio

from bridge.devices.base import Device
from bridge.devices.writes import Ordered, WritePart, prepare
from bridge.handshakes.spec import HandshakeSpec
from bridge.points.scaled import EXACT, Results, gather
from bridge.steps import GONE, PATIENCE, Caller, Done, TransactionStep, perform, transaction_of
from bridge.transfers.spec import TransferSpec
from bridge.transfers.transfer import NOT_RUNNING
from protocols.model import Cause, Fault, Result, Write


def by_handshake(transfers: Iterable[TransferSpec]) -> dict[HandshakeSpec, list[TransferSpec]]:
    """The rows of each record: all the points of a block, for one unit of a group."""
    found = defaultdict(list)
    for each in transfers:
        if each.handshake:
            found[each.handshake].append(each)
    return found


class TriggeredCopy:
    """It goes past the polls and the outbox, which would reuse readings and repeat writes.

    Its record is the source's data as it was read, one item for each row.
    """

    def __init__(self, rows: Sequence[TransferSpec], devices: Mapping[str, Device]) -> None:
        self.rows = rows
        self.clamped: dict[TransferSpec, int] = dict.fromkeys(rows, 0)
        self.seen: dict[TransferSpec, tuple[float, bytes]] = {}
        self._source, self._target = devices[rows[0].source.name], devices[rows[0].target.name]

    def succeed(self, previous: "TriggeredCopy") -> None:
        """Keep what is shown of the rows through a reload."""
        if previous.rows == self.rows:
            self.clamped, self.seen = previous.clamped, previous.seen

    async def fetch(self) -> object:
        found: dict[int, bytes] = {}
        if fault := await self._not_running():
            return fault
        for transaction in gather(self._source, None, [row.reads for row in self.rows])():
            results = await _run(transaction, _reader())
            mode = self._source.condition(None).mode
            for number, result in results:
                if mode in NOT_RUNNING and self.rows[number].keys.on_plc_stop == "fail":
                    result = NOT_RUNNING[mode]
                if isinstance(result, Fault):
                    return _about(f"cannot read {self.rows[number].source.text}", result)
                found[number] = result
        return await self._not_running() or tuple(found[number] for number in range(len(self.rows)))

    async def _not_running(self) -> Fault | None:
        """Where the source's mode must be asked for, that is done before and after the record is read."""
        if not (self.rows[0].reads_mode and (read_mode := self._source.mode_reader())):
            return None
        result = await perform(read_mode, _reader())
        fault = result if isinstance(result, Fault) else NOT_RUNNING.get(result.decode())
        return fault and _about(f"cannot read {self.rows[0].source.text}", fault)

    def values(self, record: object) -> Sequence[object]:
        assert isinstance(record, tuple)
        return [data[at : at + 2] for data in record for at in range(0, len(data), 2)]

    def on(self, devices: Mapping[str, Device]) -> "TriggeredCopy":
        return TriggeredCopy(self.rows, devices)

    async def deliver(self, record: object) -> Fault | None:
        """Every value is converted and checked before any is sent. The first fault ends it."""
        assert isinstance(record, tuple)
        parts = []
        for row, data in zip(self.rows, record, strict=True):
            if isinstance(part := self._part(row, data), Fault):
                return _about(f"cannot copy {row.source.text}", part)
            parts.append(part)
        ordered: Ordered = []

        def check(caller: Caller, done: Done) -> None:
            def checked(result: Ordered | Fault) -> None:
                ordered.extend(() if isinstance(result, Fault) else result)
                done(result if isinstance(result, Fault) else b"")

            prepare(parts, caller, checked)

        if isinstance(refusal := await perform(check, _writer()), Fault):
            return _about(f"cannot write {self.rows[0].target.text}", refusal)
        for transaction in self._transactions([write for _, write in ordered]):
            for at, result in await _run(transaction, _writer()):
                if isinstance(result, Fault) and not _is_broadcast(result):
                    return _about(f"cannot write {self.rows[ordered[at][0]].target.text}", result)
        return None

    def _part(self, row: TransferSpec, data: bytes) -> WritePart | Fault:
        result: Result = data
        if row.conversion:
            result, clamped = row.conversion.forward(data)
            self.clamped[row] += clamped
        if isinstance(result, Fault):
            return result
        self.seen[row] = time.time(), result
        if point := row.scaled_target:
            return WritePart.of(self._target, None, point, EXACT.unpack(result[:8])[0])
        return WritePart(
            self._target,
            None,
            row.target.write(row.target_size, row.padded(result), atom=row.target_atom),
            row.target.point,
        )

    def _transactions(self, writes: list[Write]) -> Sequence[TransactionStep]:
        if any(each.mask is not None for each in writes):
            return [transaction_of(at, self._target.writer(None, each)) for at, each in enumerate(writes)]
        return self._target.writers(None, writes)


def _writer() -> Caller:
    """The link treats this as a client's write: a new value is tried even on a dead unit, and is never called back."""
    return Caller("handshake", deadline=trio.current_time() + PATIENCE)


def _is_broadcast(fault: Fault) -> bool:
    return fault.cause is Cause.UNANSWERED and fault is not GONE


def _about(what: str, fault: Fault) -> Fault:
    return Fault(fault.cause, f"{what}: {fault.detail}", fault.code)


def _reader() -> Caller:
    now = trio.current_time()
    return Caller("poll", background=True, due=now, deadline=now + PATIENCE)


async def _run(transaction: TransactionStep, caller: Caller) -> Results:
    found: Results = []

    def collect(done: Done, results: Results) -> None:
        found.extend(results)
        done(b"")

    await perform(lambda caller, done: transaction(caller, partial(collect, done)), caller)
    return found
