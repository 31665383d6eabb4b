"""The snapshot names each cause once."""

import pytest
import trio

from bridge.status.statistics import snapshot
from tests.fakes import FakeModbus
from tests.rig import STORE, device, transfer

POINTS = "name,address\na,hr0\nb,hr10\nc,hr20\n"


@pytest.fixture
def plant(rig):
    async def start(fake, **keys):
        (rig.folder / "p.csv").write_text(POINTS)
        await rig.listen("meter", fake)
        meters = device("meter", "modbus-rtu", units="1-12", points="p.csv", timeout="100ms", **keys)
        await rig.start(STORE, meters, transfer("meter", "store:hr0", stride=10, every="5s"))
        await trio.sleep(60)

    return start


async def causes(rig):
    return [(each["kind"], each["name"], each["rows"]) for each in (await snapshot(rig.bridge))["causes"]]


async def test_a_dead_meter_is_one_cause(rig, plant, virtual_time):
    await plant(bus := FakeModbus("rtu", set(range(1, 13)) - {5}))
    assert await causes(rig) == [("device", "meter5", 3)]
    bus.units.add(5)
    await trio.sleep(60)
    assert await causes(rig) == []


async def test_a_silent_bus_is_one_cause_and_so_is_a_lost_link(rig, plant, virtual_time):
    await plant(bus := FakeModbus("rtu", {99}))
    assert await causes(rig) == [("link", "meter", 36)]
    bus.scope.cancel()
    await bus.hang_up()
    await trio.sleep(30)
    assert await causes(rig) == [("link", "meter", 36)]


async def test_a_refused_address_is_told_with_what_was_learned(rig, plant, virtual_time):
    bus = FakeModbus("rtu")
    bus.holes, bus.delay = {5, 20}, 0.05
    await plant(bus, max_hole=20)
    assert await causes(rig) == [("transfer", f"meter{unit}", 1) for unit in range(1, 13)]
    (link,) = (await snapshot(rig.bridge))["links"]
    assert {"reads around hr1..hr9", "reads hr20 alone, since it fails"} <= set(link["members"][0]["learned"])
    assert link["every"] == 5 and 24 * 0.05 <= link["cycle"] <= 36.1 * 0.05  # some refused reads wait their turn
