"""The Write service. What a session may write goes to the bridge, and is answered when the bridge has replied.

Nothing waits meanwhile, so the connection goes on serving reads and keep-alives. Writes enter the pipe in the order of
their arrival, and the bridge keeps that order for each device. None is ever sent twice.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable

import attrs
from asyncua import ua
from asyncua.common.utils import ServiceError

from bridge.opcua.messages import WRITE_PATIENCE, Value, WriteReply, WriteRequest
from bridge.opcua.server import limits
from bridge.opcua.server.nodes import PointNode
from bridge.opcua.server.request import Request
from bridge.opcua.server.space import Space
from bridge.opcua.server.standard import Code

_LONGEST_REPLY = 25.0  # A write that went on the wire at its deadline has ended this long after it.


@attrs.frozen
class _Waiting:
    request: Request
    deadline: float
    refusals: list[int | None]  # One for each item. It is None for those that went to the bridge.

    def answer(self, statuses: Iterable[int]) -> None:
        replies = iter(statuses)
        results = [ua.StatusCode(int(next(replies)) if each is None else each) for each in self.refusals]
        self.request.answer(ua.WriteResponse(Results=results))


class Writes:
    """Invariant: each request is answered once, with one result for each item. Only the bridge can make one Good."""

    def __init__(self, space: Space, send: Callable[[WriteRequest], None]) -> None:
        self.is_bridge_silent = False
        self._space, self._send = space, send
        self._numbers = itertools.count(1)
        self._waiting: dict[int, _Waiting] = {}

    def write(self, request: Request) -> None:
        asked = request.parse(ua.WriteParameters).NodesToWrite
        limits.check_count(asked)
        session = request.session
        if sum(each.request.session is session for each in self._waiting.values()) >= limits.WAITING_WRITES:
            raise ServiceError(Code.BadTooManyOperations)
        checked = [self._check(each, session.may_write) for each in asked]
        items = tuple(each for each in checked if isinstance(each, tuple))
        # A write must not reach a machine after its client has given it up.
        deadline = min(request.arrived + WRITE_PATIENCE, request.expires)
        waiting = _Waiting(request, deadline, [None if isinstance(each, tuple) else each for each in checked])
        if not items or self.is_bridge_silent:
            waiting.answer(itertools.repeat(Code.BadNoCommunication))
            return
        number = next(self._numbers)
        self._waiting[number] = waiting
        self._send(WriteRequest(number, session.user_name, request.address, deadline, items))

    def _check(self, item: ua.WriteValue, may_write: bool) -> tuple[int, Value] | int:
        """The handle and the value to send, or the status that refuses the item."""
        node = self._space.find(item.NodeId)
        if not (isinstance(node, PointNode) and item.AttributeId == ua.AttributeIds.Value):
            status = int(self._space.read(ua.ReadValueId(item.NodeId, item.AttributeId), False).StatusCode.value)
            return status if status in (Code.BadNodeIdUnknown, Code.BadAttributeIdInvalid) else Code.BadNotWritable
        if not node.variable.writable:
            return Code.BadNotWritable
        if not may_write:
            return Code.BadUserAccessDenied
        given, variant = item.Value, item.Value.Value
        has_status = given.StatusCode is not None and given.StatusCode.value != Code.Good
        # A SourceTimestamp is passed over and not refused, because asyncua's client puts one on every write.
        if item.IndexRange or has_status or given.ServerTimestamp:
            return Code.BadWriteNotSupported
        # The standard has the server convert nothing, so 1.5 can never become 1, nor 70000 become 4464.
        if variant.VariantType.value != node.variable.data_type or not isinstance(variant.Value, Value):
            return Code.BadTypeMismatch
        if isinstance(variant.Value, float) and not math.isfinite(variant.Value):
            return Code.BadOutOfRange
        return node.variable.handle, variant.Value

    def finish(self, reply: WriteReply) -> None:
        if waiting := self._waiting.pop(reply.number, None):
            waiting.answer(reply.statuses)

    def give_up_overdue(self) -> None:
        """Never before the deadline, since until then a bridge that wakes up would still send the write."""
        overdue = time.monotonic() - (0 if self.is_bridge_silent else _LONGEST_REPLY)
        for number in [number for number, each in self._waiting.items() if each.deadline < overdue]:
            self._waiting.pop(number).answer(itertools.repeat(Code.BadTimeout))
