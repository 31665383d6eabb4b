"""What the values of a simulated device do. Each is read as the bridge would decode it."""

from pathlib import Path

import pytest

from bridge.cli.simulate.machine import Machine
from bridge.cli.simulate.values import Values
from bridge.settings.load import load
from bridge.steps import Caller
from bridge.values import kinds
from bridge.values.typed import TypedAddress
from tests.rig import device, route, server, transfer

HEADER = "name,address,type,scale,unit,swap,writable,states,invalid,scale_from,offset\n"
DEVICES = device("plc", "xgt", connect="192.0.2.1") + device("meter", connect="192.0.2.2", points="points.csv")


class Played:
    def __init__(self, folder: Path, points: str, rows: str = "", name: str = "meter"):
        (folder / "points.csv").write_text(HEADER + points)
        (folder / "bridge.toml").write_text(DEVICES + rows)
        config = load(folder / "bridge.toml")
        self.now, self.spec = 0.0, config.devices[name]
        self.machine = Machine(lambda: self.now)
        self.machine.play(Values(config).of([self.spec], name))

    def run(self, step):
        results = []
        step(Caller("test"), results.append)
        return results[0]

    def read(self, what, kind=None):
        if point := self.spec.points.get(what):
            return point.decode(b"".join(self.run(self.machine.reader(1, read)) for read in point.reads))
        access = TypedAddress.parse(self.spec.notation, what, kind)
        return float(access.rows(self.run(self.machine.reader(1, access.read(1))), 1)[0][1])

    def write(self, address, value, kind=None):
        self.run(self.machine.writer(1, TypedAddress.parse(self.spec.notation, address, kind).write([str(value)])))

    def minute(self, what, kind=None):
        found = []
        for _ in range(60):
            self.now += 1
            found.append(self.read(what, kind))
        return found


@pytest.mark.parametrize(
    ("row", "low", "high"),
    [
        ("v,ir0,f32,,V", 220, 240),
        ("v,ir0,f32,,V,words", 220, 240),
        ("v,ir0,u32,0.01,V,dcba", 220, 240),
        ("v,ir0,u16,0.001,kV", 0.22, 0.24),
        ("v,ir0,bcd16,0.1,V", 220, 240),
        ("v,ir0,i16,,V,,,,,sf\nsf,ir1,i16", 220, 240),
        ("v,ir0,u16,0.1,℃,,,,,,-50", 10, 40),
        ("v,ir0,i16,-0.1,°C", 10, 40),
        ("v,ir0,u16,0.01,Hz", 59, 61),
        ("v,ir0,u16,,Hz", 57, 63),
        ("v,ir0,u16,,V,,,,229..231", 220, 240),
        ("v,ir0,i32,0.001,kW", 1, 10),
        ("power_factor,ir0,i16,0.001", 0.8, 1),
        ("선간 전압,ir0,f32,,V", 380, 410),
    ],
)
def test_a_point_moves_within_what_its_unit_allows(tmp_path, row, low, high):
    values = Played(tmp_path, row).minute(row.split(",")[0])
    assert low <= min(values) < max(values) <= high


def test_every_type_gives_readings_that_change(tmp_path):
    units = ("", "V", "Wh", "MW", "Pa", "furlong")
    cases = [(kind, unit) for kind in kinds.NUMBERS for unit in units]
    rows = "".join(f"p{at},ir{4 * at},{kind},,{unit}\n" for at, (kind, unit) in enumerate(cases))
    played = Played(tmp_path, rows)
    for at, case in enumerate(cases):
        values = played.minute(f"p{at}")
        assert all(isinstance(each, int | float) for each in values) and len(set(values)) > 1, case


def test_energy_rises_states_take_turns_and_alarms_stay_off(tmp_path):
    played = Played(
        tmp_path,
        "energy,ir0,f32,,kWh\nmode,ir2,u16,,,,,1=stop;2=run;8=jog\nrunning,ir3.0\nalarm,ir3.1\nmodel,ir4,string(8)\n",
    )
    energy = played.minute("energy")
    assert energy == sorted(set(energy))
    assert set(played.minute("mode")) == {1, 2, 8}
    assert set(played.minute("running")) == {False, True} and set(played.minute("alarm")) == {False}
    assert played.read("model") == "SIM mete"


def test_sources_move_and_what_the_bridge_or_a_client_writes_stands_still(tmp_path):
    rows = transfer("meter:ir10", "plc:D0", 2, type="f32", swap="words") + transfer("plc:D10", "meter:hr1", 1)
    rows += server("scada", listen="127.0.0.1:502") + route("scada:hr0", "meter:hr20", 1)
    rows += route("scada:ir0", "meter:hr21", 1) + transfer("meter:hr0", "plc:D20", 3)
    played = Played(tmp_path, "set_point,hr0,u16,,V,,true\ntarget,hr1,u16,,V\n", rows)
    for moving in ("hr2", "hr21"):
        assert len(set(played.minute(moving))) > 1
    for still in ("set_point", "target", "hr20", "hr99"):
        assert set(played.minute(still)) == {0}, still
    access = TypedAddress.parse(played.spec.notation, "ir12", "f32", "words")
    assert 1 < float(access.rows(played.run(played.machine.reader(1, access.read(1))), 1)[0][1]) < 1000


def test_a_write_is_kept_and_stops_no_neighbour(tmp_path):
    played = Played(tmp_path, "one,hr0,f32,,V\nother,hr2,f32,,V\nlow,coil0\nhigh,coil1\n")
    played.write("hr0", 12.5, "f32")
    played.write("coil0", 0)
    assert set(played.minute("one")) == {12.5} and set(played.minute("low")) == {False}
    assert len(set(played.minute("other"))) > 1 and len(set(played.minute("high"))) > 1
