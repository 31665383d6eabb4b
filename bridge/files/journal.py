"""Saves several files as one change, and keeps the last change so that it can be taken back.

The journal is a hidden folder beside the configuration. A change takes four steps, each on disk before the next:

    stage     A copy of each old file and of each new one is written to the journal.
    begin     pending.json lists the files, with the digests of their old and new contents.
    replace   Each new copy is renamed over its file.
    commit    pending.json is renamed to last.json.

While pending.json exists the change does not count. `reader` then gives the old contents, and `recover` puts them back.
That only renames files, so it works on a full disk, and it may itself be interrupted and run again.

A file that someone has edited since is never put back. If the change had replaced all its files by then, that person
has built on it, so the other files stay too.
"""

import fcntl
import hashlib
import json
import logging
import os
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import attrs

from bridge import storage
from bridge.files import text
from bridge.files.problems import BadFile
from bridge.links.connection import error_text

log = logging.getLogger(__name__)
_PENDING, _LAST = "pending.json", "last.json"
_MAX_BYTES = text.MAX_MEGABYTES << 20


class ChangedMeanwhile(BadFile):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name} was changed meanwhile, and is not overwritten; open it again")
        self.name = name


@attrs.frozen
class Edit:
    """`name` is relative to the configuration's folder. None stands for a file that does not exist."""

    name: str
    old: bytes | None = attrs.field(repr=False)
    new: bytes | None = attrs.field(repr=False)


@attrs.frozen
class Entry:
    """One file of a record, with the digests of its contents."""

    name: str
    old: str | None
    new: str | None


@attrs.frozen
class Record:
    id: str
    user: str
    time: float
    entries: tuple[Entry, ...]


def _digest(data: bytes | None) -> str | None:
    return None if data is None else hashlib.sha256(data).hexdigest()


def _contents(path: Path) -> bytes | None:
    try:
        return storage.read_small(path, _MAX_BYTES)
    except FileNotFoundError:
        return None


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _put(copy: Path | None, path: Path) -> None:
    if copy:
        os.replace(copy, path)
    else:
        os.unlink(path)
    _sync(path.parent)


class Journal:
    def __init__(self, config: Path) -> None:
        self._config, self._folder = config, config.parent
        self._home = config.parent / f".{config.name[:60]}.changes"

    def last(self) -> Record | None:
        return self._record(_LAST)

    def reversed_edits(self, record: Record) -> list[Edit]:
        """The edits that take a change back. Raises BadFile."""
        edits = []
        for at, entry in enumerate(record.entries):
            try:
                now, before = _contents(self._folder / entry.name), _contents(self._copy(record, at, "old"))
            except OSError as error:
                raise BadFile(f"{entry.name}: cannot read it ({error_text(error)})") from None
            if _digest(now) != entry.new:
                raise ChangedMeanwhile(entry.name)
            if _digest(before) != entry.old:
                raise BadFile(f"{entry.name}: its old copy in {self._home} is lost or damaged")
            edits.append(Edit(entry.name, now, before))
        return edits

    def reader(self) -> text.Reader:
        """Reads files as they were before a change that has not been committed."""
        copies = {}
        if record := self._record(_PENDING):
            with suppress(OSError):
                for at, entry in self._to_put_back(record):
                    if entry.old:
                        copies[os.path.realpath(self._folder / entry.name)] = self._copy(record, at, "old")
        if not copies:
            return text.read_from_disk
        return lambda path: text.read_from_disk(copies.get(os.path.realpath(path), path))

    def recover(self) -> None:
        """Put back the old files of a change that was interrupted."""
        if not (record := self._record(_PENDING)):
            return
        try:
            with self._locked():
                self._roll_back()
            kept = [each.name for each in record.entries if self._digest_now(each) != each.old]
        except OSError as error:
            outcome = f"the old files are in force, but cannot be put back ({error_text(error)})"
        else:
            edited = f"someone has edited its files since, so check these, which stay as they are: {', '.join(kept)}"
            outcome = edited if kept else "the old files are back"
        log.warning("%s: a change by %s was interrupted; %s", self._config, record.user, outcome)

    def save(self, edits: Sequence[Edit], user: str, *, secret: bool = False) -> None:
        """Make all the edits or none. With `secret`, other users lose access to the configuration. Raises BadFile."""
        entries = tuple(Entry(each.name, _digest(each.old), _digest(each.new)) for each in edits)
        record = Record(os.urandom(8).hex(), user, time.time(), entries)
        try:
            self._make_home()
            with self._locked():
                self._roll_back()
                try:
                    self._write(record, edits, secret)
                finally:
                    with suppress(OSError):  # The record then stays, and `reader` goes on giving the old files.
                        self._roll_back()
        except OSError as error:
            advice = "the bridge must be able to write its folder"
            raise BadFile(f"{self._config}: cannot save ({error_text(error)}); {advice}") from None

    def _write(self, record: Record, edits: Sequence[Edit], secret: bool) -> None:
        for at, edit in enumerate(edits):
            self._check_unchanged(edit)
            # A new file gets the configuration's mode and owner.
            like = (self._config if edit.old is None else self._folder / edit.name).stat()
            for side, data in (("old", edit.old), ("new", edit.new)):
                if data is not None:
                    mask = 0o770 if secret and side == "new" and edit.name == self._config.name else 0o777
                    access = stat.S_IMODE(like.st_mode) & mask, like.st_uid, like.st_gid
                    storage.write_whole(self._copy(record, at, side), data, *access, chown=storage.chown_if_allowed)
        home, listed = self._home.stat(), json.dumps(attrs.asdict(record)).encode()
        storage.write_whole(self._home / _PENDING, listed, 0o600, home.st_uid, chown=storage.chown_if_allowed)
        _sync(self._home)
        for at, edit in enumerate(edits):
            self._check_unchanged(edit)
            _put(None if edit.new is None else self._copy(record, at, "new"), self._folder / edit.name)
        os.replace(self._home / _PENDING, self._home / _LAST)
        with suppress(OSError):  # The change is committed, so it must not be reported as failed.
            _sync(self._home)

    def _check_unchanged(self, edit: Edit) -> None:
        if _contents(self._folder / edit.name) != edit.old:
            raise ChangedMeanwhile(edit.name)

    def _roll_back(self) -> None:
        """Undo the pending change, if there is one. Then delete the copies that the last change does not need."""
        if record := self._record(_PENDING):
            for at, entry in self._to_put_back(record):
                _put(self._copy(record, at, "old") if entry.old else None, self._folder / entry.name)
            os.unlink(self._home / _PENDING)
            _sync(self._home)
        last = self.last()
        for each in self._home.iterdir():
            if each.name != _LAST and not (last and each.name.startswith(last.id)):
                each.unlink()

    def _to_put_back(self, record: Record) -> list[tuple[int, Entry]]:
        """The files that are as a pending change has left them."""
        ours, is_edited, was_whole = [], False, True
        for at, entry in enumerate(record.entries):
            now = self._digest_now(entry)
            # The copies tell how far the change came. The contents do not, since someone may have typed the same edit.
            is_placed = not self._copy(record, at, "new").exists() if entry.new else now is None
            is_restored = not self._copy(record, at, "old").exists() if entry.old else now is None
            is_replaced = is_placed and not is_restored
            was_whole &= is_replaced and now != entry.old
            if is_replaced and now == entry.new:
                ours.append((at, entry))
            elif now != entry.old:
                is_edited = True
        if not is_edited:
            return ours
        # The edited file may name one of the new files, so those stay in any case.
        return [] if was_whole else [(at, entry) for at, entry in ours if entry.old]

    def _digest_now(self, entry: Entry) -> str | None:
        return _digest(_contents(self._folder / entry.name))

    def _copy(self, record: Record, at: int, side: str) -> Path:
        return self._home / f"{record.id}-{at}.{side}"

    def _record(self, name: str) -> Record | None:
        try:
            found = json.loads(storage.read_small(self._home / name, 1 << 20))
            entries = tuple(Entry(**each) for each in found["entries"])
            is_inside = all(not each.name.startswith("/") and ".." not in each.name.split("/") for each in entries)
            is_sound = is_inside and found["id"].isalnum()
            return Record(found["id"], found["user"], found["time"], entries) if is_sound else None
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    def _make_home(self) -> None:
        with suppress(FileExistsError):
            self._home.mkdir(0o700)  # The copies may hold passwords.
            # After a trial run with sudo, the service's own account must still be able to save.
            with suppress(PermissionError):
                os.chown(self._home, self._folder.stat().st_uid, -1, follow_symlinks=False)
        _sync(self._folder)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """A second bridge that is started on the same file must not take a running change for an interrupted one."""
        descriptor = os.open(self._home, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)
