"""Several files are saved together or not at all, wherever the saving stops."""

import errno
import itertools
import os
import shutil

import pytest

from bridge.files.journal import ChangedMeanwhile, Edit, Journal
from bridge.files.problems import BadFile
from bridge.settings.load import load

OLD = {"b.toml": b'[device.m]\nbuiltin = "memory"\npoints = "a.csv"\n', "a.csv": b"name,address\nold,D1\n"}
NEW = {
    "b.toml": OLD["b.toml"] + b'[device.n]\nbuiltin = "memory"\npoints = "c.csv"\n',
    "a.csv": b"name,address\nnew,D2\n",
    "c.csv": b"name,address\nmore,D3\n",
}
EDITS = [Edit(name, OLD.get(name), data) for name, data in NEW.items()]
STEPS = ("replace", "unlink", "fsync", "mkdir", "fchmod")


def files(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir() if each.is_file()}


def in_force(folder):
    return {name: [each.name for each in spec.points] for name, spec in load(folder / "b.toml").devices.items()}


def prepared(folder):
    folder.mkdir()
    for name, data in OLD.items():
        (folder / name).write_bytes(data)
    return Journal(folder / "b.toml")


def before_each_step(monkeypatch, action):
    for name in STEPS:
        # Nothing is really synced, since that would take most of the time.
        real = (lambda _: None) if name == "fsync" else getattr(os, name)
        monkeypatch.setattr(os, name, lambda *given, real=real, **keys: (action(), real(*given, **keys))[1])


def states_during(folder, work):
    """A copy of the folder before each step, which is what a kill at that moment leaves."""
    states, is_copying = [], []

    def copy():
        if not is_copying:
            is_copying.append(True)
            states.append(shutil.copytree(folder, f"{folder}-{len(states)}"))
            is_copying.clear()

    with pytest.MonkeyPatch.context() as patch:
        before_each_step(patch, copy)
        work()
    return [folder.with_name(os.path.basename(each)) for each in states]


def test_a_kill_at_any_step_leaves_the_old_files_in_force(tmp_path):
    journal = prepared(tmp_path / "box")
    states = states_during(tmp_path / "box", lambda: journal.save(EDITS, "kim"))
    half_done = [each for each in states if files(each) not in (OLD, NEW)]
    assert half_done and files(tmp_path / "box") == NEW
    # The recovery may be killed too.
    states += states_during(half_done[-1], Journal(half_done[-1] / "b.toml").recover)
    for state in states:
        journal = Journal(state / "b.toml")
        is_committed = journal.last() is not None
        assert in_force(state) == ({"m": ["new"], "n": ["more"]} if is_committed else {"m": ["old"]})
        journal.recover()
        assert files(state) == (NEW if is_committed else OLD)


def test_a_full_disk_at_any_step_changes_nothing(tmp_path):
    for failing in itertools.count():
        journal, steps = prepared(folder := tmp_path / str(failing)), itertools.count()

        def fail(steps=steps, failing=failing):
            if next(steps) == failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with pytest.MonkeyPatch.context() as patch:
            before_each_step(patch, fail)
            try:
                journal.save(EDITS, "kim")
            except BadFile as error:
                assert "cannot save" in str(error) and files(folder) == OLD and not journal.last()
            else:
                assert files(folder) == NEW and journal.last()
        if next(steps) <= failing:
            break
    assert failing > 20


def test_an_edit_made_after_the_kill_is_not_lost(tmp_path):
    journal = prepared(tmp_path / "box")
    states = states_during(tmp_path / "box", lambda: journal.save(EDITS, "kim"))
    state = next(each for each in states if files(each) == NEW)
    (state / "b.toml").write_bytes(edited := NEW["b.toml"] + b"# by hand\n")
    assert in_force(state) == {"m": ["new"], "n": ["more"]}  # The edit may need the points that stood beside it.
    Journal(state / "b.toml").recover()
    assert files(state) == NEW | {"b.toml": edited}

    # The kill came before any file was replaced, and the user then makes the same change by hand.
    state = [each for each in states if files(each) == OLD][-1]
    for name, data in NEW.items():
        (state / name).write_bytes(data)
    Journal(state / "b.toml").recover()
    assert files(state) == NEW

    # Half of a change is not kept for the sake of an edit to a file that it had not reached.
    state = next(each for each in states if files(each) == OLD | {"b.toml": NEW["b.toml"]})
    (state / "a.csv").write_bytes(edited := OLD["a.csv"] + b"mine,D9\n")
    Journal(state / "b.toml").recover()
    assert files(state) == OLD | {"a.csv": edited}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_change_saved_as_root_leaves_the_journal_to_the_folders_owner(tmp_path):
    journal = prepared(folder := tmp_path / "box")
    os.chown(folder, 4321, 4321)
    journal.save(EDITS, "kim")
    assert {(folder / ".b.toml.changes" / name).stat().st_uid for name in (".", "last.json")} == {4321}


def test_a_file_that_changed_at_the_last_moment_stops_the_whole_change(tmp_path):
    journal = prepared(folder := tmp_path / "box")

    def intrude():
        if files(folder)["b.toml"] == NEW["b.toml"]:
            (folder / "c.csv").write_bytes(b"theirs")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(ChangedMeanwhile, match=r"c\.csv"):
        before_each_step(patch, intrude)
        journal.save(EDITS, "kim")
    assert files(folder) == OLD | {"c.csv": b"theirs"}
