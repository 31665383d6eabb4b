"""What is done to the bridge while it serves: reloads, pauses and a killed broker, in rotation."""

import signal
from functools import partial
from itertools import cycle

import trio

from tests.soak.checker import SLACK
from tests.soak.layout import MAX_WAIT, TIMEOUT


class Upsets:
    def __init__(self, rig, process, checker, mqtt, tables):
        self.rig, self.process, self.checker, self.counts = rig, process, checker, checker.counts
        self.mqtt, self.tables = mqtt, tables
        self.other_links = self.other_servers = False
        self.rounds = 0
        self._log = rig.closing.enter_context(process.log.open())

    async def run(self, every):
        long, short = partial(self._pause, MAX_WAIT + SLACK + 0.3), partial(self._pause, 2 * TIMEOUT)
        begun = self.checker.ledger.begun
        for upset in cycle((self._reload_links, long, self.mqtt.restart_broker, self._reload_servers, short)):
            due = begun["requests"] + every
            while begun["requests"] < due:
                await trio.sleep(0.02)
            await upset()
            self.rounds += upset is short

    def read_log(self):
        """Whether a reload has ended since the last look."""
        lines = self._log.readlines()
        for line in lines:
            for words, verdict in (("internal error", "internal errors"), ("reload failed", "reloads failed")):
                if words in line:
                    self.checker.convict(verdict, line.strip())
        return any("reload done" in line or "reload failed" in line for line in lines)

    async def _pause(self, seconds):
        self.process.send_signal(signal.SIGSTOP)
        self.checker.paused()
        try:
            await trio.sleep(seconds)
        finally:
            self.checker.resumed()
            self.process.send_signal(signal.SIGCONT)
        self.counts["pauses"] += 1

    async def _reload_links(self):
        self.other_links ^= True
        await self._reload()

    async def _reload_servers(self):
        self.other_servers ^= True
        self.counts["server reloads begun"] += 1
        await self._reload()
        self.counts["server reloads done"] += 1

    async def _reload(self):
        self.rig.write(*self.tables(self.other_links, self.other_servers))
        self.process.send_signal(signal.SIGHUP)
        with trio.move_on_after(60):
            while not self.read_log():
                await trio.sleep(0.02)
            self.counts["reloads"] += 1
            return
        self.checker.convict("reloads failed", "one never ended")
