"""Points that a part asks for go through the polls of transfers."""

import attrs
import pytest
import trio

from bridge.points.spec import SubscriptionSpec
from tests.fakes import FakeModbus
from tests.rig import STORE, device, transfer

POINTS = "name,address\na,hr0\nb,hr1\nc,hr2\n"


async def subscriptioning(rig, names, every, *rows):
    (rig.folder / "p.csv").write_text(POINTS)
    meter = await rig.listen("meter", FakeModbus())
    bridge = await rig.start(STORE, device("meter", points="p.csv", retries=0), *rows)
    rounds = []
    bridge.polling.listeners.append(rounds.append)
    points = tuple(bridge.config.devices["meter"].points.select(names))
    await bridge.apply(attrs.evolve(bridge.config, subscriptions=[SubscriptionSpec("meter", points, every)]))
    await trio.sleep(2.25)
    meter.asked.clear()
    rounds.clear()
    return meter, rounds


@pytest.mark.parametrize(
    ("names", "every", "reads", "count"),
    [(["c"], 1, 20, 20), (["b"], 5, 20, 4), (["c"], 5, 24, 4), (["b"], 2.5, 28, 8)],
)
async def test_a_subscription_shares_the_reads_that_it_can(rig, virtual_time, names, every, reads, count):
    meter, rounds = await subscriptioning(rig, names, every, transfer("meter:hr0", "store:hr0", 2, every="1s"))
    await trio.sleep(20)
    assert (len(meter.asked), len(rounds)) == (reads, count)
    assert {int.from_bytes(each.results[0], "little") for each in rounds} == {1000 + "abc".index(names[0])}


async def test_a_latest_value_keeps_the_last_value_and_says_why_there_is_no_newer(rig, virtual_time):
    meter, rounds = await subscriptioning(rig, ["a", "b"], 1, transfer("meter:b", "store:hr0"))

    def seen():
        return {each.point.name: each.look(trio.current_time()) for each in rig.bridge.polling.latest_values}

    assert seen() == {"a": (1000, "good"), "b": (1001, "good")}
    meter.mute = True
    await trio.sleep(6)
    assert seen() == {"a": (1000, "timeout"), "b": (1001, "timeout")}
    assert [each.cause.value for each in rounds[-1].results] == ["timeout", "timeout"]
