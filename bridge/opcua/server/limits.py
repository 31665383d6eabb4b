"""The limits that no setting changes, and how all limits are shown to clients under Server/ServerCapabilities."""

from collections.abc import Sized

from asyncua import ua
from asyncua.common.utils import ServiceError

from bridge.opcua.messages import Limits

NODES_PER_REQUEST = 10_000
NODES_PER_BROWSE = 1_000
REFERENCES_PER_NODE = 1_000  # The rest of a larger folder comes with BrowseNext.
REFERENCES_PER_RESPONSE = 20_000
CONTINUATION_POINTS = 100  # in one session
WAITING_WRITES = 100  # requests of one session

FASTEST_PUBLISHING = 0.05
SLOWEST_PUBLISHING = 3600.0
LONGEST_KEEP_ALIVE = 60.0
LONGEST_LIFETIME = 600.0  # A subscription lasts this long without Publish requests, or for three keep-alives if longer.
PUBLISH_REQUESTS = 100  # that wait in one session
NOTIFICATIONS_PER_MESSAGE = 2_000
QUEUE_SIZE = 1_000  # of one monitored item
# Once a session has this many values waiting, its queues stop growing, whatever their sizes.
QUEUED_VALUES = 100_000
# These bound what is kept for Republish: the messages of one subscription, and the values of one session.
UNACKNOWLEDGED_MESSAGES = 2 * PUBLISH_REQUESTS
UNACKNOWLEDGED_VALUES = 50_000


def check_count(operations: Sized | None, most: int = NODES_PER_REQUEST) -> None:
    """Refuse a whole request whose list is empty or too long."""
    if not operations:
        raise ServiceError(ua.StatusCodes.BadNothingToDo)
    if len(operations) > most:
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)


def capabilities(limits: Limits) -> dict[str, ua.Variant]:
    """The values of the nodes under ServerCapabilities, by the ends of their names in `ua.ObjectIds`."""
    counts = {
        "MaxSessions": limits.sessions,
        "MaxSubscriptions": limits.sessions * limits.subscriptions,
        "MaxSubscriptionsPerSession": limits.subscriptions,
        "MaxMonitoredItems": limits.monitored_items,
        "MaxMonitoredItemsPerSubscription": limits.monitored_items,
        "MaxMonitoredItemsQueueSize": QUEUE_SIZE,
        "MaxArrayLength": limits.message_size,
        "MaxStringLength": limits.message_size,
        "MaxByteStringLength": limits.message_size,
        "MaxSelectClauseParameters": 0,
        "MaxWhereClauseParameters": 0,
        "OperationLimits_MaxNodesPerRead": NODES_PER_REQUEST,
        "OperationLimits_MaxNodesPerWrite": NODES_PER_REQUEST,
        "OperationLimits_MaxNodesPerRegisterNodes": NODES_PER_REQUEST,
        "OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds": NODES_PER_BROWSE,
        "OperationLimits_MaxNodesPerBrowse": NODES_PER_BROWSE,
        "OperationLimits_MaxMonitoredItemsPerCall": NODES_PER_REQUEST,
    }
    return {name: ua.Variant(count, ua.VariantType.UInt32) for name, count in counts.items()} | {
        "MaxBrowseContinuationPoints": ua.Variant(CONTINUATION_POINTS, ua.VariantType.UInt16),
        "MaxHistoryContinuationPoints": ua.Variant(0, ua.VariantType.UInt16),
        "MaxQueryContinuationPoints": ua.Variant(0, ua.VariantType.UInt16),
        "MinSupportedSampleRate": ua.Variant(0.0, ua.VariantType.Double),
        "LocaleIdArray": ua.Variant(["en"], ua.VariantType.String),
        "ServerProfileArray": ua.Variant([], ua.VariantType.String),
    }
