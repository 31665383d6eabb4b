"""When a subscription sends what, as in OPC 10000-4, "Subscription model".

A server may only answer. So a client leaves Publish requests with its session, and each of the session's subscriptions
uses one when it is due: at the end of an interval in which values were queued, or for a keep-alive after several in
which none were. A subscription that is due and finds no request stays due, and takes the next one that arrives.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime

import attrs
from asyncua import ua
from asyncua.common.utils import ServiceError

from bridge.opcua.server import limits
from bridge.opcua.server.items import MonitoredItem
from bridge.opcua.server.request import Request
from bridge.opcua.server.sessions import Session
from bridge.opcua.server.standard import Code

_LARGEST_NOTIFICATION = 300  # About the bytes of the longest text that one Modbus read holds, with its timestamps.


@attrs.define
class Totals:
    """The counts of the whole server."""

    items: int = 0
    notifications: int = 0


@attrs.frozen
class _Waiting:
    request: Request
    acknowledged: list[ua.StatusCode]


class Publisher:
    """One session's subscriptions and Publish requests.

    Invariant: `queued` is the sum of its subscriptions' `queued`, and no request waits while a subscription is due.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.subscriptions: dict[int, Subscription] = {}
        self.queued = 0
        self._waiting: deque[_Waiting] = deque()
        self._due: dict[Subscription, None] = {}
        # These tell the client of subscriptions that it has lost.
        self._notices: deque[ua.PublishResult] = deque(maxlen=limits.PUBLISH_REQUESTS)

    def add(self, subscription: "Subscription") -> None:
        self.subscriptions[subscription.id] = subscription
        self.queued += subscription.queued

    def remove(self, subscription: "Subscription", notice: int | None = None) -> None:
        del self.subscriptions[subscription.id]
        self._due.pop(subscription, None)
        self.queued -= subscription.queued
        if notice is not None:
            self._notices.append(subscription.status_change(notice))
            self._serve()
        while self._waiting and not self.subscriptions:
            self._waiting.popleft().request.refuse(Code.BadNoSubscription)

    def publish(self, request: Request, acknowledgements: list[ua.SubscriptionAcknowledgement]) -> None:
        if not (self.subscriptions or self._notices):
            raise ServiceError(Code.BadNoSubscription)
        if len(acknowledgements) > limits.NODES_PER_REQUEST:
            raise ServiceError(Code.BadTooManyOperations)
        results = [ua.StatusCode(self._acknowledge(each)) for each in acknowledgements]
        for subscription in self.subscriptions.values():
            subscription.keep()
        if len(self._waiting) >= limits.PUBLISH_REQUESTS:
            self._waiting.popleft().request.refuse(Code.BadTooManyPublishRequests)
        self._waiting.append(_Waiting(request, results))
        self._serve()

    def _acknowledge(self, what: ua.SubscriptionAcknowledgement) -> int:
        subscription = self.subscriptions.get(what.SubscriptionId)
        if subscription is None:
            return Code.BadSubscriptionIdInvalid
        return Code.Good if subscription.forget(what.SequenceNumber) else Code.BadSequenceNumberUnknown

    def has_request(self) -> bool:
        """Whether a request waits whose answer the client would still get. Those before it are dropped."""
        while self._waiting:
            request = self._waiting[0].request
            if request.is_connected and time.monotonic() < request.expires:
                return True
            self._waiting.popleft()
            request.refuse(Code.BadTimeout)
        return False

    def make_due(self, subscription: "Subscription") -> None:
        self._due[subscription] = None
        self._serve()

    def _serve(self) -> None:
        while (self._notices or self._due) and self.has_request():
            waiting = self._waiting.popleft()
            if self._notices:
                result = self._notices.popleft()
            else:
                subscription = max(self._due, key=lambda each: each.priority)
                del self._due[subscription]
                result = subscription.next_message(max(waiting.request.largest_response // _LARGEST_NOTIFICATION, 1))
                if result.MoreNotifications:
                    self._due[subscription] = None
                self._limit_unacknowledged()
                result.AvailableSequenceNumbers = list(subscription.unacknowledged)
            result.Results = waiting.acknowledged
            waiting.request.answer(ua.PublishResponse(Parameters=result))

    def _limit_unacknowledged(self) -> None:
        subscriptions = self.subscriptions.values()
        while sum(each.unacknowledged_values for each in subscriptions) > limits.UNACKNOWLEDGED_VALUES:
            largest = max(subscriptions, key=lambda each: each.unacknowledged_values)
            largest.forget(next(iter(largest.unacknowledged)))


class Subscription:
    """Invariant: `queued` counts the values in its items' queues, and `_ready` holds the reporting items with any."""

    def __init__(self, number: int, publisher: Publisher, totals: Totals, on_expiry: Callable[[int], None]) -> None:
        self.id, self.publisher = number, publisher
        self.items: dict[int, MonitoredItem] = {}
        self.is_enabled = True
        self.queued = 0
        self.unacknowledged: dict[int, ua.NotificationMessage] = {}
        self.unacknowledged_values = 0
        self._totals, self._on_expiry = totals, on_expiry
        self._ready: dict[MonitoredItem, None] = {}
        self._sequence_number = 1
        self._until_keep_alive = 1  # The first interval always ends with a message.
        self._timer: asyncio.TimerHandle | None = None

    @property
    def session_id(self) -> ua.NodeId:
        return self.publisher.session.session_id

    @property
    def may_write(self) -> bool:
        return self.publisher.session.may_write

    @property
    def is_full(self) -> bool:
        return self.publisher.queued >= limits.QUEUED_VALUES

    def configure(self, asked: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters) -> None:
        """Take what the client asks for, as far as the limits allow, and begin an interval."""
        interval = asked.RequestedPublishingInterval / 1000
        is_too_fast = math.isnan(interval) or interval < limits.FASTEST_PUBLISHING
        self.interval: float = limits.FASTEST_PUBLISHING if is_too_fast else min(interval, limits.SLOWEST_PUBLISHING)
        keep_alive = min(asked.RequestedMaxKeepAliveCount, int(limits.LONGEST_KEEP_ALIVE / self.interval))
        self.keep_alive_count: int = max(keep_alive, 1)
        lifetime = min(asked.RequestedLifetimeCount, int(limits.LONGEST_LIFETIME / self.interval))
        self.lifetime_count: int = max(lifetime, 3 * self.keep_alive_count)
        self.priority: int = asked.Priority
        self._most_per_message: int = asked.MaxNotificationsPerPublish or limits.NOTIFICATIONS_PER_MESSAGE
        self._until_keep_alive = min(self._until_keep_alive, self.keep_alive_count)
        self.keep()
        self._begin_interval()

    def keep(self) -> None:
        """The client has shown that it still wants the subscription."""
        self._until_expiry = self.lifetime_count

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for number in list(self.items):
            self.remove_item(number)

    def add_item(self, number: int, item: MonitoredItem) -> None:
        self.items[number] = item
        self._totals.items += 1

    def remove_item(self, number: int) -> None:
        self.items.pop(number).set_mode(ua.MonitoringMode.Disabled)
        self._totals.items -= 1

    def queue_changed(self, item: MonitoredItem, growth: int, *, is_new_value: bool = False) -> None:
        self.queued += growth
        self.publisher.queued += growth
        self._totals.notifications += is_new_value
        if item.queue and item.mode == ua.MonitoringMode.Reporting:
            self._ready[item] = None
        else:
            self._ready.pop(item, None)

    def _begin_interval(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(self.interval, self._end_interval)

    def _end_interval(self) -> None:
        self._begin_interval()
        if not self.publisher.has_request():
            self._until_expiry -= 1
            if self._until_expiry <= 0:
                self._on_expiry(self.id)
                return
        self._until_keep_alive -= 1
        if (self.is_enabled and self._ready) or self._until_keep_alive <= 0:
            self.publisher.make_due(self)

    def next_message(self, room: int) -> ua.PublishResult:
        """At most `room` of the queued values, or a keep-alive if there are none."""
        room = min(room, self._most_per_message, limits.NOTIFICATIONS_PER_MESSAGE)
        values: list[ua.MonitoredItemNotification] = []
        for item in list(self._ready)[:room] if self.is_enabled else ():
            values += item.take(room - len(values))
            if len(values) == room:
                break
        message = ua.NotificationMessage(self._sequence_number, datetime.now(UTC))
        if values:
            message.NotificationData = [ua.DataChangeNotification(MonitoredItems=values)]
            self.unacknowledged[self._sequence_number] = message
            self.unacknowledged_values += len(values)
            self._sequence_number = self._sequence_number % 0xFFFFFFFF + 1
            if len(self.unacknowledged) > limits.UNACKNOWLEDGED_MESSAGES:
                self.forget(next(iter(self.unacknowledged)))
        self._until_keep_alive = self.keep_alive_count
        return ua.PublishResult(self.id, [], self.is_enabled and bool(self._ready), message)

    def status_change(self, status: int) -> ua.PublishResult:
        change = ua.StatusChangeNotification(Status=ua.StatusCode(status))
        message = ua.NotificationMessage(self._sequence_number, datetime.now(UTC), [change])
        return ua.PublishResult(self.id, [], False, message)

    def forget(self, sequence_number: int) -> bool:
        """Stop keeping a message for Republish. Says whether it was kept."""
        message = self.unacknowledged.pop(sequence_number, None)
        if message:
            self.unacknowledged_values -= len(message.NotificationData[0].MonitoredItems)
        return message is not None
