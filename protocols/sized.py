"""Framing for protocols whose header gives the frame's length."""

from abc import abstractmethod

from protocols.adapter import Framer
from protocols.model import Trouble


class SizedFramer(Framer):
    header: int

    @abstractmethod
    def measure(self, data: bytes, at: int) -> int | Trouble:
        """The size of the frame whose whole header is at `at`."""

    def feed(self, data: bytes) -> list[bytes | Trouble]:
        if not self.buffer and len(data) >= self.header and self.measure(data, 0) == len(data):
            return [data]  # Nearly always, one read brings exactly one frame.
        data = self.buffer + data
        found: list[bytes | Trouble] = []
        at, end = 0, len(data)
        while end - at >= self.header:
            size = self.measure(data, at)
            if not isinstance(size, int):
                found.append(size)
                at = end
            elif size <= end - at:
                found.append(data[at : at + size])
                at += size
            else:
                break
        self.buffer = data[at:]
        return found
