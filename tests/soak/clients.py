"""Clients that send bursts of mixed requests, and take each reply to the checker."""

from contextlib import suppress
from itertools import accumulate
from time import monotonic

import trio

from tests.soak.checker import PATIENCE
from tests.soak.faces import FACES
from tests.soak.layout import (
    BITS,
    CACHED,
    CELLS,
    DEVICES,
    FIRST_BIT,
    HOT,
    MAX_AGE,
    POINT_WORDS,
    READINGS,
    SERVERS,
    bits_of,
    cells_of,
    points_of,
)
from tests.soak.readings import floats
from tests.wire import Failed, Peer

KINDS = ("read", "cached read", "bit read", "write", "bit write", "point read", "cached point read")
_POINT_READS = KINDS[-2:]
_SCAN, _MIX = (55, 40, 2, 1.5, 0.5, 0.5, 0.5), (20, 15, 10, 35, 10, 5, 5)
# A server, how many requests go at once, and the shares of KINDS. A write holds up its burst, so long ones have few.
CLIENTS = [
    *[("scada", 120, _SCAN)] * 4,
    *[("panel", 120, _SCAN)] * 2,
    *[("scada", 8, _MIX), ("panel", 8, _MIX)],
    *[("scada", 1, _MIX), ("panel", 1, _MIX)] * 2,
    *[("got", 8, _MIX), ("got", 1, _MIX)],
    ("line", 1, _MIX),
    ("hmi", 1, _MIX),
]
_CHOICES = [(kind, name, cells_of(name)[0], bits_of(name)[0]) for kind in KINDS for name in DEVICES]


class Client:
    def __init__(self, server, depth, shares, checker, readings, chance):
        self.server, self.depth, self.checker, self.chance = server, depth, checker, chance
        self.readings, self.ledger = readings, checker.ledger
        self._unanswered = 0  # of the burst that is out
        self.face = FACES[SERVERS[server][0]]
        self._weights = list(accumulate(share * each.share for share in shares for each in DEVICES.values()))
        self._next = dict.fromkeys(DEVICES, 0)

    def _request(self, kind, name, cell, bit):
        """Its kind, device and places, and the write if it is one."""
        pick = self.chance.random
        if kind in _POINT_READS:
            return kind, name, range(cell, cell + POINT_WORDS // 2), None  # as many cells have the same size
        if kind == "cached read":
            first = cell + int(pick() * HOT)
            return kind, name, range(first, first + 1 if pick() < 0.7 else cell + HOT), None
        count = 1 if pick() < 0.7 else 4  # now and then across two devices
        if kind == "read":  # on from the last, as a SCADA scans, so that the bridge has reads to merge
            first, self._next[name] = cell + self._next[name], (self._next[name] + count) % CELLS
            return kind, name, range(first, min(first + count, FIRST_BIT)), None
        cells = HOT if pick() < 0.2 else CELLS
        first = cell + int(pick() * cells) if kind == "write" else bit + int(pick() * BITS)
        if kind != "bit read" and (write := self.checker.issue(first)):
            return kind, name, range(first, first + 1), write
        return "bit read", name, range(first, min(first + count, FIRST_BIT + BITS * len(DEVICES))), None

    def _frame(self, number, kind, name, places, write):
        if kind in _POINT_READS:
            return self.face.frame(number, False, points_of(name, kind == "cached point read"), POINT_WORDS, None)
        if places[0] >= FIRST_BIT:
            return self.face.frame(number, True, places[0] - FIRST_BIT, len(places), write and [write.value])
        first = 2 * places[0] + CACHED * (kind == "cached read")
        return self.face.frame(number, False, first, 2 * len(places), write and [write.place, write.value])

    async def _burst(self, peer):
        checker, earlier, refused = self.checker, {}, False
        chosen = self.chance.choices(_CHOICES, cum_weights=self._weights, k=self.depth)
        requests = [self._request(*each) for each in chosen]
        self.ledger.begin("requests", len(requests))
        self._unanswered = len(requests)
        checker.asked.update((self.server, kind, name) for kind, name, *_ in requests)
        sent = monotonic()
        try:
            await peer.send(b"".join(self._frame(number, *each) for number, each in enumerate(requests)))
            for number, (kind, name, places, write) in enumerate(requests):
                bits = places[0] >= FIRST_BIT
                reply = await self.face.reply(peer, number, bits, len(places))
                self._unanswered -= 1
                if isinstance(reply, Failed):
                    checker.failed(reply, write, places, sent)
                    refused = True
                    continue
                checker.served[self.server, kind, name] += 1
                self.ledger.end("requests", "served")
                if write:
                    checker.acknowledged(write, earlier)
                elif kind in _POINT_READS:
                    self._judge_points(name, reply, sent - MAX_AGE if kind == "cached point read" else sent)
                else:
                    values = reply if bits else checker.values(places, reply)
                    checker.read(places, values, sent, earlier, kind == "cached read")
        finally:
            for *_, write in requests:
                if write:
                    write.answered = True
        if refused:
            await trio.sleep(0.02)  # or a device that is down would use up the run's requests

    def _judge_points(self, name, words, since):
        for point, value in zip(READINGS, floats(words, self.face.low_word_first), strict=True):
            self.readings.judge(name, point, value, "served", since)

    async def use(self, peer, done, bursts=float("inf")):
        while bursts and not done():
            bursts -= 1
            with trio.move_on_after(PATIENCE) as waiting:
                await self._burst(peer)
            if waiting.cancelled_caught:
                self.checker.convict("requests never answered", f"on {self.server}")
                self.ledger.end("requests", "never answered", self._unanswered)
                return

    async def dial(self, port, done):
        counts = self.checker.counts
        while not done():
            before = counts["server reloads done"]
            async with await trio.open_tcp_stream("127.0.0.1", port) as stream:
                with suppress(EOFError, trio.BrokenResourceError):
                    await self.use(Peer(stream), done, self.chance.randint(1, 1000))
                    continue
            if counts["server reloads begun"] == before:
                self.checker.convict("connections dropped", f"by {self.server}")
                self.ledger.end("requests", "cut off for no reason", self._unanswered)
            else:
                self.ledger.end("requests", "cut off by a server's reload", self._unanswered)
