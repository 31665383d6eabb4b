"""Every request, message and command ends in one named outcome. Beginnings and ends are counted apart, to compare."""

from collections import Counter

OUTCOMES = {
    "requests": (
        "served",
        "refused as busy",
        "failed at the device",
        "given a wrong error",
        "cut off by a server's reload",
        "cut off for no reason",
        "never answered",
    ),
    "messages": ("delivered with every value", "delivered with a fault", "lost by the killed broker", "lost"),
    "commands": (
        "done",
        "refused",
        "failed at a write",
        "refused as a repeat",
        "sent while the bridge was away",
        "cut off by the killed broker",
        "never answered",
    ),
}


class Ledger:
    def __init__(self):
        self.begun = Counter()
        self.ended = {kind: dict.fromkeys(outcomes, 0) for kind, outcomes in OUTCOMES.items()}

    def begin(self, kind, count=1):
        self.begun[kind] += count

    def end(self, kind, outcome, count=1):
        self.ended[kind][outcome] += count

    def differences(self):
        for kind, outcomes in self.ended.items():
            if (total := sum(outcomes.values())) != self.begun[kind]:
                yield f"{self.begun[kind]:,} {kind}, but {total:,} outcomes"

    def rows(self):
        for kind, outcomes in self.ended.items():
            yield kind, self.begun[kind]
            yield from ((f"  {outcome}", count) for outcome, count in outcomes.items())
