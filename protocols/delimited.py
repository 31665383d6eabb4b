"""Framing for text protocols, whose frames begin with a character that occurs nowhere inside them."""

import re
from abc import abstractmethod

from protocols.adapter import Framer
from protocols.model import Trouble


class DelimitedFramer(Framer):
    frame: re.Pattern[bytes]
    starts: bytes  # the characters that may begin a frame
    longest: int
    title: str  # This is the protocol's name, for messages.

    @abstractmethod
    def checked(self, frame: bytes) -> bytes | Trouble: ...

    def noise(self, data: bytes) -> Trouble:
        return Trouble("noise", f"characters that are no {self.title} frame; check protocol, speed and format", data)

    def feed(self, data: bytes) -> list[bytes | Trouble]:
        data = self.buffer + data
        found: list[bytes | Trouble] = []
        at = 0
        for match in self.frame.finditer(data):
            if match.start() > at:
                found.append(self.noise(data[at : match.start()]))
            found.append(self.checked(match[0]))
            at = match.end()
        # The last start character may begin a frame that is still coming, unless it is too far back for that.
        keep = max(data.rfind(start, max(at, len(data) - self.longest)) for start in self.starts)
        keep = len(data) if keep < 0 else keep
        if keep > at:
            found.append(self.noise(data[at:keep]))
        self.buffer = data[keep:]
        return found

    def flush(self) -> Trouble:
        return self.noise(super().flush().data)
