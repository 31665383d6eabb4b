"""The spool's files, with no broker."""

import errno
import json
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from bridge.mqtt import database, ledger
from bridge.mqtt.payloads import Sample, SpoolEntry
from bridge.mqtt.spool import Spool
from bridge.mqtt.store import SpoolStore


@pytest.fixture
def path(tmp_path):
    return tmp_path / "spool.db"


def opened(path, limit=1 << 30):
    store = SpoolStore(path, limit)
    store.open()
    return store


def put(store, count, size=0, acknowledged=0):
    store.inbox += [SpoolEntry.of("m", 1.0, Sample({"v": "x" * size}))] * count
    store.commit(acknowledged)


def seqs(store):
    found, after = [], 0
    while page := store.read(after):
        found += [json.loads(each.payload)["seq"] for each in page]
        after = page[-1].id
    return found


def crash(store):
    store._db.close()
    store._ledger.close()


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def test_seq_goes_on_after_all_is_acknowledged(path):
    put(store := opened(path), 3)
    store.close(3)
    put(store := opened(path), 2)
    assert seqs(store) == [4, 5] and store.backlog[0] == 2


@pytest.mark.parametrize(
    ("harm", "why"),
    [
        (lambda path: path.write_bytes(b"?" * 5000), "not a database"),
        (lambda path: path.write_bytes(path.read_bytes()[:-6000]), "malformed"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'"seq":250,', b'"seq":251,')), "has changed"),
        (lambda path: run_sql(path, "PRAGMA user_version = 3"), "newer fieldbridge"),
        (lambda path: run_sql(path, "DROP TABLE seqs"), "no such table"),
    ],
)
def test_an_unusable_spool_is_set_aside_and_no_seq_is_repeated(path, harm, why):
    put(store := opened(path), 300)
    store.close(0)
    harm(path)
    seqs(store := opened(path))
    put(store, 2)
    assert why in store.aside[1] and not store.trouble and list(path.parent.glob("spool.db.aside-*"))
    first, second = seqs(store)
    assert 300 < first == second - 1
    store.close(store.last)
    put(store := opened(path), 1)
    assert seqs(store) == [second + 1] and not store.aside


@pytest.mark.parametrize("files", [["spool.db"], ["spool.db", "spool.db.seq"]])
def test_no_seq_is_repeated_when_both_files_are_damaged_or_the_spool_is_emptied(path, files):
    put(store := opened(path), 3)
    store.close(0)
    for name in files:
        path.with_name(name).write_text("?" * 200 * (len(files) - 1))
    put(store := opened(path), 1)
    assert seqs(store)[0] > 3


def test_a_power_cut_leaves_a_gap_and_a_crash_none(path, monkeypatch):
    put(store := opened(path), 1)
    crash(store)
    put(store := opened(path), 1)
    crash(store)
    monkeypatch.setattr(ledger, "this_boot", lambda: "another")
    put(store := opened(path), 1)
    assert seqs(store) == [1, 2, 100_001]


def test_messages_leave_in_order_while_writes_fail(path):
    put(store := opened(path), 2)
    store._db._db.execute("PRAGMA max_page_count = 1")
    put(store, 3, size=9000)
    assert "disk is full" in store.trouble and seqs(store) == [1, 2, 3, 4, 5]
    store._db._db.execute("PRAGMA max_page_count = 1000")
    put(store, 1, acknowledged=3)
    assert (store.trouble, store.dropped, store.backlog[0], seqs(store)) == ("", 0, 3, [4, 5, 6])


def test_seqs_that_never_reached_the_disk_are_not_repeated(path):
    put(store := opened(path), 2)
    store._db._db.execute("PRAGMA max_page_count = 1")
    put(store, 3, size=9000)
    store.close(0)
    put(store := opened(path), 1)
    assert seqs(store)[:2] == [1, 2] and seqs(store)[2] > 5


def test_a_disk_that_is_nearly_full_drops_the_oldest(path, monkeypatch):
    monkeypatch.setattr(database.os, "statvfs", lambda path: SimpleNamespace(f_bavail=1000, f_frsize=4096))
    store = opened(path)
    for _ in range(100):
        put(store, 50, size=500)
    assert store.dropped and seqs(store) == list(range(store.dropped + 1, 5001))
    assert store.backlog[0] == 5000 - store.dropped
    store.close(0)
    assert path.stat().st_size < 1_200_000


def test_the_newest_ids_are_remembered_for_each_device(path, monkeypatch):
    monkeypatch.setattr(database, "MOST_IDS", 3)
    store = opened(path)
    asked = ["ma", "ma", "na", "mb", "ma", "mc", "ma"]
    assert [store.claim(*each) for each in asked] == [True, False, True, True, False, True, True]


def stage(store, count, **keys):
    store.inbox += [SpoolEntry("m", 1.8e9, b'{"v":1}', **keys)] * count
    return [json.loads(each.payload)["seq"] for each in store.stage()]


def test_staged_messages_outlive_any_number_of_kills(path):
    put(store := opened(path), 2)
    assert stage(store, 2) + stage(store, 1, retain=True) == [3, 4, 5]
    store.note_newest({"site/m": store.last})
    crash(store)
    crash(opened(path))
    put(store := opened(path), 1)
    assert seqs(store) == [1, 2, 3, 4, 5, 6]
    crash(store)
    store = opened(path)
    assert seqs(store) == [1, 2, 3, 4, 5, 6] and store.newest_before == {"site/m": 5}
    store.close(0)


def test_what_the_broker_took_before_the_commit_is_not_sent_after_a_kill(path):
    put(store := opened(path), 0)
    stage(store, 1), stage(store, 1)
    store.commit(2)
    assert stage(store, 1) == [3]  # This is as long as the first entry, so the old second one follows it in the file.
    crash(store)
    put(store := opened(path), 1)
    assert seqs(store) == [3, 4]
    store.close(0)


def test_a_staged_seq_is_not_repeated_after_a_power_cut(path, monkeypatch):
    put(store := opened(path), 1)
    flushed = path.with_suffix(".db.seq").read_bytes()
    assert stage(store, 3) == [2, 3, 4]
    crash(store)
    path.with_suffix(".db.seq").write_bytes(flushed)
    monkeypatch.setattr(ledger, "this_boot", lambda: "another")
    put(store := opened(path), 1)
    assert seqs(store)[0] == 1 and seqs(store)[1] > 4
    store.close(0)


def test_what_cannot_be_logged_waits_for_the_commit(path):
    put(store := opened(path), 0)
    assert stage(store, 20_000) == [] and stage(store, 1) == []
    store.commit(0)
    assert seqs(store) == list(range(1, 20_002)) and stage(store, 1) == [20_002]
    store.close(0)


async def test_a_message_may_be_sent_without_waiting_for_a_commit(path, monkeypatch):
    monkeypatch.setattr("bridge.mqtt.spool.BATCH", 3600)
    spool = Spool(path, 1 << 30)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(spool.run)
        await spool.opened()
        spool.put(SpoolEntry("m", 1.8e9, b'{"v":1}'))
        with trio.fail_after(10):
            await spool.changed.wait_for(lambda: spool.committed)
        (message,), _ = await spool.read(0, spool.committed, "site")
        nursery.cancel_scope.cancel()
    assert (message.topic, json.loads(message.payload)["seq"]) == ("site/m", 1)
    crash(spool.store)
    put(store := opened(path), 1)
    assert seqs(store) == [1, 2]
    store.close(0)


async def test_a_commit_that_is_asked_for_during_staging_hides_no_message(path, monkeypatch):
    """A reload commits like this when it clears a retained topic."""
    monkeypatch.setattr("bridge.mqtt.spool.BATCH", 3600)
    spool, entry = Spool(path, 1 << 30), SpoolEntry("m", 1.8e9, b'{"v":1}')
    real_stage, has_staged = spool.store.stage, trio.Event()

    def slow_stage():
        staged = real_stage()
        trio.from_thread.run_sync(has_staged.set)
        trio.from_thread.run(trio.testing.wait_all_tasks_blocked)
        return staged

    spool.store.stage = slow_stage
    async with trio.open_nursery() as nursery:
        nursery.start_soon(spool.run)
        await spool.opened()
        spool.put(entry)
        await has_staged.wait()
        spool.put(entry)
        await spool.commit()
        page, reached = await spool.read(1, spool.committed, "site")
        nursery.cancel_scope.cancel()
    await spool.close()
    assert ([each.id for each in page], reached) == ([2], 2)


def test_a_staged_seq_is_not_repeated_when_the_log_cannot_be_read(path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    put(store := opened(path), 1)
    assert stage(store, 2) == [2, 3]
    crash(store)
    monkeypatch.setattr("bridge.mqtt.recent.RecentLog.read", fail)
    put(store := opened(path), 1)
    assert seqs(store)[-1] > 3
    store.close(0)
