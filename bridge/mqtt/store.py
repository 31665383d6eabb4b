"""The queue of messages: the older ones in the database, and in memory those that it has not taken.

So messages still leave, and in order, while the disk cannot be written. Every method blocks, and is for one thread at a
time. None raises for a bad disk or file: `trouble` and `aside` tell of those.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from bridge.links.connection import error_text
from bridge.loop import clock
from bridge.mqtt import ledger
from bridge.mqtt.database import FAILURES, Database, Message, is_damage, set_aside
from bridge.mqtt.dating import Dating
from bridge.mqtt.payloads import SpoolEntry
from bridge.mqtt.recent import Addition
from bridge.mqtt.record import Fate, OfferedRecord
from bridge.mqtt.shrinking import Shrinker

log = logging.getLogger(__name__)
MOST_IN_MEMORY = 8 << 20
OVERHEAD = 200  # The bytes of memory that a message takes beside its payload.
_BESIDE_PAYLOAD = 60  # About the bytes that it takes in the file.
_SYNC_EVERY = 5.0
_PAGE, _PAGE_BYTES = 500, 1 << 20
_MOST_SEARCHED = 10_000  # So many messages are looked through in one commit, for refused ones that can make room.


class SpoolStore:
    """Invariant: ids rise from the database into `_tail`, and no `seq` of a topic is ever given out twice.

    A message goes from `inbox` to `_tail`, where it has its id and `seq`, and from there to the database. A record
    goes straight to the database or nowhere, and leaves it only when the broker has it.

    Between two commits, `stage` numbers messages and writes them to the ledger's log of recent messages. They may then
    be sent, and those that the broker takes before the next commit never reach the database.
    """

    def __init__(self, path: Path, limit: int) -> None:
        self.path, self.limit = path, limit
        # A pair stands for messages that were dropped at this place: their `counter`, and how many.
        self.inbox: deque[SpoolEntry | tuple[str, int]] = deque()
        self.taken: deque[int] = deque()  # Ids that the broker has, although it lacks an earlier one.
        self.last = 0  # The newest id.
        self.dropped = 0
        # When room is short, the messages that this picks are dropped before any others.
        self.is_refused: Callable[[Message], bool] | None = None
        self._searched: tuple[object, int] = None, 0  # An `is_refused`, and the id up to which it picks nothing.
        self._only_records = 0  # Up to this id, the database holds nothing that may be dropped.
        self.newest_before: dict[str, int] = {}  # What earlier runs gave to `note_newest`.
        self.trouble = ""  # Why messages do not reach the disk, if they do not.
        self.ledger_trouble = ""
        self.unsynced = False  # Another commit is wanted, even if nothing new comes.
        self._aside: tuple[float, str] | None = None  # The uptime, and the notice.
        self._first: Message | None = None
        self._dating, self._shrinker = Dating(), Shrinker()
        self._is_floor_guessed = False  # The ledger was lost while the clock was not set.
        self._db: Database | None = None
        self._ledger: ledger.Ledger | None = None
        self._is_open = False
        self._gone = 0  # No id up to this one is wanted any more.
        self._unwanted: set[int] = set()  # Later ids that are still to be deleted from the database.
        self._stored, self._stored_bytes = 0, 0
        self._tail: deque[Message] = deque()
        self._tail_bytes = 0
        self._seqs: dict[str, int] = {}
        self._unsaved: dict[str, int] = {}  # The seqs that the database does not have yet.
        self._unsaved_newest: dict[str, int] = {}  # Likewise for `note_newest`.
        self._is_all_logged = False  # Whatever the database lacks is in the log of recent messages.
        self._floor = 0  # Every new seq is above this. It is raised when the database's own cannot be trusted.
        self._highest = 0
        self._boot, self._synced = ledger.BEHIND, time.monotonic()

    @property
    def backlog(self) -> tuple[int, int]:
        return self._stored + len(self._tail), self._stored_bytes + self._tail_bytes

    @property
    def oldest(self) -> float | None:
        """When the first message was made, by the clock as it stands, so that its age is right even if that is not."""
        first = self._first
        return time.time() - self._dating.age(first) if first else None

    @property
    def aside(self) -> tuple[float, str] | None:
        """When a damaged file was set aside, by the clock as it stands, and why."""
        return (time.time() - clock.uptime() + self._aside[0], self._aside[1]) if self._aside else None

    def open(self) -> None:
        if self._is_open:
            return
        self._is_open, self._boot = True, ledger.this_boot()
        is_new, book = True, None
        try:
            book = self._ledger = ledger.Ledger(self.path)
            try:
                was_created = self._load()
                self._recover(book, is_database_new=was_created)
                is_new = was_created  # If the log cannot be read, the database's seqs are worth no more than none.
            except FAILURES as error:
                if not is_damage(error):
                    raise
                self._replace(error)
        except FAILURES as error:
            self._give_up(error)
        self._floor = self._safe_floor(book, is_database_new=is_new)
        self._highest = max([self._floor, *self._seqs.values()])

    @property
    def _running(self) -> str:
        """The ledger's state while no seq would be lost with the process."""
        return self._boot if self._boot == ledger.BEHIND else self._boot + ledger.WITH_RECENT

    def _recover(self, book: ledger.Ledger, *, is_database_new: bool) -> None:
        """Take up what a killed process had staged. The log keeps it until the first commit has stored it."""
        if is_database_new or book.state == ledger.BEHIND or book.state != self._running:
            with suppress(OSError):
                book.recent.clear()
            return
        stored = self._db.last() if self._db else 0
        for messages, seqs, newest in book.recent.read():
            for message in messages:
                if message.id > stored:  # Otherwise the process ended between a commit and the clearing of the log.
                    self._tail.append(message)
                    self._tail_bytes += len(message.payload)
                    self._dating.is_needed |= bool(message.boot)
                    self.last = max(self.last, message.id)
            for counter, seq in seqs.items():
                self._seqs[counter] = self._unsaved[counter] = max(seq, self._seqs.get(counter, 0))
            for topic, id in newest.items():
                self.newest_before[topic] = self._unsaved_newest[topic] = max(id, self.newest_before.get(topic, 0))

    def _safe_floor(self, book: ledger.Ledger | None, *, is_database_new: bool) -> int:
        """The number to go on from, so that no seq of an earlier run is repeated."""
        if book and book.is_sound:
            # The database is exact if it was closed, or if only the process has ended and not the machine.
            exact = ledger.CLOSED, self._boot, self._running
            has_lost_nothing = book.state != ledger.BEHIND and book.state in exact
            return book.floor if has_lost_nothing and not is_database_new else book.ceiling
        is_first_run = book and book.is_new and self._db and not self.aside
        if is_first_run:
            return 0
        self._is_floor_guessed = not clock.is_set()
        return ledger.by_the_clock(max(self._seqs.values(), default=0))

    def _load(self) -> bool:
        """Returns whether the database is new."""
        self._db = db = Database(self.path)
        is_new, seqs, last = db.prepare(), db.seqs(), db.last()
        self._stored, self._stored_bytes = db.measure(0, last)
        self.newest_before = db.newest()
        self._seqs, self.last = seqs, max([last, db.last_record(), *self.newest_before.values()])
        self._withdraw(db.pending())
        self._dating.starts = db.boots()
        self._dating.is_needed = any(each.boot == self._dating.boot for each in db.read(last - 1, 1, 1))
        return is_new

    def _replace(self, error: Exception) -> None:
        aside = set_aside(self.path)
        self._let_go()
        notice = f"the spool cannot be used ({error_text(error)}); it is set aside as {aside}, and a new one is begun"
        log.warning("mqtt: %s", notice)
        self._aside, self._unsaved = (clock.uptime(), notice), dict(self._seqs)
        self._db = Database(self.path)
        self._db.prepare()

    def _let_go(self) -> None:
        if self._db:
            self._db.close()
        self.dropped += self._stored
        self._db, self._stored, self._stored_bytes = None, 0, 0

    def _give_up(self, error: Exception) -> None:
        self._let_go()
        self._complain(f"cannot open {self.path} ({error_text(error)}); messages wait in memory until a restart")

    def _complain(self, trouble: str) -> None:
        if not self.trouble:
            log.warning("mqtt: %s", trouble)
        self.trouble = trouble

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Swallow a failure of the block. A damaged file is replaced, and trouble with the disk is reported."""
        try:
            yield
        except FAILURES as error:
            self._is_all_logged = False
            if not is_damage(error):
                self._complain(f"cannot use {self.path} ({error_text(error)}); messages wait in memory")
                return
            try:
                self._replace(error)
            except FAILURES as again:
                self._give_up(again)

    def stage(self) -> list[Message]:
        """Number what is in the inbox, and give those messages if they may be sent ahead of the next commit."""
        if not self._is_all_logged or (self._is_floor_guessed and clock.is_set()):
            return []
        self.unsynced, before, counters = True, self.last, set()
        while self.inbox:
            counters.add(self._number(self.inbox.popleft()))
        fresh = list(islice(reversed(self._tail), self.last - before))[::-1]
        if not self._log(Addition(fresh, {each: self._seqs[each] for each in counters if each}, {})):
            return []
        self._note(self._running)
        self._dating.watch()
        return [self._dating.dated(each) for each in fresh]

    def _log(self, addition: Addition) -> bool:
        """Returns whether it would outlive the process. After one failure, nothing is logged until the next commit."""
        try:
            self._is_all_logged = bool(self._is_all_logged and self._ledger and self._ledger.recent.append(addition))
        except OSError:  # If the disk is at fault, the commit will find that too, and report it.
            self._is_all_logged = False
        return self._is_all_logged

    def commit(self, acknowledged: int, record: OfferedRecord | None = None) -> None:
        """Numbers and stores what is in the inbox, forgets what the broker has, and decides the fate of a record."""
        if self._is_floor_guessed and clock.is_set():
            self._is_floor_guessed = False
            self._floor = self._highest = ledger.by_the_clock(self._highest)
        while self.inbox:
            self._number(self.inbox.popleft())
        self._dating.watch()
        while self._tail and self._tail[0].id <= acknowledged:
            self._tail_bytes -= len(self._tail.popleft().payload)
        self._drop_taken()
        self._trim(self.limit)
        with self._guarded():
            self._forget(acknowledged)
            self._write()
            if self._db:
                self._shrinker.step(self._db, self._stored_bytes + self._stored * _BESIDE_PAYLOAD)
                self.unsynced |= self._shrinker.is_busy
        self._trim(MOST_IN_MEMORY - OVERHEAD * len(self._tail))
        if record:
            self._take_record(record)
        self._note(ledger.BEHIND if self._unsaved else self._running)
        first = self.read(0, 1)
        self._first = first[0] if first else None

    def _number(self, item: SpoolEntry | tuple[str, int]) -> str:
        """Returns the name of its `seq`."""
        counter, step = (item.counter, 1) if isinstance(item, SpoolEntry) else item
        seq = max(self._seqs.get(counter, 0), self._floor) + step
        if counter:
            self._seqs[counter] = self._unsaved[counter] = seq
            self._highest = max(self._highest, seq)
        if isinstance(item, SpoolEntry):
            self.last += 1
            message = self._message(self.last, item, seq)
            self._tail.append(message)
            self._tail_bytes += len(message.payload)
        return counter

    def _message(self, id: int, entry: SpoolEntry, seq: int) -> Message:
        made, boot = (entry.time, "") if entry.uptime is None else (entry.uptime, self._dating.boot)
        self._dating.is_needed |= bool(boot)
        return Message(id, entry.device, made, entry.payload(seq), entry.stored_topic, entry.retain, boot)

    def _take_record(self, record: OfferedRecord) -> None:
        if self._db and not self.trouble and record.fate is Fate.OPEN:
            with self._guarded():
                self._write_record(self._db, record)
            if self._unwanted:
                with self._guarded():
                    self._write()
        record.refuse(f"the spool cannot be written: {self.trouble.partition('; ')[0] or 'it was damaged'}")

    def _write_record(self, db: Database, record: OfferedRecord) -> None:
        """It is flushed twice: first as pending, and then as confirmed.

        What a flush that fails or hangs has written may still be in the file at the next start. By then the PLC has
        been told `failed`, and has given the record again. So a start takes out whatever is pending.
        """
        seqs: dict[str, int] = {}
        messages, counters = [], {}
        for id, entry in enumerate(record.entries, self.last + 1):
            counter = counters[id] = entry.counter
            if counter:
                seqs[counter] = max(seqs.get(counter, 0), self._seqs.get(counter, 0), self._floor) + 1
            messages.append(self._message(id, entry, seqs.get(counter, 0)))
        if (needed := sum(each.size for each in messages)) > self.limit:
            record.refuse(f"the record takes {needed:,} bytes, which is more than spool_size")
            return
        if db.excess(needed, self.limit) > 0:
            self._write(reserve=needed)
            if db.excess(needed, self.limit) > 0:
                record.refuse("the spool or its disk is full of records that the broker has not taken")
                return
        with db.flushed_transaction():
            db.append(messages, seqs)
            db.note_pending(counters)
        self._seqs |= seqs
        self.last, self._highest = self.last + len(messages), max([self._highest, *seqs.values()])
        self._stored += len(messages)
        self._stored_bytes += sum(len(each.payload) for each in messages)
        try:
            if record.fate is Fate.OPEN:
                with db.flushed_transaction():
                    db.confirm(counters)
                record.accept()
        finally:
            if record.fate is not Fate.STORED:
                self._withdraw(counters)

    def _withdraw(self, counters: Mapping[int, str]) -> None:
        """Have the next write delete the newest messages, which nobody has seen, and give their seqs back."""
        for id, counter in counters.items():
            self._unwanted.add(id)
            if counter in self._seqs:
                self._seqs[counter] = self._unsaved[counter] = self._seqs[counter] - 1
            self._synced, self.unsynced = -math.inf, True

    def _drop_taken(self) -> None:
        if taken := {self.taken.popleft() for _ in range(len(self.taken))}:
            if self._db:
                self._unwanted |= taken - {each.id for each in self._tail}
            self._tail = deque(each for each in self._tail if each.id not in taken)
            self._tail_bytes = sum(len(each.payload) for each in self._tail)

    def _trim(self, most: int) -> None:
        if self._tail_bytes > most and (is_refused := self.is_refused):
            kept: deque[Message] = deque()
            for each in self._tail:
                if self._tail_bytes > most and is_refused(each):
                    self._tail_bytes -= len(each.payload)
                    self.dropped += 1
                else:
                    kept.append(each)
            self._tail = kept
        while self._tail_bytes > most and len(self._tail) > 1:
            self._tail_bytes -= len(self._tail.popleft().payload)
            self.dropped += 1

    def _forget(self, up_to: int) -> None:
        if self._db and up_to > self._gone:
            count, size = self._db.measure(self._gone, up_to)
            self._gone, self._stored, self._stored_bytes = up_to, self._stored - count, self._stored_bytes - size

    def _write(self, reserve: int = 0) -> None:
        """It also makes room for `reserve` more bytes."""
        if not (db := self._db):
            return
        with db.transaction():
            db.delete(self._gone)
            deleted, deleted_size = db.delete_each(self._unwanted)
            needed = reserve + sum(each.size for each in self._tail)
            searched, refused = self._drop_refused(db, needed)
            only_records, oldest = db.make_room(needed, self.limit, self._only_records)
            count, size = len(oldest) + len(refused), sum(oldest) + sum(refused)
            db.append(self._tail, self._unsaved)
            db.note_boots(self._dating.unsaved)
            db.note_newest(self._unsaved_newest)
        self._dating.unsaved.clear()
        self._unsaved_newest.clear()
        self._clear_log()
        self._only_records, self.dropped = only_records, self.dropped + count
        self._stored += len(self._tail) - count - deleted
        self._stored_bytes += self._tail_bytes - size - deleted_size
        self._unwanted.clear()
        self._searched = searched
        self._tail, self._tail_bytes, self._unsaved, self.unsynced = deque(), 0, {}, True
        if time.monotonic() - self._synced >= _SYNC_EVERY or self.trouble:
            db.sync()
            self._synced, self.unsynced = time.monotonic(), False
        if self.trouble:
            log.info("mqtt: the spool is written again")
            self.trouble = ""

    def _clear_log(self) -> None:
        self._is_all_logged = False
        with suppress(OSError):  # At worst, the next start sends its messages again.
            if self._ledger:
                self._ledger.recent.clear()
                self._is_all_logged = True

    def _drop_refused(self, db: Database, needed: int) -> tuple[tuple[object, int], list[int]]:
        """Make room at the cost of refused messages, oldest first. Gives the next `_searched`, and their sizes."""
        is_refused = self.is_refused
        after = self._searched[1] if self._searched[0] is is_refused else 0
        sizes: list[int] = []
        if is_refused:
            after, sizes = db.make_room(needed, self.limit, after, is_refused, _MOST_SEARCHED)
        return (is_refused, after), sizes

    def _note(self, state: str) -> None:
        try:
            if self._ledger:
                self._ledger.note(self._floor, self._highest, state)
            self.ledger_trouble = ""
        except OSError as error:
            trouble = f"cannot write {self.path}.seq ({error_text(error)}); after a crash, a seq may be repeated"
            if not self.ledger_trouble:
                log.warning("mqtt: %s", trouble)
            self.ledger_trouble = trouble

    def read(self, after: int, most: int = _PAGE) -> list[Message] | None:
        """The next messages; None if the disk fails, so that none is passed over."""
        with self._guarded():
            stored = self._db.read(max(after, self._gone), most, _PAGE_BYTES) if self._db and self._stored else []
            self._dating.watch()
            found = stored or islice((each for each in self._tail if each.id > after), most)
            return [self._dating.dated(each) for each in found]
        return None

    def dated(self, message: Message) -> Message:
        """It does not block, and any thread may call it."""
        return self._dating.dated(message)

    def undeleted(self) -> set[int]:
        """The ids that `read` still gives although they are not to be sent, because the disk cannot be written."""
        return set(self._unwanted)

    def note_newest(self, ids: Mapping[str, int]) -> None:
        """Record by topic the newest message that the broker may be about to retain, so that a later run knows."""
        if ids and self._log(Addition((), {}, ids)):
            self.unsynced = True
            for topic, id in ids.items():
                self._unsaved_newest[topic] = max(id, self._unsaved_newest.get(topic, 0))
        elif ids and self._db:
            with self._guarded(), self._db.transaction():
                self._db.note_newest(ids)

    def claim(self, device: str, command: str) -> bool | None:
        """Whether a command's id is new; None if it cannot be recorded."""
        with self._guarded():
            return self._db.claim(device, command) if self._db else None
        return None

    def retained(self, broker: str, topics: set[str], *, only: bool) -> set[str]:
        """Note the topics that a broker retains for us, and return all that are known. `only` forgets any others."""
        with self._guarded():
            if self._db:
                known = self._db.retained(broker)
                if not only:
                    topics = topics | known
                if topics != known:
                    self._db.retain(broker, topics)
        return topics

    def close(self, acknowledged: int) -> None:
        self.commit(acknowledged)
        if self._tail:
            log.warning("mqtt: %d messages are lost, since the spool could not be written", len(self._tail))
        if self._db and not self._unsaved:
            with suppress(*FAILURES):
                self._db.sync()
                self._note(ledger.CLOSED)
        self._let_go()
        if self._ledger:
            self._ledger.close()
        self._ledger = None
