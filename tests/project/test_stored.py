"""Points files, profiles and spools that users hold go on opening. Mend the product, never the files in `stored`."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from bridge.mqtt.payloads import Sample, SpoolEntry
from bridge.mqtt.store import SpoolStore
from tests.fakes import FakeModbus
from tests.rig import SCADA, device, route
from tests.wire import read_pdu

STORED = Path(__file__).parent / "stored"


async def test_a_points_file(rig):
    meter = await rig.listen("meter", FakeModbus())
    for at, word in {0: 0x8000, 1: 0x4366, 10: 0x0A50, 20: 0xFFFE, 21: 2, 40: 0x4142, 41: 0x4344}.items():
        meter.words[at] = word
    await rig.start(device("meter", points=str(STORED / "points.csv")))
    for name, shown in {"전압": "230.5 V", "power": "-200 W", "mode": "5", "limit": "98 %", "model": "ABCD"}.items():
        assert shown in (await rig.shell(f"read meter:{name}")).replace(".0 ", " ")
    await rig.shell("write meter:limit 20")
    await rig.shell("write meter:power_sf 1")
    assert (meter.words[30], meter.words[21]) == (250, 2)


async def test_a_profile(rig):
    meter = await rig.listen("meter", FakeModbus())
    meter.words[100:103] = 1, 2, 0x1234
    await rig.start(SCADA, device("meter", profile=str(STORED / "profile.csv")), route("scada:hr0", "meter:ir100", 3))
    assert await (await rig.connect()).read(0, 3) == [1, 2, 0x1234]
    assert meter.asked == [read_pdu(100, 2, 4), read_pdu(102, 1, 4)]
    assert "65538 Wh" in await rig.shell("read meter:energy") and "1234 h" in await rig.shell("read meter:hours")


def test_a_spool_of_format_1(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "spool.db")) as db:
        db.executescript((STORED / "spool-1.sql").read_text())
    shutil.copy(STORED / "spool-1.seq", f"{path}.seq")
    store = SpoolStore(path, 1 << 30)
    store.open()
    store.inbox.append(SpoolEntry.of("meter", 1.0, Sample({"전압": 7})))
    store.commit(0)
    found = [json.loads(each.payload) for each in store.read(0)]
    assert [(each["seq"], each["values"]["전압"]) for each in found] == [(2, 231), (3, 232), (4, 7)]
    assert (store.claim("meter", "job-1"), store.claim("meter", "job-2")) == (False, True)
    assert store.retained("broker", set(), only=False) == {"plant/meter/meta"} and not store.aside
    store.close(0)
