"""What scripts and monitors read from a running bridge. Transfers run once an hour, so every count is fixed."""

import json

from tests.compat import outputs
from tests.compat.devices import Modbus, Plc
from tests.compat.scenario import scenario
from tests.compat.scenarios.tables import WEB, device, memory, plc, route, rtu, server, transfer


def note_json(plant, path):
    code, kind, text = plant.get(path)
    body = outputs.without_times(json.loads(text))
    # The release's number and the count of samples so far differ from run to run.
    if "version" in body:
        body |= {"version": type(body["version"]).__name__, "history": type(body["history"]).__name__}
    plant.note(f"GET {path}", {"code": code, "type": kind, "body": body})


def wait_for_transfers(plant):
    def all_up():
        return {each["state"] for each in json.loads(plant.get("/api/status")[2])["transfers"]} == {"up"}

    plant.until(all_up, "the transfers")


def timed_table(lines):
    found = outputs.text_table(lines)
    for row in found["rows"]:
        row |= {name: outputs.DURATION.sub("<time>", outputs.CLOCK.sub("<clock>", cell)) for name, cell in row.items()}
        if row.get("load"):
            row["load"] = "<share>"
    return found


@scenario()
def console_web_and_metrics(plant):
    plant.listen("plc", Plc().serve_fenet)
    plant.on_line("bus", Modbus().serve_rtu)
    tables = [
        *(server("scada"), plc("plc"), rtu("meter", "bus", unit=5), device("absent"), memory("mark"), WEB),
        route("scada:40001", "plc:D500", 4, name="Set points", comment="line 1"),
        route("scada:hr10", "meter:ir0", 2, type="u32", as_="f32", scale=0.5, max_age="1h"),
        route("scada:hr20", "absent:hr0"),
        transfer("meter:hr0", "plc:D0", count=2, every="1h", name="Flow"),
    ]
    plant.start("".join(tables))
    wait_for_transfers(plant)
    plant.modbus("scada", "03 0000 0004", "03 000a 0004", "03 000a 0004", "03 0014 0001", "03 0063 0001")
    for path in ("/api/status", "/healthz", "/healthz?strict"):
        note_json(plant, path)
    for path in ("/", "/metrics", "/nothing"):
        plant.note(f"GET {path}", list(plant.get(path)[:2]))
    plant.note("metrics", outputs.metrics(plant.get("/metrics")[2]))

    lines = ["read plc:D500 3", "read meter:30001 2 u32 --swap words", "read plc:M10.A 2", "write plc:D600 1.5 f32"]
    lines += ["write plc:M10.A 1", "write meter:hr5 -2 0x10 i16", "read plc:D600 1 f32", "watch plc:D7 --count 1"]
    lines += ["explain scada:40002", "explain scada:hr11 --unit 3"]
    with plant.step("frames of the console's commands"):
        status, routes, clients, *rest = plant.console("status", "routes", "clients", *lines)
    plant.note("console status", timed_table(status))
    plant.note("console routes", [" ".join(line.split()) for line in routes])
    plant.note("console clients", timed_table(clients))
    for line, printed in zip(lines, rest, strict=True):
        plant.note(f"console {line}", [outputs.CLOCK.sub("<clock>", each) for each in printed])
    plant.note("exit of the console after a failed read", plant.command("console", "read absent:hr0\n")[0])


@scenario()
def a_map_with_a_tag_column(plant):
    plant.write("map.csv", "Tag,from,to,every,Description\nFT-101,store:D0,store:D10,1h,inlet\n")
    plant.start('transfers = "map.csv"\n' + memory("store") + WEB)
    wait_for_transfers(plant)
    plant.note("metric", outputs.metrics(plant.get("/metrics")[2])["fieldbridge_transfer_up"])
    plant.check("transfers")
