"""Files, commands and changes, with no broker."""

import subprocess
import sys

import attrs
import pytest

from bridge.files.problems import BadFile
from bridge.mqtt.command import Refused, parse
from bridge.mqtt.part import MqttPart
from bridge.mqtt.payloads import DeadbandFilter, Sample
from bridge.mqtt.plan import Policy
from bridge.points.writes import WriteRefused, check_values
from bridge.settings.load import load
from bridge.values.points import Points
from tests.mqtt.plant import POINTS, mqtt, publish
from tests.rig import STORE, device

METER = device("meter", points="p.csv")


@pytest.fixture
def read(tmp_path):
    def read(*parts):
        (tmp_path / "p.csv").write_text(POINTS)
        (tmp_path / "f.toml").write_text("".join(parts).replace("$meter", "1").replace("$broker", "2"))
        return load(tmp_path / "f.toml")

    return read


@pytest.mark.parametrize(
    ("parts", "why"),
    [
        ([publish()], "needs a broker"),
        ([mqtt(prefix="a/#")], "cannot begin a topic"),
        ([mqtt(connect="mqtt://u:hunter2@h")], "only host and port"),
        ([mqtt(password="hunter2")], "password_file"),
        ([mqtt(password_file="p.csv")], "add username"),
        ([mqtt(username="u", password_file="gone")], "cannot read it"),
        ([mqtt(tls_ca="p.csv")], "no PEM certificate"),
        ([mqtt(tls_cert="p.csv")], "both tls_cert and tls_key"),
        ([mqtt(spool="f.toml")], "is something else"),
        ([mqtt(spool_size=256)], '"256MB"'),
        ([mqtt(version=4)], "3.1.1, 5"),
        ([mqtt(), publish(from_="metre")], "did you mean meter"),
        ([mqtt(), publish(points=["amps"])], "no point is called"),
        ([mqtt(), publish(writable=["volts"])], "volts is read-only"),
        ([mqtt(), publish(deadband=1)], "add on_change"),
        ([mqtt(), publish(on_change=True, refresh="1ms")], "as long as every"),
        ([device("bare", connect="h"), mqtt(), publish(from_="bare")], "has no points"),
        ([device('"a/b"', connect="h", points="p.csv"), mqtt(), publish(from_="a/b")], "cannot stand in a topic"),
        ([device("status", connect="h", points="p.csv"), mqtt(), publish(from_="status")], "rename the device"),
    ],
)
def test_a_bad_file_names_its_one_cause(read, parts, why):
    with pytest.raises(BadFile) as caught:
        read(METER, *parts)
    (line,) = caught.value.lines
    assert why in line and "hunter2" not in line


def test_the_spool_is_in_the_state_folder(read, monkeypatch):
    def spool():
        return str(read(METER, mqtt(spool=None)).parts[MqttPart].plan.spool)

    monkeypatch.setenv("STATE_DIRECTORY", "/state:/other")
    assert spool() == "/state/spool.db"
    monkeypatch.delenv("STATE_DIRECTORY")
    monkeypatch.setenv("XDG_STATE_HOME", "/mine")
    assert spool().startswith("/mine/fieldbridge/spool-")


def test_check_shows_what_is_published_and_loads_no_client(read, tmp_path):
    config = read(STORE, METER, mqtt(), publish(on_change=True, writable=["run"]))
    script = (
        "import atexit, sys; from bridge.cli.main import main; atexit.register(lambda: print(*sys.modules)); main()"
    )
    words = subprocess.check_output([sys.executable, "-c", script, "check", config.path], text=True).split()
    assert "meter p/meter volts every 50ms on change, refresh 60s run" in " ".join(words)
    assert "bridge.mqtt.part" in words and not {"paho", "sqlite3"} & set(words)
    assert not config.warnings and not list(tmp_path.glob("spool*"))


@pytest.mark.parametrize(
    ("values", "why"),
    [
        ('{"ratio": NaN}', "finite number"),
        ('{"ratio": -Infinity}', "finite number"),
        ('{"ratio": 1e39}', "does not fit"),
        ('{"ratio": 1e99999999999999999999}', "not JSON"),
        ('{"setpoint": true}', "finite number"),
        ('{"setpoint": "1"}', "finite number"),
        ('{"setpoint": null}', "finite number"),
        ('{"setpoint": [[1]]}', "finite number"),
        ('{"setpoint": 1.5}', "does not fit"),
        ('{"setpoint": ' + "9" * 5000 + "}", "999"),
        ('{"run": 1}', "true or false"),
        ('{"setpoint": 1, "setpoint": 2}', "stands twice"),
        ('{"setpoint": 1, "SETPOINT": 2}', "share their place"),
        ('{"power": 1, "factor": 2}', "two commands"),
        ('{"setpoint": 1}, "id": "b"', "stands twice"),
        ('{"setpoint": 1}, "dry_run": true', "nothing else"),
        ('[["setpoint", 1]]', "must be an object"),
        ("{}", "1 to 64"),
    ],
    ids=lambda each: each[:40],
)
def test_an_ambiguous_or_unfit_command_is_refused(read, values, why):
    points = Points(attrs.evolve(each, writable=True) for each in read(METER).devices["meter"].points)
    with pytest.raises((Refused, WriteRefused), match=why):
        check_values(points, parse(b'{"id": "a", "values": %s}' % values.encode()).values)


def test_a_fault_a_recovery_and_the_refresh_pass_the_filter():
    deadband, good, bad = DeadbandFilter(Policy(True, 0.1, 10), 1), Sample({"v": 0.3}), Sample({}, {"v": "timeout"})
    rounds = [(good, 0), (Sample({"v": 0.4}), 1), (bad, 2), (bad, 3), (good, 4), (good, 13), (good, 13.99)]
    assert [deadband.passes(*each) for each in rounds] == [True, False, True, False, True, False, True]
