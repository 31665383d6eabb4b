"""The services that make, change and delete subscriptions and monitored items.

This takes the place of asyncua's SubscriptionService. That one lets a deadband hide a change of status and a slow
drift, lets any session change another's subscriptions, ignores ModifySubscription, never ends a subscription whose
interval is 0, and needs time in the square of their number to delete items.
"""

import itertools
import secrets
from collections.abc import Callable, Container

from asyncua import ua
from asyncua.common.utils import ServiceError

from bridge.opcua.messages import Limits
from bridge.opcua.server.items import MonitoredItem, refusal
from bridge.opcua.server.limits import check_count
from bridge.opcua.server.publishing import Publisher, Subscription, Totals
from bridge.opcua.server.request import Request, check_timestamps
from bridge.opcua.server.space import Space
from bridge.opcua.server.standard import Code


class Subscriptions:
    """Invariant: `subscriptions` holds exactly those of all publishers, including publishers whose session has ended.

    Each public method that takes a request is the service of that name.
    """

    def __init__(self, space: Space, limits: Limits, on_refusal: Callable[[str, str], None]) -> None:
        self.subscriptions: dict[int, Subscription] = {}
        self.totals = Totals()
        self._space, self._limits, self._on_refusal = space, limits, on_refusal
        # A client that outlives a restart must not take a new subscription for its old one.
        self._numbers = itertools.count(1 + secrets.randbelow(2**30))
        self._item_numbers = itertools.count(1)

    async def delete_subscriptions(self, numbers: list[int]) -> None:
        """asyncua calls this, and reads `subscriptions`, when a session ends."""
        for number in numbers:
            self._delete(number)

    def _delete(self, number: int, notice: int | None = None) -> None:
        subscription = self.subscriptions.pop(number)
        subscription.close()
        subscription.publisher.remove(subscription, notice)

    def _expire(self, number: int) -> None:
        self._delete(number, Code.BadTimeout)

    def _has_room(self, request: Request, publisher: Publisher) -> bool:
        if len(publisher.subscriptions) < self._limits.subscriptions:
            return True
        reason = f"a session may have {self._limits.subscriptions} subscriptions; put more items in each"
        self._on_refusal(request.address, reason)
        return False

    def create(self, request: Request, publisher: Publisher) -> ua.CreateSubscriptionResponse:
        asked = request.parse(ua.CreateSubscriptionParameters)
        if not self._has_room(request, publisher):
            raise ServiceError(Code.BadTooManySubscriptions)
        if len(self.subscriptions) >= (most := self._limits.sessions * self._limits.subscriptions):
            self._on_refusal(request.address, f"the server has {most} subscriptions, which is its limit")
            raise ServiceError(Code.BadTooManySubscriptions)
        made = Subscription(next(self._numbers), publisher, self.totals, self._expire)
        made.is_enabled = asked.PublishingEnabled
        made.configure(asked)
        self.subscriptions[made.id] = made
        publisher.add(made)
        return ua.CreateSubscriptionResponse(Parameters=ua.CreateSubscriptionResult(made.id, *_revised(made)))

    def modify(self, request: Request, publisher: Publisher) -> ua.ModifySubscriptionResponse:
        asked = request.parse(ua.ModifySubscriptionParameters)
        subscription = _own(publisher, asked.SubscriptionId)
        subscription.configure(asked)
        return ua.ModifySubscriptionResponse(Parameters=ua.ModifySubscriptionResult(*_revised(subscription)))

    def set_publishing_mode(self, request: Request, publisher: Publisher) -> ua.SetPublishingModeResponse:
        asked = request.parse(ua.SetPublishingModeParameters)

        def set_mode(number: int) -> None:
            _own(publisher, number).is_enabled = asked.PublishingEnabled

        results = _for_each(asked.SubscriptionIds, publisher.subscriptions, set_mode, Code.BadSubscriptionIdInvalid)
        return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))

    def delete(self, request: Request, publisher: Publisher) -> ua.DeleteSubscriptionsResponse:
        numbers = request.parse(ua.DeleteSubscriptionsParameters).SubscriptionIds
        results = _for_each(numbers, publisher.subscriptions, self._delete, Code.BadSubscriptionIdInvalid)
        return ua.DeleteSubscriptionsResponse(Results=results)

    def publish(self, request: Request, publisher: Publisher) -> None:
        publisher.publish(request, request.parse(ua.PublishParameters).SubscriptionAcknowledgements or [])

    def republish(self, request: Request, publisher: Publisher) -> ua.RepublishResponse:
        asked = request.parse(ua.RepublishParameters)
        message = _own(publisher, asked.SubscriptionId).unacknowledged.get(asked.RetransmitSequenceNumber)
        if message is None:
            raise ServiceError(Code.BadMessageNotAvailable)
        return ua.RepublishResponse(NotificationMessage=message)

    def transfer(self, request: Request, publisher: Publisher) -> ua.TransferSubscriptionsResponse:
        asked = request.parse(ua.TransferSubscriptionsParameters)
        check_count(asked.SubscriptionIds)
        response = ua.TransferSubscriptionsResponse()
        response.Parameters.Results = [
            self._transfer(request, publisher, number, asked.SendInitialValues) for number in asked.SubscriptionIds
        ]
        return response

    def _transfer(self, request: Request, publisher: Publisher, number: int, resend: bool) -> ua.TransferResult:
        subscription = self.subscriptions.get(number)
        if subscription is None:
            return ua.TransferResult(ua.StatusCode(Code.BadSubscriptionIdInvalid))
        if subscription.publisher is not publisher:
            identity = publisher.session.identity
            # Without a user or a certificate, nothing shows that two sessions are one client.
            if not any(identity) or identity != subscription.publisher.session.identity:
                return ua.TransferResult(ua.StatusCode(Code.BadUserAccessDenied))
            if not self._has_room(request, publisher):
                return ua.TransferResult(ua.StatusCode(Code.BadTooManySubscriptions))
            subscription.publisher.remove(subscription, Code.GoodSubscriptionTransferred)
            subscription.publisher = publisher
            publisher.add(subscription)
        subscription.keep()
        if resend:
            for item in subscription.items.values():
                item.resend()
        return ua.TransferResult(ua.StatusCode(), list(subscription.unacknowledged))

    def create_items(self, request: Request, publisher: Publisher) -> ua.CreateMonitoredItemsResponse:
        asked = request.parse(ua.CreateMonitoredItemsParameters)
        subscription = _own(publisher, asked.SubscriptionId)
        check_count(asked.ItemsToCreate)
        check_timestamps(asked.TimestampsToReturn)
        results = [self._create_item(subscription, each, asked.TimestampsToReturn) for each in asked.ItemsToCreate]
        if any(each.StatusCode.value == Code.BadTooManyMonitoredItems for each in results):
            reason = f"the server has {self._limits.monitored_items} monitored items, which is its limit"
            self._on_refusal(request.address, reason)
        return ua.CreateMonitoredItemsResponse(Results=results)

    def _create_item(
        self, subscription: Subscription, asked: ua.MonitoredItemCreateRequest, timestamps: ua.TimestampsToReturn
    ) -> ua.MonitoredItemCreateResult:
        if status := refusal(self._space, asked.ItemToMonitor, asked.RequestedParameters.Filter):
            return ua.MonitoredItemCreateResult(ua.StatusCode(status))
        if self.totals.items >= self._limits.monitored_items:
            return ua.MonitoredItemCreateResult(ua.StatusCode(Code.BadTooManyMonitoredItems))
        number, item = next(self._item_numbers), MonitoredItem(self._space, subscription, asked.ItemToMonitor)
        item.configure(asked.RequestedParameters, timestamps)
        subscription.add_item(number, item)
        item.set_mode(asked.MonitoringMode)
        return ua.MonitoredItemCreateResult(ua.StatusCode(), number, item.sampling_interval * 1000, item.queue_size)

    def modify_items(self, request: Request, publisher: Publisher) -> ua.ModifyMonitoredItemsResponse:
        asked = request.parse(ua.ModifyMonitoredItemsParameters)
        subscription = _own(publisher, asked.SubscriptionId)
        check_count(asked.ItemsToModify)
        check_timestamps(asked.TimestampsToReturn)
        results = [self._modify_item(subscription, each, asked.TimestampsToReturn) for each in asked.ItemsToModify]
        return ua.ModifyMonitoredItemsResponse(Results=results)

    def _modify_item(
        self, subscription: Subscription, asked: ua.MonitoredItemModifyRequest, timestamps: ua.TimestampsToReturn
    ) -> ua.MonitoredItemModifyResult:
        item = subscription.items.get(asked.MonitoredItemId)
        if item is None:
            return ua.MonitoredItemModifyResult(ua.StatusCode(Code.BadMonitoredItemIdInvalid))
        if status := refusal(self._space, item.what, asked.RequestedParameters.Filter):
            return ua.MonitoredItemModifyResult(ua.StatusCode(status))
        item.configure(asked.RequestedParameters, timestamps)
        return ua.MonitoredItemModifyResult(ua.StatusCode(), item.sampling_interval * 1000, item.queue_size)

    def set_monitoring_mode(self, request: Request, publisher: Publisher) -> ua.SetMonitoringModeResponse:
        asked = request.parse(ua.SetMonitoringModeParameters)
        items = _own(publisher, asked.SubscriptionId).items

        def set_mode(number: int) -> None:
            items[number].set_mode(asked.MonitoringMode)

        results = _for_each(asked.MonitoredItemIds, items, set_mode, Code.BadMonitoredItemIdInvalid)
        return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))

    def delete_items(self, request: Request, publisher: Publisher) -> ua.DeleteMonitoredItemsResponse:
        asked = request.parse(ua.DeleteMonitoredItemsParameters)
        owner = _own(publisher, asked.SubscriptionId)
        results = _for_each(asked.MonitoredItemIds, owner.items, owner.remove_item, Code.BadMonitoredItemIdInvalid)
        return ua.DeleteMonitoredItemsResponse(Results=results)


def _own(publisher: Publisher, number: int) -> Subscription:
    subscription = publisher.subscriptions.get(number)
    if subscription is None:
        raise ServiceError(Code.BadSubscriptionIdInvalid)
    subscription.keep()
    return subscription


def _revised(subscription: Subscription) -> tuple[float, int, int]:
    return round(subscription.interval * 1000, 6), subscription.lifetime_count, subscription.keep_alive_count


def _for_each(
    numbers: list[int], known: Container[int], action: Callable[[int], None], if_unknown: int
) -> list[ua.StatusCode]:
    check_count(numbers)
    results = []
    for number in numbers:
        results.append(ua.StatusCode(Code.Good if number in known else if_unknown))
        if number in known:
            action(number)
    return results
