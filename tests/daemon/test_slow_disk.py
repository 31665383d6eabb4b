"""Saving a change waits for the disk, which on an SD card can take seconds. The traffic must not wait with it."""

import os

import pytest
import trio

from bridge.files import text
from tests.daemon.test_apply import FILE, apply
from tests.rig import route, server, until
from tests.web.editor.editing import POINTS, editing, new_file


@pytest.fixture
def served_during(monkeypatch):
    """Makes each call of a blocking function last until a client has had an answer. Gives the list of those answers.

    A call on the event loop cannot wait like that, and adds None.
    """

    def slow_down(module, name, client):
        answers, real = [], getattr(module, name)

        def slow(*arguments):
            answers.append(None if trio.lowlevel.in_trio_task() else trio.from_thread.run(client.read, 0))
            return real(*arguments)

        monkeypatch.setattr(module, name, slow)
        return answers

    return slow_down


async def test_a_client_is_served_during_each_flush_of_the_editors_apply_and_undo(rig, served_during):
    editor = await editing(rig, server("scada"), route("scada:hr0", "store:D0", 1))
    answers = served_during(os, "fsync", await rig.connect())
    await editor.apply(await editor.edited("volts", "amps", "points.csv"), new_file("more.csv"))
    assert answers and answers == [[0]] * len(answers)
    answers.clear()
    assert (await editor.undo())[1]["ok"]
    assert answers and answers == [[0]] * len(answers)
    assert (rig.folder / "points.csv").read_text() == POINTS


@pytest.mark.parametrize(("module", "name"), [(os, "fsync"), (text, "read_bytes")])
async def test_a_client_is_served_while_the_consoles_apply_waits_for_the_disk(rig, served_during, module, name):
    await rig.start(FILE)
    answers = served_during(module, name, await rig.connect("other"))
    assert await apply(rig, "scale 0 3") == "Applied and saved."
    assert answers and answers == [[0]] * len(answers)


async def test_a_save_ends_whole_although_its_caller_is_cancelled_during_a_flush(rig, monkeypatch):
    await rig.start(FILE)
    real = os.fsync
    with trio.CancelScope() as caller:

        def cancel_and_flush(descriptor):
            trio.from_thread.run_sync(caller.cancel)
            real(descriptor)

        monkeypatch.setattr(os, "fsync", cancel_and_flush)
        await rig.bridge.reloader.save({("smh250", "samples"): 7})
    assert caller.cancelled_caught
    await until(lambda: b"samples = 7" in rig.bridge.config.source)
    assert rig.path.read_bytes() == rig.bridge.config.source
