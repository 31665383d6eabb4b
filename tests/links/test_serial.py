"""Serial ports. A pty has no RTS and no RS-485 mode, so `uart` stands in for that part of a driver."""

import fcntl
import os
import struct
import termios
import threading
import time
from types import SimpleNamespace

import pytest
import trio

from bridge.links.direction import RtsSwitch
from bridge.settings.load import load
from tests.fakes import FakeModbus
from tests.rig import SCADA, STORE, device, route, server, table, until
from tests.wire import rtu

ENABLED, ON_SEND, AFTER_SEND, RX_DURING_TX, TERMINATE = 1, 2, 4, 16, 32


@pytest.fixture
def uart(monkeypatch):
    made, ioctl = SimpleNamespace(rs485=[0, 0, 0], rts=[]), fcntl.ioctl

    def fake(port, request, *rest):
        if request == 0x542E:
            rest[0][0], rest[0][1], rest[0][2] = made.rs485
        elif request == 0x542F:
            made.rs485 = list(rest[0][:3])
        elif request not in (termios.TIOCMBIS, termios.TIOCMBIC):
            return ioctl(port, request, *rest)
        elif rest[0] == struct.pack("I", termios.TIOCM_RTS):
            made.rts.append(("high" if request == termios.TIOCMBIS else "low", time.monotonic()))
        return 0

    monkeypatch.setattr(fcntl, "ioctl", fake)
    return made


async def on_line(rig, **keys):
    rig.on_line("far", FakeModbus("rtu"))
    await rig.start(SCADA, device("far", "modbus-rtu", serial="$far", **keys), route("scada", "far"))
    assert await (await rig.connect()).read(0) == [1000]


@pytest.mark.parametrize(("form", "flags"), [("8E1", termios.INPCK), ("8O2", termios.INPCK), ("8N1", 0)])
async def test_parity_is_checked_on_input(rig, form, flags):
    await on_line(rig, format=form)
    (channel,) = rig.bridge.channels.values()
    assert termios.tcgetattr(channel.connection.descriptor)[0] & (termios.INPCK | termios.PARMRK) == flags


@pytest.mark.parametrize(("form", "input_flags"), [("8N1", 0), ("8E1", termios.INPCK)])
async def test_no_flag_of_the_last_user_can_drop_or_change_bytes(rig, form, input_flags):
    rig.on_line("far", FakeModbus("rtu"))
    port = os.open(rig.at["far"], os.O_RDWR | os.O_NOCTTY)
    rig.closing.callback(os.close, port)
    left = termios.tcgetattr(port)
    left[0], left[1], left[3] = 0x7FFF, 0xFFFF, 0x1DFFF  # These are all the input, output and local flags of Linux.
    left[2] |= termios.B300 << 16  # This is a separate speed for input.
    termios.tcsetattr(port, termios.TCSANOW, left)
    assert termios.tcgetattr(port)[0] & termios.BRKINT
    await rig.start(SCADA, device("far", "modbus-rtu", serial="$far", format=form), route("scada", "far"))
    assert await (await rig.connect()).read(0) == [1000]
    found = termios.tcgetattr(port)
    assert (found[0], found[1], found[3]) == (input_flags, 0, 0)
    assert (found[2] & termios.CIBAUD) >> 16 in (0, termios.B9600)


@pytest.mark.parametrize(
    ("board", "keys", "flags"),
    [
        (0, {}, ON_SEND),
        (AFTER_SEND, {}, AFTER_SEND),
        (ENABLED, {}, 0),
        (ENABLED | AFTER_SEND | RX_DURING_TX | TERMINATE, {}, AFTER_SEND | RX_DURING_TX | TERMINATE),
        (ENABLED | AFTER_SEND | RX_DURING_TX, {"rts": "high"}, ON_SEND | RX_DURING_TX),
        (ON_SEND | TERMINATE, {"rts": "low"}, AFTER_SEND | TERMINATE),
    ],
)
async def test_rs485_keeps_what_the_board_has_set(rig, uart, board, keys, flags):
    uart.rs485 = [board, 2, 3]
    await on_line(rig, rs485=True, **keys)
    assert uart.rs485 == [ENABLED | flags, 2, 3]


@pytest.mark.parametrize(("level", "idle"), [("high", "low"), ("low", "high")])
async def test_rts_is_held_for_the_whole_frame_though_the_driver_calls_it_sent(rig, uart, level, idle):
    await on_line(rig, rts=level, baud=1200)
    await until(lambda: len(uart.rts) == 3)
    assert [each for each, _ in uart.rts] == [idle, level, idle]
    assert uart.rts[2][1] - uart.rts[1][1] >= 8 * 10 / 1200


@pytest.mark.parametrize("then", ["writes again", "closes"])
async def test_the_end_of_one_frame_releases_nothing_that_came_after_it(uart, monkeypatch, then):
    draining, drained = threading.Event(), threading.Event()
    monkeypatch.setattr(termios, "tcdrain", lambda port: (draining.set(), drained.wait()))
    switch = RtsSwitch(-1, "high", 0.0)
    switch.assert_rts()
    switch.wrote(8, more=False)
    await until(draining.is_set)
    if then == "closes":
        switch.close()
    else:
        switch.assert_rts()
        switch.wrote(4, more=True)
    drained.set()
    await trio.sleep(0.1)
    switch.close()
    assert {level for level, _ in uart.rts} == {"high"}


@pytest.mark.parametrize(
    ("protocol", "frame"), [("modbus-rtu", rtu("01 03 0000 0001")), ("modbus-ascii", b":010300000001FB\r\n")]
)
@pytest.mark.parametrize(("keys", "answers"), [({}, False), ({"frame_timeout": "30s"}, True)])
async def test_a_serial_server_waits_for_the_rest_of_a_frame_as_long_as_it_is_told(rig, protocol, frame, keys, answers):
    line = rig.pty("bus")
    await rig.start(STORE, server("bus", protocol, serial="$bus", **keys), route("bus", "store"))
    await line.send(frame[:5])
    (session,) = rig.bridge.servers["bus"].sessions.values()
    if answers:
        await trio.sleep(1.3)
    else:
        await until(lambda: rig.bridge.servers["bus"].health.troubles.total(), 4)
    await line.send(frame[5:])
    assert await line.silent(5 if answers else 0.2) != answers
    assert session.requests == answers


@pytest.mark.parametrize("station", [device, server])
@pytest.mark.parametrize(
    ("protocol", "keys", "said"),
    [
        ("modbus-rtu", {"format": "7E1"}, 'needs 8 data bits, so 7E1 fails; write "8E1"'),
        ("modbus-ascii", {"format": "6N1"}, "needs 7 data bits"),
        ("modbus-ascii", {"format": "7E1", "baud": 76800}, None),
        ("modbus-rtu", {"serial": "COM3"}, "COM3 is a Windows name"),
        ("modbus-rtu", {"serial": "//./com12"}, "Windows name"),
        ("modbus-rtu", {"serial": "COM7"}, None),
        ("modbus-rtu", {"baud": 96000}, "did you mean 9600?"),
        ("modbus-rtu", {"baud": 11520}, "did you mean 115200?"),
        ("modbus-rtu", {"baud": 19600}, "did you mean 19200?"),
    ],
)
def test_a_suspect_line_loads_with_a_warning(tmp_path, station, protocol, keys, said):
    os.symlink("line", tmp_path / "COM7")
    config = load(tmp_path / "f.toml", station("x", protocol, **{"serial": "line"} | keys).encode())
    assert [said in each for each in config.warnings if "no route" not in each] == [True] * bool(said)


def test_the_consoles_line_is_checked_too(tmp_path):
    config = load(tmp_path / "f.toml", (STORE + table("[console]", serial="COM1", baud=96000)).encode())
    assert len(config.warnings) == 2
