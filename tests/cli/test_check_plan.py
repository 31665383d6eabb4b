"""The plan that `check` prints, against arithmetic and against the running bridge."""

import re
from pathlib import Path

import pytest
import trio

from bridge.cli import plan
from bridge.settings.checks import busload
from bridge.settings.load import load
from tests.fakes import FakeModbus, FakePlc
from tests.rig import SCADA, STORE, device, route, transfer

FLOATS = [*range(0, 18, 2), 30, 32, 34, 52, 56, 62, 70, 72, 74, 200, 342]


def loaded(*parts):
    return load(Path("f.toml"), "".join(parts).encode())


def printed(*parts):
    """Each line, as its cells."""
    return [re.split(r"  +", line.strip()) for line in plan.lines(loaded(STORE, *parts))]


def on_bus(name, unit, **keys):
    return device(name, "modbus-rtu", serial="/bus", unit=unit, **keys)


def meters(count, every="5s", **keys):
    return "".join(
        on_bus(f"m{n}", n + 1, **keys)
        + "".join(transfer(f"m{n}:ir{at}", f"store:hr{400 * n + at}", type="f32", every=every) for at in FLOATS)
        for n in range(count)
    )


def test_times_and_waits_are_those_of_the_wire():
    # At 9600 baud a character takes 1.04 ms. Each transaction adds 20 ms, and a silence of 3.6 ms.
    # The read is 8 + 205 characters, and the write 8 + 8. A timeout takes the place of the 20 ms, and guard follows.
    _, first, second, assumed = printed(
        *(on_bus("meter", 1, timeout="300ms"), on_bus("drive", 2, timeout="100ms")),
        *(transfer("meter:hr0", "store:hr0", 100), transfer("store:hr200", "drive:hr4", every="200ms")),
    )
    assert first == ["/bus at 9600 8N1", "45%", "200ms", "0", "1", "40 ms", "246 ms", "626 ms", "+ 40 ms"]
    assert second == ["1s", "1", "0", "246 ms"]
    assert "turnaround is 20 ms" in assumed[0]


def test_a_client_can_put_a_longer_read_on_the_wire():
    copy = on_bus("meter", 1) + transfer("meter:hr0", "store:hr0")
    assert printed(copy)[1][6] == "39 ms"
    assert printed(SCADA.replace("$scada", "502"), copy, route("scada", "meter"))[1][6] == "298 ms"  # 8 + 255


def test_one_devices_gap_holds_for_its_whole_line():
    copy = on_bus("meter", 1) + transfer("meter:hr0", "store:hr0")
    assert printed(copy, on_bus("slow", 2, gap="100ms"))[1][5] == "136 ms"


def test_what_auto_is_said_to_save_is_what_it_saves():
    _, row, (saving,), _ = printed(meters(12))
    _, auto, _ = printed(meters(12, max_hole="auto"))
    assert (row[3], auto[3]) == ("96", "36")
    assert saving == (
        f'max_hole = "auto" on m0, m1, m2 and 9 more would cut the reads from 96 to 36, '
        f"and the load from {row[1]} to {auto[1]}."
    )


@pytest.mark.parametrize("keys", [{"share_reads": False}, {"never_read": ["ir1..ir9"]}])
def test_auto_is_not_offered_where_it_would_change_nothing(keys):
    rows = [transfer(f"meter:ir{at}", f"store:hr{at}") for at in (0, 10)]
    assert "max_hole" in str(printed(on_bus("meter", 1), *rows))
    assert "max_hole" not in str(printed(on_bus("meter", 1, **keys), *rows))


def test_a_line_that_turnarounds_overload_is_named():
    assert ["/bus at 9600 8N1 cannot keep up, so cycles will be skipped."] in printed(meters(12, "4s"))
    assert "keep up" not in str(printed(meters(12, "5s")))


def test_many_links_and_periods_stay_a_screenful():
    def plant(every):
        return [
            device(f"m{n}", connect=f"127.0.0.1:{n + 1}") + transfer(f"m{n}:hr0", f"store:hr{n}", every=every(n))
            for n in range(200)
        ]

    _, row, _ = printed(*plant(lambda n: "1s"))
    assert row[0] == "127.0.0.1:1 and 199 alike"
    _, *rows, rest, _ = printed(*plant(lambda n: f"{209 - n}ms"))
    assert (len(rows), rows[0][0]) == (10, "127.0.0.1:200")
    assert rest == ["Network links not shown: 190, none with a load above 25%."]
    *_, last, _ = printed(on_bus("m", 1), *(transfer("m:hr0", f"store:hr{n}", every=f"{n}s") for n in range(1, 30)))
    assert last[:2] == ["slower", "24"]


def test_without_a_link_there_is_no_plan():
    assert printed(on_bus("unused", 1), transfer("store:hr0", "store:hr1")) == []


def test_loading_plans_no_network_link(monkeypatch):
    planned, fetches = set(), busload.planner.fetches
    monkeypatch.setattr(busload.planner, "fetches", lambda spec, read: planned.add(spec.name) or fetches(spec, read))
    loaded(on_bus("a", 1), device("b", connect="127.0.0.1"), transfer("a:hr0", "b:hr0"), transfer("b:hr1", "a:hr1"))
    assert planned == {"a"}


@pytest.mark.parametrize(
    "keys",
    [{}, {"max_hole": "auto"}, {"max_hole": 4, "max_write": 8}, {"share_reads": False}, {"read_whole": ["ir0..ir39"]}],
    ids=str,
)
async def test_the_printed_counts_are_what_the_bridge_sends(rig, virtual_time, keys):
    fakes = {"meter": await rig.listen("meter", FakeModbus()), "plc": await rig.listen("plc", FakePlc())}
    bridge = await rig.start(
        *(STORE, device("meter", **keys), device("plc", "xgt", keep_alive="0s")),
        *(
            transfer(f"meter:ir{at}", f"plc:D{at}", type="f32", status=f"plc:M100.{at % 3}", every="2s")
            for at in FLOATS
        ),
        transfer("meter:ir0", "plc:D900", 2, every="2s"),
        transfer("meter:hr500", "plc:D1000", 300, every="2s", heartbeat="plc:D998"),
        transfer("meter:coil0", "plc:M5.3", 20, every="2s", heartbeat="plc:D999"),
        transfer("store:hr0", "plc:D950", every="2s", status="plc:M101.0", heartbeat="plc:D997"),
        transfer("store:hr1", "plc:D951", every="500ms", status="plc:M101.1"),
        *(transfer(f"plc:D{2000 + 900 * n}", f"meter:hr{1000 + n}", every="500ms") for n in range(3)),
        transfer("plc:M7.1", "meter:hr1100.2", every="500ms", status="meter:coil90", heartbeat="meter:hr1200"),
    )
    await trio.sleep(10.123)
    before = {name: len(fake.asked) for name, fake in fakes.items()}
    await trio.sleep(20)
    sent = {f"127.0.0.1:{rig.at[name]}": len(fake.asked) - before[name] for name, fake in fakes.items()}

    promised, link = dict.fromkeys(sent, 0), None
    for line in plan.lines(bridge.config):
        if found := re.match(r"(\S*) .*? (500ms|2s) +(\d+) +(\d+) ", line):
            link = found[1] or link
            promised[link] += (int(found[3]) + int(found[4])) * {"500ms": 40, "2s": 10}[found[2]]
    assert sent == promised


@pytest.mark.parametrize("keys", [{}, {"max_hole": 10}, {"max_hole": 100}, {"share_reads": False}])
async def test_the_reads_around_a_scale_factor_are_counted(rig, virtual_time, keys):
    meter = await rig.listen("meter", FakeModbus())
    meter.words[24] = 0
    rig.path.with_name("p.csv").write_text(
        "name,address,type,scale_from\namps,hr20,u16,sf\nvolts,hr60,u16,sf\nsf,hr24,i16,\nmode,hr61,u16,\n"
    )
    block = transfer("meter", "store:hr0", points=["amps", "volts", "mode"])
    bridge = await rig.start(STORE, device("meter", points="p.csv", **keys), block)
    await trio.sleep(3.5)
    meter.asked.clear()
    await trio.sleep(10)
    config = bridge.config
    (link,) = busload.plan_links(config.transfers, config.subscriptions, config.devices)
    assert len(meter.asked) == 10 * len(link.reads)
