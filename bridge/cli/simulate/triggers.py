"""The PLC's side of a handshake."""

from collections.abc import Mapping

from bridge.cli.simulate.machine import Machine
from bridge.handshakes.spec import HandshakeSpec

_REST = 2.0  # This is the time between records.
_PATIENCE = 10.0


class Trigger:
    """It rises after a rest, and falls when it is answered or has waited too long. A client's write overrides it.

    Invariant: it does not rise while the last answer stands.
    """

    def __init__(self, spec: HandshakeSpec, machines: Mapping[str, Machine], now: float) -> None:
        self._machine, self._place = machines[spec.trigger.name], spec.trigger.read(1)
        self._answers = [(machines[each.name], each.read(1)) for each in spec.answers if each.name in machines]
        # Each state must last for a few of the bridge's looks.
        self._rest = max(_REST, 3 * spec.every)
        self._longest = self._rest + (_PATIENCE if spec.done and spec.done.name in machines else 0)
        self._since = now

    def scan(self, now: float) -> None:
        is_up = any(self._machine.peek(self._place))
        is_answered = any(any(machine.peek(place)) for machine, place in self._answers)
        if is_up and (is_answered or now >= self._since + self._longest):
            self._machine.poke(self._place, b"\0")
            self._since = now
        elif not is_up and not is_answered and now >= self._since + self._rest:
            self._machine.poke(self._place, b"\1")
            self._since = now
