"""Values reach mosquitto, whatever happens to it or to the bridge."""

import re
import signal
import threading

import pytest
import trustme

from bridge.mqtt import spool
from bridge.mqtt.store import SpoolStore
from bridge.status.statistics import failing, snapshot
from tests.console.screen import shown
from tests.mqtt.plant import METER, is_unbroken, mqtt, publish
from tests.rig import SCADA, device, need, route, until

both = pytest.mark.parametrize("version", ["3.1.1", "5"])


@both
async def test_values_faults_meta_and_status(plant, rig, version):
    plant.meter.words[4:6], plant.meter.holes = [0x7FC0, 0], {2}
    ear = await plant.start(METER, mqtt(version=version), publish(points=["volts", "ratio", "limit", "run"]))
    await ear.hear(more=3)
    last = ear.json()[-1]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", last["time"])
    assert (last["values"], last["bad"]) == ({"volts": 100.0, "run": False}, {"ratio": "invalid", "limit": "address"})
    now = await snapshot(rig.bridge)
    assert (now["mqtt"]["state"], now["causes"]) == ("up", [])
    assert re.search(r"^All is well.*\nmqtt up .*\d published", await shown(rig, "status"), re.DOTALL)
    assert re.search(r"^MQTT: up since .*\d published, 0 dropped", await shown(rig, "status mqtt"), re.DOTALL)
    await rig.stop()
    await ear.status("offline")
    assert is_unbroken(ear.json())
    late = await plant.listen()
    await late.status("offline")
    await until(lambda: late.raw("p/meter/meta"))
    assert late.json("p/meter/meta")[0]["volts"] == {"type": "f32", "unit": "V", "comment": "L1 to N"}
    store = SpoolStore(rig.folder / "spool.db", 1 << 20)
    store.open()
    assert store.backlog == (0, 0)
    store.close(0)


async def test_groups_and_several_tables_and_a_device_that_goes(plant, rig):
    def group(units):
        return device("meter", points="p.csv", units=units), mqtt(), publish(), publish(points=["limit"])

    ear = await plant.start(*group("1-3"))
    await ear.hear("p/meter3", 6)
    assert is_unbroken(ear.json("p/meter3"))
    assert {name for each in ear.json("p/meter3") for name in each["values"]} == {"volts", "limit"}
    await rig.reload(*group("1-2"))
    await until(lambda: ear.raw("p/meter3/meta")[-1] == "")
    await rig.stop()
    await rig.spawn(*group("1"))
    await until(lambda: ear.raw("p/meter2/meta")[-1] == "")
    assert list(ear.json("p/meter1/meta")[-1]) == ["volts", "limit"]


async def test_on_change_tells_only_what_passes_the_deadband(plant):
    ear = await plant.start(METER, mqtt(), publish(every="10ms", on_change=True, deadband=0.5, refresh="1h"))
    for raw in (1000, 1003, 1005, 1006, 1002, 2000):
        plant.meter.words[0] = raw
        plant.meter.asked.clear()
        await until(lambda: len(plant.meter.asked) > 2)
    await until(lambda: len(ear.json()) >= 3)
    assert [each["values"]["volts"] for each in ear.json()] == [100.0, 100.6, 200.0]


async def test_a_broker_that_restarts_misses_nothing(plant, rig):
    ear = await plant.start(METER, mqtt(), publish(every="10ms"))
    await ear.hear()
    await plant.stop_broker()
    await until(lambda: plant["backlog"] > 30 and plant["state"] == "down")
    assert failing(rig.bridge) == ["mqtt"] and "127.0.0.1" in plant.causes
    assert plant["oldest_age"] > 0 and plant["backlog_bytes"] > 0
    made = len(plant.meter.asked)
    await plant.start_broker()
    await until(lambda: ear.json()[-1]["seq"] > made)
    assert is_unbroken(ear.json()) and plant["dropped"] == 0 and not failing(rig.bridge)


async def test_a_frozen_broker_is_noticed_and_holds_up_no_request(plant, rig):
    ear = await plant.start(SCADA, METER, route("scada:hr0", "meter:hr0"), mqtt(keep_alive="1s"), publish(every="10ms"))
    plant.broker.send_signal(signal.SIGSTOP)
    await until(lambda: plant["state"] == "down")
    assert await (await rig.connect()).read(0, 1) == [1000]
    made = len(plant.meter.asked)
    plant.broker.send_signal(signal.SIGCONT)
    await until(lambda: any(each["seq"] > made for each in ear.json()))
    assert is_unbroken(ear.json())


async def test_the_backlog_and_seq_outlive_kill_9(plant, rig):
    await plant.start_broker(None)
    ear = await plant.listen()
    process = await rig.spawn(METER, mqtt(), publish(every="10ms"))
    wal = rig.folder / "spool.db-wal"
    await until(lambda: wal.exists() and b'"seq":20,' in wal.read_bytes())
    plant.meter.words[0] = 7
    await until(lambda: b"0.7}" in wal.read_bytes())
    process.kill()
    process.wait()
    await plant.stop_broker()
    await plant.start_broker()
    process = await rig.spawn()
    await until(lambda: any(each["values"] == {"volts": 0.7} for each in ear.json()))
    process.kill()
    await ear.status("offline")
    plant.meter.words[0] = 8
    await rig.spawn()
    await until(lambda: ear.json()[-1]["values"] == {"volts": 0.8})
    assert is_unbroken(ear.json()) and ear.json()[19]["values"] == {"volts": 100.0}
    heard = ear.json()
    assert len({each["seq"] for each in heard}) == len(set(map(str, heard)))


async def test_a_reload_to_another_broker_and_prefix_loses_no_round(plant, rig):
    ear = await plant.start(METER, mqtt(), publish(every="10ms"))
    rounds = []
    witness = rig.bridge.points.subscribe("meter", ["volts"], 0.01, rounds.append)
    await ear.hear()
    await rig.reload(METER, mqtt(connect="127.0.0.1:$nobody"), publish(every="10ms"))
    await until(lambda: plant["state"] == "down" and plant["backlog"] > 10 and len(rounds) > 10)
    witness.close()
    await rig.reload(METER, mqtt(prefix="q", version=5), publish(every="10ms", points=["limit"]))
    await until(lambda: ear.raw("p/meter/meta")[-1] == "" and any("limit" in each for each in ear.raw("q/meter")))
    await rig.reload(METER)
    await ear.status("offline", "q")
    heard = ear.json() + ear.json("q/meter")
    assert is_unbroken(heard) and ear.raw("p/status")[-1] == "offline"
    assert len([each for each in heard if "volts" in each["values"]]) >= len(rounds) > 10


async def test_a_reload_to_another_spool_says_that_it_needs_a_restart(plant, rig):
    ear = await plant.start(METER, mqtt(), publish())
    await rig.reload(METER, mqtt(spool="other.db"), publish())
    await ear.hear(more=3)
    for line in ("status", "status mqtt"):
        assert "restart the bridge to use" in " ".join((await shown(rig, line)).split())
    await rig.reload(METER, mqtt(), publish())
    assert not plant.causes and is_unbroken(ear.json()) and not (rig.folder / "other.db").exists()


async def test_a_full_spool_drops_the_oldest_and_says_so(plant, rig, caplog):
    (rig.folder / "p.csv").write_text("name,address\n" + "".join(f"{'x' * 40}{at},hr{at}\n" for at in range(50)))
    await plant.start_broker(None)
    ear = await plant.listen()
    await rig.start(METER, mqtt(spool_size="128kB"), publish(points=None, every="10ms"))
    await until(lambda: plant["dropped"] > 20 and "no room" in plant.causes)
    assert "oldest messages are dropped" in plant.causes and "oldest messages are dropped" in caplog.text
    assert (rig.folder / "spool.db").stat().st_size < 200_000
    await rig.reload(METER, mqtt(spool_size="1GB", connect="127.0.0.1:$far"), publish(points=None, every="10ms"))
    await ear.hear(more=10)
    assert [each["seq"] for each in ear.json()[:10]] == [plant["dropped"] + 1 + at for at in range(10)]


async def test_a_damaged_spool_is_set_aside_and_named(plant, rig):
    (rig.folder / "spool.db").write_bytes(b"not a database" * 100)
    ear = await plant.start(METER, mqtt(), publish())
    await ear.hear()
    (aside,) = rig.folder.glob("spool.db.aside-*")
    assert str(aside) in plant.causes and aside.read_bytes() == b"not a database" * 100


async def test_a_spool_that_cannot_be_made_stops_commands_but_no_values(plant):
    ear = await plant.start(METER, mqtt(spool="p.csv/spool.db"), publish(writable=["setpoint"]))
    await ear.hear()
    result = await plant.command({"id": "a", "values": {"setpoint": 1}})
    assert "cannot open" in plant.causes and "cannot record" in result["error"] and not plant.writes


async def test_a_disk_that_hangs_takes_bounded_memory_and_leaves_a_gap(plant, monkeypatch):
    monkeypatch.setattr(spool, "MOST_IN_MEMORY", 10_000)
    monkeypatch.setattr(spool, "_HUNG", 0.2)
    ear = await plant.start(METER, mqtt(), publish(every="5ms"))
    freed, commit = threading.Event(), SpoolStore.commit
    monkeypatch.setattr(SpoolStore, "commit", lambda *arguments: (freed.wait(30), commit(*arguments)))
    await until(lambda: plant["dropped"] > 10 and "does not answer" in plant.causes)
    assert plant["backlog_bytes"] < 20_000
    made = len(plant.meter.asked)
    freed.set()
    await until(lambda: any(each["seq"] > made for each in ear.json()))
    seqs = [each["seq"] for each in ear.json()]
    assert seqs == sorted(seqs) and seqs[-1] - len(seqs) == plant["dropped"]


async def test_a_second_bridge_on_one_spool_does_not_start(plant, rig):
    ear = await plant.start(METER, mqtt(), publish())
    await ear.hear()
    done = await rig.command("run", rig.write(METER, mqtt(), '[console]\nsocket = "b"\n', name="other.toml"))
    assert done.returncode and "another bridge uses the spool" in done.stderr


@both
async def test_a_password_is_used_and_never_shown(plant, rig, caplog, version):
    await rig.command("-c", "-b", "users", "gw", "right-secret", program=need("mosquitto_passwd"))
    await plant.start_broker("password_file users")
    ear = await plant.listen()
    (rig.folder / "pw").write_text("right-secret \n")
    await rig.start(METER, mqtt(username="gw", password_file="pw", version=version), publish())
    await until(lambda: "refuses the connection (not authorized)" in plant.causes)
    assert "ends with a space" in plant.causes
    (rig.folder / "pw").write_text("right-secret\n")
    await rig.changes.reload()
    await ear.hear()
    assert is_unbroken(ear.json())
    assert "-secret" not in caplog.text + repr(rig.bridge.config) + repr(await snapshot(rig.bridge))


async def test_tls_checks_the_name_and_the_authority_and_shows_a_certificate(plant, rig):
    keys, _ = rig.certificates()
    trustme.CA().cert_pem.write_to_path(rig.folder / "other.pem")
    files = "cafile ca.pem", "certfile own.pem", "keyfile own.pem"
    await plant.start_broker(*files, "require_certificate true", "allow_anonymous true")
    plant.ear = ear = await plant.listen()
    await rig.start(METER, mqtt(**keys, connect="localhost:$broker"), publish())
    await until(lambda: "hostname mismatch" in plant.causes.lower())
    await rig.reload(METER, mqtt(tls_ca="other.pem"), publish())
    await until(lambda: "certificate" in plant.causes and "127.0.0.1" in plant.causes)
    assert not ear.raw("p/status")
    await rig.reload(METER, mqtt(**keys), publish(writable=["setpoint"]))
    await ear.hear(more=3)
    assert is_unbroken(ear.json()) and (await plant.command({"id": "a", "values": {"setpoint": 5}}))["ok"]


async def test_what_a_v5_broker_refuses_waits_in_the_spool(plant, rig):
    (rig.folder / "acl").write_text("topic readwrite p/status\ntopic readwrite p/+/meta\n")
    await plant.start_broker("allow_anonymous true", "acl_file acl")
    ear = await plant.listen()
    await rig.start(METER, mqtt(version=5), publish())
    await until(lambda: "refuses p/meter (not authorized)" in plant.causes and plant["backlog"] > 5)
    assert (plant["state"], plant["published"]) == ("down", 0)
    (rig.folder / "acl").write_text("topic readwrite #\n")
    plant.broker.send_signal(signal.SIGHUP)
    await until(lambda: len(ear.json()) > 10 and plant["state"] == "up")
    assert sorted({each["seq"] for each in ear.json()})[:6] == [1, 2, 3, 4, 5, 6] and plant["dropped"] == 0


async def test_a_refused_device_holds_up_no_other_and_loses_nothing(plant, rig):
    rules = "topic readwrite p/status\ntopic readwrite p/+/meta\ntopic readwrite p/meter2\n"
    (rig.folder / "acl").write_text(rules)
    await plant.start_broker("allow_anonymous true", "acl_file acl")
    ear = await plant.listen()
    parts = device("meter", points="p.csv", units="1-3"), mqtt(version=5), publish()
    await rig.start(*parts)
    await ear.hear("p/meter2", 20)
    await rig.reload(METER)
    await ear.status("offline")
    await rig.reload(*parts)
    await ear.hear("p/meter2", 10)
    assert "the broker refuses p/meter" in plant.causes and not ear.raw("p/meter1")
    for name, rule in ("p/meter3", "p/meter3"), ("p/meter1", "#"):
        (rig.folder / "acl").write_text(f"{rules}topic readwrite {rule}\n")
        plant.broker.send_signal(signal.SIGHUP)
        await ear.hear(name, len(ear.raw("p/meter2")) + 5)
    await until(lambda: plant["state"] == "up")
    await rig.reload(METER, mqtt(version=5))
    await until(lambda: (plant["backlog"], plant["backlog_bytes"]) == (0, 0))
    assert all(is_unbroken(ear.json(f"p/meter{at}")) for at in "123") and plant["dropped"] == 0
    assert len(ear.raw("p/meter2")) == len(set(ear.raw("p/meter2")))


async def test_a_message_too_large_for_a_v5_broker_is_counted_and_holds_up_no_other(plant, rig):
    await plant.start_broker("allow_anonymous true", "max_packet_size 120")
    ear = await plant.listen()
    await rig.start(METER, mqtt(version=5), publish(points=None), publish())
    await ear.hear(more=5)
    assert plant["set_aside"] and not plant["dropped"] and "cannot take a message for p/meter" in plant.causes
