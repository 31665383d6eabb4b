"""Sends MQTT commands, and judges each result by what the device was really sent.

A command sets all of SETTINGS to a number of its own, so a write at a device names the command that caused it.
"""

import itertools
import json
from time import monotonic

import trio

from tests.soak.checker import PATIENCE
from tests.soak.layout import PREFIX, SETTINGS, STEADY

_NUMBERS = 60_000  # that a word holds, after which they begin again
_KEPT = 4096  # commands whose result may still come


class Command:
    def __init__(self, name, id, number, life):
        self.name, self.id, self.number, self.life, self.sent = name, id, number, life, monotonic()
        self.written = {}  # when, by point
        self.barred = {}  # by point: the finding, should it be written
        self.is_repeat = self.is_answered = False
        self.outcome = None

    def __str__(self):
        return f"{self.id} to {self.name}"

    def payload(self):
        values = {point: round(self.number * scale, 1) for point, (_, scale) in SETTINGS.items()}
        return json.dumps({"id": self.id, "values": values}).encode()


class Commands:
    def __init__(self, checker, broker):
        self._checker, self._ledger, self._broker = checker, checker.ledger, broker
        self._serials = itertools.count(1)
        self._by_number, self._by_id = {}, {}
        self._last_done = {}  # by device

    def _make(self, name, repeats=None):
        serial = next(self._serials)
        command = Command(name, repeats.id if repeats else f"c{serial}", serial % _NUMBERS, self._broker.life)
        self._by_number[command.number] = self._by_id[command.id] = command
        self._by_id.pop(f"c{serial - _KEPT}", None)
        self._ledger.begin("commands")
        if repeats:
            command.is_repeat = True
            self._bar(command, SETTINGS, "commands done twice")
        return command

    def _end(self, command, outcome):
        command.outcome = outcome
        self._ledger.end("commands", outcome)

    def _bar(self, command, points, verdict):
        for point in points:
            command.barred.setdefault(point, verdict)
            if point in command.written:
                self._checker.convict(verdict, f"{point} of {command}")

    async def _send(self, command, retain=False):
        await self._broker.publish(f"{PREFIX}/{command.name}/set", command.payload(), retain)

    async def send_while_away(self, name, retain):
        """Gives the payload."""
        command = self._make(name)
        self._bar(command, SETTINGS, "old commands done")
        self._end(command, "sent while the bridge was away")
        await self._send(command, retain)
        return command.payload()

    async def operate(self, name, chance, is_online, done):
        """One device's operator sends a few commands at once, and now and then one whose id has been used."""
        while not done():
            if is_online():
                burst = [self._make(name) for _ in range(chance.randint(1, 3))]
                # Only within one life of the broker, since a result may come again after a restart.
                last = self._last_done.get(name)
                if last and self._by_id.get(last.id) is last and last.life == burst[0].life and chance.random() < 0.3:
                    burst.append(self._make(name, repeats=last))
                for command in burst:
                    await self._send(command)
                await self._await_results(burst)
            await trio.sleep(chance.uniform(0.1, 0.6))

    async def _await_results(self, burst):
        life = burst[0].life
        with trio.move_on_after(PATIENCE):
            while self._broker.life == life and not all(command.outcome for command in burst):
                await trio.sleep(0.02)
        for command in burst:
            if not command.outcome and self._broker.life != life:
                self._end(command, "cut off by the killed broker")
            elif not command.outcome:
                self._end(command, "never answered")
                self._checker.convict("commands never answered", str(command))

    def written(self, name, point, number):
        """A device has carried out a write."""
        command = self._by_number.get(number)
        if not command or command.name != name:
            self._checker.convict("wrong values", f"nobody commanded {number} for {name}:{point}")
        elif verdict := "commands done twice" if point in command.written else command.barred.get(point):
            self._checker.convict(verdict, f"{point} of {command}")
        else:
            command.written[point] = monotonic()

    def answered(self, name, payload):
        checker, result = self._checker, json.loads(payload)
        command = self._by_id.get(result["id"])
        if not command or command.name != name or (command.is_answered and command.life == self._broker.life):
            checker.convict("surplus results", f"{result} from {name}")
            return
        if command.is_answered:
            return  # QoS 1 sends a result again if the killed broker had not acknowledged it
        command.is_answered = True
        confirmed = list(SETTINGS) if result["ok"] else result.get("written", [])
        possible = [*confirmed, *result.get("unconfirmed", [])]
        self._bar(command, [point for point in SETTINGS if point not in possible], "refused commands done")
        if lost := [point for point in confirmed if point not in command.written and point not in command.barred]:
            checker.convict("confirmed commands lost", f"{lost} of {command}")
        elif result["ok"] and not command.barred:
            self._judge_order(command)
        if not command.outcome:
            self._settle(command, result)

    def _judge_order(self, command):
        last = self._last_done.get(command.name)
        times = [command.written[point] for point in SETTINGS]
        if last:
            earlier = [last.written[point] for point in SETTINGS]
            times = [*earlier, *times] if last.sent < command.sent else [*times, *earlier]
        if times != sorted(times):
            self._checker.convict("commands out of order", str(command))
        self._last_done[command.name] = command

    def _settle(self, command, result):
        if command.is_repeat and result.get("repeated"):
            self._end(command, "refused as a repeat")
            return
        self._end(command, "done" if result["ok"] else "failed at a write" if "written" in result else "refused")
        self._checker.asked["commands", f"commands to {command.name}"] += 1
        self._checker.served["commands", f"commands to {command.name}"] += result["ok"]
        if command.name == STEADY and result.get("unconfirmed"):
            self._checker.steady_failed(f"{result['error']} for {command}", command.sent)
