"""One-off commands: their output, their exit codes and their frames."""

import json

from tests.compat import outputs
from tests.compat.devices import Modbus, Plc
from tests.compat.scenario import scenario
from tests.compat.scenarios.tables import POINTS, with_points

METER = "modbus-tcp://$meter?timeout=20s"
PLC = "xgt://$plc?timeout=20s"


def run(plant, *lines):
    for line in lines:
        with plant.step(line) as found:
            found["exit"], out, _ = plant.command(line)
            is_json = "--json" in line and out
            found["output"] = outputs.without_times(json.loads(out)) if is_json else out.splitlines()


def devices(plant):
    with_points(plant.listen("meter", Modbus().serve_tcp))
    plant.listen("plc", Plc("xgb").serve_fenet)


@scenario()
def one_off_commands(plant):
    devices(plant)
    run(plant, f"read {METER} 30001 2 --type u32 --unit 17 --json", f"write {PLC} M172.C 1 --cpu xgb")
    run(plant, f"read {METER} hr9000", f"read {METER} nonsense")


@scenario(quick=False)
def more_one_off_commands(plant):
    devices(plant)
    plant.on_line("bus", Modbus().serve_rtu)
    run(plant, f"read {METER} hr0 3", f"read {METER} coil0 4 --json", f"read {PLC} D500 2 --type f32")
    run(plant, f"write {METER} 40001 -5 --type i32 --swap words --json", f"write {METER} hr7 1", f"write {METER} hr7 x")
    run(plant, f"write {PLC} M172.C 1", f"write {PLC} P00020 1 --cpu xgb", f"identify {METER}", f"identify {PLC}")
    run(plant, f"scan {METER} --units 1-2", f"pulse {METER} coil8 100ms", "read modbus-tcp://$absent hr0")
    run(plant, "nonsense", "run missing.toml", "check missing.toml", "console --socket missing.sock")
    with plant.step("read on a serial port") as found:
        line = f"read modbus-rtu://{plant.folder}/bus hr0 2 --baud 115200 --unit 3 --timeout 20s"
        found["exit"], found["output"], _ = plant.command(line)


@scenario(since="0e9ae55", quick=False)
def one_off_commands_by_name(plant):
    devices(plant)
    plant.write("points.csv", POINTS)
    run(plant, f"read {METER} --points points.csv --json", f"read {METER} p* --points points.csv")
    run(plant, f"write {METER} limit 49.5 --points points.csv --json", f"write {METER} power 1 --points points.csv")
    run(plant, f"read {METER} voltage_* --profile eastron-sdm630 --json", f"read {PLC} D0 --json")


def note_help(plant, *commands):
    for command in commands:
        code, out, _ = plant.command(f"{command} --help")
        plant.note(f"{command} --help".strip(), {"exit": code, "offers": outputs.help_entries(out)})


@scenario(quick=False)
def help_texts(plant):
    note_help(plant, "", "run", "check", "demo", "console", "read", "write", "scan", "identify", "pulse")
