"""Whatever a driver makes of a write of bits, no bit is on before all are off that were to go off."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import bits
from protocols.modbus.adapters import TcpDriver
from protocols.modbus.addresses import COIL, HR
from protocols.model import Write
from protocols.xgt import bodies, requests
from protocols.xgt.cnet import fields
from protocols.xgt.cnet.driver import CnetDriver
from protocols.xgt.driver import XgtDriver
from protocols.xgt.families import AREAS, FAMILIES


def modbus(body, memory):
    code, at, value = struct.unpack_from(">BHH", body)
    if code == 3:
        return bits.take(memory, 16 * at, 16)
    if code == 22:
        bits.put(memory, 16 * at, 16, body[:4:-1], value ^ 0xFFFF)
    elif code in (6, 16):
        data = bits.swap_bytes(body[3:] if code == 6 else body[6:])
        bits.put(memory, 16 * at, 8 * len(data), data)
    else:
        bits.put(memory, at, *((1, bytes([value >> 15])) if code == 5 else (value, body[6:])))
    return b""


def plc(decode):
    def execute(body, memory):
        for each in requests.operations(decode(body), FAMILIES["xgk"]):
            bits.put(memory, each.start, each.size, each.data)
        return b""

    return execute


@pytest.mark.parametrize(
    ("driver", "area", "execute"),
    [
        (TcpDriver(write_function="single"), COIL, modbus),
        (TcpDriver(max_write=1), COIL, modbus),
        (TcpDriver(), HR, modbus),
        (TcpDriver(mask_write=True), HR, modbus),
        (XgtDriver(cpu="xgk"), AREAS["M"], plc(bodies.decode)),
        (CnetDriver(cpu="xgk"), AREAS["M"], plc(lambda body: fields.parse(body.decode()).access)),
    ],
)
@given(start=st.integers(1, 7), size=st.integers(2, 40), old=st.integers(0, 2**64 - 1), new=st.integers(0, 2**40 - 1))
def test_bits_that_turn_off_go_first(driver, area, execute, start, size, old, new):
    memory, mask = bytearray(bits.to_bytes(old, 64)), bits.ones(size) << start
    wanted = old & ~mask | new << start & mask
    steps, reply = driver.write(Write(area, start, size, bits.to_bytes(new, size))), None
    with pytest.raises(StopIteration):
        while True:
            reply = execute(steps.send(reply).body, memory)
            now = bits.to_int(memory)
            turned_on, still_to_go_off = now & ~old, now & ~wanted
            assert not (turned_on and still_to_go_off)
            assert not (now ^ old) & ~(wanted ^ old)
    assert bits.to_int(memory) == wanted
