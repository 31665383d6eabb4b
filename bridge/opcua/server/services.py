"""What an activated session may ask for. Any service that is not in the table here is refused.

So no client can add or delete nodes, call a method, or write anything but a point's value.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import attrs
from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError

from bridge.opcua.server import limits
from bridge.opcua.server.browse import Browser, Continuations
from bridge.opcua.server.processor import Processor
from bridge.opcua.server.publishing import Publisher
from bridge.opcua.server.request import Request, check_timestamps
from bridge.opcua.server.sessions import Session, SessionState
from bridge.opcua.server.space import Space, stamped
from bridge.opcua.server.subscriptions import Subscriptions
from bridge.opcua.server.writes import Writes

# It gives the response, or None if it will answer the request itself.
Service = Callable[[Request], Any]


@attrs.frozen
class _SessionData:
    publisher: Publisher
    continuations: Continuations = attrs.Factory(dict)


class Services:
    def __init__(self, space: Space, subscriptions: Subscriptions, writes: Writes) -> None:
        self.requests = 0
        self._space, self._browser = space, Browser(space)
        self._sessions: dict[Session, _SessionData] = {}

        def with_publisher(service: Callable[[Request, Publisher], Any]) -> Service:
            return lambda request: service(request, self._data(request).publisher)

        by_name: dict[str, Service] = {
            "Read": self._read,
            "Write": writes.write,
            "Browse": self._browse,
            "BrowseNext": self._browse_next,
            "TranslateBrowsePathsToNodeIds": self._translate,
            "RegisterNodes": _register_nodes,
            "UnregisterNodes": _unregister_nodes,
            "CreateSubscription": with_publisher(subscriptions.create),
            "ModifySubscription": with_publisher(subscriptions.modify),
            "SetPublishingMode": with_publisher(subscriptions.set_publishing_mode),
            "DeleteSubscriptions": with_publisher(subscriptions.delete),
            "TransferSubscriptions": with_publisher(subscriptions.transfer),
            "Publish": with_publisher(subscriptions.publish),
            "Republish": with_publisher(subscriptions.republish),
            "CreateMonitoredItems": with_publisher(subscriptions.create_items),
            "ModifyMonitoredItems": with_publisher(subscriptions.modify_items),
            "SetMonitoringMode": with_publisher(subscriptions.set_monitoring_mode),
            "DeleteMonitoredItems": with_publisher(subscriptions.delete_items),
        }
        self._services = {
            ua.NodeId(getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary")): service
            for name, service in by_name.items()
        }

    def serve(
        self, processor: Processor, kind: ua.NodeId, header: ua.RequestHeader, sequence: ua.SequenceHeader, body: Buffer
    ) -> None:
        self.requests += 1
        request = Request(processor, header, sequence, body)
        try:
            if kind not in self._services:
                raise ServiceError(ua.StatusCodes.BadServiceUnsupported)
            response = self._services[kind](request)
        except ServiceError as error:
            request.refuse(error.code)
        else:
            if response is not None:
                request.answer(response)

    def forget_closed_sessions(self) -> None:
        for session in [each for each in self._sessions if each.state is SessionState.CLOSED]:
            del self._sessions[session]

    def _data(self, request: Request) -> _SessionData:
        if request.session not in self._sessions:
            self._sessions[request.session] = _SessionData(Publisher(request.session))
        return self._sessions[request.session]

    def _read(self, request: Request) -> ua.ReadResponse:
        """Values come from the last poll, whatever MaxAge asks, so that no client can load a device's link."""
        asked = request.parse(ua.ReadParameters)
        limits.check_count(asked.NodesToRead)
        check_timestamps(asked.TimestampsToReturn)
        if asked.MaxAge < 0:
            raise ServiceError(ua.StatusCodes.BadMaxAgeInvalid)
        may_write, now = request.session.may_write, datetime.now(UTC)
        values = (self._space.read(each, may_write) for each in asked.NodesToRead)
        return ua.ReadResponse(Results=[stamped(each, asked.TimestampsToReturn, now) for each in values])

    def _browse(self, request: Request) -> ua.BrowseResponse:
        asked = request.parse(ua.BrowseParameters)
        return ua.BrowseResponse(Results=self._browser.browse(asked, self._data(request).continuations))

    def _browse_next(self, request: Request) -> ua.BrowseNextResponse:
        results = self._browser.browse_next(request.parse(ua.BrowseNextParameters), self._data(request).continuations)
        return ua.BrowseNextResponse(Parameters=ua.BrowseNextResult(results))

    def _translate(self, request: Request) -> ua.TranslateBrowsePathsToNodeIdsResponse:
        paths = request.parse(ua.TranslateBrowsePathsToNodeIdsParameters).BrowsePaths
        limits.check_count(paths, limits.NODES_PER_BROWSE)
        return ua.TranslateBrowsePathsToNodeIdsResponse(Results=[self._browser.translate(each) for each in paths])


def _register_nodes(request: Request) -> ua.RegisterNodesResponse:
    """Each id is its own alias, as the standard allows. So it stays right through reloads and restarts."""
    nodes = request.parse(ua.RegisterNodesParameters).NodesToRegister
    limits.check_count(nodes)
    return ua.RegisterNodesResponse(Parameters=ua.RegisterNodesResult(nodes))


def _unregister_nodes(request: Request) -> ua.UnregisterNodesResponse:
    limits.check_count(request.parse(ua.UnregisterNodesParameters).NodesToUnregister)
    return ua.UnregisterNodesResponse()
