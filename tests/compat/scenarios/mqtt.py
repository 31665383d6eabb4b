"""Topics, payloads and commands, a spool that a release left behind, and the other views of named values."""

from tests.compat import outputs
from tests.compat.broker import Broker
from tests.compat.devices import Modbus
from tests.compat.scenario import scenario
from tests.compat.scenarios.tables import POINTS, WEB, device, memory, table, with_points
from tests.compat.scenarios.watching import note_json

MQTT = table("[mqtt]", connect="$broker", prefix="plant", client_id="box", spool="stored/spool.db")
COMMAND = '{"id": "job-1", "values": {"limit": 20.04, "run": false}}'


def publish(**keys):
    return table("[[publish]]", from_="meter", writable=["limit", "run"], **keys)


def meter_and_broker(plant):
    plant.write("points.csv", POINTS)
    plant.ports["broker"] = plant.wires.listen((broker := Broker()).serve)
    return with_points(plant.listen("meter", Modbus().serve_tcp)), broker


def backlog(plant):
    return outputs.metrics(plant.get("/metrics")[2])["fieldbridge_mqtt_backlog_messages"]["{}"]


def command(plant, broker, text):
    before = len(broker.topics["plant/meter/result"])
    plant.until(lambda: broker.subscriptions, "a subscription")
    broker.publish("plant/meter/set", text)
    plant.until(lambda: len(broker.topics["plant/meter/result"]) > before, f"the result of {text}")


@scenario(since="0e9ae55")
def mqtt(plant):
    meter, broker = meter_and_broker(plant)
    web = WEB + "point_metrics = true\n"
    plant.start(device("meter", points="points.csv") + memory("mark") + web + MQTT + publish(every="1h"))
    plant.until(lambda: broker.topics["plant/meter"], "a message")
    plant.note("reads", meter.distinct_reads())
    for text in (COMMAND, COMMAND, '{"id": "job-2", "values": {"power": 1}}', "nonsense"):
        with plant.step(f"command {len(broker.topics['plant/meter/result']) + 1}: {text}"):
            command(plant, broker, text)
    plant.until(lambda: not backlog(plant), "the message to leave the spool")
    note_json(plant, "/api/points")
    found = outputs.metrics(plant.get("/metrics")[2])
    plant.note("metrics", {name: each for name, each in found.items() if "_mqtt_" in name or "_point_" in name})
    lines = ["read meter:p* 전압", "write meter:limit 49.996", "read meter"]
    for line, printed in zip(lines, plant.console(*lines), strict=True):
        plant.note(f"console {line}", printed)
    plant.stop()
    plant.until(lambda: len(broker.topics["plant/status"]) > 1, "offline")
    plant.note("session", broker.session | {"subscriptions": broker.subscriptions})
    plant.note("topics", outputs.without_times(dict(sorted(broker.topics.items()))))


SPOOLING = (
    device("meter", points="points.csv")
    + WEB
    + MQTT
    + publish(points=["mode", "전압"], every="50ms", on_change=True, refresh="1h")
)


def fill_a_spool(plant):
    """Leaves a command's id, and three messages that no broker has taken."""
    meter, broker = meter_and_broker(plant)
    plant.start(SPOOLING)
    command(plant, broker, COMMAND)
    plant.until(lambda: broker.topics["plant/meter"] and not backlog(plant), "the first message")
    plant.stop()
    plant.ports["broker"] = plant.wires.reserve_port()
    plant.start(SPOOLING)
    for count in (1, 2, 3):
        plant.until(lambda count=count: backlog(plant) == count, "the backlog")
        if count < 3:
            meter.words[10] = count << 4
    plant.stop("second exit")


@scenario(since="0e9ae55", prepare=fill_a_spool)
def a_stored_spool(plant):
    meter, broker = meter_and_broker(plant)
    plant.start(SPOOLING)
    plant.until(lambda: len(broker.topics["plant/meter"]) >= 4, "the backlog and a new message")
    command(plant, broker, COMMAND)
    plant.note("writes of a command that the spool knows", meter.writes)
    plant.note("topics", outputs.without_times(dict(sorted(broker.topics.items()))))
    plant.stop()
    plant.note("files", {each.name: True for each in sorted((plant.folder / "stored").iterdir())})
