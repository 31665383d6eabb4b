"""`discover`: the search on a bus in virtual time, and the command on ptys."""

import json
import os
import signal
import sys
import tomllib
from pathlib import Path

import pytest
import serial
import trio

from bridge.cli.discover import report
from bridge.cli.discover.command import search
from bridge.cli.discover.findings import Findings
from bridge.cli.discover.line import OtherMaster
from bridge.cli.discover.scope import read_scope
from bridge.files.problems import BadFile
from bridge.links.link import LinkError
from bridge.settings.load import load
from tests.cli.serial_bus import SINGLE_PHASE, THREE_PHASE, Bus, Unit, floats, meter
from tests.fake_cnet import FakeStation
from tests.fakes import FakeModbus
from tests.peers import pymodbus_server
from tests.wire import rtu


@pytest.fixture
def virtual_time(autojump_clock):
    """This bus has no sockets to wait for, so time may jump at once."""
    return autojump_clock


class Run:
    def __init__(self, bus, units=None, bauds=None, timeout=None):
        self.bus, self.findings, self.error = bus, Findings(), None
        self.scope = read_scope("/dev/ttyBUS", "modbus-rtu", units, bauds, timeout)

    async def go(self, beside=None):
        began = trio.current_time()
        async with trio.open_nursery() as self.bus.nursery:
            if beside:
                self.bus.nursery.start_soon(beside)
            try:
                await search(self.scope, self.findings, lambda *progress: None, self.bus.open)
            except* LinkError as group:
                (self.error,) = group.exceptions
            self.bus.nursery.cancel_scope.cancel()
        self.seconds = trio.current_time() - began
        self.found = [(each["baud"], each["format"], each["unit"]) for each in report.as_json(self.findings)]
        self.text = report.as_toml(self.scope, self.findings)
        self.words = self.text.replace("\n# ", " ")
        self.tables = tomllib.loads(self.text).get("device", {})
        assert all(request[0] != 0 and request[1] in (3, 4) for request in self.bus.requests)
        if self.found:
            assert load(Path("plant.toml"), self.text.encode()).warnings == []
        return self


@pytest.mark.parametrize(
    ("ids", "format", "turnarounds"),
    [
        (range(1, 13), "8N1", [0.1]),
        (range(101, 113), "8E1", [0.1]),
        ([23, 37, 58, 61, 90, 111, 142, 150, 177, 203, 230, 247], "8N1", [0.02, 0.053, 0.1, 0.071]),
    ],
)
async def test_twelve_meters_at_the_third_speed_take_under_a_minute(virtual_time, ids, format, turnarounds):
    units = [Unit(each, 38400, format, turnarounds[each % len(turnarounds)]) for each in ids]
    run = await Run(Bus(*units)).go()
    assert run.found == [(38400, format, each) for each in ids] and not run.error
    assert [table["profile"] for table in run.tables.values()] == ["eastron-sdm630"] * 12
    assert f"Searched fully, for modbus-rtu: id 1-247 at 38400 in {format}." in run.words
    assert run.seconds < 60


async def test_units_at_two_speeds_give_tables_for_the_larger_group(virtual_time):
    run = await Run(Bus(Unit(1), Unit(1, 19200, "8E1"), Unit(7, 19200, "8E1")), "1-20").go()
    assert run.found == [(9600, "8N1", 1), (19200, "8E1", 1), (19200, "8E1", 7)]
    assert [table["baud"] for table in run.tables.values()] == [19200, 19200]
    assert "# baud = 9600" in run.text


async def test_each_named_speed_is_searched(virtual_time):
    run = await Run(Bus(Unit(1), Unit(55, 19200)), "1-60", "9600,19200").go()
    assert run.found == [(9600, "8N1", 1), (19200, "8N1", 55)]


@pytest.mark.parametrize("turnaround", [0.125, 0.2, 0.255, 0.4, 0.9])
@pytest.mark.parametrize("bauds", ["19200", None])
async def test_a_slow_unit_is_found_at_its_own_setting(virtual_time, turnaround, bauds):
    run = await Run(Bus(Unit(1, 19200, turnaround=turnaround)), "1-6", bauds).go()
    assert run.found == [(19200, "8N1", 1)] and not run.error
    assert run.tables["unit1"]["profile"] == "eastron-sdm630"


async def test_slow_units_whose_replies_meet_requests_are_all_found(virtual_time):
    run = await Run(Bus(*(Unit(each, turnaround=0.24 + each / 1000) for each in range(1, 13))), "1-30").go()
    assert run.found == [(9600, "8N1", each) for each in range(1, 13)] and "To find all so slow" in run.words


async def test_a_unit_too_slow_to_confirm_is_mentioned_and_a_longer_timeout_finds_it(virtual_time):
    unit = Unit(1, turnaround=1.5)
    run = await Run(Bus(unit), "1-20", "9600").go()
    assert not run.found and "A late reply came from unit 1" in run.words
    run = await Run(Bus(unit), "1-2", "9600", "2s").go()
    assert run.found == [(9600, "8N1", 1)] and run.tables["unit1"]["timeout"] == "3.0s"


@pytest.mark.parametrize(("turnaround", "said"), [(0.021, "Unit 3 gives garbled"), (0.06, "Unit 3 answers twice")])
async def test_two_units_with_one_id_are_named(virtual_time, turnaround, said):
    run = await Run(Bus(Unit(2), Unit(3), Unit(3, turnaround=turnaround), Unit(4)), "1-5", "9600").go()
    assert said in run.words and {"unit2", "unit4"} <= set(run.tables) and not run.error


async def test_an_echo_is_no_unit_and_the_tables_allow_for_it(virtual_time):
    run = await Run(Bus(Unit(5), echo=True), "1-12").go()
    assert run.found == [(9600, "8N1", 5)] and run.tables["unit5"]["echo"] is True


@pytest.mark.parametrize(
    ("baud", "start", "period", "most_after"),
    [(9600, 0.5, 2, 0), (57600, 0.5, 2, 0), (9600, 5.05, 30, 0), (57600, 5.05, 0.5, 0), (57600, 5.05, 4, 60)],
)
async def test_another_master_stops_the_search(virtual_time, baud, start, period, most_after):
    bus, starts = Bus(Unit(1)), []

    async def master():
        await trio.sleep(start)
        # Its first frame meets none of ours.
        while bus.times and not 0.05 < trio.current_time() - bus.times[-1] < 0.07:
            await trio.sleep(0.01)
        starts.append(trio.current_time())
        while True:
            await bus.carry(rtu("09 04 0000 0002"), baud)
            await trio.sleep(period)

    run = await Run(bus, "1-100", "9600").go(master)
    assert isinstance(run.error, OtherMaster)
    assert sum(at > starts[0] for at in bus.times) <= most_after


async def test_what_was_found_outlasts_an_unplugged_adapter(virtual_time):
    bus = Bus(Unit(1), Unit(2))

    async def unplug():
        await trio.sleep(10)
        bus.port.close("the port went away")

    run = await Run(bus).go(unplug)
    assert "lost /dev/ttyBUS" in str(run.error) and list(run.tables) == ["unit1", "unit2"]
    assert "1-247" not in run.words


async def test_one_lost_reply_does_not_change_the_profile(virtual_time):
    class Forgetful(Unit):
        def reply(self, request):
            is_lost = request[1:4] == bytes([4, 0, 200]) and bus.requests.count(request) == 1
            return b"" if is_lost else super().reply(request)

    bus = Bus(Forgetful(1))
    assert (await Run(bus, "1", "9600").go()).tables["unit1"]["profile"] == "eastron-sdm630"


async def test_a_reply_whose_first_part_passes_the_crc_is_read_whole(virtual_time):
    unit = Unit(111, word=meter(floats({0: 229.8, 2: 230.4, 4: 231.1, 6: 4.2, 12: 940, 70: 60.01, 72: 1234.5})))
    replies = [unit.reply(rtu(f"6F 04 {span}")) for span in ("0000 0050", "00C8 002E", "0156 0016")]
    assert any(rtu(reply[:end]) == reply[: end + 2] for reply in replies for end in range(3, len(reply) - 3))
    assert (await Run(Bus(unit, piece=1), "111", "9600").go()).tables["unit111"]["profile"] == "eastron-sdm630"


async def test_a_unit_in_a_row_that_misses_one_request_is_found(virtual_time):
    class Forgetful(Unit):
        def reply(self, request):
            return super().reply(request) if sum(each[0] == self.id for each in bus.requests) > 1 else b""

    bus = Bus(Unit(1), Forgetful(2), Unit(3))
    assert (await Run(bus, "1-3", "9600").go()).found == [(9600, "8N1", each) for each in (1, 2, 3)]


DRIVE = {4: 3000, 5: 2, 8: 21, 9: 3000, 10: 190, 11: 540, 12: 7, 13: 0x42, 14: 0}


@pytest.mark.parametrize(
    ("word", "profiles"),
    [
        (meter(), ["eastron-sdm630", "eastron-sdm120"]),
        (meter(SINGLE_PHASE), ["eastron-sdm120", "eastron-sdm630"]),
        (lambda code, at: DRIVE.get(at) if code == 3 else None, ["ls-s100"]),
        (meter(THREE_PHASE | floats({70: 5000})), []),
        (lambda code, at: 0, []),
        (lambda code, at: 300 + at if at < 200 else None, []),
        (lambda code, at: THREE_PHASE.get(at % 400, 0) if at < 400 else 7, []),
        (lambda code, at: None, []),
    ],
)
async def test_only_plausible_profiles_are_named(virtual_time, word, profiles):
    run = await Run(Bus(Unit(1, word=word)), "1", "9600").go()
    assert [each.profiles for each in run.findings.units.values()] == [profiles]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("0", None, None), "--units: 0 is the broadcast"),
        (("8-1", None, None), "--units"),
        ((None, "9600,fast", None), "--bauds"),
        ((None, ",", None), "--bauds"),
        ((None, None, "soon"), "--timeout"),
    ],
)
def test_a_bad_flag_is_named(arguments, said):
    with pytest.raises(BadFile, match=said):
        read_scope("/dev/ttyBUS", "modbus-rtu", *arguments)


async def test_the_command_on_ptys(rig):
    """The cases run side by side, because each spends its seconds in listening."""

    async def beside_pymodbus(kind):
        rig.cable(f"{kind}_near", f"{kind}_far")
        await pymodbus_server(rig, kind, rig.at[f"{kind}_far"])
        flags = "--units", "0-2", "--bauds", "19200,9600", "--protocol", f"modbus-{kind}", "--json"
        done = await rig.command("discover", f"${kind}_near", *flags)
        assert json.loads(done.stdout) == [{"baud": 19200, "format": "8N1", "unit": unit} for unit in (1, 2)]
        assert done.returncode == 0 and "the same answers at any speed" in done.stderr

    async def cnet():
        rig.on_line("plc", FakeStation())
        done = await rig.command("discover", "$plc", "--units", "1", "--bauds", "9600", "--protocol", "xgt-cnet")
        assert list(load(Path("plant.toml"), done.stdout.encode()).devices) == ["unit1"]

    async def busy_and_missing():
        rig.pty("busy")
        with serial.Serial(str(rig.at["busy"]), exclusive=True):
            done = await rig.command("discover", "$busy")
        assert done.returncode == 1 and "another program has it open" in done.stderr
        done = await rig.command("discover", "absent")
        assert (done.returncode, done.stdout) == (1, "") and "plug the adapter in" in done.stderr

    async def interrupted():
        fake = rig.on_line("bus", FakeModbus("rtu", units={1}))

        async def interrupt(process):
            while 20 not in fake.ids:
                await trio.sleep(0.05)
            os.kill(process.pid, signal.SIGINT)

        with (rig.folder / "found.toml").open("w") as output:
            # Tests that run in the background of a script have SIGINT ignored, and would pass that on.
            command = ["env", "--default-signal=INT", sys.executable, "-m", "bridge", "discover", rig.at["bus"]]
            process = await trio.lowlevel.open_process(command, stdout=output)
        rig.closing.callback(process.kill)
        await interrupt(process)
        assert await process.wait() == 130 and list(load(rig.folder / "found.toml").devices) == ["unit1"]

    async with trio.open_nursery() as nursery:
        for kind in ("rtu", "ascii"):
            nursery.start_soon(beside_pymodbus, kind)
        for case in (cnet, busy_and_missing, interrupted):
            nursery.start_soon(case)
