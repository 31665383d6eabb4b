"""The plant's side of MQTT: it hands what it hears to the judges, and takes the broker through its deaths."""

from time import monotonic

import trio

from tests.rig import until
from tests.soak.broker import Broker
from tests.soak.checker import PATIENCE
from tests.soak.commands import Commands
from tests.soak.layout import DEVICES, PREFIX
from tests.soak.messages import Messages


class Mqtt:
    def __init__(self, rig, checker, readings, chance):
        self._rig, self._checker, self._chance = rig, checker, chance
        self._broker = Broker(rig, self._heard, self._acknowledged)
        self._messages = Messages(checker, readings)
        self.commands = Commands(checker, self._broker)
        self._status = self._last_command = None

    async def start(self):
        await self._broker.start()
        await self._rig.listen("broker", self._broker)
        self._broker.admits_bridge = True

    def is_online(self):
        return self._broker.admits_bridge and self._status == b"online"

    def _heard(self, topic, payload):
        match topic.removeprefix(f"{PREFIX}/").split("/"):
            case ["status"]:
                self._status = payload
            case [name]:
                self._messages.heard(name, payload, self._broker.life)
            case [name, "result"]:
                self.commands.answered(name, payload)
            case [_, "set"]:
                self._last_command = payload

    def _acknowledged(self, topic, payload, life):
        if (name := topic.removeprefix(f"{PREFIX}/")) in DEVICES:
            self._messages.acknowledged(name, payload, life)

    async def restart_broker(self):
        """Before the bridge is back, the new broker gets two commands that must never be executed."""
        with trio.CancelScope(shield=True):  # the run's end needs a broker
            await self._broker.kill()
            self._status = None
            await trio.sleep(self._chance.uniform(0.3, 1))
            await self._broker.start()
            for retain in (False, True):
                payload = await self.commands.send_while_away(self._chance.choice(list(DEVICES)), retain)
            await until(lambda: self._last_command == payload)
            self._broker.admits_bridge = True
        self._checker.counts["broker kills"] += 1
        await self._expect(self.is_online, "the bridge did not come back to the broker")

    async def drain(self):
        """Messages leave in order, so one that was made after the run's end comes behind all that belong to it."""
        end = monotonic()
        await self._expect(lambda: min(self._messages.newest.values()) > end, "a device's messages stopped")

    def close(self):
        self._messages.close()

    async def _expect(self, condition, complaint):
        try:
            await until(condition, PATIENCE)
        except trio.TooSlowError:
            self._checker.convict("publishing stopped", complaint)
