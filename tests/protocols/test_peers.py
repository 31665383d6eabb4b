"""Other people's code at the far end."""

import asyncio

import pytest
import serial_asyncio
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient, ModbusUdpClient
from pyXGTClient.client import XGTClient

from tests.fakes import FakePlc
from tests.peers import pymodbus_server
from tests.rig import PANEL, SCADA, STORE, device, in_thread, need, route, server, table
from tests.wire import hx, rtu

KINDS = {"tcp": "modbus-tcp", "udp": "modbus-tcp", "rtu": "modbus-rtu", "ascii": "modbus-ascii"}


def link(rig, kind, how):
    if kind in ("rtu", "ascii"):
        rig.cable("ours", "theirs")
        return {"serial": "$ours", "baud": 19200}
    return {how: f"{kind}://127.0.0.1:$theirs"}


@pytest.mark.parametrize("kind", KINDS)
async def test_pymodbus_uses_every_function_on_a_plc(rig, kind):
    plc = await rig.listen("plc", FakePlc())
    await rig.spawn(
        *(server("s", KINDS[kind], **link(rig, kind, "listen")), device("plc", "xgt")),
        *(route(f"s:{name}0", "plc:D500", 200) for name in ("hr", "ir")),
        *(route(f"s:{name}0", "plc:M10.0", 32) for name in ("coil", "di")),
    )
    await rig.links_started()

    def use():
        where = rig.at["theirs"]
        if kind in ("rtu", "ascii"):
            client = ModbusSerialClient(str(where), framer=FramerType(kind), baudrate=19200)
        else:
            client = (ModbusTcpClient if kind == "tcp" else ModbusUdpClient)("127.0.0.1", port=where)
        with client:
            client.write_registers(0, list(range(123)))
            client.write_register(1, 0x12)
            client.mask_write_register(address=1, and_mask=0xF2, or_mask=0x25)
            client.write_coils(15, [True, False, True])
            client.write_coil(3, True)
            assert client.readwrite_registers(read_address=1, read_count=2, write_address=2, values=[9]).registers == [
                23,
                9,
            ]
            assert client.read_holding_registers(0, count=125).registers[120:] == [120, 121, 122, 0, 0]
            assert client.read_input_registers(1).registers == [23]
            assert (
                client.read_coils(15, count=3).bits[:3]
                == client.read_discrete_inputs(15, count=3).bits[:3]
                == [1, 0, 1]
            )
            assert client.read_device_information().information[0] == b"fieldbridge"
            assert client.read_holding_registers(200).exception_code == 2

    await in_thread(use)
    assert (plc.words("D", 500, 4), plc.words("M", 10, 2)) == ([0, 23, 9, 3], [0x8008, 2])


@pytest.mark.parametrize("kind", KINDS)
async def test_pyxgtclient_reads_and_writes_a_pymodbus_server(rig, kind):
    keys = link(rig, kind, "connect")
    await pymodbus_server(rig, kind, rig.at["theirs"])
    await rig.spawn(
        *(PANEL, device("meter", KINDS[kind], **keys)),
        *(route("panel:D0", "meter:hr0", 200), route("panel:M0.0", "meter:coil0", 64)),
    )

    def use():
        client = XGTClient("127.0.0.1", rig.at["panel"], timeout=10)
        client.open()
        assert client.readData(["%DW1", "%DW150"]) == [101, 250]
        client.writeData(["%DW1", "%DW2"], [0x1234, 7])
        client.writeData(["%MX18"], [1])
        client.writeContinuousData("%DB6", [1, 2])
        assert list(client.readContinuousData("%DB2", 6)) == [0x34, 0x12, 7, 0, 1, 2]
        assert client.readData(["%MW1"]) == [4]
        client.close()

    await in_thread(use)


@pytest.mark.parametrize("kind", ["tcp", "rtu"])
async def test_mbpoll_reads_and_writes_a_plc(rig, kind):
    plc = await rig.listen("plc", FakePlc())
    plc.put("D", 0, 0x8000, 0x4366)
    await rig.start(
        *(server("s", KINDS[kind], **link(rig, kind, "listen")), device("plc", "xgt")),
        *(route("s:40001", "plc:D0", 4, type="f32"), route("s:00001", "plc:M1.0", 16)),
    )
    where = ["-p", "$theirs", "127.0.0.1"] if kind == "tcp" else ["-m", "rtu", "-P", "none", "$theirs"]

    async def mbpoll(options, *values):
        return (await rig.command("-1", "-o", "10", *options.split(), *where, *values, program=need("mbpoll"))).stdout

    assert "230.5" in await mbpoll("-t 4:float -B -r 1")
    await mbpoll("-t 4:float -B -r 3", "12.5")
    await mbpoll("-t 0 -r 11", "1")
    assert (plc.words("D", 2, 2), plc.words("M", 1)) == ([0, 0x4148], [1 << 10])


async def test_pyserial_asyncio_on_the_line(rig):
    await rig.start(STORE, server("s", "modbus-rtu", **link(rig, "rtu", "listen")), route("s", "store", unit=17))
    await rig.shell("write store:hr0x6B 44609 22098 17216")

    async def use():
        reader, writer = await serial_asyncio.open_serial_connection(url=str(rig.at["theirs"]), baudrate=19200)
        writer.write(rtu("12 03 0000 0001") + hx("11 03 006B 0003 7687"))
        reply = await reader.readexactly(11)
        writer.close()
        return reply

    assert await in_thread(asyncio.run, use()) == hx("11 03 06 AE41 5652 4340 49AD")


async def test_pymodbus_and_mbpoll_use_the_eztcp_stand_in(rig):
    io = table("[device.io]", builtin="eztcp", inputs="store:M0.0", outputs="store:M1.0", macros={7: "i7"})
    await rig.start(SCADA, STORE, io, route("scada", "io"))
    await rig.shell("write store:M0 0x15")

    def use():
        with ModbusTcpClient("127.0.0.1", port=rig.at["scada"]) as client:
            client.write_coils(8, [True, True])
            assert client.read_discrete_inputs(0, count=8).bits == [1, 0, 1, 0, 1, 0, 0, 0]
            assert client.read_exception_status().status == 0x80
            assert client.read_device_information(read_code=3, object_id=0xA0).information[0xA7] == b"DI7"

    await in_thread(use)
    done = await rig.command("-1", "-0", "-t", "4:hex", "-r", "8", "-p", "$scada", "127.0.0.1", program=need("mbpoll"))
    assert "0x0003" in done.stdout
