"""The bridge standing in for an ezTCP and for an SMH250."""

from tests.compat import frames
from tests.compat.devices import Modbus
from tests.compat.plant import CONFIG
from tests.compat.scenario import scenario
from tests.compat.scenarios.tables import device, memory, route, server, table


@scenario()
def eztcp(plant):
    ports = {"inputs": "store:M0.0", "outputs": "store:M1.0", "analog": "store:D0"}
    tables = [
        *(server("cie"), server("sig"), server("back"), memory("store")),
        table("[device.cie]", builtin="eztcp", family="cie", revision="1.0", **ports),
        table("[device.sig]", builtin="eztcp", family="sig", inputs="store:M2.0", outputs="store:M3.0"),
        *(route("cie", "cie"), route("sig", "sig")),
        *(route("back:hr0", "store:M0", 4), route("back:hr10", "store:D0")),
    ]
    plant.start("".join(tables))
    plant.modbus("back", "10 0000 0003 06 000500000003", "06 000a 0800")
    plant.modbus("cie", "02 0000 0008", "03 0000 0001", "04 0004 0001", "05 0009 ff00", "01 0008 0008", "07")
    plant.modbus("cie", "06 0008 00f0", "0f 0008 0002 01 03", "03 0100 0001", "2b 0e01 00", "41")
    plant.modbus("cie", "69 000a 2710 ff", "69 000a 2710 ff", "69 000b 0001 ff")
    plant.modbus("sig", "02 00f0 0008", "05 0141 ff00", "01 0140 0008", "05 014f ff00", "07")
    plant.modbus("back", "03 0000 0004")


@scenario(quick=False)
def eztcp_notifications(plant):
    tables = [
        *(server("io"), server("back"), memory("store"), route("io", "io", unit=3), route("back:hr0", "store:M0")),
        table("[device.io]", builtin="eztcp", inputs="store:M0.0", outputs="store:M1.0", notify=True),
    ]
    plant.start("".join(tables))
    plant.modbus("io", "03 0000 0001", unit=3)
    plant.modbus("back", "06 0000 0005")
    plant.note("notification", plant.reply("io", frames.take_mbap).hex())
    plant.check("routes")


@scenario()
def smh250_settings(plant):
    """The saved file must be the same text, so the last start also shows that the tree opens a release's file."""
    plant.ports["adc"] = plant.wires.listen(Modbus().serve_tcp)
    plant.write("in_voltage1_raw", "100\n")
    settings = {"fenet": "panel", "modbus": "scada", "inputs": ["adc:ir0", "./in_voltage1_raw"], "scale": [1, 1.23]}
    tables = [
        *("# 1호기\n", server("panel", "xgt"), server("scada"), device("adc"), memory("mark")),
        table("[smh250]  # kept by apply", mode="ethernet-fenet", pmode=0, **settings),
    ]

    def wait_for_samples(server, request, take, size):
        def has_samples():
            plant.client(server).write(request)
            return len(plant.reply(server, take)) == size

        plant.until(has_samples, "the first samples")

    plant.start("".join(tables))
    wait_for_samples("panel", frames.fenet(frames.fenet_body("read %DB0*4")), frames.take_fenet, 36)
    plant.fenet("panel", "read %DB0*4", "read %DB0*6")
    lines = ["mode", "scale 1", "set mode ethernet-modbus", "set slave 9", "set pmode 1", "set scale 0 0.5", "slave"]
    lines += ["all", "apply", "pmode", "set pmode 9", "set scale 12 1", "set", "discard"]
    for line, printed in zip(lines, plant.console(*lines), strict=True):
        plant.note(f"console {line}", printed)
    plant.stop()
    plant.note("the saved file", (plant.folder / CONFIG).read_text().splitlines())
    plant.start()
    wait_for_samples("scada", frames.mbap(bytes.fromhex("03 0000 0003"), 1), frames.take_mbap, 15)
    plant.modbus("scada", "03 0000 0003", "04 0063 0008", "06 0000 0001")
