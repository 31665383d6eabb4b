"""Clients' requests: the reply to each, and the frames that devices get for it."""

from tests.compat import frames
from tests.compat.devices import STOP, Modbus, Plc
from tests.compat.scenario import scenario
from tests.compat.scenarios.tables import POINTS, device, memory, plc, route, rtu, server, with_points


@scenario()
def modbus_routes(plant):
    meter = plant.listen("meter", Modbus().serve_tcp)
    plant.listen("xgk", Plc().serve_fenet)
    plant.listen("xgb", Plc("xgb").serve_fenet)
    bus = plant.on_line("bus", Modbus().serve_rtu)
    plant.client_line("hmi")
    tables = [
        *(server("scada"), server("gateway"), server("viewer", read_only=True)),
        server("hmi", "modbus-rtu", serial="hmi", baud=115200),
        *(device("meter", unit=9, max_read=8, max_write=4), plc("xgk"), plc("xgb", "xgb"), memory("store")),
        rtu("bus", "bus", ack_broadcast=True),
        rtu("single", "bus", unit=2, write_function="single"),
        rtu("multiple", "bus", unit=3, write_function="multiple", mask_write=True),
        route("scada:40001", "meter:hr100", 20),
        route("scada:hr20", "xgk:D500", 10),
        route("scada:hr30", "xgk:D600", 2, type="f32"),
        route("scada:hr40", "meter:hr200", 2, type="u32", swap="words", as_="f32", scale=0.5, offset=1),
        route("scada:hr50", "meter:hr300", 2, type="u16", as_="i16", scale=100, as_swap="bytes"),
        route("scada:hr60", "meter:hr400", 4, max_age="1h"),
        route("scada:hr70", "meter:hr9000"),
        route("scada:hr71", "meter:hr5", read_only=True),
        route("scada:hr80", "single:hr0", 4),
        route("scada:hr90", "multiple:hr0", 4),
        route("scada:hr100", "store:D0", 4),
        route("scada:30001", "xgb:D0", 300),
        route("scada:00001", "xgk:M172.C", 8),
        route("scada:coil10", "xgb:M172.C", 8),
        route("scada:coil20", "meter:hr10.3", 2),
        route("scada:coil30", "multiple:hr10.3", 2),
        route("scada:coil40", "meter:coil0", 12),
        route("scada:di0", "store:D0.0", 20),
        *(route("gateway", "bus"), route("viewer", "meter")),
        *(route("hmi:hr0", "xgk:D10", 4, unit=1), route("hmi", "meter", unit=2)),
    ]
    plant.start("".join(tables))
    plant.modbus("scada", "03 0000 0002", "03 0000 0014", "03 0012 0004", "06 0001 abcd", "10 0002 0001 02 0007")
    plant.modbus("scada", "10 0000 0006 0c 000100020003000400050006", "06 0014 1234", "10 0015 0002 04 00010002")
    plant.modbus("scada", "10 001e 0002 04 3f800000", "03 001e 0004", "03 001f 0001", "06 001e 0001")
    plant.modbus("scada", "03 0028 0004", "10 0028 0002 04 42280000", "03 0032 0002", "06 0032 c800", "06 0032 ffff")
    plant.modbus("scada", "03 003c 0004", "03 003d 0002", "06 003d 0001", "03 003c 0004")
    plant.modbus("scada", "03 0046 0001", "06 0047 0001", "03 0200 0001", "03 0000 0000", "03 0000 007e", "41 00")
    plant.modbus("scada", "10 0050 0002 04 00010002", "06 005a 0001", "16 0001 00f0 0005")
    plant.modbus("scada", "17 0064 0002 0065 0001 02 8001", "02 0000 0014", "04 0000 007d")
    plant.modbus("scada", "05 0000 ff00", "0f 0003 0003 01 07", "01 0000 0008", "05 0000 1234")
    plant.modbus("scada", "05 000a ff00", "0f 000d 0003 01 07", "01 000a 0008")
    plant.modbus("scada", "05 0014 ff00", "01 0014 0002", "05 001e ff00", "01 0028 000c", "0f 0028 000a 02 5501")
    plant.modbus("scada", "0f 0003 0003 01 05")
    plant.modbus("gateway", "03 0003 0002", "06 0003 0007", "01 0000 0009", "2b 0e01 00", "07", "03 2328 0001", unit=17)
    with plant.step("broadcast") as found:
        before = len(bus.heard)
        plant.client("gateway").write(frames.mbap(bytes.fromhex("06 0009 0001"), 0))
        found["reply"] = plant.reply("gateway", frames.take_mbap).hex()
        plant.until(lambda: len(bus.heard) > before, "the broadcast")
    plant.modbus("viewer", "04 0000 0001", "06 0000 0001")
    plant.rtu("hmi", "03 0000 0004", "06 0001 0102", "10 0002 0002 04 00030004", "03 0004 0001")
    plant.rtu("hmi", "04 0007 0002", unit=2)
    meter.exception = 6
    plant.modbus("scada", "06 0001 0001")
    meter.exception = None
    plant.reload('"meter:hr100"', '"meter:hr150"')
    plant.modbus("scada", "03 0000 0002")
    plant.stop()


@scenario()
def fenet_routes(plant):
    plant.listen("meter", Modbus().serve_tcp)
    xgk = plant.listen("xgk", Plc().serve_fenet)
    plant.listen("xgb", Plc("xgb").serve_fenet)
    tables = [
        *(server("panel", "xgt"), server("as_xgb", "xgt", cpu="xgb"), server("as_xgk", "xgt", cpu="xgk")),
        *(device("meter"), plc("xgk"), plc("xgb", "xgb")),
        route("panel:D0", "meter:hr0", 200),
        route("panel:D300", "meter:ir0", 2, type="u32", as_="f32"),
        route("panel:M172.0", "meter:coil0", 32),
        *(route("as_xgb", "xgk"), route("as_xgk", "xgb")),
    ]
    plant.start("".join(tables))
    plant.fenet("panel", "read %DW1", "read %DW1 %DW5", "read %DD1", "read %DL1", "read %DB3", "read %DB0*300")
    plant.fenet("panel", "read %DX19", "read %DD150", "read %MX2764", "read %MW172", "read %DW900", "read %QQ1*2")
    plant.fenet("panel", "write %DW1=3412", "write %DB4*=01000200", "write %DB3=7f", "write %MX2764=01")
    plant.fenet("panel", "write %DW300=0100", "write %DW50=010002000300")
    plant.fenet("as_xgb", "write %MX172C=01", "read %MX172C", "read %DW7", "write %DW7=0100", "read %DW5000")
    plant.fenet("as_xgk", "write %MX2764=01", "read %MX2764", "read %DB0*600", "write %DB0*=0100020003000400")
    xgk.mode = STOP
    plant.fenet("as_xgb", "read %DW8")


@scenario()
def xgt_server_with_no_cpu(plant):
    plant.listen("xgb", Plc("xgb").serve_fenet)
    plant.start(server("panel", "xgt") + plc("xgb", "xgb") + route("panel", "xgb"))
    plant.fenet("panel", "write %MX2764=01", "read %MX2764", "write %DW7=0100", "read %DB0*4")
    plant.check("routes")


@scenario()
def writes_to_the_f_area(plant):
    plant.listen("xgk", Plc().serve_fenet)
    plant.start(server("scada") + plc("xgk") + route("scada:hr0", "xgk:F10") + route("scada:hr1", "xgk:F1030"))
    plant.modbus("scada", "03 0000 0001", "06 0001 0001", "06 0000 0001")
    plant.check("routes")


@scenario()
def requests_that_wait_together(plant):
    """The device holds back one reply, so that the requests after it meet in the queue."""
    drive = plant.listen("drive", Modbus().serve_tcp)
    tables = [server("scada"), server("other"), device("drive"), memory("store")]
    plant.start("".join([*tables, route("scada:hr0", "drive:hr0", 100), route("other", "store")]))
    for key, pdus in {"writes": ["06 0001 000a", "06 0002 000b"], "reads": ["03 0001 0002", "03 0003 0002"]}.items():
        with plant.step(key) as found:
            clients, before = [plant.wires.dial(plant.ports["scada"]) for _ in range(3)], len(drive.heard)
            drive.answering.clear()
            for client, pdu in zip(clients, ["03 0050 0001", *pdus], strict=True):
                client.write(frames.mbap(bytes.fromhex(pdu), 1))
                plant.until(lambda before=before: len(drive.heard) > before, "the first request")
                # Each round trip takes the bridge through its event loop, and so past the request above.
                for _ in range(20):
                    plant.client("other").write(frames.mbap(bytes.fromhex("03 0000 0001"), 1))
                    plant.reply("other", frames.take_mbap)
            drive.answering.set()
            found["replies"] = [plant.reply(client, frames.take_mbap).hex() for client in clients]


@scenario(since="0e9ae55")
def cnet_and_points(plant):
    plant.on_line("line", Plc("xgb").serve_cnet)
    with_points(plant.listen("meter", Modbus().serve_tcp))
    plant.listen("flow", Modbus().serve_tcp)
    plant.client_line("hmi")
    plant.write("points.csv", POINTS)
    plant.write("flow.csv", "# A flow meter\nmax_read,2\nname,address,type\nrate,ir100,u32\nhours,ir102,u16\n")
    tables = [
        *(server("scada"), server("panel", "xgt"), server("hmi", "xgt-cnet", serial="hmi", baud=115200, cpu="xgb")),
        device("station", "xgt-cnet", serial="line", baud=115200, cpu="xgb", unit=0),
        *(device("meter", points="points.csv"), device("flow", profile="flow.csv", units="1-2")),
        route("scada:hr0", "station:D100", 70),
        route("scada:hr80", "station:D5000"),
        route("scada:coil0", "station:M172.C", 8),
        route("scada:hr100", "meter:limit"),
        route("scada:hr110", "meter:power"),
        route("scada:hr120", "meter:spare"),
        route("scada:hr130", "meter", points=["전압", "mode", "model", "run"]),
        route("scada:hr200", "flow", stride=10),
        *(route("panel", "station"), route("hmi:D0", "meter:hr0", 8), route("hmi:M1.0", "meter:coil0", 16)),
    ]
    plant.start("".join(tables))
    plant.modbus("scada", "03 0000 0002", "03 0000 0046", "06 0001 1234", "10 0002 0002 04 00010002", "03 0050 0001")
    plant.modbus("scada", "05 0000 ff00", "0f 0003 0003 01 07", "01 0000 0008")
    plant.modbus("scada", "03 0064 0002", "10 0064 0002 04 41a00000", "03 006e 0002", "03 0078 0001")
    plant.modbus("scada", "03 0082 0006", "06 0084 0001", "03 00c8 0003", "03 00d2 0003", "03 00cd 0001")
    plant.fenet("panel", "read %DW3", "write %MX172C=01", "read %DB0*8")
    plant.cnet("hmi", "01RSS0104%DW1", "01rSS0204%DW104%DW3", "01rSB04%DW004", "01wSS0104%DW21234", "01RSS0105%DW99")
    plant.cnet("hmi", "01WSB04%DW40200010002", "01wSS0105%MX1A01", "01RSS0105%MX1A", "01X02RSS0104%DW1", "01Y02")
    plant.cnet("hmi", "01Y03")


@scenario()
def routes_to_failing_devices(plant):
    bus = plant.listen("bus", Modbus().serve_tcp)
    bus.silent_units = {7}
    tables = [server("scada"), device("absent"), device("bus", timeout="200ms")]
    plant.start("".join([*tables, route("scada:hr0", "absent:hr0"), route("scada:hr1", "bus:hr1")]))
    plant.modbus("scada", "03 0000 0001", "06 0000 0001")
    plant.modbus("scada", "03 0001 0001", unit=7)
