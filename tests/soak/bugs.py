"""Bugs to plant in the bridge's process, each with the finding that must catch it."""

_SLOT = "from bridge.servers.session import _PendingRequest, _BUSY, ClientSession; done = _PendingRequest.done;"
_COMMANDS = "from bridge.mqtt.commands import Commands; write = Commands._write;"
_SENDER = "from bridge.mqtt.sender import Sender; import time; send = Sender._send;"
_ENTRY = "from bridge.mqtt.payloads import SpoolEntry; payload = SpoolEntry.payload;"
_FROZEN_CONVERSION = (
    "from bridge.values.conversion import Conversion; forward = Conversion.forward; first = {};"
    "Conversion.forward = lambda self, data, **keys: first.setdefault(self, forward(self, data, **keys))"
)
BUGS = {
    "refuse-all": (
        "floors missed",
        _SLOT
        + "ClientSession._start = lambda self, slot: (setattr(self, 'running', self.running + 1), slot.done(_BUSY))",
    ),
    "busy-writes": (
        "refused writes done",
        _SLOT + "_PendingRequest.done = lambda self, outcome: done(self, _BUSY if self.request.writes else outcome)",
    ),
    "hide-failures": (
        "acknowledged writes lost",
        _SLOT + "_PendingRequest.done = lambda self, outcome: done(self, b'' if self.request.writes else outcome)",
    ),
    "late-writes": (
        "late writes",
        _SLOT + "import trio; _PendingRequest.arrived = property(lambda _: trio.current_time(), lambda *_: None)",
    ),
    "stale-cache": ("wrong values", "from bridge.traffic.cache import Cache; Cache.drop = lambda *_: None"),
    "resend": (
        "writes done twice",
        "from protocols.adapter import Exchange; Exchange.writes = property(lambda _: False, lambda *_: None)",
    ),
    "stuck-status": (
        "wrong status bits",
        "from bridge.transfers.status import StatusBit; judge = StatusBit.judge;"
        "StatusBit.judge = lambda self, copy, fresh: judge(self, copy, fresh=True);"
        "StatusBit.allows_fallback = lambda *_, **__: True",
    ),
    "frozen-routes": ("wrong served points", _FROZEN_CONVERSION),
    "frozen-copies": ("wrong copied points", _FROZEN_CONVERSION),
    "frozen-messages": (
        "wrong published points",
        "from bridge.values.block import Block; decode = Block.decode; first = {};"
        "Block.decode = lambda self, results: [each if type(result) is not bytes else first.setdefault(name, each)"
        " for name, result, each in zip(self.names, results, decode(self, results))]",
    ),
    "cached-factor": (
        "wrong scale factors",
        "from bridge.values.conversion import Exponent; split = Exponent.split; first = {};"
        "Exponent.split = lambda self, data: split(self, data[:-2] + first.setdefault(self, data[-2:]))",
    ),
    "drop-backlog": (
        "messages lost",
        _SENDER + "Sender._send = lambda self, message: time.time() - message.time < 0.5 and send(self, message)",
    ),
    "halve-seq": ("seq used twice", _ENTRY + "SpoolEntry.payload = lambda self, seq: payload(self, (seq + 1) // 2)"),
    "never-redial": (
        "publishing stopped",
        "from bridge.mqtt import service; service._FIRST_PAUSE = 3600",
    ),
    "skip-commands": (
        "confirmed commands lost",
        _COMMANDS + "\nasync def skip(*_): return {}\nCommands._write = skip",
    ),
    "deny-commands": (
        "refused commands done",
        _COMMANDS + "\nasync def deny(*given): return await write(*given) or {'error': 'nothing was written'}"
        "\nCommands._write = deny",
    ),
    "forget-ids": (
        "commands done twice",
        "from bridge.mqtt.spool import Spool\nasync def claim(*_): return True\nSpool.claim = claim",
    ),
    "reverse-commands": (
        "commands out of order",
        _COMMANDS + "Commands._write = lambda self, job, writes: write(self, job, writes[::-1])",
    ),
    "obey-retained": (
        "old commands done",
        "from bridge.mqtt.inbox import Inbox; receive = Inbox.receive;"
        "Inbox.receive = lambda self, topic, payload, retained: receive(self, topic, payload, False)"
        "\nasync def never(*_): return False\nInbox._is_retained = never",
    ),
    "no-results": ("commands never answered", _COMMANDS + "Commands._answer = lambda *_: None"),
    "double-results": (
        "surplus results",
        _COMMANDS + "answer = Commands._answer; Commands._answer = lambda *given: (answer(*given), answer(*given))",
    ),
}


def setup(planted):
    """The code that plants these bugs. Each has a namespace of its own."""
    return "; ".join(f"exec({BUGS[bug][1]!r}, {{}})" for bug in planted)
