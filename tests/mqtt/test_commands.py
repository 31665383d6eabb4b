"""Writes from mosquitto_pub reach the meter once, or not at all."""

import json
import subprocess
import time

import pytest
import trio

from bridge.mqtt.commands import Commands
from tests.fakes import instead, lost
from tests.mqtt.plant import METER, mqtt, publish
from tests.rig import device, need, until

WRITABLE = publish(every="1h", writable=["setpoint", "limit", "ratio", "power", "run"])
both = pytest.mark.parametrize("version", ["3.1.1", "5"])


def order(id="a", **values):
    return {"id": id, "values": values}


def hold_next_reply(meter):
    """Until the event that it gives is set."""
    freed = trio.Event()

    async def held(peer, reply):
        await freed.wait()
        await peer.send(reply)

    meter.script = [held]
    return freed


@both
async def test_a_command_is_written_once_even_across_a_restart(plant, rig, version):
    await plant.start(METER, mqtt(version=version), WRITABLE)
    command = order(setpoint=42, limit=-2, ratio=1.5, run=True)
    assert await plant.command(command) == {"id": "a", "ok": True}
    assert plant.meter.words[1:6] == [42, 0xFFFE, 1003, 0x3FC0, 0] and plant.meter.bits[0] == 1
    assert (await plant.command(command))["repeated"]
    assert (plant["commands_done"], plant["commands_failed"]) == (1, 1)
    await rig.stop()
    await plant.ear.status("offline")
    await plant.send("p/meter/set", json.dumps(order("away", setpoint=1)))
    await rig.spawn()
    await plant.ear.status("online")
    assert (await plant.command(command))["repeated"] and len(plant.writes) == 4


async def test_a_command_turns_off_before_it_turns_on(plant):
    await plant.start(METER, mqtt(), publish(every="1h", writable=["setpoint", "run", "reverse"]))
    assert (await plant.command(order(setpoint=42, run=True, reverse=False)))["ok"]
    assert [pdu[:3].hex() for pdu in plant.writes] == ["060001", "050009", "050000"]
    plant.meter.holes = {0}
    result = await plant.command(order("b", reverse=True, run=False))
    assert (result["written"], result["not_written"], plant.meter.bits[9]) == ([], ["run", "reverse"], 0)


@both
async def test_a_retained_command_is_never_executed(plant, rig, version):
    await plant.start(METER, mqtt(version=version), WRITABLE)
    assert "retained" in (await plant.command(order("live", setpoint=1), "-r"))["error"]
    await rig.reload(METER, mqtt(version=version, client_id="anew"), WRITABLE)
    await until(lambda: plant.ear.raw("p/status") == ["online", "offline", "online"])
    assert (await plant.command(order("plain", limit=2)))["ok"]
    assert plant.meter.words[1:3] == [1001, 2]


async def test_a_retained_command_is_not_executed_because_the_next_has_replaced_it(plant):
    ear = await plant.start(METER, mqtt(), WRITABLE)
    await until(lambda: ear.raw("p/meter"))
    freed = hold_next_reply(plant.meter)
    await plant.send("p/meter/set", json.dumps(order("plain", limit=1)))
    await until(lambda: plant.writes)
    for id in "ab":
        await plant.send("p/meter/set", json.dumps(order(id, setpoint=1)), "-r")
    await plant.send("p/meter/set", json.dumps(order("after", limit=2)))
    freed.set()
    await until(lambda: len(ear.raw("p/meter/result")) == 4)
    assert [each["id"] for each in ear.json("p/meter/result") if each["ok"]] == ["plain", "after"]
    assert plant.meter.words[1:3] == [1001, 2]


async def test_a_command_sent_while_the_bridge_stood_still_is_dropped(plant, rig, monkeypatch):
    ear = await plant.start(METER, mqtt(version=5), WRITABLE)
    where = "-h", "127.0.0.1", "-p", rig.fill("$far"), "-q", "1", "-t", "p/meter/set"
    with monkeypatch.context() as patch:
        patch.setattr("bridge.mqtt.wire._STANDSTILL", 1.0)

        def stand_still():
            subprocess.run([need("mosquitto_pub"), *where, "-m", json.dumps(order("old", setpoint=1))], check=True)
            time.sleep(1.1)

        stand_still()
        await until(lambda: "stood still" in plant["last_error"] or plant.writes)
    assert not plant.writes
    await until(lambda: ear.raw("p/status").count("online") > 1)
    assert (await plant.command(order("new", limit=2)))["ok"] and plant.meter.words[1:3] == [1001, 2]


async def test_bad_commands_are_answered_and_write_nothing(plant):
    await plant.start(METER, mqtt(), WRITABLE)
    for payload, why in [
        ("{", "not JSON"),
        ("[" * 10_000, "nested"),
        (json.dumps(order(setpoint=1)) + " " * 3_000_000, "longer than"),
        (order(setpoint=1, volts=1), "not among the writable"),
        (order(setpoint=1, limit=40_000), "does not fit limit"),
        (order(setpoint=1, power=70_000), "does not fit power"),
    ]:
        result = await plant.command(payload)
        assert not result["ok"] and why in result["error"]
    assert not plant.writes and plant.ear.raw("p/status") == ["online"]
    plant.meter.words[7] = 1
    assert (await plant.command(order("b", power=70_000)))["ok"] and plant.meter.words[6] == 7000


async def test_a_huge_message_is_not_gathered_in_memory(plant, monkeypatch):
    """The cap overrides a private method of paho's, which an update may rename."""
    sizes, receive = [], Commands.receive
    monkeypatch.setattr(Commands, "receive", lambda *given: (sizes.append(len(given[2])), receive(*given)))
    await plant.start(METER, mqtt(), WRITABLE)
    assert "longer than" in (await plant.command(" " * 3_000_000))["error"]
    assert 16 << 10 < sizes[0] <= 192 << 10


async def test_a_command_that_fails_halfway_says_how_far_it_got(plant):
    ear = await plant.start(device("meter", points="p.csv", timeout="1s"), mqtt(), WRITABLE)
    await until(lambda: ear.raw("p/meter"))
    plant.meter.holes = {2}
    result = await plant.command(order(setpoint=1, limit=2, run=True))
    assert (result["written"], result["unconfirmed"], result["not_written"]) == (["setpoint"], [], ["limit", "run"])
    plant.meter.script, plant.meter.asked = [lost], []
    result = await plant.command(order("b", setpoint=3, run=True))
    assert (result["ok"], result["unconfirmed"], result["not_written"]) == (False, ["setpoint"], ["run"])
    assert len(plant.writes) == 1
    plant.meter.script = [instead(lambda reply: reply[:4] + bytes([0, 3, reply[6], reply[7] | 0x80, 4]))]
    assert (await plant.command(order("c", setpoint=4)))["unconfirmed"] == ["setpoint"]


async def test_a_flood_is_bounded_and_keeps_its_order(plant):
    ear = await plant.start(METER, mqtt(version=5), WRITABLE)
    await until(lambda: ear.raw("p/meter"))
    freed = hold_next_reply(plant.meter)
    await plant.send("p/meter/set", "".join(json.dumps(order(str(at), setpoint=at)) + "\n" for at in range(50)), "-l")
    await until(lambda: plant["commands_failed"] == 18)
    assert not plant["commands_done"]
    freed.set()
    await until(lambda: len(ear.raw("p/meter/result")) == 50)
    written = [int.from_bytes(each[-2:]) for each in plant.writes]
    assert (
        written == [int(each["id"]) for each in ear.json("p/meter/result") if each["ok"]] == list(range(len(written)))
    )


async def test_a_command_that_waits_too_long_or_loses_its_right_is_not_sent(plant, rig, monkeypatch):
    ear = await plant.start(METER, mqtt(), WRITABLE)
    await until(lambda: ear.raw("p/meter"))
    freed = hold_next_reply(plant.meter)
    await plant.send("p/meter/set", json.dumps(order("first", setpoint=1)))
    await plant.send("p/meter/set", json.dumps(order("revoked", limit=1)))
    await plant.command("{")  # so those before it have arrived
    monkeypatch.setattr("bridge.mqtt.commands.PATIENCE", 0)
    await plant.send("p/meter/set", json.dumps(order("old", setpoint=2)))
    await plant.command("{")
    await rig.reload(METER, mqtt(), publish(every="1h", writable=["setpoint"]))
    freed.set()
    await until(lambda: len(ear.raw("p/meter/result")) == 5)
    first, revoked, old = ear.json("p/meter/result")[2:]
    assert first["ok"] and "changed" in revoked["error"] and "could not begin" in old["error"]
    assert len(plant.writes) == 1
