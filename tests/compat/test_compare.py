"""The comparison fails where it must, and passes additions."""

import json

import pytest

from tests.compat import outputs, recordings
from tests.compat.compare import Conflict, Correction, faults
from tests.compat.run import outdated
from tests.compat.scenarios import SCENARIOS

RELEASE = "1b1e092"
METRIC = '# TYPE fieldbridge_transfer_up gauge\nfieldbridge_transfer_up{to="plc:D0",transfer="Flow"} 1\n'
STATUS = "name  state  requests\nplc   up     4"


def results(
    frames=("06000400ff", "0600050001"),
    code=0,
    csv="serve,from\ns:hr0,m:D0\n",
    status=STATUS,
    metrics=METRIC,
    api='{"state": "up", "clients": 1, "since": 12.5}',
    usage="Options:\n  --json  As JSON.\n",
    warnings="map.csv:2: a doubtful address",
):
    return {
        "write": {"frames": list(frames)},
        "check": {
            "exit": code,
            "table": outputs.csv_table(csv),
            "points at": outputs.places(warnings),
            "said": warnings,
        },
        "status": outputs.text_table(status.splitlines()),
        "metrics": outputs.metrics(metrics),
        "api": outputs.without_times(json.loads(api)),
        "help": outputs.help_entries(usage),
    }


def judge(*entries, **changes):
    return faults("s", RELEASE, results(), results(**changes), entries)


@pytest.mark.parametrize(
    ("change", "path"),
    [
        ({"frames": ["06000400fe", "0600050001"]}, "write/frames"),
        ({"frames": ["0600050001", "06000400ff"]}, "write/frames"),
        ({"frames": ["06000400ff", "0600050001", "0600060000"]}, "write/frames"),
        ({"frames": []}, "write/frames"),
        ({"code": 2}, "check/exit"),
        ({"csv": "from,serve\nm:D0,s:hr0\n"}, "check/table/columns/1"),
        ({"csv": "serve,stride,from\ns:hr0,,m:D0\n"}, "check/table/columns/2"),
        ({"csv": "serve,from\ns:hr0,m:D1\n"}, "check/table/rows/0/from"),
        ({"csv": "serve,from\n"}, "check/table/rows"),
        ({"warnings": ""}, "check/points at/map.csv:2"),
        ({"status": "name  state    requests\nplc   up, RUN  4"}, "status/rows/0/state"),
        ({"metrics": METRIC.replace("transfer=", "row=")}, "metrics/fieldbridge_transfer_up/{"),
        ({"metrics": METRIC.replace("Flow", "FT-101")}, "metrics/fieldbridge_transfer_up/{"),
        ({"metrics": METRIC.replace("{", '{unit="1",')}, "metrics/fieldbridge_transfer_up/{"),
        ({"metrics": METRIC.replace("_up", "_good")}, "metrics/fieldbridge_transfer_up"),
        ({"api": '{"state": "up", "since": 12.5}'}, "api/clients"),
        ({"api": '{"state": "up", "clients": true, "since": 12.5}'}, "api/clients"),
        ({"api": '{"state": "up", "clients": 1, "since": "12.5"}'}, "api/since"),
        ({"usage": "Options:\n  --as-json  As JSON.\n"}, "help/--json"),
    ],
)
def test_a_change_fails(change, path):
    assert judge(**change)[0].startswith(f"{RELEASE}: s/{path}")


@pytest.mark.parametrize(
    "change",
    [
        {"csv": "serve,from,stride\ns:hr0,m:D0,4\n"},
        {"status": "name    state  requests  mode\nplc     up     4         RUN"},
        {"metrics": METRIC + "# TYPE fieldbridge_overloaded gauge\nfieldbridge_overloaded 0\n"},
        {"api": '{"mode": "run", "state": "up", "clients": 1, "since": 99}'},
        {"usage": "Options:\n  --json  Prints JSON.\n  --quiet  Prints nothing.\n"},
        {"warnings": "map.csv:2: a doubtful address\nmap.csv:3: a new warning"},
    ],
)
def test_an_addition_passes(change):
    assert judge(**change) == []


CORRECTION = Correction((RELEASE,), "The file is bad.", {"s/check/exit": 2})
CONFLICT = Conflict((RELEASE,), "A later release joins them.", ["s/write/*"], warning="joined")


def test_a_correction_allows_its_own_value_and_nothing_else():
    assert judge(CORRECTION, code=2) == []
    assert "s/check/exit\n" in judge(CORRECTION, code=1)[0]
    assert "s/write/frames" in judge(CORRECTION, code=2, frames=[])[0]


def test_a_correction_holds_only_for_its_releases():
    assert faults("s", "0e9ae55", results(), results(code=2), [CORRECTION])


@pytest.mark.parametrize("entry", [CORRECTION, CONFLICT])
def test_an_entry_that_matches_nothing_fails(entry):
    (fault,) = judge(entry)
    assert "no such difference" in fault


def test_a_conflict_needs_its_warning():
    assert judge(CONFLICT, frames=["10"], warnings="map.csv:2: these writes are joined") == []
    (fault,) = judge(CONFLICT, frames=["10"])
    assert "gives no warning" in fault


def test_a_recording_must_be_exactly_what_the_release_does():
    scenario = SCENARIOS["a_bad_file"]
    recorded, _ = recordings.load(scenario, RELEASE)
    assert outdated(scenario, RELEASE, recorded) == []
    assert outdated(scenario, RELEASE, recorded | {"more": 1})
    assert outdated(scenario, RELEASE, {})
