"""Judges what clients were told by what the devices really held. It knows nothing of the bridge."""

import math
from collections import Counter, defaultdict, deque
from time import monotonic

from tests.soak.layout import (
    FIRST_BIT,
    HOT,
    MAX_AGE,
    MAX_WAIT,
    POINT_TRANSFERS,
    STALE_AFTER,
    STEADY,
    TRANSFERS,
    cells_of,
)
from tests.soak.ledger import Ledger
from tests.soak.melsec import CPU_LATE

VERDICTS = (
    "wrong values",
    "acknowledged writes lost",
    "writes done twice",
    "writes out of order",
    "refused writes done",
    "late writes",
    "wrong errors",
    "false failures",
    "wrong copies",
    "wrong status bits",
    "requests never answered",
    "connections dropped",
    "wrong served points",
    "wrong copied points",
    "wrong published points",
    "wrong scale factors",
    "messages lost",
    "seq used twice",
    "publishing stopped",
    "confirmed commands lost",
    "refused commands done",
    "commands done twice",
    "commands out of order",
    "old commands done",
    "commands never answered",
    "surplus results",
    "reloads failed",
    "internal errors",
)
BUSY, SILENT = 0x06, 0x0B
SLACK = 0.5  # for a device's own delays, and the scheduler's
PATIENCE = 30  # for a reply; nothing older need be remembered
_STALL = 0.25
_KEPT = 1024  # writes of a cell


class Write:
    __slots__ = ("answered", "done", "place", "refused", "sent", "value")

    def __init__(self, place, value):
        self.place, self.value, self.sent = place, value, monotonic()
        self.done = None  # when
        self.answered = self.refused = False


class Checker:
    """A place is the number of a cell or a bit. Its value is the number of a write, or 0 or 1."""

    def __init__(self):
        self.counts, self.asked, self.served = Counter(), Counter(), Counter()
        self.evidence = []
        self.ledger = Ledger()
        self._history = defaultdict(lambda: deque([(-math.inf, 0)]))  # since when, and what
        self._writes = defaultdict(dict)
        self._latest = {}
        self._confirmed = defaultdict(list)  # when a write was acknowledged, and when it had been done
        self._copies, self._status = {}, {}
        self._ticked = monotonic()
        self._stalled = self._paused = self._resumed = -math.inf
        self._one_may_be_late = False

    def convict(self, verdict, detail):
        self.counts[verdict] += 1
        if self.counts[verdict] <= 5:
            self.evidence.append(f"{verdict}: {detail} (at request {self.ledger.begun['requests']:,})")

    def tick(self):
        """The devices stall with this process, and the bridge is not to blame for that."""
        now = monotonic()
        if now - self._ticked > _STALL:
            self._stalled = now
        self._ticked = now

    def _stalled_since(self, when):
        return self._stalled >= when or monotonic() - self._ticked > _STALL

    def was_held_up(self, since):
        return self._resumed >= since or self._stalled_since(since)

    def paused(self):
        self._paused, self._resumed, self._one_may_be_late = monotonic(), math.inf, True

    def resumed(self):
        self._resumed = monotonic()

    def issue(self, place):
        """None for a bit whose last write may still be under way: two writes of a bit cannot be told apart."""
        last = self._latest.get(place)
        if place < FIRST_BIT:
            value = last.value % 0xFFFF + 1 if last else 1
            self._writes[place].pop((value - _KEPT) % 0xFFFF or 0xFFFF, None)
        elif last and not (last.answered and (last.done or monotonic() - last.sent > PATIENCE)):
            return None
        else:
            value = 1 - self._history[place][-1][1]
        self._latest[place] = self._writes[place][value] = write = Write(place, value)
        return write

    def stored(self, place, value):
        """A device has carried out a write."""
        now, history, write = monotonic(), self._history[place], self._writes[place].get(value)
        history.append((now, value))
        while history[1][0] < now - PATIENCE:
            history.popleft()
        if not write:
            self.convict("wrong values", f"nobody wrote {value} to {place}")
        elif write.done:
            self.convict("writes done twice", f"{value} to {place}")
        else:
            write.done = now
            if write.refused:
                self.convict("refused writes done", f"{value} to {place}")
            if now - write.sent > MAX_WAIT + SLACK and not self._stalled_since(write.sent):
                self._late(write)

    def _late(self, write):
        # A pause may fall between the bridge's last look at the clock and its send. No program can help that one.
        if self._one_may_be_late and write.sent < self._paused < write.done < self._resumed + SLACK:
            self._one_may_be_late = False
            self.convict("writes caught by a pause", f"{write.value} to {write.place}")  # shown, but no failure
        else:
            self.convict("late writes", f"{write.value} to {write.place}, after {write.done - write.sent:.2f} s")

    def acknowledged(self, write, earlier):
        """`earlier` has the client's writes that were sent with this one, and before it."""
        write.answered = True
        if not write.done:
            self.convict("acknowledged writes lost", f"{write.value} to {write.place}")
            return
        if any(write.done < done for done in earlier.values()):
            self.convict("writes out of order", f"{write.value} to {write.place}")
        earlier[write.place] = write.done
        self._confirmed[write.place] = [*self._confirmed[write.place][-3:], (monotonic(), write.done)]

    def failed(self, code, write, places, sent):
        if write:
            write.answered, write.refused = True, code == BUSY
            if write.refused and write.done:
                self.convict("refused writes done", f"{write.value} to {write.place}")
        # MELSEC has one end code for both. A request that has not waited for max_wait was not refused as busy.
        may_be_busy = code == CPU_LATE and monotonic() - sent >= MAX_WAIT
        code = SILENT if code == CPU_LATE else code
        outcome = {BUSY: "refused as busy", SILENT: "failed at the device"}.get(code, "given a wrong error")
        self.ledger.end("requests", outcome)
        steady = cells_of(STEADY)
        if code not in (BUSY, SILENT):
            self.convict("wrong errors", f"{code:02X} for {places}")
        elif code == SILENT and not may_be_busy and places[0] in steady and places[-1] in steady:
            self.steady_failed(f"0B for {places}", sent)

    def steady_failed(self, detail, since):
        if not self._stalled_since(since - 5):  # a unit that was taken for dead is left alone for a while
            self.convict("false failures", detail)

    def _held(self, place, value, since):
        for began, held in reversed(self._history[place]):
            if held == value:
                return True
            if began <= since:
                break
        return False

    def read(self, places, values, sent, earlier, cached):
        """Each place must show what it held at some moment since the request left, or within max_age before."""
        if len(values) != len(places):
            self.convict("wrong values", f"{values} for {places}")
            return
        for place, value in zip(places, values, strict=True):
            since = sent
            if cached:
                since = max([sent - MAX_AGE, *(done for when, done in self._confirmed[place] if when < sent)])
                self.counts["old values from the cache"] += not self._held(place, value, sent)
            if not self._held(place, value, max(since, earlier.get(place, since))):
                self.convict("wrong values", f"{value} from {place}{' (cached)' * cached}")

    def values(self, cells, words):
        """The values in the words of cells; None for one from another place."""
        if len(words) != 2 * len(cells):
            return []
        return [words[2 * at + 1] if words[2 * at] == cell else None for at, cell in enumerate(cells)]

    def _is_copy(self, target, since):
        cells = cells_of(TRANSFERS[target][0])[:HOT]
        values = self.values(cells, self._copies.get(target, ()))
        return bool(values) and all(self._held(*each, since) for each in zip(cells, values, strict=True))

    def copied(self, target, words):
        self._copies[target] = words
        if any(words):
            self.counts[f"copies to {target}"] += 1
            if not self._is_copy(target, monotonic() - PATIENCE):
                self.convict("wrong copies", f"{words} in {target}")
            return
        self.counts["fallbacks"] += 1
        if self._status.get(target):
            self.convict("wrong status bits", f"a fallback under a 1 in {target}")
        if TRANSFERS[target][0] == STEADY:
            self.steady_failed(f"a fallback in {target}", monotonic())

    def status(self, target, value):
        self._status[target] = value
        self.counts[f"status {value} in {target}"] += 1
        since = monotonic() - STALE_AFTER - SLACK
        if self.was_held_up(since):
            since -= PATIENCE
        if value and not self._is_copy(target, since):
            self.convict("wrong status bits", f"1 over {self._copies.get(target)} in {target}")

    def shortfalls(self, floor):
        """A bridge that does nothing does nothing wrong, so each server, device and kind of request has a floor."""
        asked, served = Counter(), Counter()
        for groups, count in self.asked.items():
            for group in groups:
                asked[group] += count
                served[group] += self.served[groups]
        found = [
            f"{each}: {served[each]:,} of {asked[each]:,} served"
            for each in asked
            if served[each] < floor * asked[each]
        ]
        needed = [f"{what} {target}" for target in TRANSFERS for what in ("copies to", "status 1 in")]
        needed += [f"points copied to {target}" for target in POINT_TRANSFERS]
        found += [f"no {kind}" for kind in ("messages", "commands") if not asked[kind]]
        return found + [f"no {name}" for name in (*needed, "old values from the cache") if not self.counts[name]]
