"""Judges what clients were told by what the devices really held. It knows nothing of the bridge.

A cell is two words: its own number, which exposes a value from the wrong place, and the number of its last write.
"""

from collections import Counter, defaultdict

VERDICTS = ("wrong values", "acknowledged writes lost", "writes done twice", "requests never answered")


class Checker:
    def __init__(self):
        self.counts = Counter()
        self._history = defaultdict(lambda: [0])
        self._issued = Counter()

    def issue(self, cell):
        self._issued[cell] += 1
        return self._issued[cell]

    def stored(self, cell, words):
        """A device has carried out a write."""
        number, serial = words
        self.counts["wrong values"] += number != cell or not 0 < serial <= self._issued[cell]
        self.counts["writes done twice"] += serial in self._history[cell]
        self._history[cell].append(serial)

    def acknowledged(self, cell, serial):
        self.counts["acknowledged writes lost"] += serial not in self._history[cell]
        self.counts["writes"] += 1

    def before_read(self, cells):
        return {cell: len(self._history[cell]) - 1 for cell in cells}

    def after_read(self, marks, words):
        """Each cell must show what it held at some moment since the request left."""
        self.counts["reads"] += 1
        self.counts["wrong values"] += len(words) != 2 * len(marks) or any(
            words[2 * at] != cell or words[2 * at + 1] not in self._history[cell][mark:]
            for at, (cell, mark) in enumerate(marks.items())
        )
