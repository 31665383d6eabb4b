"""Carrying out clients' writes: each device's in the order of their coming, and each at most once."""

import logging
import time
from collections import deque
from collections.abc import Mapping
from itertools import pairwise

import attrs
import trio

from bridge.loop.condition import ConditionVariable
from bridge.loop.pacing import Pace
from bridge.opcua.feed import Node
from bridge.opcua.intake import Intake
from bridge.opcua.mapping import STATUSES
from bridge.opcua.messages import WRITE_PATIENCE, Status, Value, WriteReply, WriteRequest
from bridge.opcua.process import ServerProcess
from bridge.points.reading import Quality
from bridge.points.store import PointStore
from bridge.points.writes import PendingWrite, Refusal, WriteRefused
from bridge.values.points import Point, show
from protocols.model import Cause, Fault

log = logging.getLogger(__name__)
MOST_FOR_ONE, _MOST_WAITING = 1000, 10_000  # The values that may wait for one device, and for all.
_LONGEST_OVERTIME = 15.0  # A Write that has begun in time may send its other values for this long after its deadline.
_REFUSALS = {
    Refusal.UNKNOWN_POINT: Status.BadNodeIdUnknown,
    Refusal.NOT_WRITABLE: Status.BadNotWritable,
    Refusal.WRONG_TYPE: Status.BadTypeMismatch,
    Refusal.OUT_OF_RANGE: Status.BadOutOfRange,
    Refusal.SETTINGS_CHANGED: Status.BadConfigurationError,
}
_UNREACHED = (Status.BadNoCommunication, Status.BadCommunicationError, Status.BadTimeout)


@attrs.define
class _Call:
    """One client's Write. It is answered when each of its items has a status."""

    request: WriteRequest
    process: ServerProcess
    deadline: float  # By Trio's clock.
    statuses: dict[int, Status] = attrs.Factory(dict)  # By the item's position.


@attrs.frozen
class _Item:
    call: _Call
    position: int
    node: Node
    value: Value
    write: PendingWrite


def _status_of_fault(fault: Fault) -> Status:
    return Status.BadTimeout if fault.cause is Cause.EXPIRED else STATUSES[Quality.of_failure(fault)]


def _status_of_refusal(refusal: WriteRefused) -> Status:
    if refusal.reason in _REFUSALS:
        return _REFUSALS[refusal.reason]
    return _status_of_fault(refusal.fault) if refusal.fault else Status.BadInternalError


def _in_safe_order(items: list[_Item]) -> list[_Item]:
    """The client's order, except that each bit that turns off goes before any that turns on.

    Values that share a place keep their order, so that the last one wins.
    """
    reads = sorted((item.node.point.read for item in items), key=lambda read: (read.area.name, read.start))
    first_on = next((at for at, item in enumerate(items) if item.value is True), None)
    if first_on is None or any(one.overlaps(other) for one, other in pairwise(reads)):
        return items
    return items[:first_on] + sorted(items[first_on:], key=lambda item: item.value is not False)


def _is_replaced(items: list[_Item], following: list[_Item]) -> bool:
    """Whether the next Write has a newer value for each of these points. A bit that turns off is never passed over."""
    newer = {item.node.variable.handle for item in following}
    return all(item.node.variable.handle in newer and item.value is not False for item in items)


class Writes:
    """Invariant: a device has a queue exactly while one task works on it, and each item gets one status.

    Nothing is ever repeated. A reply goes only to the process that asked, so it cannot reach a later one's client.
    """

    nursery: trio.Nursery  # The service's, since the end of a process must not cut a Write in half.

    def __init__(self, store: PointStore, intake: Intake) -> None:
        self.done = self.failed = 0
        self._store, self._intake = store, intake
        self._queues: dict[str, deque[list[_Item]]] = {}
        self._changed = ConditionVariable()
        self._closing = False

    @property
    def is_idle(self) -> bool:
        return not self._queues

    async def finish(self) -> None:
        """Let each Write that has begun end, and refuse the others."""
        self._closing = True
        await self._changed.wait_for(lambda: self.is_idle)

    async def receive(self, request: WriteRequest, nodes: Mapping[int, Node], process: ServerProcess) -> None:
        time_left = process.true_deadline(request.deadline) - time.monotonic()
        call = _Call(request, process, trio.current_time() + time_left)
        by_device: dict[str, list[_Item]] = {}
        pace = Pace()
        for position, (handle, value) in enumerate(request.items):
            await pace()
            if not (node := nodes.get(handle)):
                self._answer(call, position, "a node that is gone", Status.BadNodeIdUnknown, "a reload has removed it")
                continue
            try:
                write = self._check(node, value)
            except WriteRefused as refusal:
                self._answer(call, position, _in_words(node, value), _status_of_refusal(refusal), str(refusal))
            else:
                by_device.setdefault(node.device, []).append(_Item(call, position, node, value, write))
        for device, items in by_device.items():
            self._enqueue(device, items)

    def _check(self, node: Node, value: Value) -> PendingWrite:
        def is_allowed(point: Point) -> bool:
            plan = self._intake.plan
            is_as_shown = point == node.point and plan.machines.get(node.device) == node.machine
            return is_as_shown and plan.may_write(node.device, point)

        return self._store.check_write(node.device, {node.point.name: value}, is_allowed, who="opcua")

    def _enqueue(self, device: str, items: list[_Item]) -> None:
        waiting = {name: sum(map(len, queue)) for name, queue in self._queues.items()}
        if len(items) > min(MOST_FOR_ONE - waiting.get(device, 0), _MOST_WAITING - sum(waiting.values())):
            for item in items:
                self._end(item, Status.BadTooManyOperations, "too many writes are waiting; it was not sent")
            return
        if device not in self._queues:
            self._queues[device] = deque()
            self.nursery.start_soon(self._work, device)
        self._queues[device].append(items)

    async def _work(self, device: str) -> None:
        queue, is_unreached = self._queues[device], False
        try:
            while queue:
                items = queue[0]  # It stays in the queue meanwhile, and counts towards the limits.
                # Each try at a silent device takes a whole timeout, so a stop would expire behind old setpoints.
                if is_unreached and len(queue) > 1 and _is_replaced(items, queue[1]):
                    await trio.lowlevel.checkpoint()
                    for item in items:
                        self._end(item, Status.BadOperationAbandoned, "a newer value has replaced it; it was not sent")
                else:
                    is_unreached = not (await self._carry_out(items)).isdisjoint(_UNREACHED)
                queue.popleft()
        finally:
            del self._queues[device]
            self._changed.notify_all()

    async def _carry_out(self, items: list[_Item]) -> set[Status]:
        """One Write's values for one device. Returns the statuses of those that failed.

        After a failure no bit is turned on, since it may depend on what failed: an interlock, or a setpoint. After one
        that shows that the device cannot be reached, nothing more is sent.
        """
        call, failures = items[0].call, set[Status]()
        deadline, is_unwanted = call.deadline, self._closing or call.process.has_ended
        for item in _in_safe_order(items):
            await trio.lowlevel.checkpoint()
            if is_unwanted:
                status, why = Status.BadOperationAbandoned, "the server is stopping; it was not sent"
            elif trio.current_time() >= deadline:
                status, why = Status.BadTimeout, "it could not begin in time, and was not sent"
            elif failures and (item.value is True or failures.intersection(_UNREACHED)):
                status, why = Status.BadOperationAbandoned, "an earlier value of its request failed; it was not sent"
            else:
                status, why = await self._send(item, deadline)
            self._end(item, status, why)
            if status is Status.Good:
                deadline = min(trio.current_time() + WRITE_PATIENCE, call.deadline + _LONGEST_OVERTIME)
            else:
                failures.add(status)
        return failures

    async def _send(self, item: _Item, deadline: float) -> tuple[Status, str]:
        try:
            result = await item.write.carry_out(deadline - trio.current_time())
        except WriteRefused as refusal:
            return _status_of_refusal(refusal), f"{refusal}; it was not sent"
        if not result.fault:
            return Status.Good, ""
        outcome = "the device may have taken it" if result.unconfirmed else "it was not written"
        return _status_of_fault(result.fault), f"{result.fault.detail}; {outcome}"

    def _end(self, item: _Item, status: Status, why: str) -> None:
        self._answer(item.call, item.position, _in_words(item.node, item.value), status, why)

    def _answer(self, call: _Call, position: int, what: str, status: Status, why: str) -> None:
        request = call.request
        who = f"{request.user or 'an anonymous client'} at {request.address}"
        if status is Status.Good:
            self.done += 1
            log.info("opcua: %s wrote %s", who, what, extra={"always": True})
        else:
            self.failed += 1
            log.warning("opcua: %s failed to write %s: %s (%s)", who, what, why, status.name, extra={"always": True})
        call.statuses[position] = status
        if len(call.statuses) == len(request.items):
            call.process.send(WriteReply(request.number, tuple(status for _, status in sorted(call.statuses.items()))))


def _in_words(node: Node, value: Value) -> str:
    return f"{node.variable.node_id} = {repr(value[:250]) if isinstance(value, str) else show(value)}"
