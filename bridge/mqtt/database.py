"""The spool's file. Every call blocks, and may raise one of `FAILURES`."""

import itertools
import os
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

FORMAT = 1
MOST_IDS = 100_000
_SPARE = 8 << 20  # So many bytes of the disk are left free for SQLite's journal.
_SCHEMA = f"""
BEGIN;
CREATE TABLE messages (id INTEGER PRIMARY KEY, device TEXT, time REAL, payload BLOB, crc INTEGER);
CREATE TABLE seqs (device TEXT PRIMARY KEY, seq INTEGER) WITHOUT ROWID;
CREATE TABLE commands (number INTEGER PRIMARY KEY, device TEXT, id TEXT, UNIQUE (device, id));
CREATE TABLE retained (broker TEXT, topic TEXT);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Unusable(Exception):
    """The file is no spool that this version can read."""


FAILURES = (sqlite3.Error, OSError, Unusable)


class Message(NamedTuple):
    id: int
    device: str
    time: float
    payload: bytes


def is_damage(error: Exception) -> bool:
    """Whether the file itself is damaged. Other errors are trouble with the disk, which may pass."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
    harmed = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT
    return not isinstance(error, OSError) and code in harmed


def set_aside(path: Path) -> Path:
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(1)))
    names = (Path(f"{path}.aside-{stamp}{suffix}") for suffix in suffixes)
    aside = path.rename(next(each for each in names if not each.exists()))
    with suppress(FileNotFoundError):
        os.rename(f"{path}-wal", f"{aside}-wal")
    return aside


def _check(device: object, payload: bytes) -> int:
    return zlib.crc32(payload, zlib.crc32(str(device).encode()))


class Database:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=1)

    def prepare(self) -> bool:
        """Check the file's format, and create the tables if it is new. Returns whether it is."""
        # In this mode SQLite maps no file into memory. With a mapped file, a full disk would kill the process.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        version, is_new = self._one("PRAGMA user_version"), not self._one("SELECT count(*) FROM sqlite_master")
        if version > FORMAT:
            raise Unusable(f"it has format {version}, from a newer fieldbridge")
        if version != FORMAT and not is_new:
            raise Unusable("it is some other database")
        # A commit then outlives the process at once, but reaches the card only with `sync`.
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF;")
        if is_new:
            self._db.executescript(_SCHEMA)
        return is_new

    def _one(self, query: str, *values: object) -> int:
        """The number that a query gives, or 0 if it gives no row or NULL."""
        row = self._db.execute(query, values).fetchone()
        return int(row[0] or 0) if row else 0

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN")
        try:
            yield
            self._db.commit()
        finally:
            self._db.rollback()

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
        for number, device, when, payload, crc in rows:
            if not (isinstance(payload, bytes) and isinstance(when, float) and _check(device, payload) == crc):
                raise Unusable("a message in it has changed")  # SQLite itself has no checksums.
            found.append(Message(number, device, when, payload))
            if (most_bytes := most_bytes - len(payload)) <= 0:
                break
        rows.close()
        return found

    def append(self, messages: Iterable[Message], seqs: Mapping[str, int]) -> None:
        rows = ((*each, _check(each.device, each.payload)) for each in messages)
        self._db.executemany("INSERT INTO messages VALUES (?, ?, ?, ?, ?)", rows)
        self._db.executemany("INSERT OR REPLACE INTO seqs VALUES (?, ?)", seqs.items())

    def delete(self, up_to: int) -> None:
        self._db.execute("DELETE FROM messages WHERE id <= ?", (up_to,))

    def delete_each(self, ids: Iterable[int]) -> tuple[int, int]:
        """How many of them were there, and their bytes."""
        count = size = 0
        for each in ids:
            if length := self._one("SELECT length(payload) FROM messages WHERE id = ?", each):
                self._db.execute("DELETE FROM messages WHERE id = ?", (each,))
                count, size = count + 1, size + length
        return count, size

    def make_room(self, needed: int, limit: int) -> tuple[int, int, int]:
        """Deletes the oldest messages, for the limit's sake or the disk's. Gives their last id, count and bytes."""
        page, disk = self._one("PRAGMA page_size"), os.statvfs(self._path)
        gone = count = size = 0
        pages = self._one("PRAGMA page_count")
        free_on_disk = max(disk.f_bavail * disk.f_frsize - _SPARE, 0)
        largest_possible = max(pages * page + free_on_disk, 1 << 20)
        limit = min(limit, largest_possible)
        while (excess := (pages - self._one("PRAGMA freelist_count")) * page + needed - limit) > 0:
            if not (oldest := self.read(gone, 1000, excess)):
                break
            gone = oldest[-1].id
            self.delete(gone)
            count, size = count + len(oldest), size + sum(len(each.payload) for each in oldest)
        return gone, count, size

    def seqs(self) -> dict[str, int]:
        found = dict(self._db.execute("SELECT device, seq FROM seqs"))
        if not all(isinstance(each, int) for each in found.values()):
            raise Unusable("a seq in it is no number")
        return found

    def claim(self, device: str, command: str) -> bool:
        """Whether the id is new. If so, it now outlives a power cut."""
        self._db.execute("PRAGMA synchronous = FULL")
        try:
            with self.transaction():
                made = self._db.execute("INSERT OR IGNORE INTO commands VALUES (NULL, ?, ?)", (device, command))
                if is_new := bool(made.rowcount):
                    self._db.execute("DELETE FROM commands WHERE number <= ?", ((made.lastrowid or 0) - MOST_IDS,))
        finally:
            self._db.execute("PRAGMA synchronous = NORMAL")
        return is_new

    def retained(self, broker: str) -> set[str]:
        return {topic for (topic,) in self._db.execute("SELECT topic FROM retained WHERE broker = ?", (broker,))}

    def retain(self, broker: str, topics: Iterable[str]) -> None:
        with self.transaction():
            self._db.execute("DELETE FROM retained WHERE broker = ?", (broker,))
            self._db.executemany("INSERT INTO retained VALUES (?, ?)", ((broker, each) for each in topics))
