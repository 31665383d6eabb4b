import re

import pytest

from tests.soak.bugs import BUGS
from tests.soak.ledger import Ledger
from tests.soak.run import main

_SHORT = "--requests 10000 --rate 0.003 --upset-every 2000 --floor 0.3"
# A run stops once its bug is caught, so only a failing test is long.
_CALM = "--requests 100000 --rate 0 --upset-every 0"
_ROUGH = "--requests 100000 --rate 0.03 --upset-every 0"
_UPSET = "--requests 100000 --rate 0 --upset-every 300"
# Bugs that do not hide each other share a run, since each run takes some seconds.
_RUNS = {
    "refuse-all": "--requests 2000 --rate 0 --upset-every 0",
    "busy-writes": _CALM,
    "hide-failures": _ROUGH,
    "resend": _ROUGH,
    "stuck-status": _ROUGH,
    "stale-cache": _CALM,
    "late-writes drop-backlog obey-retained": _UPSET,
    "frozen-routes frozen-copies frozen-messages halve-seq skip-commands double-results": _CALM,
    "cached-factor deny-commands": _CALM,
    "forget-ids reverse-commands": _CALM,
    "no-results": _CALM,
    "never-redial": _UPSET,
}
# These are caught when the soak has waited in vain, and half a minute of that would show no more than three seconds.
_WAITS = {"never-redial": "tests.soak.mqtt.PATIENCE", "no-results": "tests.soak.commands.PATIENCE"}


async def test_a_short_soak(capsys):
    """The floor is low: the upsets come thick and fast, and the machine may be busy."""
    status = await main(_SHORT.split())
    assert status == 0, capsys.readouterr().out


def test_every_bug_is_planted():
    assert sorted(" ".join(_RUNS).split()) == sorted(BUGS)


@pytest.mark.parametrize("run", _RUNS)
async def test_the_soak_fails_for_planted_bugs(capsys, monkeypatch, run):
    planted = run.split()
    for bug in _WAITS.keys() & planted:
        monkeypatch.setattr(_WAITS[bug], 3)
    assert await main(["--seconds", "40", "--bug", *planted, *_RUNS[run].split()]) == 1
    report = capsys.readouterr().out
    assert [bug for bug in planted if not re.search(rf"^{BUGS[bug][0]}: ", report, re.MULTILINE)] == [], report
    assert run != "refuse-all" or re.search(r"floors missed: .*: 0 of", report), report


async def test_the_soak_fails_if_an_outcome_goes_uncounted(capsys, monkeypatch):
    end, missed = Ledger.end, set()

    def miss_the_first(ledger, kind, outcome, count=1):
        end(ledger, kind, outcome, count - (kind not in missed))
        missed.add(kind)

    monkeypatch.setattr(Ledger, "end", miss_the_first)
    assert await main(["--requests", "3000", "--rate", "0", "--upset-every", "0"]) == 1
    report = capsys.readouterr().out
    found = re.findall(r"^totals differ: (\d+) (\w+), but (\d+)", re.sub(r"(?<=\d),", "", report), re.MULTILINE)
    assert {kind: int(begun) - int(ended) for begun, kind, ended in found} == dict.fromkeys(missed, 1), report
    assert {"requests", "messages"} <= missed
