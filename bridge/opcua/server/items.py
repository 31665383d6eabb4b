"""A monitored item: which changes of one attribute are reported, and the queue in which they wait.

Values are pushed by the bridge, so an item looks at its attribute when told of a change, and has no timer of its own.
Only an item that is to be sampled more slowly than its point is polled puts the next look off.
"""

import asyncio
import math
import time
from datetime import UTC, datetime
from typing import Any, Protocol

from asyncua import ua
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # `ua` has a subclass, which the decoder does not make.

from bridge.opcua.server import limits
from bridge.opcua.server.nodes import PointNode
from bridge.opcua.server.space import Space, stamped
from bridge.opcua.server.standard import Code

_Trigger = ua.DataChangeTrigger
_OVERFLOW = 0x480  # The bits of a status code which say that a queue has lost values at this place.
_SLOWEST_SAMPLING = 3600.0
# A Bad value can be monitored, but not what these statuses stand for.
_CANNOT_MONITOR = {
    Code.BadNodeIdUnknown,
    Code.BadAttributeIdInvalid,
    Code.BadIndexRangeInvalid,
    Code.BadDataEncodingUnsupported,
}


class Owner(Protocol):
    """What an item needs of its subscription."""

    interval: float

    @property
    def may_write(self) -> bool: ...

    @property
    def is_full(self) -> bool: ...

    def queue_changed(self, item: "MonitoredItem", growth: int, *, is_new_value: bool = False) -> None: ...


def refusal(space: Space, what: ua.ReadValueId, change_filter: Any) -> int:
    """Why this attribute cannot be monitored with this filter, or Good."""
    status = int(space.read(what, False).StatusCode.value)
    if status in _CANNOT_MONITOR:
        return status
    if what.AttributeId == ua.AttributeIds.EventNotifier:
        return Code.BadNotReadable  # No node has events.
    if change_filter is None or (isinstance(change_filter, ua.ExtensionObject) and change_filter.TypeId.is_null()):
        return Code.Good
    if what.AttributeId != ua.AttributeIds.Value:
        return Code.BadFilterNotAllowed
    if not isinstance(change_filter, DataChangeFilter):
        return Code.BadMonitoredItemFilterUnsupported
    if change_filter.DeadbandType == ua.DeadbandType.None_:
        return Code.Good
    if change_filter.DeadbandType == ua.DeadbandType.Percent:
        return Code.BadMonitoredItemFilterUnsupported  # It would be a percentage of an EURange, which no point has.
    if change_filter.DeadbandType != ua.DeadbandType.Absolute or not change_filter.DeadbandValue >= 0:
        return Code.BadDeadbandFilterInvalid
    node = space.find(what.NodeId)
    return Code.Good if isinstance(node, PointNode) and node.is_number else Code.BadFilterNotAllowed


class MonitoredItem:
    """Invariant: `_last` is the last value that was queued, and the owner has heard of each change of `queue`."""

    def __init__(self, space: Space, owner: Owner, what: ua.ReadValueId) -> None:
        self.what = what
        self.mode = ua.MonitoringMode.Disabled
        self.queue: list[ua.DataValue] = []
        self._space, self._owner = space, owner
        self._last: ua.DataValue | None = None
        self._next_sample = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def configure(self, asked: ua.MonitoringParameters, timestamps: ua.TimestampsToReturn) -> None:
        """The filter must have passed `refusal`."""
        self._client_handle, self._timestamps = asked.ClientHandle, timestamps
        self._discard_oldest = asked.DiscardOldest
        self.queue_size: int = min(max(asked.QueueSize, 1), limits.QUEUE_SIZE)
        self._trigger, self._deadband = _Trigger.StatusValue, 0.0
        if isinstance(asked.Filter, DataChangeFilter):
            self._trigger = asked.Filter.Trigger
            if asked.Filter.DeadbandType == ua.DeadbandType.Absolute:
                self._deadband = asked.Filter.DeadbandValue
        interval = asked.SamplingInterval / 1000 if asked.SamplingInterval >= 0 else self._owner.interval
        node = self._space.find(self.what.NodeId)
        polled_every = node.variable.every if isinstance(node, PointNode) else 0.0
        self.sampling_interval: float = max(min(interval, _SLOWEST_SAMPLING), polled_every)
        self._pause = self.sampling_interval if self.sampling_interval > polled_every else 0.0
        if (excess := len(self.queue) - self.queue_size) > 0:
            for _ in range(excess):
                self._discard()
            self._owner.queue_changed(self, -excess)
        if self._timer:
            self._sample_now()

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        """An item must be disabled before it is dropped."""
        was_disabled, self.mode = self.mode == ua.MonitoringMode.Disabled, mode
        if mode != ua.MonitoringMode.Disabled:
            self._owner.queue_changed(self, 0)
            if was_disabled:
                self._space.watch(self.what, self._sample)
                self.resend()
        elif not was_disabled:
            self._space.unwatch(self.what, self._sample)
            self._cancel_timer()
            self.take(len(self.queue))

    def resend(self) -> None:
        """Queue the current value, changed or not, unless it is queued already."""
        if self.mode != ua.MonitoringMode.Disabled and not self.queue:
            self._last = None
            self._sample_now()

    def take(self, most: int) -> list[ua.MonitoredItemNotification]:
        taken = self.queue[:most]
        del self.queue[:most]
        self._owner.queue_changed(self, -len(taken))
        return [
            ua.MonitoredItemNotification(
                self._client_handle, stamped(each, self._timestamps, each.ServerTimestamp or datetime.now(UTC))
            )
            for each in taken
        ]

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _sample_now(self) -> None:
        self._cancel_timer()
        self._next_sample = 0.0
        self._sample()

    def _sample(self) -> None:
        value, last = self._space.read(self.what, self._owner.may_write), self._last
        # A new status always passes, whatever the filter and the sampling interval.
        if last is not None and value.StatusCode.value == last.StatusCode.value:
            if not self._has_changed(last, value):
                return
            if self._pause and (wait := self._next_sample - time.monotonic()) > 0:
                self._timer = self._timer or asyncio.get_running_loop().call_later(wait, self._sample_now)
                return
        if self._pause:
            self._cancel_timer()
            self._next_sample = time.monotonic() + self._pause
        self._last = value
        is_full = len(self.queue) >= self.queue_size or (bool(self.queue) and self._owner.is_full)
        self.queue.append(value)
        if is_full:
            self._discard()
        self._owner.queue_changed(self, 0 if is_full else 1, is_new_value=True)

    def _has_changed(self, last: ua.DataValue, value: ua.DataValue) -> bool:
        if self._trigger == _Trigger.Status:
            return False
        old, new = last.Value.Value, value.Value.Value
        if isinstance(old, int | float) and isinstance(new, int | float):
            if math.isnan(old) or math.isnan(new):
                return math.isnan(old) != math.isnan(new)
            if self._deadband:
                return abs(new - old) > self._deadband
        if self._trigger == _Trigger.StatusValueTimestamp and value.SourceTimestamp != last.SourceTimestamp:
            return True
        return bool(old != new)

    def _discard(self) -> None:
        """Drop one value, but never the newest, and mark the one that follows the gap."""
        dropped, marked = (0, 0) if self._discard_oldest else (-2, -1)
        del self.queue[dropped]
        if self.queue_size > 1:
            value = self.queue[marked]
            status = ua.StatusCode(value.StatusCode.value | _OVERFLOW)
            self.queue[marked] = ua.DataValue(value.Value, status, value.SourceTimestamp, value.ServerTimestamp)
