"""What transfers read and write.

Different targets are written in no fixed order, so each transfer whose order matters has a target of its own. Those
transfers write only changes, so that the number of writes does not depend on time.
"""

from tests.compat.devices import RUN, STOP, Modbus, Plc
from tests.compat.scenario import scenario
from tests.compat.scenarios.tables import POINTS, device, plc, rtu, transfer, with_points

CHANGES = {"every": "50ms", "write": "on_change", "refresh": "1h", "stale_after": "1h"}


def phase(plant, key, target, is_over):
    """Waits for a state of the target, and notes the writes that led to it.

    At start, a write may go twice if the connection is made at that moment, so there a repeat is dropped.
    """
    plant.until(is_over, key)
    writes = target.writes[target.noted :]
    plant.note(key, writes if target.noted else list(dict.fromkeys(writes)))
    target.noted = len(target.writes)


@scenario()
def status_bits_and_fallbacks(plant):
    meter = plant.on_line("bus", Modbus().serve_rtu)
    xgb = plant.listen("xgb", Plc("xgb").serve_fenet)
    zeroed, held = plant.listen("zeroed", Modbus().serve_tcp), plant.listen("held", Modbus().serve_tcp)
    tables = [
        *(rtu("meter", "bus", unit=5), plc("xgb", "xgb"), device("zeroed"), device("held")),
        transfer("meter:hr0", "xgb:D100", count=2, status="xgb:M10.A", on_fail="preset", preset=[7, 8], **CHANGES),
        transfer("meter:ir10", "zeroed:hr0", type="u32", as_="f32", status="zeroed:coil1", on_fail="zero", **CHANGES),
        transfer("meter:hr20", "held:hr0", scale=2, status="held:coil1", **CHANGES),
    ]

    def status_is(name, bit, data):
        phase(plant, f"{name}: preset", xgb, lambda: (xgb.word("M", 10) >> 10, xgb.word("D", 100)) == (bit, data))
        phase(
            plant, f"{name}: zero", zeroed, lambda: zeroed.bits[1] == bit and (bit or data != 7 or not zeroed.words[0])
        )
        phase(plant, f"{name}: hold", held, lambda: held.bits[1] == bit)

    plant.start("".join(tables))
    status_is("start", 1, 1000)
    meter.words[0] = 42
    phase(plant, "a new value", xgb, lambda: xgb.word("D", 100) == 42)
    plant.note("reads", meter.distinct_reads())
    meter.exception = 4
    status_is("the source fails", 0, 7)
    meter.exception = None
    status_is("the source is back", 1, 42)
    plant.stop()
    status_is("stop", 0, 42)


@scenario()
def periodic_transfers(plant):
    meter, drive = plant.listen("meter", Modbus().serve_tcp), plant.listen("drive", Modbus().serve_tcp)
    xgk = plant.listen("xgk", Plc().serve_fenet)
    tables = [
        *(device("meter"), device("drive"), plc("xgk")),
        transfer("meter:hr0", "xgk:D100", count=2, type="u32", every="50ms"),
        transfer("meter:hr100", "xgk:D200", count=130, swap="bytes", every="70ms"),
        transfer("meter:coil0", "xgk:M172.C", every="90ms"),
        transfer("xgk:D0", "drive:hr4", every="50ms", heartbeat="drive:hr50"),
    ]
    plant.start("".join(tables))
    plant.until(lambda: xgk.word("D", 329) != 2329 and xgk.word("D", 100) != 2100 and xgk.word("M", 172), "the copies")
    plant.until(lambda: 3 <= drive.words[50] < 1000 and drive.words[4] == 2000, "the heartbeat")
    plant.note("reads", meter.distinct_reads() + xgk.distinct_reads())
    plant.note("writes to the PLC", sorted(set(xgk.writes)))
    plant.note("writes to the drive", sorted({each for each in drive.writes if "060032" not in each}))
    plant.note("the first heartbeat", next(each for each in drive.writes if "060032" in each))


@scenario()
def transfers_to_adjacent_registers(plant):
    plant.listen("meter", Modbus().serve_tcp)
    drive = plant.listen("drive", Modbus().serve_tcp)
    rows = transfer("meter:hr10", "drive:hr4", every="1h") + transfer("meter:hr11", "drive:hr5", every="1h")
    plant.start(device("meter") + device("drive") + rows)
    plant.until(lambda: drive.words[4:6] == [1010, 1011], "the copies")
    plant.note("writes", sorted(drive.writes))
    plant.check("transfers")


@scenario(since="0e9ae55")
def blocks_plc_stop_and_on_exit(plant):
    meter = with_points(plant.on_line("bus", Modbus().serve_rtu))
    source, target = plant.listen("source", Plc().serve_fenet), plant.listen("target", Plc().serve_fenet)
    drive, pump = plant.listen("drive", Modbus().serve_tcp), plant.listen("pump", Modbus().serve_tcp)
    plant.write("points.csv", POINTS)
    safe = {"preset": [0, 1], "on_plc_stop": "fail", "on_exit": "preset"}
    to_pump = transfer("source:D9", "pump:hr0", status="pump:coil1", on_exit="zero", **CHANGES)
    tables = [
        *(rtu("meter", "bus", units="1-3", points="points.csv"), plc("source"), plc("target")),
        *(device("drive"), device("pump"), to_pump),
        transfer("meter", "target:D0", points=["전압", "power", "m*"], stride=10, status="target:M1.0", **CHANGES),
        transfer("source:D0", "drive:hr4", count=2, status="drive:coil1", **safe, **CHANGES),
    ]
    plant.start("".join(tables))
    plant.until(lambda: target.word("M", 1) == 0b111, "the blocks")
    plant.note("blocks", [target.word("D", at) for at in range(30)])
    plant.note("reads of the blocks", meter.distinct_reads())
    phase(plant, "start", drive, lambda: drive.bits[1])
    phase(plant, "start of the pump", pump, lambda: pump.bits[1])
    source.mode = STOP
    phase(plant, "the PLC stops", drive, lambda: drive.words[4:6] == [0, 1])
    source.mode = RUN
    phase(plant, "the PLC runs", drive, lambda: drive.bits[1])
    plant.reload(to_pump, "")
    phase(plant, "a reload takes the pump's row out", pump, lambda: pump.words[0] == 0)
    plant.stop()
    phase(plant, "the other row, through that reload and a stop", drive, lambda: True)
    plant.note("the blocks' status after a stop", target.word("M", 1))


@scenario()
def transfers_from_dead_devices(plant):
    plant.listen("bus", Modbus().serve_tcp).silent_units = {7}
    first, second = plant.listen("first", Modbus().serve_tcp), plant.listen("second", Modbus().serve_tcp)
    tables = [
        *(device("absent"), device("bus", unit=7, timeout="200ms"), device("first"), device("second")),
        transfer("absent:hr0", "first:hr0", status="first:coil0", on_fail="zero", **CHANGES),
        transfer("bus:hr0", "second:hr0", status="second:coil0", on_fail="preset", preset=9, **CHANGES),
    ]
    plant.start("".join(tables))
    phase(plant, "a refused connection", first, lambda: first.words[0] == 0)
    phase(plant, "a silent unit", second, lambda: second.words[0] == 9)
    plant.note("reads", plant.devices["bus"].distinct_reads())
