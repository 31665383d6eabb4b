"""The spool's file. Every call blocks, and may raise one of `FAILURES`.

It is SQLite in WAL mode, with the format's version in `user_version`. A file of format 1 gains the new columns in
place, and is rebuilt once, when nearly empty, so that it can shrink. The last three tables are made when first needed.

    messages  `id` is the sending order. In `topic`, `#` stands for the prefix, and an empty topic is the device's own.
              With a `boot`, the clock was not set, and `time` counts from that start of the machine. `crc` is the
              CRC-32 of the device, the topic, `True` if retained, the boot and the payload.
    seqs      Each topic's last `seq`, under the device's name, or under `+` and the topic.
    commands  The last 100,000 command ids.
    retained  The meta topics that each broker holds, and under `values` the retained topics of [[publish]].
    boots     When each start of the machine that `messages` names took place.
    newest    For each retained topic, the `id` of the newest message that may have been sent.
    records   The `id` of each message that belongs to a record. A record is flushed twice: as pending, and then as
              confirmed, with `pending` NULL. A start deletes the pending ones. If the disk hangs in the second flush
              and the bridge is killed meanwhile, the record may be sent although the PLC got `failed`.
"""

import itertools
import math
import os
import sqlite3
import time
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bridge.loop import clock
from bridge.mqtt.message import Message as Message

FORMAT = 2
MOST_IDS = 100_000
_SPARE = 8 << 20  # So many bytes of the disk are left free for SQLite's journal.
_LONGEST_JOURNAL = 4 << 20  # One that has grown beyond this is cut back when it is next begun anew.
_ROWS_A_STEP, _MOST_STEPS = 1024, 16  # For deleting from a full disk.
_LEAST_REWRITTEN = 16 << 10  # In bytes. Writing fewer rows again would free no page.
_INCREMENTAL = 2  # The value of `auto_vacuum` with which a file can shrink in steps.
_FORMAT_1 = """
BEGIN;
CREATE TABLE messages (id INTEGER PRIMARY KEY, device TEXT, time REAL, payload BLOB, crc INTEGER);
CREATE TABLE seqs (device TEXT PRIMARY KEY, seq INTEGER) WITHOUT ROWID;
CREATE TABLE commands (number INTEGER PRIMARY KEY, device TEXT, id TEXT, UNIQUE (device, id));
CREATE TABLE retained (broker TEXT, topic TEXT);
PRAGMA user_version = 1;
COMMIT;
"""
# Adding a column rewrites no row. So the file does not grow, however large the backlog is. A new table would make it
# grow, which on a full disk stops every `sync`; so each is made when it is first needed.
_TO_FORMAT_2 = (
    "ALTER TABLE messages ADD COLUMN topic TEXT DEFAULT ''",
    "ALTER TABLE messages ADD COLUMN retain INTEGER DEFAULT 0",
    "ALTER TABLE messages ADD COLUMN boot TEXT DEFAULT ''",
    "PRAGMA user_version = 2",
)
# The messages that belong to records. `pending` is NULL once the record is confirmed, and until then names its `seq`.
_RECORDS = "CREATE TABLE IF NOT EXISTS records (id INTEGER PRIMARY KEY, pending TEXT)"


class Unusable(Exception):
    """The file is no spool that this version can read."""


FAILURES = (sqlite3.Error, OSError, Unusable)


def is_damage(error: Exception) -> bool:
    """Whether the file itself is damaged. Other errors are trouble with the disk, which may pass."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
    harmed = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT
    return not isinstance(error, OSError) and code in harmed


def set_aside(path: Path) -> Path:
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()) if clock.is_set() else "undated"
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(1)))
    names = (Path(f"{path}.aside-{stamp}{suffix}") for suffix in suffixes)
    aside = path.rename(next(each for each in names if not each.exists()))
    with suppress(FileNotFoundError):
        os.rename(f"{path}-wal", f"{aside}-wal")
    return aside


def _check(message: Message) -> int:
    """The columns that format 1 lacks add nothing while they are empty, so its rows keep their CRC."""
    head = f"{message.device}{message.stored_topic}{message.retain or ''}{message.boot}"
    return zlib.crc32(message.payload, zlib.crc32(head.encode()))


def _message(row: tuple[Any, ...]) -> Message:
    number, device, when, payload, crc, *added = row
    topic, retain, boot = added or ("", 0, "")
    message = Message(number, device, when, payload, topic, bool(retain), boot)
    if not (isinstance(payload, bytes) and isinstance(when, float) and _check(message) == crc):
        raise Unusable("a message in it has changed")  # SQLite itself has no checksums.
    return message


class Database:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=1)
        self._format = FORMAT
        self._deletable = 0  # The broker has the messages up to this id, even if deleting them has failed.

    def prepare(self) -> bool:
        """Check the file's format, and create the tables if it is new. Returns whether it is.

        A file of format 1 is read as it is, and changes its format with the first transaction that succeeds. So its
        messages are sent even from a disk that has no room for the change.
        """
        # In this mode SQLite maps no file into memory. With a mapped file, a full disk would kill the process.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        version, is_new = self._one("PRAGMA user_version"), not self._one("SELECT count(*) FROM sqlite_master")
        if version > FORMAT:
            raise Unusable(f"it has format {version}, from a newer fieldbridge")
        if version < 1 and not is_new:
            raise Unusable("it is some other database")
        if is_new:
            self._db.execute(f"PRAGMA auto_vacuum = {_INCREMENTAL}")
        # A commit then outlives the process at once, but reaches the card only with `sync`.
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF;")
        self._db.executescript(f"PRAGMA journal_size_limit = {_LONGEST_JOURNAL}; PRAGMA temp_store = MEMORY;")
        if is_new:
            self._db.executescript(_FORMAT_1)
        self._format = 1 if is_new else version
        return is_new

    def _one(self, query: str, *values: object) -> int:
        """The number that a query gives, or 0 if it gives no row or NULL."""
        row = self._db.execute(query, values).fetchone()
        return int(row[0] or 0) if row else 0

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN")
        try:
            if self._format == 1:
                for statement in _TO_FORMAT_2:
                    self._db.execute(statement)
            yield
            self._db.commit()
            self._format = FORMAT
        except sqlite3.OperationalError:
            self._db.rollback()
            with suppress(sqlite3.Error):
                self._delete_in_steps()
            raise
        finally:
            self._db.rollback()

    @contextmanager
    def flushed_transaction(self) -> Iterator[None]:
        """When it ends with no error, it outlives a power cut, and so does every transaction before it."""
        self._db.execute("PRAGMA synchronous = FULL")
        try:
            with self.transaction():
                yield
        finally:
            self._db.execute("PRAGMA synchronous = NORMAL")

    def _has_table(self, name: str) -> bool:
        return bool(self._one("SELECT count(*) FROM sqlite_master WHERE name = ?", name))

    def _delete_in_steps(self) -> None:
        """Even deleting needs room in the journal. Without this, a spool on a full disk could never become empty."""
        query = "DELETE FROM messages WHERE id IN (SELECT id FROM messages WHERE id <= ? ORDER BY id LIMIT ?)"
        rows = _ROWS_A_STEP
        for _ in range(_MOST_STEPS):
            self.sync()  # The journal is then written from its start again.
            try:
                if not self._db.execute(query, (self._deletable, rows)).rowcount:
                    return
            except sqlite3.OperationalError:
                if not (rows := rows // 4):
                    raise

    def sync(self) -> None:
        self._db.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._db.close()

    def last(self) -> int:
        return self._one("SELECT max(id) FROM messages")

    def measure(self, after: int, up_to: int) -> tuple[int, int]:
        """How many messages, and their bytes."""
        query = "SELECT count(*), total(length(payload)) FROM messages WHERE id > ? AND id <= ?"
        count, size = self._db.execute(query, (after, up_to)).fetchone()
        return count, int(size)

    def read(self, after: int, most: int, most_bytes: int) -> list[Message]:
        found = []
        rows = self._db.execute("SELECT * FROM messages WHERE id > ? ORDER BY id LIMIT ?", (after, most))
        for message in map(_message, rows):
            found.append(message)
            if (most_bytes := most_bytes - message.size) <= 0:
                break
        rows.close()
        return found

    def append(self, messages: Iterable[Message], seqs: Mapping[str, int]) -> None:
        columns = "id, device, time, payload, topic, retain, boot, crc"
        rows = ((*each, _check(each)) for each in messages)
        self._db.executemany(f"INSERT INTO messages ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self._db.executemany("INSERT OR REPLACE INTO seqs VALUES (?, ?)", seqs.items())

    def delete(self, up_to: int) -> None:
        self._deletable = up_to
        self._db.execute("DELETE FROM messages WHERE id <= ?", (up_to,))
        if self._has_table("records"):
            self._db.execute("DELETE FROM records WHERE id <= ?", (up_to,))

    def delete_each(self, ids: Collection[int]) -> tuple[int, int]:
        """How many of them were there, and their bytes."""
        count = size = 0
        for each in ids:
            if row := self._db.execute("SELECT length(payload) FROM messages WHERE id = ?", (each,)).fetchone():
                self._db.execute("DELETE FROM messages WHERE id = ?", (each,))
                count, size = count + 1, size + row[0]
        if ids and self._has_table("records"):
            self._db.executemany("DELETE FROM records WHERE id = ?", ((each,) for each in ids))
        return count, size

    def excess(self, needed: int, limit: int) -> int:
        """The bytes that must go before so many more fit, for the limit's sake or the disk's."""
        page, disk = self._one("PRAGMA page_size"), os.statvfs(self._path)
        pages = self._one("PRAGMA page_count")
        free_on_disk = max(disk.f_bavail * disk.f_frsize - _SPARE, 0)
        largest_possible = max(pages * page + free_on_disk, 1 << 20)
        return (pages - self._one("PRAGMA freelist_count")) * page + needed - min(limit, largest_possible)

    def make_room(
        self,
        needed: int,
        limit: int,
        after: int,
        may_go: Callable[[Message], bool] | None = None,
        most: float = math.inf,
    ) -> tuple[int, list[int]]:
        """Deletes messages above the id `after`, oldest first, until there is no `excess`. It deletes no record.

        It looks through about `most` messages. Gives the id that it has reached, and the sizes of those deleted.
        """
        sizes: list[int] = []
        while most > 0 and (excess := self.excess(needed, limit)) > 0:
            if has_records := self._has_table("records"):
                after = self._past_records(after)
            if not (page := self.read(after, 500, max(excess, _LEAST_REWRITTEN) if may_go or has_records else excess)):
                break
            span = page[0].id, page[-1].id
            rows = self._db.execute("SELECT id FROM records WHERE id BETWEEN ? AND ?", span) if has_records else ()
            records = {number for (number,) in rows}
            ordinary = (each for each in page if each.id not in records)
            if going := {each.id: len(each.payload) for each in ordinary if not may_go or may_go(each)}:
                # Deleting rows here and there frees no page of the file, so those between them are written again.
                self._db.execute("DELETE FROM messages WHERE id BETWEEN ? AND ?", span)
                self.append((each for each in page if each.id not in going), {})
                sizes += going.values()
            after, most = page[-1].id, most - len(page)
        return after, sizes

    def _past_records(self, after: int) -> int:
        """The end of the records that follow an id. Reading a spool full of them would look like a disk that hangs."""
        query = "SELECT id FROM messages WHERE id > ? AND id NOT IN (SELECT id FROM records) ORDER BY id LIMIT 1"
        first_other = self._one(query, after)
        return first_other - 1 if first_other else max(self.last(), after)

    def note_pending(self, counters: Mapping[int, str]) -> None:
        """Mark messages as a record that is not confirmed. Each id comes with the name of its `seq`."""
        self._db.execute(_RECORDS)
        self._db.executemany("INSERT OR REPLACE INTO records VALUES (?, ?)", counters.items())

    def confirm(self, ids: Iterable[int]) -> None:
        self._db.executemany("UPDATE records SET pending = NULL WHERE id = ?", ((each,) for each in ids))

    def pending(self) -> dict[int, str]:
        """What `note_pending` was given, and `confirm` was not."""
        if not self._has_table("records"):
            return {}
        return dict(self._db.execute("SELECT id, pending FROM records WHERE pending NOT NULL"))

    def last_record(self) -> int:
        return self._one("SELECT max(id) FROM records") if self._has_table("records") else 0

    def unused(self) -> int:
        """The bytes of the file that hold nothing."""
        return self._one("PRAGMA freelist_count") * self._one("PRAGMA page_size")

    @property
    def shrinks_in_steps(self) -> bool:
        return self._one("PRAGMA auto_vacuum") == _INCREMENTAL

    def shrink(self, most_bytes: int) -> None:
        """Give unused pages back. The file gets shorter at the next `sync`."""
        self._db.executescript(f"PRAGMA incremental_vacuum({max(most_bytes // self._one('PRAGMA page_size'), 1)})")

    def rebuild(self) -> None:
        """Give all unused pages back, and make the file one that shrinks in steps. It copies what is in use."""
        self._db.executescript(f"PRAGMA auto_vacuum = {_INCREMENTAL}; VACUUM;")

    def empty_journal(self) -> None:
        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def boots(self) -> dict[str, float]:
        """When each start of the machine was, for those that began with the clock not set."""
        found = dict(self._db.execute("SELECT boot, began FROM boots")) if self._has_table("boots") else {}
        if not all(isinstance(each, float) for each in found.values()):
            raise Unusable("a time in it is no number")
        return found

    def note_boots(self, boots: Mapping[str, float]) -> None:
        if boots:
            self._db.execute("CREATE TABLE IF NOT EXISTS boots (boot TEXT PRIMARY KEY, began REAL) WITHOUT ROWID")
            self._db.executemany("INSERT OR REPLACE INTO boots VALUES (?, ?)", boots.items())

    def newest(self) -> dict[str, int]:
        """By topic, the id of the newest message that may have been sent with the retain flag."""
        if not self._has_table("newest"):
            return {}
        return dict(self._db.execute("SELECT topic, CAST(id AS INTEGER) FROM newest WHERE id NOT NULL"))

    def note_newest(self, ids: Mapping[str, int]) -> None:
        if ids:
            self._db.execute("CREATE TABLE IF NOT EXISTS newest (topic TEXT PRIMARY KEY, id INTEGER) WITHOUT ROWID")
            query = "INSERT INTO newest VALUES (?, ?) ON CONFLICT (topic) DO UPDATE SET id = max(id, excluded.id)"
            self._db.executemany(query, ids.items())

    def seqs(self) -> dict[str, int]:
        found = dict(self._db.execute("SELECT device, seq FROM seqs"))
        if not all(isinstance(each, int) for each in found.values()):
            raise Unusable("a seq in it is no number")
        return found

    def claim(self, device: str, command: str) -> bool:
        """Whether the id is new. If so, it now outlives a power cut."""
        with self.flushed_transaction():
            made = self._db.execute("INSERT OR IGNORE INTO commands VALUES (NULL, ?, ?)", (device, command))
            if is_new := bool(made.rowcount):
                self._db.execute("DELETE FROM commands WHERE number <= ?", ((made.lastrowid or 0) - MOST_IDS,))
        return is_new

    def retained(self, broker: str) -> set[str]:
        return {topic for (topic,) in self._db.execute("SELECT topic FROM retained WHERE broker = ?", (broker,))}

    def retain(self, broker: str, topics: Iterable[str]) -> None:
        with self.transaction():
            self._db.execute("DELETE FROM retained WHERE broker = ?", (broker,))
            self._db.executemany("INSERT INTO retained VALUES (?, ?)", ((broker, each) for each in topics))
