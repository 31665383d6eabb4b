"""Subscriptions go through the same polls as transfers, and as each other."""

import pytest
import trio

from tests.fakes import FakeModbus
from tests.mqtt.plant import mqtt, publish
from tests.rig import STORE, device, transfer


async def start(rig, *rows):
    (rig.folder / "p.csv").write_text("name,address\na,hr0\nb,hr1\nc,hr2\n")
    meter = await rig.listen("meter", FakeModbus())
    await rig.start(STORE, device("meter", points="p.csv", retries=0), *rows)
    return meter


def subscribe(rig, names, every):
    rounds = []
    rig.bridge.points.subscribe("meter", names, every, rounds.append)
    return rounds


async def watch_for_20_seconds(*lists):
    await trio.sleep(2.25)
    for each in lists:
        each.clear()
    await trio.sleep(20)
    return tuple(map(len, lists))


@pytest.mark.parametrize(
    ("names", "every", "reads", "count"),
    [(["c"], 1, 20, 20), (["b"], 5, 20, 4), (["c"], 5, 24, 4), (["b"], 2.5, 28, 8)],
)
async def test_a_subscription_shares_the_reads_of_transfers(rig, virtual_time, names, every, reads, count):
    meter = await start(rig, transfer("meter:hr0", "store:hr0", 2, every="1s"))
    rounds = subscribe(rig, names, every)
    assert await watch_for_20_seconds(meter.asked, rounds) == (reads, count)
    assert {reading.value for each in rounds for reading in each} == {1000 + "abc".index(names[0])}
    rig.bridge.check_invariants()


@pytest.mark.parametrize(
    ("names", "every", "count"), [(["a", "b"], 1, 20), (["c"], 1, 20), (["a", "b"], 5, 4), (["b"], 10, 2)]
)
async def test_two_subscriptions_share_one_poll(rig, virtual_time, names, every, count):
    meter = await start(rig)
    other, fast = subscribe(rig, names, every), subscribe(rig, ["a", "b"], 1)
    assert await watch_for_20_seconds(meter.asked, fast, other) == (20, 20, count)
    rig.bridge.check_invariants()


async def test_a_subscription_keeps_its_period_when_the_poll_that_it_shared_ends(rig, virtual_time):
    meter = await start(rig)
    fast = rig.bridge.points.subscribe("meter", ["a"], 1, lambda readings: None)
    slow = subscribe(rig, ["a"], 5)
    await trio.sleep(3)
    fast.close()
    assert await watch_for_20_seconds(meter.asked, slow) == (4, 4)


async def test_subscriptions_that_come_and_go_do_not_starve_a_slow_transfer(rig, virtual_time):
    meter = await start(rig, *(transfer(f"meter:hr{200 * at}", f"store:hr{at}", every="5s") for at in range(5)))
    meter.delay = 0.6
    subscription = None
    for turn in range(60):
        if turn == 20:
            meter.words[800] = 7
        if subscription:
            subscription.close()
        subscription = rig.bridge.points.subscribe("meter", ["a"], 5, lambda readings: None)
        await trio.sleep(0.5)
    assert list(rig.bridge.transfers.values())[-1].seen[1] == b"\7\0"


async def test_two_publish_tables_of_one_device_make_one_poll(rig):
    (rig.folder / "p.csv").write_text("name,address\na,hr0\nb,hr1\n")
    tables = publish(points=["b"], every="5s"), publish(points=["a", "b"], every="1s")
    bridge = await rig.start(device("meter", points="p.csv"), mqtt(), *tables)
    assert [poll.every for poll in bridge.polling.polls.values()] == [1]
