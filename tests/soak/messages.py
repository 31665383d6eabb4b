"""Judges what a subscriber hears: every seq in order, a repeat unchanged, and each value one of the time it states."""

import json
import time
from datetime import datetime

from tests.soak.checker import PATIENCE, SLACK
from tests.soak.layout import DEVICES, MAX_WAIT, READINGS, STEADY

_SPREAD = MAX_WAIT + SLACK  # seconds between a message's time and the moment of any of its values
_KEPT = 1024  # payloads of a device, which is more than a bridge has in flight


class Messages:
    def __init__(self, checker, readings):
        self.newest = dict.fromkeys(DEVICES, 0.0)  # the time that each device's last message states
        self._checker, self._ledger, self._readings = checker, checker.ledger, readings
        self._seq = dict.fromkeys(DEVICES, 0)
        self._payloads = {}  # by device and seq
        self._with_broker = {}  # by device and seq: the life of the broker that took a message not heard yet

    def acknowledged(self, name, payload, life):
        if (seq := json.loads(payload)["seq"]) > self._seq[name]:
            self._with_broker[name, seq] = life

    def heard(self, name, payload, life):
        message = json.loads(payload)
        seq = message["seq"]
        if seq <= self._seq[name]:
            self._checker.counts["messages heard again"] += 1
            if self._payloads.get((name, seq)) != payload:
                self._checker.convict("seq used twice", f"{seq} of {name}")
            return
        for missed in range(self._seq[name] + 1, seq):
            if self._with_broker.pop((name, missed), life) < life:
                self._ledger.end("messages", "lost by the killed broker")
            else:
                self._ledger.end("messages", "lost")
                self._checker.convict("messages lost", f"{missed} of {name}")
        self._seq[name], self._payloads[name, seq] = seq, payload
        self._payloads.pop((name, seq - _KEPT), None)
        self._with_broker.pop((name, seq), None)
        self._judge(name, message)

    def _judge(self, name, message):
        checker, values, bad = self._checker, message["values"], message["bad"]
        self._ledger.end("messages", "delivered with a fault" if bad else "delivered with every value")
        checker.asked["messages", f"messages of {name}"] += 1
        checker.served["messages", f"messages of {name}"] += not bad
        if sorted([*values, *bad]) != sorted(READINGS):
            checker.convict("wrong published points", f"{message} from {name}")
            return
        stated = datetime.fromisoformat(message["time"]).timestamp() - time.time() + time.monotonic()
        self.newest[name] = stated
        # A message states one time for several reads, and a pause of the process may fall between two of them.
        spread = PATIENCE if checker.was_held_up(stated - _SPREAD) else _SPREAD
        for point, value in values.items():
            self._readings.judge(name, point, value, "published", stated - spread, stated + spread)
        if bad and name == STEADY:
            checker.steady_failed(f"{bad} was published", stated)

    def close(self):
        """The last seq says how many messages the bridge has made."""
        self._ledger.begin("messages", sum(self._seq.values()))
