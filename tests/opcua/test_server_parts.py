"""Parts of the server's process that can be tried without starting it."""

import asyncio
import math
from types import SimpleNamespace

import pytest
from asyncua import ua
from asyncua.server.address_space import AddressSpace

from bridge.opcua.messages import DataType, Status, Values, Variable
from bridge.opcua.server import limits
from bridge.opcua.server.items import MonitoredItem
from bridge.opcua.server.publishing import Publisher, Subscription, Totals
from bridge.opcua.server.space import Space
from bridge.opcua.server.units import engineering_units


# The numbers are those of the OPC Foundation's table, UNECE_to_OPCUA.csv.
@pytest.mark.parametrize(
    ("unit", "number"),
    [("V", 5655636), ("kW·h", 4937544), ("㎾", 4937556), ("m³/h", 5067080), ("µm", 13384), ("mw", -1), ("개", -1)],
)
def test_a_unit_keeps_its_text_and_gets_its_code(unit, number):
    units = engineering_units(unit)
    assert (units.DisplayName.Text, units.UnitId) == (unit, number)


def test_a_client_that_never_publishes_or_acknowledges_holds_a_bounded_number_of_values(monkeypatch):
    monkeypatch.setattr(limits, "QUEUED_VALUES", 100)
    monkeypatch.setattr(limits, "UNACKNOWLEDGED_VALUES", 250)
    space, totals, answers = Space(AddressSpace()), Totals(), []
    space.define(Variable(number, f"plc.p{number}", "plc", f"p{number}", DataType.Int32, 1.0) for number in range(10))
    publisher = Publisher(SimpleNamespace(may_write=False))
    request = SimpleNamespace(is_connected=True, expires=math.inf, largest_response=10**6, answer=answers.append)

    async def run():
        subscription = Subscription(1, publisher, totals, print)
        subscription.configure(ua.CreateSubscriptionParameters())
        publisher.add(subscription)
        for number in range(10):
            item = MonitoredItem(space, subscription, ua.ReadValueId(ua.NodeId(f"plc.p{number}", 2), 13))
            item.configure(ua.MonitoringParameters(QueueSize=1000), ua.TimestampsToReturn.Both)
            subscription.add_item(number, item)
            item.set_mode(ua.MonitoringMode.Reporting)
        for _ in range(5):
            for value in range(50):
                space.update(Values(0, [(number, value, Status.Good) for number in range(10)]))
            assert [len(each.queue) for each in subscription.items.values()] == [10] * 10
            assert {each.queue[-1].Value.Value for each in subscription.items.values()} == {49}
            publisher.publish(request, [])
            publisher.make_due(subscription)
        assert answers[-1].Parameters.AvailableSequenceNumbers == [4, 5]
        subscription.close()
        heard = totals.notifications
        space.update(Values(0, [(0, -1, Status.Good)]))
        assert (totals.items, publisher.queued, totals.notifications) == (0, 0, heard)

    asyncio.run(run())
