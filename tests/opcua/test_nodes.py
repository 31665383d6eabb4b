"""What a client sees of the server's process: nodes, values, subscriptions, writes and limits. All share one server."""

import asyncio
import functools
import math
import struct
import time
from datetime import UTC, datetime

import attrs
import pytest
from asyncua import ua
from asyncua.ua import uaerrors

from bridge.opcua import messages
from bridge.opcua.messages import DataType, Status
from bridge.users import editing
from bridge.users.file import Role
from tests.opcua.driven_server import DrivenServer, Subscription, ask, names, node_id, until

Id, Attribute, Type = ua.ObjectIds, ua.AttributeIds, ua.VariantType
LIMITS = messages.Limits(subscriptions=3, monitored_items=2_500, message_size=500_000)
PASSWORD = "a long enough password"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opcua")
    editing.add(folder / "users", "viewer", Role.VIEW, PASSWORD)
    server = DrivenServer(folder, users_file=str(folder / "users"), limits=LIMITS)
    try:
        server.many = [server.variable(f"plc.p{number}", unit="kWh") for number in range(10_000)]
        server.send(messages.Define(tuple(server.many)))
        server.listen()
        yield server
    finally:
        status = server.close()
    assert status == 0, "the server must end by itself when its input does"
    assert not [each for each in server.heard if isinstance(each, messages.Log)]


def with_client(test):
    """Run the test on asyncio, which asyncua's client needs, with an anonymous session that may write."""

    async def connected(server):
        async with server.client() as client:
            await test(server, client)

    def run(server):
        asyncio.run(connected(server))

    run.__name__ = test.__name__
    return run


async def read(client, node, attribute=Attribute.Value, **more):
    asked = [ua.ReadValueId(node, attribute, **more)]
    return (await ask(client, "Read", NodesToRead=asked, TimestampsToReturn=ua.TimestampsToReturn.Both)).Results[0]


async def write(client, *items):
    return names((await ask(client, "Write", NodesToWrite=list(items))).Results)


def item(node, value, kind=Type.Double, attribute=Attribute.Value, index_range=None, **more):
    return ua.WriteValue(node, attribute, index_range, ua.DataValue(ua.Variant(value, kind), **more))


def deadband(size, kind=ua.DeadbandType.Absolute):
    return ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, kind, size)


# Nodes


@with_client
async def test_each_point_has_its_own_type_and_a_bad_one_is_null(server, client):
    assert (await client.get_namespace_array())[2:] == ["urn:fieldbridge"]
    values = {"Boolean": True, "Int16": -32768, "UInt16": 65535, "Int32": -(2**31), "UInt32": 2**32 - 1}
    values |= {"Int64": -(2**63), "UInt64": 2**64 - 1, "Float": 1.5, "Double": 0.1, "String": "운전"}
    for kind in DataType:
        variable = server.define(f"types.{kind.name}", kind)
        node = node_id(variable)
        assert (await read(client, node)).StatusCode.name == "BadWaitingForInitialData"
        assert (await read(client, node, Attribute.DataType)).Value.Value == ua.NodeId(getattr(Id, kind.name))
        server.set(variable, values[kind.name], at=1_700_000_000)
        good = await read(client, node)
        assert (good.Value, good.StatusCode.value) == (ua.Variant(values[kind.name], Type[kind.name]), 0)
        assert good.SourceTimestamp == datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC) < good.ServerTimestamp
        server.set(variable, Status.BadSensorFailure, at=1_700_000_001)
        bad = await read(client, node)
        assert (bad.Value, bad.StatusCode.name, bad.SourceTimestamp.second) == (ua.Variant(), "BadSensorFailure", 21)


@with_client
async def test_points_carry_their_unit_comment_and_states(server, client):
    server.define("oven.heat", unit="℃", comment="내부 온도")
    mode = server.define("oven.mode", DataType.UInt16, 5, states=((0, "stop"), (5, "run")))
    server.define("oven.door", DataType.Boolean, states=((False, "shut"), (True, "open")))
    find = client.nodes.objects.get_child
    heat = await find(["2:oven", "2:heat"])
    assert (await heat.read_description()).Text == "내부 온도"
    assert await heat.read_type_definition() == ua.NodeId(Id.AnalogUnitType)
    assert await (await heat.get_parent()).get_parent() == client.nodes.objects
    units = await (await heat.get_child("EngineeringUnits")).read_value()
    assert (units.DisplayName.Text, units.UnitId) == ("℃", 4408652)
    door = await find(["2:oven", "2:door"])
    assert await door.read_type_definition() == ua.NodeId(Id.TwoStateDiscreteType)
    words = {
        (await each.read_browse_name()).Name: (await each.read_value()).Text for each in await door.get_properties()
    }
    assert words == {"FalseState": "shut", "TrueState": "open"}
    assert await client.get_node(node_id(mode)).read_type_definition() == ua.NodeId(Id.MultiStateValueDiscreteType)
    listed = await (await find(["2:oven", "2:mode", "EnumValues"])).read_value()
    assert [(each.Value, each.DisplayName.Text) for each in listed] == [(0, "stop"), (5, "run")]
    subscription = await Subscription.create(client)
    await subscription.monitor((await find(["2:oven", "2:mode", "ValueAsText"])).nodeid)
    server.set(mode, 0, 7, Status.BadNoCommunication)
    assert [getattr(each, "Text", each) or "" for each in await subscription.values()] == [
        *("run", "stop", "", "BadNoCommunication")
    ]


@with_client
async def test_a_large_folder_is_browsed_in_pages(server, client):
    assert server.megabytes() < 200
    what = ua.BrowseDescription(ua.NodeId("plc", 2), ua.BrowseDirection.Forward, ua.NodeId(Id.HierarchicalReferences))
    what.IncludeSubtypes = True

    async def following(page, release=False):
        asked = {"ContinuationPoints": [page.ContinuationPoint], "ReleaseContinuationPoints": release}
        return (await ask(client, "BrowseNext", **asked)).Parameters.Results[0]

    pages = (await ask(client, "Browse", NodesToBrowse=[what])).Results
    while pages[-1].ContinuationPoint:
        pages.append(await following(pages[-1]))
    assert len(pages) == 10
    assert [each.NodeId.Identifier for page in pages for each in page.References] == [v.node_id for v in server.many]
    assert names([await following(pages[0])]) == ["BadContinuationPointInvalid"]
    pages = (await ask(client, "Browse", NodesToBrowse=[what] * 101, RequestedMaxReferencesPerNode=2)).Results
    assert names(pages) == ["Good"] * 100 + ["BadNoContinuationPoints"]
    assert [each.BrowseName.Name for each in (await following(pages[0])).References] == ["p2", "p3"]
    assert names([await following(pages[1], release=True), await following(pages[1])]) == [
        *("Good", "BadContinuationPointInvalid")
    ]


@with_client
async def test_registered_nodes_and_index_ranges_are_read(server, client):
    node = node_id(server.define("reads.level", value=2.5))
    (alias,) = await client.register_nodes([client.get_node(node)])
    assert await alias.read_value() == 2.5
    await client.unregister_nodes([alias])
    assert (await read(client, ua.NodeId(Id.Server_NamespaceArray), IndexRange="2:9")).Value.Value == [
        "urn:fieldbridge"
    ]
    assert names([await read(client, node, IndexRange=each) for each in ("0", "2:1")]) == [
        *("BadIndexRangeNoData", "BadIndexRangeInvalid")
    ]


@with_client
async def test_a_reload_removes_returns_and_retypes_a_node_under_its_subscriber(server, client):
    variable = server.define("reloaded.speed", DataType.UInt16, 1)
    subscription = await Subscription.create(client)
    await subscription.monitor(node_id(variable))
    server.send(messages.Define((attrs.evolve(variable, comment="The value stays."),)))
    server.send(messages.Remove((variable.handle,)))
    assert await subscription.values() == [1, "BadNodeIdUnknown"]
    assert ua.NodeId("reloaded", 2) not in [each.nodeid for each in await client.nodes.objects.get_children()]
    variable = server.define("reloaded.speed", DataType.UInt16, 2)
    server.send(messages.Define((attrs.evolve(variable, data_type=DataType.Double),)))
    server.set(variable, 2.5)
    assert await subscription.values() == ["BadWaitingForInitialData", 2, "BadWaitingForInitialData", 2.5]
    assert (await read(client, node_id(variable), Attribute.DataType)).Value.Value == ua.NodeId(Id.Double)


@with_client
async def test_the_standards_own_nodes_are_there(server, client):
    state = await client.nodes.root.get_child(["Objects", "Server", "ServerStatus", "State"])
    assert await state.read_value() == ua.ServerState.Running
    assert await state.read_type_definition() == ua.NodeId(Id.BaseDataVariableType)
    assert await client.get_node(Id.AnalogUnitType).get_parent() == client.get_node(Id.BaseAnalogType)


# Subscriptions


@with_client
async def test_a_deadband_hides_neither_a_status_nor_a_drift(server, client):
    variable = server.define("deadband.level", value=10.0)
    subscription = await Subscription.create(client)
    await subscription.monitor(node_id(variable), Filter=deadband(1.0))
    server.set(variable, 10.1, Status.BadNoCommunication, Status.BadDeviceFailure, 10.0)
    assert await subscription.values() == [10.0, "BadNoCommunication", "BadDeviceFailure", 10.0]
    server.set(variable, 10.5, 11.0, 11.5, 12.0, 12.5, 13.0)
    assert await subscription.values() == [11.5, 13.0]
    server.set(variable, math.nan, math.nan, 13.0)
    assert list(map(str, await subscription.values())) == ["nan", "13.0"]


@with_client
async def test_a_deadband_that_cannot_work_is_refused(server, client):
    number, text = node_id(server.define("filters.n")), node_id(server.define("filters.t", DataType.String))
    subscription = await Subscription.create(client)
    for node, change_filter, status in [
        (number, deadband(5, ua.DeadbandType.Percent), "BadMonitoredItemFilterUnsupported"),
        (number, deadband(-1), "BadDeadbandFilterInvalid"),
        (text, deadband(1), "BadFilterNotAllowed"),
        (ua.NodeId("filters.none", 2), deadband(1), "BadNodeIdUnknown"),
    ]:
        assert names(await subscription.monitor(node, Filter=change_filter)) == [status]


@with_client
async def test_a_full_queue_keeps_the_newest_value_and_marks_the_gap(server, client):
    variable = server.define("queues.count", DataType.Int32, 0)
    subscription = await Subscription.create(client)
    await subscription.monitor(node_id(variable), QueueSize=3)
    await subscription.monitor(node_id(variable), QueueSize=3, DiscardOldest=False)
    await subscription.monitor(node_id(variable), QueueSize=0)
    server.set(variable, 1, 2, 3, 4)
    found = [(each.Value.Value.Value, each.Value.StatusCode.value) for each in await subscription.notifications()]
    assert found == [(2, 0x480), (3, 0), (4, 0), (0, 0), (1, 0), (4, 0x480), (4, 0)]


@with_client
async def test_slow_sampling_gives_the_last_value_later_and_a_failure_at_once(server, client):
    variable = server.define("sampled.count", DataType.Int32, 0)
    subscription = await Subscription.create(client)
    (made,) = await subscription.monitor(node_id(variable), SamplingInterval=60_000)
    server.set(variable, 1, Status.BadNoCommunication, 2, 3, 4)
    assert await subscription.values() == [0, "BadNoCommunication", 2]
    faster = ua.MonitoredItemModifyRequest(made.MonitoredItemId, ua.MonitoringParameters(SamplingInterval=200))
    await subscription.ask("ModifyMonitoredItems", ItemsToModify=[faster])
    server.set(variable, 5, 6)
    await asyncio.sleep(0.25)
    assert (await subscription.values())[-1] == 6


@with_client
async def test_modes_stop_and_resume_reports_and_a_lost_message_is_sent_again(server, client):
    variable = server.define("modes.count", DataType.Int32, 0)
    subscription = await Subscription.create(client, PublishingEnabled=False)
    (made,) = await subscription.monitor(node_id(variable))
    assert await subscription.values() == []
    await ask(client, "SetPublishingMode", PublishingEnabled=True, SubscriptionIds=[subscription.id])
    sent = (await subscription.publish()).NotificationMessage
    assert (await subscription.ask("Republish", RetransmitSequenceNumber=1)).NotificationMessage == sent
    acknowledged = await ask(
        client, "Publish", SubscriptionAcknowledgements=[ua.SubscriptionAcknowledgement(subscription.id, 1)] * 2
    )
    assert names(acknowledged.Parameters.Results) == ["Good", "BadSequenceNumberUnknown"]
    with pytest.raises(uaerrors.BadMessageNotAvailable):
        await subscription.ask("Republish", RetransmitSequenceNumber=1)
    set_mode = functools.partial(subscription.ask, "SetMonitoringMode", MonitoredItemIds=[made.MonitoredItemId])
    await set_mode(MonitoringMode=ua.MonitoringMode.Disabled)
    server.set(variable, 1, 2)
    assert await subscription.values() == []
    await set_mode(MonitoringMode=ua.MonitoringMode.Reporting)
    assert await subscription.values() == [2]


@with_client
async def test_no_change_of_two_thousand_points_is_lost(server, client):
    some = server.many[:2000]
    server.send(messages.Values(time.time(), [(each.handle, 0.0, Status.Good) for each in some]))
    subscription = await Subscription.create(client)
    await subscription.monitor(*map(node_id, some))
    for value in (1.0, 2.0):
        server.send(messages.Values(time.time(), [(each.handle, value, Status.Good) for each in some]))
    found = [(each.ClientHandle, each.Value.Value.Value) for each in await subscription.notifications()]
    assert sorted(found, key=lambda each: each[0]) == [(n, value) for n in range(2000) for value in (0.0, 1.0, 2.0)]
    assert names(await subscription.monitor(*map(node_id, some[:501])))[499:] == ["Good", "BadTooManyMonitoredItems"]


@with_client
async def test_a_subscription_is_its_owners_and_ends_when_nobody_publishes(server, client):
    node = node_id(server.define("owned.level", value=1.0))
    async with server.client("viewer", PASSWORD) as first, server.client("viewer", PASSWORD) as second:
        subscription = await Subscription.create(first)
        await subscription.monitor(node)
        assert await subscription.values() == [1.0]
        asked = {"SubscriptionIds": [subscription.id]}
        assert names((await ask(client, "DeleteSubscriptions", **asked)).Results) == ["BadSubscriptionIdInvalid"]
        for taker, status in [(client, "BadUserAccessDenied"), (second, "Good")]:
            moved = await ask(taker, "TransferSubscriptions", SendInitialValues=True, **asked)
            assert names(moved.Parameters.Results) == [status]
        (notice,) = (await subscription.publish()).NotificationMessage.NotificationData
        assert notice.Status.name == "GoodSubscriptionTransferred"
        subscription.client = second
        assert await subscription.values() == [1.0]
        await until(lambda: sum(each.monitored_items for each in server.report.sessions) == 1)
        short = await subscription.ask("ModifySubscription", RequestedPublishingInterval=0, RequestedLifetimeCount=1)
        assert (short.Parameters.RevisedPublishingInterval, short.Parameters.RevisedLifetimeCount) == (50, 3)
        await until(lambda: not any(each.subscriptions for each in server.report.sessions))
        (notice,) = (await subscription.publish()).NotificationMessage.NotificationData
        assert notice.Status.name == "BadTimeout"
        with pytest.raises(uaerrors.BadNoSubscription):
            await subscription.publish()


@with_client
async def test_the_subscriptions_of_a_vanished_client_are_freed(server, client):
    async def has_room():
        return names(await own.monitor(node_id(server.many[0]))) == ["Good"]

    own, vanishing = await Subscription.create(client), server.client()
    await vanishing.connect()
    subscription = await Subscription.create(vanishing)
    await subscription.monitor(*[node_id(server.many[0])] * LIMITS.monitored_items)
    assert not await has_room()
    await subscription.ask("ModifySubscription", RequestedLifetimeCount=3)
    vanishing.disconnect_socket()
    async with asyncio.timeout(20):
        while not await has_room():
            await asyncio.sleep(0.05)


# Writes


@with_client
async def test_each_written_item_has_its_own_result(server, client):
    word = server.define("drive.word", DataType.UInt16, 7, writable=True)
    speed, fixed = server.define("drive.speed", writable=True, unit="Hz"), server.define("drive.fixed")
    node = node_id(speed)
    cases = [
        (item(node_id(word), 8, Type.UInt16), "Good"),
        (item(node_id(word), 1.5), "BadTypeMismatch"),
        (item(node_id(word), 70_000, Type.Int32), "BadTypeMismatch"),
        (item(node_id(word), [1], Type.UInt16), "BadTypeMismatch"),
        (item(node, None, Type.Null), "BadTypeMismatch"),
        (item(node, math.nan), "BadOutOfRange"),
        (item(node, 1.0, index_range="0"), "BadWriteNotSupported"),
        (item(node, 1.0, StatusCode=ua.StatusCode(ua.StatusCodes.Uncertain)), "BadWriteNotSupported"),
        (item(node, 1.0, ServerTimestamp=datetime.now(UTC)), "BadWriteNotSupported"),
        (item(node, 3, Type.Byte, Attribute.AccessLevel), "BadNotWritable"),
        (item(node_id(fixed), 1.0), "BadNotWritable"),
        (item(ua.NodeId("drive.speed.EngineeringUnits", 1), 1.0), "BadNotWritable"),
        (item(ua.NodeId(Id.Server_ServerDiagnostics_EnabledFlag), True, Type.Boolean), "BadNotWritable"),
        (item(ua.NodeId("drive.none", 2), 1.0), "BadNodeIdUnknown"),
        (item(node, 1e9), "BadDeviceFailure"),
    ]
    results = asyncio.gather(write(client, *(each for each, _ in cases)))
    request = await server.next_write()
    assert request.items == ((word.handle, 8), (speed.handle, 1e9))
    server.send(messages.WriteReply(request.number, (Status.Good, Status.BadDeviceFailure)))
    assert await results == [[status for _, status in cases]]
    assert (await read(client, node_id(word))).Value.Value == 7, "only a poll may change what is read"
    async with server.client("viewer", PASSWORD) as viewer:
        assert await write(viewer, item(node, 1.0)) == ["BadUserAccessDenied"]
        for who, which, levels in [(client, speed, [3, 3]), (viewer, speed, [3, 1]), (client, fixed, [1, 1])]:
            attributes = (Attribute.AccessLevel, Attribute.UserAccessLevel)
            assert [(await read(who, node_id(which), each)).Value.Value for each in attributes] == levels
    assert not server.has_write


@with_client
async def test_waiting_writes_keep_their_order_are_bounded_and_stall_nothing(server, client):
    node = client.get_node(node_id(server.define("slow.speed", writable=True)))
    client.set_max_concurrent_requests(101)  # The client would itself hold back the request after the hundredth.
    writes = [asyncio.create_task(node.write_value(float(number))) for number in range(100)]
    requests = [await server.next_write() for _ in writes]
    assert [each.items[0][1] for each in requests] == list(range(100))
    assert await client.nodes.server_state.read_value() == ua.ServerState.Running
    with pytest.raises(uaerrors.BadTooManyOperations):
        await node.write_value(100.0)
    assert not any(each.done() for each in writes)
    for request in requests:
        server.send(messages.WriteReply(request.number, (Status.Good,)))
    await asyncio.gather(*writes)
    assert not server.has_write


@with_client
async def test_a_client_cannot_change_the_address_space(server, client):
    for service in ("AddNodes", "DeleteNodes", "AddReferences", "DeleteReferences", "Call", "HistoryUpdate"):
        with pytest.raises(uaerrors.BadServiceUnsupported):
            await ask(client, service)


@with_client
async def test_a_frozen_bridge_makes_values_bad_and_writes_fail(server, client):
    variable = server.define("frozen.speed", value=1.0, writable=True)
    subscription = await Subscription.create(client)
    await subscription.monitor(node_id(variable), ua.NodeId(Id.Server_ServerStatus_CurrentTime))
    server.is_frozen = True
    try:
        request = ua.WriteRequest(Parameters=ua.WriteParameters([item(node_id(variable), 2.0)]))
        answer = client.uaclient.protocol._send_request(request, timeout=1)
        assert (await server.next_write()).deadline <= time.monotonic() + 1, "the client waits no longer than this"
        assert names(ua.ua_binary.struct_from_binary(ua.WriteResponse, await answer).Results) == ["BadTimeout"]
        assert (await read(client, node_id(variable))).StatusCode.name == "BadNoCommunication"
        assert await write(client, item(node_id(variable), 3.0)) == ["BadNoCommunication"]
        await until(lambda: messages.ValuesDropped() in server.heard)
        assert not server.has_write
    finally:
        server.is_frozen = False
    server.set(variable, 1.0)
    values = await subscription.values()
    assert [each for each in values if not isinstance(each, datetime)] == [1.0, "BadNoCommunication", 1.0]
    assert len(values) > 4, "the server's clock went on meanwhile"


# Limits


@with_client
async def test_limits_are_stated_and_refused_clearly(server, client):
    async def stated(name):
        return await client.get_node(getattr(Id, f"Server_ServerCapabilities_{name}")).read_value()

    assert await stated("MaxMonitoredItems") == LIMITS.monitored_items
    for _ in range(await stated("MaxSubscriptionsPerSession")):
        subscription = await Subscription.create(client)
    with pytest.raises(uaerrors.BadTooManySubscriptions):
        await Subscription.create(client)
    await until(lambda: any("may have 3 subscriptions" in getattr(each, "reason", "") for each in server.heard))
    (made,) = await subscription.monitor(node_id(server.many[0]), QueueSize=10**9)
    assert made.RevisedQueueSize == await stated("MaxMonitoredItemsQueueSize")
    most = await stated("OperationLimits_MaxNodesPerRegisterNodes")
    with pytest.raises(uaerrors.BadTooManyOperations):
        await ask(client, "RegisterNodes", NodesToRegister=[ua.NodeId(1)] * (most + 1))
    long = node_id(server.define("limits.text", DataType.String, "x" * 100_000))
    with pytest.raises(uaerrors.BadResponseTooLarge):
        await ask(client, "Read", NodesToRead=[ua.ReadValueId(long, Attribute.Value)] * 6)
    with pytest.raises(uaerrors.BadRequestTooLarge):
        await write(client, item(long, "x" * (LIMITS.message_size + 1), Type.String))


def test_a_huge_chunk_is_refused_at_its_header(server):
    async def answer():
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(b"HELF" + struct.pack("<I", 2**31))
        try:
            return await asyncio.wait_for(reader.read(), 20)
        finally:
            writer.close()

    assert struct.unpack_from("<4s4xI", asyncio.run(answer())) == (b"ERRF", ua.StatusCodes.BadTcpMessageTooLarge)


@with_client
async def test_a_client_that_does_not_read_is_not_served_further(server, client):
    long = node_id(server.define("unread.text", DataType.String, "x" * 400_000))
    async with server.client() as deaf:
        protocol, before = deaf.uaclient.protocol, server.megabytes()
        protocol.transport.pause_reading()
        request = ua.ReadRequest(Parameters=ua.ReadParameters(NodesToRead=[ua.ReadValueId(long, Attribute.Value)]))
        answers = [protocol._send_request(request, timeout=60) for _ in range(100)]
        for _ in range(100):  # Each of these gives the other connection a turn.
            await client.nodes.server_state.read_value()
        assert server.megabytes() - before < 10, "all of the answers would be 40 MB"
        protocol.transport.resume_reading()
        assert all(len(each) > 400_000 for each in await asyncio.wait_for(asyncio.gather(*answers), 20))
