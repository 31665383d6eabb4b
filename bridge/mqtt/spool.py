"""The spool, as Trio's tasks use it. Its store works in a thread, so that a disk that hangs holds up nothing else."""

import logging
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio

from bridge.loop.condition import ConditionVariable
from bridge.mqtt.holds import Outgoing, Selection
from bridge.mqtt.message import Message
from bridge.mqtt.payloads import SpoolEntry
from bridge.mqtt.record import Fate, OfferedRecord
from bridge.mqtt.store import MOST_IN_MEMORY, OVERHEAD, SpoolStore
from bridge.observe.health import Record

log = logging.getLogger(__name__)
T = TypeVar("T")
# All in seconds.
BATCH = 0.2  # Between commits.
_HUNG = 5.0  # A call to the store that takes longer is reported, and the records that wait for it are refused.
_REMIND = 60.0  # Between warnings of dropped messages.
_TELL_ASIDE = 24 * 3600.0  # For how long the status mentions a damaged file that was set aside.


class Spool:
    """Invariant: one thread at a time uses the store, and the entries that wait for it stay within `MOST_IN_MEMORY`.

    An entry that is dropped to keep that limit still uses up a `seq`, so that readers see the gap.
    """

    def __init__(self, path: Path, limit: int) -> None:
        self.store = SpoolStore(path, limit)
        self._acknowledged = 0  # The broker has every message up to this id.
        self._taken: set[int] = set()  # Later ids that the broker has too. The next commit removes them.
        self._newest_retained: dict[str, int] = {}  # By topic, the highest id that was sent to be retained.
        self._refused = Selection()
        self.committed = 0  # The newest id that may be sent.
        self.changed = ConditionVariable()  # Notified after each commit, and when messages have been staged.
        self._staged: list[Message] = []  # The latest of those, with ids in a row, until the next commit.
        self._waiting: deque[SpoolEntry] = deque()
        self._waiting_bytes = 0
        self._records: deque[OfferedRecord] = deque()
        self._offered = ConditionVariable()  # Notified for each record, and for the first entry that waits.
        self._skipped: Counter[str] = Counter()
        self._overflowed = 0
        self._settled = -1  # What `_acknowledged` was at the last commit.
        self._turn = trio.Lock()
        self._in_use = threading.Lock()  # A cancelled call gives up its turn, but its thread runs on and holds this.
        self._busy_since = math.inf
        self._dropped_seen, self._last_drop, self._last_told = 0, -math.inf, -math.inf
        self._dropping_since = 0.0

    @property
    def dropped(self) -> int:
        return self._overflowed + self.store.dropped

    def put(self, entry: SpoolEntry) -> None:
        if not self._waiting:
            self._offered.notify_all()
        self._waiting.append(entry)
        self._waiting_bytes += len(entry.body) + OVERHEAD
        while self._waiting_bytes > MOST_IN_MEMORY:
            lost = self._waiting.popleft()
            self._waiting_bytes -= len(lost.body) + OVERHEAD
            self._skipped[lost.counter] += 1
            self._overflowed += 1
            self._tell_of_drops()

    async def keep(self, entries: Sequence[SpoolEntry]) -> str | None:
        """Store a record so that it outlives a power cut. Otherwise give the reason; none of it is then sent."""
        self._records.append(record := OfferedRecord(entries))
        self._offered.notify_all()
        try:
            while record.fate is Fate.OPEN and (now := trio.current_time()) < self._busy_since + _HUNG:
                with trio.move_on_at(min(self._busy_since, now) + _HUNG):
                    await self.changed.wait_for(lambda: record.fate is not Fate.OPEN)
        finally:
            record.refuse(f"the disk of {self.store.path} does not answer")
            if record in self._records:
                self._records.remove(record)
        return None if record.fate is Fate.STORED else record.reason

    async def _call(self, work: Callable[[], T]) -> T:
        def alone() -> T:
            with self._in_use:
                self.store.open()
                return work()

        async with self._turn:
            self._busy_since = trio.current_time()
            try:
                return await trio.to_thread.run_sync(alone, abandon_on_cancel=True)
            finally:
                self._busy_since = math.inf

    def _hand_over_entries(self) -> None:
        self.store.inbox += [*self._skipped.items(), *self._waiting]
        self._waiting, self._waiting_bytes, self._skipped = deque(), 0, Counter()

    def _hand_over(self) -> None:
        self._hand_over_entries()
        self._staged = []
        self.store.taken += (each for each in self._taken if each > self._acknowledged)
        self._taken = set()

    def remove(self, id: int) -> None:
        """The broker has this message."""
        self._taken.add(id)
        while self._acknowledged + 1 in self._taken:
            self._acknowledged += 1
            self._taken.remove(self._acknowledged)

    async def commit(self) -> None:
        def work() -> int:
            self.store.commit(acknowledged, record)
            return self.store.last

        self._hand_over()
        acknowledged, record = self._acknowledged, self._records.popleft() if self._records else None
        self.committed, self._settled = await self._call(work), acknowledged
        self._tell_of_drops()
        self.changed.notify_all()

    async def _stage(self) -> None:
        self._hand_over_entries()
        if staged := await self._call(self.store.stage):
            self._staged, self.committed = staged, staged[-1].id
            self.changed.notify_all()

    async def run(self) -> None:
        while True:
            store = self.store
            has_acknowledgements = self._taken or self._settled != self._acknowledged
            has_messages = self._waiting or self._records or store.inbox
            if has_messages or has_acknowledgements or store.unsynced or store.trouble:
                await self.commit()
            await self._stage_until(trio.current_time() + BATCH)

    async def _stage_until(self, deadline: float) -> None:
        """A record ends it early, since that needs a commit."""
        while True:
            with trio.move_on_at(deadline):
                await self._offered.wait_for(lambda: self._records or self._waiting)
            if self._records or trio.current_time() >= deadline:
                return
            await self._stage()

    async def opened(self) -> None:
        await self.changed.wait_for(lambda: self._settled >= 0)

    async def close(self) -> None:
        self._hand_over()
        await self._call(partial(self.store.close, self._acknowledged))

    async def read(self, after: int, up_to: int, prefix: str) -> tuple[list[Outgoing], int]:
        """The next messages that the broker lacks, between these ids, and the id that the search has reached."""

        def page_of(found: Sequence[Message]) -> list[Outgoing]:
            return [
                Outgoing(each.id, each.topic(prefix), each.payload, each.retain, each.time, each.boot)
                for each in found
                if after < each.id <= up_to
            ]

        def work() -> tuple[list[Outgoing], set[int]] | None:
            if (found := self.store.read(after)) is None:
                return None
            page = page_of(found)
            self.store.note_newest({each.topic: each.id for each in page if each.retain})
            return page, self.store.undeleted()

        # What has just been staged needs no call to the store, unless it has to note a retained message.
        staged = self._staged
        if staged and staged[0].id <= after + 1 <= staged[-1].id and not any(each.retain for each in staged):
            page, undeleted = page_of(staged), set[int]()
        else:
            while (result := await self._call(work)) is None:  # The disk has failed.
                await trio.sleep(1)
            page, undeleted = result
        if page and after <= self._acknowledged < page[0].id:  # The ids between are not in the spool.
            self._acknowledged = page[0].id - 1
        gone = undeleted.union(self._taken, self.store.taken)
        wanted = [each for each in page if each.id > self._acknowledged and each.id not in gone]
        return wanted, page[-1].id if page else up_to

    def drop_first(self, refused: Selection, prefix: str) -> None:
        """When room is short, these messages go before any that the broker would take."""

        def is_refused(message: Message) -> bool:
            return refused.has(message.topic(prefix), message.id, len(message.payload))

        if refused != self._refused:
            self._refused = refused
            self.store.is_refused = is_refused if refused.held or refused.set_aside else None

    def payload(self, message: Outgoing) -> bytes:
        """What is to be sent. The clock may have been set since the message was read, which gives it its time."""
        if not message.boot:
            return message.payload
        return self.store.dated(Message(message.id, "", message.time, message.payload, boot=message.boot)).payload

    def may_retain(self, message: Outgoing) -> bool:
        """Whether it is to be sent with the retain flag. It is not if it would replace a newer one on the broker."""
        topic = message.topic
        if not message.retain or message.id < self._newest_retained.get(topic, self.store.newest_before.get(topic, 0)):
            return False
        self._newest_retained[topic] = message.id
        return True

    async def claim(self, device: str, command: str) -> bool | None:
        return await self._call(partial(self.store.claim, device, command))

    async def retained(self, broker: str, topics: set[str], *, only: bool = False) -> set[str]:
        return await self._call(partial(self.store.retained, broker, topics, only=only))

    def _drops(self) -> str:
        return f"the spool or its disk has no room, so the oldest messages are dropped ({self.dropped} so far)"

    def _tell_of_drops(self) -> None:
        if self.dropped == self._dropped_seen:
            return
        now = trio.current_time()
        if now - self._last_drop > _REMIND:
            self._dropping_since = time.time()
        self._dropped_seen, self._last_drop = self.dropped, now
        if now - self._last_told > _REMIND:
            self._last_told = now
            log.warning("mqtt: %s", self._drops())

    def troubles(self) -> list[tuple[str, float | None]]:
        """What is wrong with the spool. Each comes with the time of day at which it began, if that is known."""
        now, store = trio.current_time(), self.store
        found: list[tuple[str, float | None]] = [(each, None) for each in (store.trouble, store.ledger_trouble) if each]
        if (busy := now - self._busy_since) > _HUNG:
            found.append((f"the disk of {store.path} does not answer; messages wait in memory", time.time() - busy))
        if now - self._last_drop < _REMIND:
            found.append((self._drops(), self._dropping_since))
        if store.aside and time.time() - store.aside[0] < _TELL_ASIDE:
            found.append((store.aside[1], store.aside[0]))
        return found

    def statistics(self) -> Record:
        count, size = self.store.backlog
        oldest = self.store.oldest or (self._waiting[0].time if self._waiting else None)
        return {
            "backlog": count + len(self._waiting) + len(self.store.inbox),
            "backlog_bytes": size + self._waiting_bytes - OVERHEAD * len(self._waiting),
            "oldest_age": max(time.time() - oldest, 0) if oldest else None,
        }
